"""The report: one HTML file that needs no network."""

import datetime
import functools
import hashlib
import platform
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

import eqsolve as eq

from ..data.trial import Trial
from ..files.formats import FilePath
from ..messages import collected, message_of
from ..switching import diagnostics
from ..switching.comparison import Comparison
from ..switching.headline import Headline, headline_of, with_every_method
from ..switching.sncstm.fit import SncstmFit
from ..switching.sncstm.ying import ying
from ..switching.weighting.ipcw import IpcwFit
from . import overview_plots, plots, ranking, ratios, results, rounding, summary, wording
from .command import SAVED_AS, Command, command_of
from .details import Reliable, details, dropout_spreads, reliable_range, sweep_table, switch_model_table
from .figures import Drawing, drawn
from .files import check_target, write_whole

if TYPE_CHECKING:
    from ..switching.ratios.table import HazardRatios

_HEADINGS = {"se": "s.e.", "cv": "c.v.", "q1": "lower quartile", "q3": "upper quartile"}


def write_report(
    comparison: Comparison, path: FilePath, *, seed: int = 0, hazard_ratios: "HazardRatios | None" = None
) -> None:
    """Write the report of a comparison.

    Args:
        comparison: The result of `compare`.
        path: The HTML file.
        seed: For the simultaneous bands and the sup tests.
        hazard_ratios: The result of `hazard_ratios` on the same trial, to show with it.
    """
    if not isinstance(comparison, Comparison):
        raise eq.DataError(f"The report needs the result of models.compare, but got {type(comparison).__name__}.")
    if hazard_ratios is not None and not _same_trial(getattr(hazard_ratios, "trial", None), comparison.trial):
        raise eq.DataError("The hazard ratios must be the result of models.hazard_ratios on the comparison's trial.")
    check_target(path)
    command = command_of(comparison, hazard_ratios, seed, path)
    write_page(with_every_method(headline_of(comparison)), hazard_ratios, command, path, seed)


def _same_trial(one: Any, other: Trial) -> bool:
    """Their complete cases may differ."""
    if not isinstance(one, Trial) or one.arms != other.arms or one.source.files != other.source.files:
        return False
    return one.complete_cases or (np.array_equal(one.time, other.time) and np.array_equal(one.switches, other.switches))


def write_page(headline: Headline, table: "HazardRatios | None", command: Command, path: FilePath, seed: int) -> None:
    comparison, trial = headline.comparison, headline.comparison.trial
    further: list[str] = []
    with collected(further, show=False):
        content = _content(headline, table, seed)
    # Only now, since the tables and figures add warnings.
    content["warnings"] = ranking.ranked_warnings(headline, further)
    rows = table.record.rows.values() if table else ()
    content["ratio_warnings"] = ranking.ranked_ratio_warnings(rows, trial, comparison.warnings)
    content |= _provenance(trial) | {"command": command}
    environment = _environment()
    environment.globals["methods"] = {name: row.about for name, row in comparison.record.rows.items()}
    environment.filters["worded"] = functools.partial(ranking.worded, trial=trial)
    write_whole(path, environment.get_template("report.html").render(content))


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"table": _table, "p": rounding.p_equals, "plain": rounding.plain}
    environment.globals |= {"wording": wording, "summary": summary, "results": results, "ratios": ratios}
    environment.globals |= {"failed_checks": ranking.failed_checks}
    environment.globals |= {"sweep_table": sweep_table, "switch_model_table": switch_model_table}
    return environment


def _content(headline: Headline, table: "HazardRatios | None", seed: int) -> dict[str, Any]:
    comparison, trial = headline.comparison, headline.comparison.trial
    follow_up, options = comparison.record.follow_up, comparison.record.options
    found = details(comparison, None, seed, curves=False)
    jobs: list[Callable[[], Any]] = [
        functools.partial(_recursion, comparison, seed),
        functools.partial(diagnostics.dropout, follow_up, options.covariates),
    ]
    recursion, dropout = eq.concurrently(jobs, "Checking", device=follow_up.device)
    return {
        "headline": headline,
        "comparison": comparison,
        "trial": trial,
        "times": wording.Times(trial.time_unit),
        "follow_up": follow_up,
        "hazard_ratios": table,
        "figures": drawn(_drawings(headline, table, recursion, seed), follow_up.device),
        "details": found,
        "recursion": recursion,
        "weighted": comparison.record.fits(IpcwFit),
        "dropout": dropout,
        "dropout_spreads": dropout_spreads(comparison),
    }


