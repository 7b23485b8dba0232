"""The report of an analysis that was made in Python."""

import dataclasses

import numpy as np

import eqsolve as eq

from ..data.trial import Trial
from ..files.formats import FilePath
from ..report.files import check_target, write_whole
from ..report.html import to_html
from ..report.reader import CommandUser
from ..switching.comparison import Comparison, HazardRatios, table_of
from ..switching.dossier import Outputs, dossier_of
from ..switching.headline import headline_of
from .recipe import recipe_of


def write_report(
    comparison: Comparison, path: FilePath, *, seed: int = 0, hazard_ratios: HazardRatios | None = None
) -> None:
    """Write the report of a comparison, at its confidence level. The results are left as they were.

    Args:
        comparison: The result of `compare`.
        path: The HTML file.
        seed: For the simultaneous bands and the sup tests.
        hazard_ratios: The result of `hazard_ratios` on the same trial, to show with it.
    """
    if not isinstance(comparison, Comparison):
        raise eq.DataError(f"The report needs the result of models.compare, but got {type(comparison).__name__}.")
    is_same_trial = isinstance(hazard_ratios, HazardRatios) and _same_trial(hazard_ratios.trial, comparison.trial)
    if hazard_ratios is not None and not is_same_trial:
        raise eq.DataError("The hazard ratios must be the result of models.hazard_ratios on the comparison's trial.")
    check_target(path)
    table = table_of(comparison)
    if seed:
        table = dataclasses.replace(table, options=table.options.changed(seed=seed))
    ratios = table_of(hazard_ratios) if hazard_ratios else None
    dossier = dossier_of(headline_of(table), ratios, Outputs(report=True))
    reader = CommandUser(unit=comparison.trial.time_unit)
    write_whole(path, to_html(dossier, recipe_of(table, ratios, path), reader))


def _same_trial(one: Trial, other: Trial) -> bool:
    """Their complete cases may differ."""
    if one.arms != other.arms or one.source.files != other.source.files:
        return False
    return one.complete_cases or (np.array_equal(one.time, other.time) and np.array_equal(one.switches, other.switches))
