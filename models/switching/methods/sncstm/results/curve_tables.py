"""A fit's curves as tables: their times, their bands and their warnings; and gathering them for `--curves`."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from .....arrays import AnyArray, Flags, Floats
from .....data.arms import ARMS
from .....messages import collected, message_of, warn
from .....sentences import InPython, Sentence, Time
from .....survival.confidence_limits import as_probability, warn_of_no_width, with_bands
from .....survival.rows import checked_times, thin
from ....core.milestone import AS_SHOWN
from ....core.observed_follow_up import ObservedFollowUp
from ....core.result import Detail

T = TypeVar("T")
# By their names, what computes each table and each test's p-value.
Tables: TypeAlias = dict[str, Callable[[], pd.DataFrame]]
Tests: TypeAlias = dict[str, Callable[[], float]]

_RISE_BY_ROUNDING = 1e-12  # in survival
_MEAN_BY_ROUNDING = 1 + 1e-9  # times its time: a longer restricted mean gets a warning
_LONGEST_MEAN = 1.05  # times its time: a longer one is refused


def requested_times(
    follow_up: ObservedFollowUp, times: ArrayLike | None, most: int, may_pass_horizon: bool = False
) -> Floats:
    """Return the user's times, checked. Without any, return up to `most` of the event times and the horizon."""
    grid = np.union1d(follow_up.event_times, min(follow_up.horizon, follow_up.time.max()))
    if times is None:
        return thin(grid, len(follow_up.time), most)
    times = checked_times(times, grid)
    if times.max() > grid[-1] and not may_pass_horizon:
        raise eq.DataError(
            f"Time {times.max():g} is past the end of the follow-up analysed, {grid[-1]:g}. Ask for earlier times."
        )
    return times


def effect_table(found: eq.Estimates, times: Floats, level: float, seed: int) -> pd.DataFrame:
    """Tabulate B(t) with its bands, and the same as survival ratios."""
    table = with_bands(found, np.arange(len(times)), times, "B", level, seed)
    warn_of_no_width(table, "B(t)")
    with np.errstate(over="ignore"):
        ratios = np.exp(table.drop(columns="se")).add_prefix("ratio_").rename(columns={"ratio_B": "ratio"})
    return pd.concat([table, ratios], axis=1)


def survival_table(
    found: eq.Estimates,
    *,
    never_rising: AnyArray | None,
    times: Floats,
    follow_up: ObservedFollowUp,
    informing: Flags,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """Tabulate survival without switching, with bands that stay within [0, 1].

    `found` holds one raw curve and then the other. `never_rising` holds both as they are shown, unless they are to stay
    raw. `informing` marks the patients on whom both rest.
    """
    parts = []
    for name in AS_SHOWN:
        k = ARMS.index(name)
        # Each curve takes half of the estimates, of which the last may be padding.
        chosen = k * len(found.names) // 2 + np.arange(len(times))
        table = with_bands(found, chosen, times, name, level, seed)
        table = as_probability(table, follow_up.rows_of(informing), level)
        if never_rising is not None:
            table = _kept_from_rising(table, name, np.asarray(never_rising[k]), times)
        parts.append(table.rename(columns={column: f"{name}_{column}" for column in table if column != name}))
    return pd.concat(parts, axis=1)


def _kept_from_rising(table: pd.DataFrame, name: str, values: Floats, times: Floats) -> pd.DataFrame:
    """Put `values` in the place of the raw curve, and lower the lower limits where they would pass it."""
    order = np.argsort(times)
    shown = np.empty(len(times))
    shown[order] = np.minimum.accumulate(values[order])
    warn_of_rise(name, (table[name] - shown).max())
    lower_ends = {column: np.minimum(table[column], shown) for column in ("lower", "band_lower")}
    return table.assign(**lower_ends, **{name: shown})


def warn_of_rise(treatment: str, excess: float) -> None:
    """Say so if a curve was lowered, by at most `excess`, to keep it from rising."""
    if excess > _RISE_BY_ROUNDING:
        warn(
            Sentence(
                "The survival curve on {} treatment would rise in places, and was kept from doing so. The "
                "largest correction is {:.2g}.",
                treatment,
                excess,
            ),
            remedy=InPython("For the curve without it, use survival(raw=True)."),
            subject="survival curve",
            severity="note",
        )


def check_means(longest: float, end: float, remedy: str = "") -> None:
    """Warn if the `longest` restricted mean exceeds its time, and refuse one that does so by much."""
    if longest > _LONGEST_MEAN * end:
        raise eq.EqsolveError(
            Sentence(
                "The mean survival to {} comes out as {:.4g}: the model predicts survival above 1. Choose an "
                "earlier time, fewer hazard covariates, or an effect that can change over time.",
                Time(end),
                longest,
            )
        )
    if longest > end * _MEAN_BY_ROUNDING:
        warn(
            Sentence("A mean survival exceeds {}, since the model predicts survival slightly above 1.", Time(end)),
            subject="restricted mean",
            remedy=remedy,
        )


def warn_of_certain_means(means: pd.DataFrame, time: float) -> None:
    """Say so if the paper's curves leave a mean without a variance. The control arm's row comes first."""
    for k, arm in enumerate(ARMS):
        warn_of_no_width(means.iloc[[k]].set_axis([time]), f"the restricted mean on {arm} treatment")


def gathered(tables: Tables, tests: Tests, warnings: list[str]) -> Detail:
    """Compute a fit's tables and tests, of which one that fails stops no other."""
    # The tests come first, since the recursion's need its whole curve, which then serves the table too.
    p_values = _those_found(tests, warnings)
    return Detail(tables=_those_found(tables, warnings), p_values=p_values)


def _those_found(jobs: dict[str, Callable[[], T]], warnings: list[str]) -> dict[str, T]:
    """Run each job. One that fails leaves a warning in the place of its result, unless the data are at fault."""
    found = {}
    for name, job in jobs.items():
        try:
            with collected(warnings, show=False):
                found[name] = job()
        except eq.DataError:
            raise
        except eq.EqsolveError as error:
            warnings.append(Sentence("No {}: {}", name.replace("_", " "), message_of(error)))
    return found
