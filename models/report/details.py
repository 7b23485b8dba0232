"""What a comparison can show beyond its table: B(t), survival without switching, and their tests."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..messages import collected
from ..switching.comparison import Comparison
from ..switching.sncstm.fit import SncstmFit
from ..switching.sncstm.ying import YingFit


@dataclasses.dataclass
class Detail:
    """Tables and tests of one fit. One that fails is left out, and the fit's warnings say why."""

    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    p_values: dict[str, float] = dataclasses.field(default_factory=dict)


def details(comparison: Comparison, times: Any, seed: int, curves: bool) -> dict[str, Detail]:
    """By the name of the row: `effect` and `modifiers` for those fits, and with `curves` also `sncstm` and `ying`."""
    if times is None:
        times = min(comparison.horizon, comparison.record.follow_up.time.max()) * np.arange(1, 7) / 6
    fits = {name: comparison.record.fit_or_none(name) for name in ("ying", "sncstm") if curves} | {
        "effect": comparison.time_varying,
        "modifiers": comparison.modified,
    }
    with_time = comparison.time_varying is not None and np.size(comparison.time_varying.beta) > 1
    jobs = {
        name: functools.partial(detail_of, fit, times, seed, name == "modifiers", with_time)
        for name, fit in fits.items()
        if fit
    }
    found = eq.concurrently(list(jobs.values()), "Curves", device=comparison.record.follow_up.device)
    return dict(zip(jobs, found, strict=True))


def detail_of(
    fit: SncstmFit | YingFit, times: Any, seed: int, by_subgroup: bool = False, with_time: bool = False
) -> Detail:
    tables: dict[str, Any] = {"cumulative_effect": functools.partial(fit.cumulative_effect, times, seed=seed)}
    tests: dict[str, Any] = {}
    if isinstance(fit, YingFit):
        tests = {
            "no_effect_p": lambda: fit.no_effect_test(seed).p,
            "constancy_p": lambda: fit.constancy_test(seed).p,
        }
    else:
        tables |= {
            "survival": functools.partial(fit.survival, times, seed=seed),
            "restricted_mean": fit.restricted_mean,
        }
        if np.ndim(fit.beta):
            tables, tests = {"parameters": fit.summary, **tables}, {"no_effect_p": lambda: fit.p}
        if by_subgroup:
            tables = {"subgroups": fit.subgroups, **tables, "subgroup_survival": lambda: _by_subgroup(fit, times, seed)}
            tests["interaction_p"] = lambda: fit.interaction_test().p
        if np.size(fit.beta) > 1 and (not by_subgroup or with_time):
            tests["constancy_p"] = lambda: fit.constancy_test().p
    detail = Detail()
    # The tests come first, since the recursion's need its whole curve, which then serves the table too.
    for found, jobs in ((detail.p_values, tests), (detail.tables, tables)):
        for name, job in jobs.items():
            try:
                with collected(fit.warnings, show=False):
                    found[name] = job()
            except eq.DataError:
                raise
            except eq.EqsolveError as error:
                fit.warnings.append(f"No {name.replace('_', ' ')}: {error}")
    return detail


def _by_subgroup(fit: SncstmFit, times: Any, seed: int) -> pd.DataFrame:
    names = fit.subgroups().index[1:]
    return pd.concat({name: fit.survival(times, seed=seed, subgroup=name) for name in names}, names=["subgroup"])


def dropout_spreads(comparison: Comparison) -> dict[str, pd.DataFrame]:
    fits = {name: comparison.record.fit_or_none(name) for name in ("sncstm", "sncstm-unadjusted")}
    return {name: fit.dropout_weights for name, fit in fits.items() if fit and fit.dropout_weights is not None}
