"""The parametric fits to each method's adjusted follow-up, as the outputs show them, and the cycles of the workbook."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..data.arms import ByArm
from ..data.times.units import singular
from ..data.trial import Trial
from ..messages import collected, message_of
from ..options.declared import check
from ..sentences import Sentence
from ..switching.api.adjusted_survival import chosen_distributions
from ..switching.core.method import NAIVE, Family
from ..switching.core.result_table import MethodRow, ResultTable
from ..switching.summaries.curves.curve_summaries import CurveSummaries
from ..switching.summaries.tails.parametric_fits import ParametricFits
from .review import AdjustedCurves, adjusted_curves, adjustment_in

# The default length of a cycle, by the unit of time: a week for days and weeks, and otherwise a month.
_USUAL_CYCLES = {"day": 7.0, "week": 1.0, "month": 1.0, "year": 1 / 12}
# Otherwise the default is the shortest round length that gives at most this many cycles.
_USUAL_COUNT = 500
_MOST_CYCLES = 20_000
# A horizon that is a whole number of cycles, but for rounding, must not get one more.
_ROUNDING = 1e-9
_DRAWN_TIMES = 128


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extrapolation:
    """One method's parametric fits. The tables are those of `ParametricFits`, and None where no output needs them.

    Attributes:
        tails: The fits themselves, on which the lifetime model builds.
        method: The method's name, and `title` its title.
        source: A sentence on where the intervals come from. `level`, `interval`, `replicates` and `seed` say the rest.
        data_end: The end of each arm's adjusted follow-up.
        supported_until: The last time that the adjusted follow-up supports.
        is_naive: Whether the method is prone to selection bias.
        fits: The status and fit of each distribution in each arm.
        table: Survival and restricted means, at the horizon and any further times.
        parameters: The distributions' parameters, with their `covariance` and `draws` of them.
        of_draws: The intervals that the draws imply, for the rows of `table`.
        by_cycle: The curves at the workbook's cycles.
        lines: The curves at many times, for drawing.
        adjusted: The adjusted Kaplan-Meier curves, to draw with them.
        warnings: The warnings of the parametric fits.
        method_warnings: The warnings that the method's row already has.
    """

    tails: ParametricFits
    method: str
    title: str
    source: str
    level: float
    interval: str
    replicates: int
    seed: int
    data_end: ByArm[float]
    supported_until: float
    is_naive: bool = False
    fits: pd.DataFrame
    table: pd.DataFrame
    parameters: pd.DataFrame
    covariance: pd.DataFrame
    draws: pd.DataFrame | None
    of_draws: pd.DataFrame | None
    by_cycle: pd.DataFrame | None
    lines: pd.DataFrame | None
    adjusted: AdjustedCurves | None
    warnings: list[str]
    method_warnings: list[str]

    @property
    def distributions(self) -> list[str]:
        return list(self.fits.index.unique("distribution"))

    def has_fit(self, distribution: str, arm: str) -> bool:
        return bool(self.fits.loc[(distribution, arm), "status"] == "ok")

    def means(self, time: float) -> pd.DataFrame:
        """Return the restricted means up to `time`, by distribution and treatment."""
        return self.table.xs(("restricted_mean", time), level=("quantity", "time"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extrapolations:
    """The extrapolation of every method of an analysis."""

    trial: Trial
    time: float  # the economic model's horizon
    cycle: float  # the length of one of its cycles
    found: list[Extrapolation]
    missing: dict[str, str]  # why a method has none
    about_data: list[str]  # the warnings that are no method's own


def cycle_for(time: float, cycle: float | None, unit: str | None) -> float:
    """Return the length of a cycle up to the horizon `time`: `cycle` once it is checked, or else the default.

    The default is a week or a month where the unit is known, and otherwise a round number.
    """
    check(extrapolate=time, cycle=cycle)
    if cycle is None:
        power = 10.0 ** math.floor(math.log10(time / _USUAL_COUNT))
        rounded = next(step * power for step in (1, 2, 5, 10) if step * power * _USUAL_COUNT >= time)
        usual = _USUAL_CYCLES.get(singular(unit.lower()) if unit else "", math.inf)
        return usual if usual <= time <= usual * _MOST_CYCLES else rounded
    if not time / _MOST_CYCLES <= cycle <= time:
        template = "{option.cycle} must give 1 to {:,} cycles up to {:g}, and {:g} does not."
        raise eq.DataError(Sentence(template, _MOST_CYCLES, time, cycle))
    return cycle


def cycle_times(time: float, cycle: float) -> Floats:
    """Return the times of the cycles, from 0 to the first that reaches `time`."""
    return cycle * np.arange(math.ceil(time / cycle - _ROUNDING) + 1.0)


def _drawn_times(tails: ParametricFits, time: float) -> Floats:
    """Return times that give smooth lines both on a plain axis and on a logarithmic one."""
    first = min(rows.stop[rows.stop > 0].min(initial=time) for rows in tails.adjustment.followed)
    end = max(time, *tails.data_end)
    return np.union1d(np.linspace(0, end, _DRAWN_TIMES), np.geomspace(first, end, _DRAWN_TIMES))


def extrapolation_of(
    tails: ParametricFits,
    title: str,
    time: float,
    *,
    further: Sequence[float] = (),
    cycles: Floats | None = None,
    is_drawn: bool = False,
    known_warnings: int = 0,
) -> Extrapolation:
    """Take from the fits what the outputs show.

    Args:
        tails: One method's parametric fits.
        title: The method's title.
        time: The economic model's horizon.
        further: Other times at which to give survival and restricted means.
        cycles: The times of the workbook's cycles. Without them, nothing is computed for a workbook.
        is_drawn: Whether to compute the curves for a figure.
        known_warnings: How many of the first warnings come from the method's own row.
    """
    table = tails.table([time, *further])
    adjusted = adjusted_curves(CurveSummaries(tails.adjustment.without_intervals(), tails.level)) if is_drawn else None
    return Extrapolation(
        tails=tails,
        method=tails.method,
        title=title,
        source=tails.adjustment.source,
        level=tails.level,
        interval=tails.interval,
        replicates=tails.replicates,
        seed=tails.adjustment.seed,
        data_end=tails.data_end,
        supported_until=tails.adjustment.supported_time,
        fits=tails.summary(),
        table=table,
        parameters=tails.parameters(),
        covariance=tails.covariance(),
        draws=None if cycles is None else tails.draws(),
        of_draws=None if cycles is None else tails.intervals_of_draws([time, *further]),
        by_cycle=None if cycles is None else tails.curves(cycles),
        lines=tails.curves(_drawn_times(tails, time)) if is_drawn else None,
        adjusted=adjusted,
        warnings=tails.warnings[known_warnings:],
        method_warnings=tails.warnings[:known_warnings],
    )


def extrapolations(tables: list[ResultTable], *, by_cycle: bool, is_drawn: bool) -> Extrapolations | None:
    """Extrapolate each method of the tables, if the options of the first table ask for that."""
    options = tables[0].options
    trial = tables[0].trial
    time = options["extrapolate"]
    if time is None:
        return None
    cycle = cycle_for(time, options["cycle"], trial.time_unit)
    cycles = cycle_times(time, cycle) if by_cycle else None
    further = options["times"] or ()
    distributions = chosen_distributions(options["distributions"])

    def extrapolate(row: MethodRow, table: ResultTable) -> Extrapolation:
        with collected([], show=False):  # the fits keep their own warnings
            adjustment = adjustment_in(row, table.options)
            assert adjustment
            tails = ParametricFits(
                row.method, adjustment, distributions, table.level, row.warnings, options["shared_shape"]
            )
            title = row.about.wording.curves_title if row.about.extension else row.about.title
            extrapolation = extrapolation_of(
                tails, title, time, further=further, cycles=cycles, is_drawn=is_drawn, known_warnings=len(row.warnings)
            )
        return dataclasses.replace(extrapolation, is_naive=row.about.estimand == NAIVE)

    found = []
    missing = {}
    for table in tables:
        for row in _rows_to_extrapolate(table):
            if row.fit is None:
                missing[row.method] = "It has no result."
                continue
            try:
                found.append(extrapolate(row, table))
            except eq.EqsolveError as error:
                missing[row.method] = message_of(error)
    return Extrapolations(
        trial=trial,
        time=time,
        cycle=cycle,
        found=sorted(found, key=lambda one: one.method != options["primary"]),
        missing=missing,
        about_data=[text for table in tables for text in table.warnings],
    )


def _rows_to_extrapolate(table: ResultTable) -> list[MethodRow]:
    """Return the rows that have adjusted follow-up. Of the SNCSTM's rows, only the first with a result is taken."""
    rows = [row for row in table.every_row() if row.about.shows_follow_up and row.about.is_shown_in_full(table.options)]
    usual = [row for row in rows if not (row.about.extension or row.about.variant_of)]
    sncstms = [row for row in usual if row.about.family is Family.SNCSTM]
    first = next((row for row in sncstms if row.fit), None)
    left_out = {row.method for row in sncstms if first and row is not first and not row.about.is_primary}
    return [row for row in rows if row.method not in left_out]
