"""What a comparison can show beyond its table: B(t), survival without switching, and their tests."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..messages import collected, message_of
from ..sentences import Sentence
from ..switching.analysis import RatioResult
from ..switching.comparison import Comparison
from ..switching.sensitivity import GAIN, Sensitivity
from ..switching.sncstm.fit import SncstmFit
from ..switching.sncstm.subgroups import subgroups_of
from ..switching.sncstm.ying import YingFit, ying
from ..switching.weighting.ipcw import IpcwFit
from . import rounding
from .results import ratio_cells
from .wording import Times

_JUST_BEFORE = 1 - 1e-9  # further than times are merged for noise


class Reliable(NamedTuple):
    """The recursion for as long as the arms differ in treatment, with its tests over that range."""

    fit: YingFit
    until: float
    is_cut: bool  # whether the contrast is lost at `until`, which is then left out
    p_values: dict[str, float]


@dataclasses.dataclass
class Detail:
    """Tables and tests of one fit. One that fails is left out, and the fit's warnings say why."""

    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    p_values: dict[str, float] = dataclasses.field(default_factory=dict)
    reliable: Reliable | None = None


def details(comparison: Comparison, times: Any, seed: int, curves: bool) -> dict[str, Detail]:
    """By the name of the row: `effect` and `modifiers` for those fits, and with `curves` also `sncstm` and `ying`."""
    if times is None:
        times = min(comparison.horizon, comparison.record.follow_up.time.max()) * np.arange(1, 7) / 6
    fits = {name: comparison.record.fit_or_none(name) for name in ("ying", "sncstm") if curves} | {
        "effect": comparison.time_varying,
        "modifiers": comparison.modified,
    }
    jobs = {name: functools.partial(_detail_of, fit, times, seed) for name, fit in fits.items() if fit}
    found = eq.concurrently(list(jobs.values()), "Curves", device=comparison.record.follow_up.device)
    return dict(zip(jobs, found, strict=True))


def reliable_range(fit: YingFit, seed: int) -> Reliable:
    """B(t) up to a time does not depend on what follows, but its mean slope does. So the range gets its own fit."""
    follow_up, lost_at = fit.record.follow_up, fit.contrast_lost_at
    if lost_at is not None:
        if not follow_up.event_times[follow_up.event_times < lost_at].any():
            raise eq.NoRootError("The arms differ too little in treatment, from the first event on.")
        with collected([], show=False):
            fit = ying(follow_up.trial, horizon=lost_at * _JUST_BEFORE, device=follow_up.device)
    p_values = {name: test() for name, test in _recursion_tests(fit, seed).items()}
    return Reliable(fit, lost_at or float(follow_up.time.max()), lost_at is not None, p_values)


def _recursion_tests(fit: YingFit, seed: int) -> dict[str, Any]:
    return {"no_effect_p": lambda: fit.no_effect_test(seed).p, "constancy_p": lambda: fit.constancy_test(seed).p}


def _detail_of(fit: SncstmFit | YingFit, times: Any, seed: int) -> Detail:
    tables: dict[str, Any] = {"cumulative_effect": functools.partial(fit.cumulative_effect, times, seed=seed)}
    detail = Detail()
    if isinstance(fit, YingFit):
        tests = _recursion_tests(fit, seed)
    else:
        model, tests = fit.record.statistics.model, {}
        tables |= {
            "survival": functools.partial(fit.survival, times, seed=seed),
            "restricted_mean": fit.restricted_mean,
        }
        if np.ndim(fit.beta):
            tables, tests = {"parameters": fit.summary, **tables}, {"no_effect_p": lambda: fit.p}
        if model.modifiers is not None:
            tables = {"subgroups": fit.subgroups, **tables, "subgroup_survival": lambda: _by_subgroup(fit, times, seed)}
            tests["interaction_p"] = lambda: fit.interaction_test().p
        if np.size(model.effect.start) > 1:
            tests["constancy_p"] = lambda: fit.constancy_test().p
    # The tests come first, since the recursion's need its whole curve, which then serves the table too.
    for found, jobs in ((detail.p_values, tests), (detail.tables, tables)):
        for name, job in jobs.items():
            try:
                with collected(fit.warnings, show=False):
                    found[name] = job()
            except eq.DataError:
                raise
            except eq.EqsolveError as error:
                fit.warnings.append(Sentence("No {}: {}", name.replace("_", " "), message_of(error)))
    if isinstance(fit, YingFit):
        with contextlib.suppress(eq.EqsolveError):  # the fit has already warned of the lost contrast
            detail.reliable = reliable_range(fit, seed)
    return detail


def _by_subgroup(fit: SncstmFit, times: Any, seed: int) -> pd.DataFrame:
    _, *names = subgroups_of(fit.record.follow_up, fit.record.statistics.model.extensions.modifiers)
    return pd.concat({name: fit.survival(times, seed=seed, subgroup=name) for name in names}, names=["subgroup"])


def sweep_table(sweep: Sensitivity, times: Times) -> pd.DataFrame:
    """A sweep for reading: each supposition in words, and its result."""
    kind = "time ratio" if sweep.time is None else f"survival ratio at {times.at(sweep.time)}"
    rows = []
    for (name, value), row in sweep.summary().iterrows():
        if name == GAIN:
            supposed = f"Switchers gain {value:.0%}"
        else:
            supposed = f"Assignment itself multiplies survival by {rounding.plain(row['direct_ratio'])}"
        cells = ["no result", "", ""]
        if not np.isnan(row["p"]):
            cells = ratio_cells(RatioResult(row["ratio"], (row["ratio_lower"], row["ratio_upper"]), row["p"]))
        rows.append([supposed, *cells])
    return pd.DataFrame(rows, columns=["", kind, "95% interval", "p"]).set_index("").rename_axis(None)


def switch_model_table(fit: IpcwFit) -> pd.DataFrame:
    """A row for each term, and a column for each model."""
    text = rounding.by_standard_error(fit.switch_models)
    cells = {
        key: f"{coef} ({se})" if se else coef
        for key, coef, se in zip(text.index, text["coef"], text["se"], strict=True)
    }
    models, terms = dict.fromkeys(key[:2] for key in cells), list(dict.fromkeys(key[2] for key in cells))
    return pd.DataFrame({", ".join(one): [cells.get((*one, term), "") for term in terms] for one in models}, terms)


def dropout_spreads(comparison: Comparison) -> dict[str, pd.DataFrame]:
    fits = {name: comparison.record.fit_or_none(name) for name in ("sncstm", "sncstm-unadjusted")}
    return {name: fit.dropout_weights for name, fit in fits.items() if fit and fit.dropout_weights is not None}