def _recursion(comparison: Comparison, seed: int) -> Reliable | str:
    """Or the reason why there is none."""
    options, row = comparison.record.options, comparison.record.rows.get("ying")
    if row and not row.fit:
        return "It has no result."
    try:
        with collected([], show=False):
            fit = row.fit if row else ying(comparison.trial, horizon=options.horizon, device=options.device)
            return reliable_range(fit, seed)
    except eq.EqsolveError as error:
        return message_of(error)


def _drawings(
    headline: Headline, table: "HazardRatios | None", recursion: Reliable | str, seed: int
) -> dict[str, Drawing]:
    comparison, record = headline.comparison, headline.comparison.record
    main = record.fit_or_none("sncstm") or record.fit_or_none("sncstm-unadjusted")
    leading = headline.row.fit if headline.row and isinstance(headline.row.fit, SncstmFit) else main
    cumulative = functools.partial(plots.cumulative_effect, seed=seed)
    drawings = {
        "without_switching": Drawing(overview_plots.without_switching, headline, 2.8, after=main),
        "as_randomised": Drawing(overview_plots.as_randomised, headline, 2.8),
        "forest": Drawing(plots.forest, headline.supported, _forest_height(len(record.rows))),
        "pathways": Drawing(plots.pathways, comparison.trial, 4.4),
        "by_method": Drawing(plots.survival_by_method, comparison, 4.0, after=main),
        "extrapolation": Drawing(plots.extrapolation, comparison),
        "balance": Drawing(plots.arm_balance, main or leading),
        "p_values": Drawing(plots.p_value_function, leading, after=main),
        **{fit.method: Drawing(plots.weights, fit, 2.4) for fit in record.fits(IpcwFit)},
    }
    if isinstance(recursion, Reliable):
        drawings["recursion"] = Drawing(cumulative, recursion.fit)
    if table:
        drawings["ratio_forest"] = Drawing(plots.hazard_ratios, table, _forest_height(len(table.record.rows)))
    if comparison.time_varying:
        drawings["varying"] = Drawing(cumulative, comparison.time_varying)
    if comparison.modified:
        drawings["subgroups"] = Drawing(plots.subgroups, comparison.modified)
    for _, sweep, leads in summary.sweeps(headline):
        for name in sweep.assumed if leads else ():
            drawings[f"{sweep.method}_{name}"] = Drawing(functools.partial(plots.sensitivity, assumption=name), sweep)
    return drawings


def _forest_height(rows: int) -> float:
    return 0.8 + 0.15 * rows


def _table(frame: pd.DataFrame, columns: list[str] | None = None, transposed: bool = False) -> Any:
    shown = rounding.by_standard_error(frame)[columns or frame.columns].rename_axis([None] * frame.index.nlevels)
    shown = shown.rename(columns=lambda name: _HEADINGS.get(name, name.replace("_", " ")))
    markup = (shown.T if transposed else shown).to_html(border=0, escape=True)
    return Markup(f'<div class="wide">{markup}</div>')


def _provenance(trial: Trial) -> dict[str, Any]:
    files = {Path(name).name: digest for name, digest in trial.source.files.items()}
    if "main" not in trial.source.paths:
        files[SAVED_AS] = hashlib.sha256(trial.frame.to_csv(index=False).encode()).hexdigest()
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pandas", "scipy")}
    versions = {"eqsolve": eq.__version__, "Python": platform.python_version(), **libraries}
    return {"files": files, "saved_as": SAVED_AS, "versions": versions, "date": datetime.date.today().isoformat()}
