"""Extrapolating each method of a command's tables, for the outputs."""

import dataclasses
import functools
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
from ..switching.core.result_table import ResultTable, Row
from ..switching.summaries.curves.curve_summaries import CurveSummaries
from ..switching.summaries.tails.fits import ParametricFits
from .review import AdjustedCurves, adjusted_curves, adjustment_in

_USUAL_CYCLES = {"day": 7.0, "week": 1.0, "month": 1.0, "year": 1 / 12}
_USUAL_COUNT, _MOST_CYCLES = 500, 20_000
_DRAWN_TIMES = 128


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extrapolation:
    """One method's parametric fits. The tables are those of `ParametricFits`, and None where no output needs them."""

    method: str
    title: str
    source: str  # of the intervals, in a sentence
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
    of_draws: pd.DataFrame | None  # the intervals that they imply, for the rows of `table`
    by_cycle: pd.DataFrame | None
    lines: pd.DataFrame | None  # the curves at many times, for drawing
    adjusted: AdjustedCurves | None
    warnings: list[str]
    of_the_method: list[str]  # the warnings that its row has

    @property
    def distributions(self) -> list[str]:
        return list(self.fits.index.unique("distribution"))

    def has_fit(self, distribution: str, arm: str) -> bool:
        return bool(self.fits.loc[(distribution, arm), "status"] == "ok")

    def means(self, time: float) -> pd.DataFrame:
        """By distribution and treatment."""
        return self.table.xs(("restricted_mean", time), level=("quantity", "time"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extrapolations:
    trial: Trial
    time: float
    cycle: float
    found: list[Extrapolation]
    missing: dict[str, str]  # why a method has none
    about_data: list[str]  # the warnings that are no method's own


def cycle_for(time: float, cycle: float | None, unit: str | None) -> float:
    """By default a week or a month where the unit is known, and otherwise a round number."""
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
    """From 0 to the first that reaches `time`."""
    return cycle * np.arange(math.ceil(time / cycle - 1e-9) + 1.0)


def drawn_times(tails: ParametricFits, time: float) -> Floats:
    """For smooth lines on a plain axis, and on a logarithmic one."""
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
    known: int = 0,
) -> Extrapolation:
    """To the model's horizon `time`. So many of the first warnings are `known` from the method's own row."""
    table = tails.table([time, *further])
    adjusted = adjusted_curves(CurveSummaries(tails.adjustment.without_intervals(), tails.level)) if is_drawn else None
    return Extrapolation(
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
        lines=tails.curves(drawn_times(tails, time)) if is_drawn else None,
        adjusted=adjusted,
        warnings=tails.warnings[known:],
        of_the_method=tails.warnings[:known],
    )


def extrapolations(tables: list[ResultTable], *, by_cycle: bool, is_drawn: bool) -> Extrapolations | None:
    """The options are those of the first table. Of the SNCSTM's two rows, the first with a result is taken."""
    options, trial = tables[0].options, tables[0].trial
    if (time := options["extrapolate"]) is None:
        return None
    cycle = cycle_for(time, options["cycle"], trial.time_unit)
    read = functools.partial(
        extrapolation_of,
        time=time,
        further=options["times"] or (),
        cycles=cycle_times(time, cycle) if by_cycle else None,
        is_drawn=is_drawn,
    )
    names = chosen_distributions(options["distributions"])
    found, missing = [], {}
    for table in tables:
        for row in _extrapolated(table):
            if row.fit is None:
                missing[row.method] = "It has no result."
                continue
            try:
                with collected([], show=False):
                    adjustment = adjustment_in(row, table.options)
                    assert adjustment
                    tails = ParametricFits(row.method, adjustment, names, table.level, row.warnings)
                    title = row.about.wording.curves_title if row.about.extension else row.about.title
                    one = read(tails, title, known=len(row.warnings))
                found.append(dataclasses.replace(one, is_naive=row.about.estimand == NAIVE))
            except eq.EqsolveError as error:
                missing[row.method] = message_of(error)
    return Extrapolations(
        trial=trial,
        time=time,
        cycle=cycle,
        found=found,
        missing=missing,
        about_data=[text for table in tables for text in table.warnings],
    )


def _extrapolated(table: ResultTable) -> list[Row]:
    rows = [row for row in table.every_row() if row.about.shows_follow_up]
    sncstms = [row for row in rows if row.about.family is Family.SNCSTM and not row.about.extension]
    first = next((row for row in sncstms if row.fit), None)
    left_out = {row.method for row in sncstms if first and row is not first}
    return [row for row in rows if row.method not in left_out]
