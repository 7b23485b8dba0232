"""The report of an analysis that was made in Python."""

import dataclasses

import eqsolve as eq

from ...data.analysed_trial import is_same_trial
from ...dossier.dossier import Outputs, dossier_of
from ...dossier.headline import headline_of
from ...dossier.recipe import recipe_of
from ...files.formats.any_format import FilePath
from ...options.declared import check
from ...options.seeds import repeatable_seed
from ...switching.api.tables import Comparison, HazardRatios, table_of
from ..html_writer import to_html
from ..safe_writing import try_target, write_whole
from ..words.command_user import CommandUser
from ..words.trial_terms import Times


def write_report(
    comparison: Comparison,
    path: FilePath,
    *,
    seed: int = 0,
    hazard_ratios: HazardRatios | None = None,
    extrapolate: float | None = None,
) -> None:
    """Write the report of a comparison, at its confidence level. The results are left as they were.

    Args:
        comparison: The result of `compare`.
        path: The HTML file.
        seed: For the simultaneous bands and the sup tests.
        hazard_ratios: The result of `hazard_ratios` on the same trial, to show with it.
        extrapolate: A time, to which the SNCSTM and each hazard ratio are extrapolated in a section of their own.
    """
    if not isinstance(comparison, Comparison):
        raise eq.DataError(f"The report needs the result of models.compare, but got {type(comparison).__name__}.")
    is_of_trial = isinstance(hazard_ratios, HazardRatios) and is_same_trial(hazard_ratios.trial, comparison.trial)
    if hazard_ratios is not None and not is_of_trial:
        raise eq.DataError("The hazard ratios must be the result of models.hazard_ratios on the comparison's trial.")
    try_target(path)
    table = table_of(comparison)
    if seed is not None and (seed := repeatable_seed(seed)):
        table = dataclasses.replace(table, options=table.options.changed(seed=seed))
    ratios = table_of(hazard_ratios) if hazard_ratios else None
    if extrapolate is not None:
        check(extrapolate=extrapolate)
        if not ratios and not any(method.shows_follow_up for method in table.methods):
            raise eq.DataError("No method has adjusted follow-up to extrapolate. Add sncstm, or hazard_ratios=.")
        table = dataclasses.replace(table, options=table.options.changed(extrapolate=float(extrapolate)))
    dossier = dossier_of(headline_of(table), ratios, Outputs(report=True))
    reader = CommandUser(times=Times.of(comparison.trial))
    write_whole(path, to_html(dossier, recipe_of(table, ratios, path), reader))
