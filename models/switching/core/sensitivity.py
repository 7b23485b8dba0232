"""How an estimate moves as an untestable assumption is relaxed, and where its conclusion tips."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

import eqsolve as eq

from ...arrays import Devices, Floats
from ...messages import collected, message_of
from ...options.declared import USUAL_LEVEL, check_number
from ...options.level import critical_value
from ...sentences import Duration, Sentence, Time, joined
from .result import Interval, level_note, notebook_view, with_notes

GAINS = [0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5]
GAIN, DIRECT = "switcher_gain", "direct_effect"
LENGTHS_OF_TIME = ("half_life", "duration")  # of the numbers that an exposure reads
_BRIEFLY = {1: "a benefit", 0: "no clear effect", -1: "a harm"}
_REMOTE_LOG_RATIO = 10.0
_CONCLUSIONS = {1: "a benefit of the experimental treatment", 0: "no clear effect", -1: "a harm"}


class Point(NamedTuple):
    """The result under one value of an assumption."""

    estimate: float  # β or ψ; NaN where there are several parameters
    ratio: float
    ci: Interval
    p: float


class Located(NamedTuple):
    """As much of a result as its neighbour's search needs. The rest can then be found for all values side by side."""

    point: Callable[[], Point]
    root: Any = None
    log_ratio: float = 0.0


class Sensitivity:
    """An estimate over a grid of departures from each assumption.

    The conclusion is that of the p-value at 1 − `level`: a benefit, a harm, or no clear effect. For an effect with
    several parameters that is Wald's test of the survival ratio at `time`.

    Attributes:
        method: The method whose assumptions are varied.
        time: The time of the survival ratios, or None for RPSFTM's time ratio.
        time_unit: The trial's, for the SNCSTM.
        level: The confidence level of the intervals.
        assumed: The fit's own value of each assumption.
        tipping_points: For each assumption, the nearest value on each side at which the conclusion changes, if any.
            They are interpolated between the points of the grid. The test of no effect does not depend on the
            switchers' gain or an exposure, so an empty list for those is no reassurance.
        sentences: For each assumption, the finding in words.
        in_brief: Just the estimate's range over the switchers' gain, and where the conclusion holds or changes.
    """

    def __init__(
        self,
        method: str,
        time: float | None,
        assumed: dict[str, float],
        swept: dict[str, pd.DataFrame],
        time_unit: str | None = None,
        level: float = USUAL_LEVEL,
    ) -> None:
        self.level = level
        self.time_unit = time_unit
        self.method, self.time, self.assumed = method, time, {name: assumed[name] for name in swept}
        self._table = pd.concat(swept, names=["assumption"])
        if DIRECT in swept:
            direct = self._table.index.get_level_values(0) == DIRECT
            ratios = np.exp(np.where(direct, self._table.index.get_level_values(1), np.nan) * (time or 0.0))
            self._table.insert(0, "direct_ratio", ratios)
        tips = {name: _tipping_points(table, assumed[name], level) for name, table in swept.items()}
        self.tipping_points = {name: [value for value, _ in found] for name, found in tips.items()}
        self.sentences = {name: self._sentence(name, swept[name], tips[name]) for name in swept}
        self.in_brief = joined([self._briefly(name, swept[name], tips[name]) for name in swept])

    def summary(self) -> pd.DataFrame:
        """A row for each assumption and value, with the estimate, its ratio and interval, and the p-value.

        `direct_ratio` is the direct effect as a survival ratio at `time`. A value without a result says why in `notes`.
        """
        return self._table.copy()

    def _sentence(self, name: str, table: pd.DataFrame, tips: list[tuple[float, int]]) -> str:
        solved = table.dropna(subset="p")
        if self.assumed[name] not in solved.index:
            return "There is no result under the fit's own assumption, and so no tipping point."
        if name != DIRECT and _has_one_p_value(solved) and not tips:
            sentences = [self._range_over(name, solved), "The p-value does not depend on this assumption."]
        else:
            sentences = [self._conclusion(name, solved, tips), Sentence("Over the grid {}.", self._range(solved))]
        if solved["estimate"].isna().all():
            sentences.append("With several parameters, the test is Wald's of that ratio, and not the fit's own.")
        if failed := len(table) - len(solved):
            sentences.append(f"There is no result at {failed} of the {len(table)} values.")
        return joined(sentences)

    def _conclusion(self, name: str, solved: pd.DataFrame, tips: list[tuple[float, int]]) -> str:
        now = _CONCLUSIONS[int(_conclusions(solved, self.level)[solved.index.get_loc(self.assumed[name])])]
        if not tips:
            supposing = self._supposing(name, self._span(name, solved))
            return Sentence("No value on the grid changes the conclusion, {}: it holds if {}.", now, supposing)
        changes: list[str] = [
            Sentence("to {} if {}", _CONCLUSIONS[to], self._supposing(name, "about " + self._shown(name, value)))
            for value, to in tips
        ]
        return Sentence("The conclusion, {}, changes {}.", now, joined(changes, ", and "))

    def _briefly(self, name: str, table: pd.DataFrame, tips: list[tuple[float, int]]) -> str:
        solved = table.dropna(subset="p")
        if self.assumed[name] not in solved.index:
            return f"The sweep of the {named_in_words(name)} has no result."
        at = " or ".join(f"{self._shown(name, value)} (to {_BRIEFLY[to]})" for value, to in tips)
        if name != DIRECT:
            changes = f" The conclusion changes at about {at}." if tips else ""
            return Sentence("{}{}", self._range_over(name, solved), changes)
        if tips:
            return f"The conclusion changes if assignment itself multiplies survival by about {at}."
        return f"The conclusion holds if assignment itself multiplies survival by {self._span(name, solved)}."

    def _range_over(self, name: str, solved: pd.DataFrame) -> str:
        span = self._span(name, solved)
        supposing = f"switchers gain {span} of what the others would" if name == GAIN else self._supposing(name, span)
        return Sentence("If {}, {}.", supposing, self._range(solved))

    def _range(self, solved: pd.DataFrame) -> str:
        kind = "time ratio" if self.time is None else Sentence("survival ratio at {}", Time(self.time))
        return Sentence("the {} runs from {:.3g} to {:.3g}", kind, solved["ratio"].min(), solved["ratio"].max())

    def _span(self, name: str, solved: pd.DataFrame) -> str:
        first, last = solved.index[[0, -1]]
        end = Duration(last) if name in LENGTHS_OF_TIME else self._shown(name, last)
        return Sentence("{} to {}", self._shown(name, first), end)

    def _shown(self, name: str, value: float) -> str:
        if name == DIRECT:
            return f"{math.exp(value * (self.time or 0.0)):.3g}"
        return f"{value:.0%}" if name == GAIN else f"{value:.4g}"

    def _supposing(self, name: str, amount: str) -> str:
        if name == GAIN:
            return f"control patients who switch gain {amount} of what the others would"
        if name != DIRECT:
            return Sentence("the {} is {}", named_in_words(name), amount)
        return Sentence(
            "assignment to the experimental arm, whatever is taken, multiplies survival to {} by {}",
            Time(self.time or 0.0),
            amount,
        )

    def __repr__(self) -> str:
        return "\n".join([self._table.to_string(), *level_note(self.level), *self.sentences.values()])

    def _repr_html_(self) -> str:
        return notebook_view(self._table, [], self.level) + "".join(
            f"<p>{text}</p>" for text in self.sentences.values()
        )


def named_in_words(name: str) -> str:
    """An assumption's name. Any but the two usual ones is a number that the exposure reads."""
    words = name.replace("half_life", "half-life").replace("_", " ")
    return words if name in (GAIN, DIRECT) else f"exposure's {words}"


def gain_in_words(gain: float | str) -> str:
    if isinstance(gain, str):
        return "Control patients who switch are assumed to gain in proportion to their risk of death."
    return f"Control patients who switch are assumed to gain {100 * gain:.4g}% of what the others would."


def sweep(
    name: str, values: ArrayLike, assumed: float, locate: Callable[[float, Any], Located], device: Devices
) -> pd.DataFrame:
    """`locate(value, start)` outwards from the assumed value, with each search begun at its neighbour's root."""
    for value in np.ravel(np.asarray(values, dtype=object)):
        if name in (GAIN, DIRECT):
            check_number(name, value)
        elif not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise eq.DataError(f"The grid of the {named_in_words(name)} holds {value!r}. Give finite numbers.")
    grid = np.union1d(np.array(values, float), assumed)
    rows: dict[float, list[Any]] = {}
    located: dict[float, Located] = {}
    for done, value in enumerate(sorted(grid.tolist(), key=lambda value: abs(value - assumed))):
        nearest = min(located, key=lambda other: abs(other - value), default=None)
        try:
            with collected([], show=False), np.errstate(all="ignore"), eq.repeating(len(grid) - done):
                found = locate(value, None if nearest is None else located[nearest].root)
            _refuse_remote(found.log_ratio)
            located[value] = found
        except eq.EqsolveError as error:
            rows[value] = _without_result(error)
    jobs = [functools.partial(_row, one.point) for one in located.values()]
    with eq.repeating(len(jobs)):
        rows |= dict(zip(located, eq.in_step(jobs, device=device), strict=True))
    columns = ["estimate", "ratio", "ratio_lower", "ratio_upper", "p", "notes"]
    table = pd.DataFrame([rows[value] for value in grid], pd.Index(grid, name="value"), columns)
    return with_notes(table, [rows[value][-1] for value in grid])


def _row(find: Callable[[], Point]) -> list[Any]:
    try:
        with collected(warnings := list[str](), show=False), np.errstate(all="ignore"):
            point = find()
            _refuse_remote(np.log(point.ratio))
    except eq.EqsolveError as error:
        return _without_result(error)
    inference = [text for text in warnings if issubclass(getattr(text, "kind", object), eq.InferenceWarning)]
    return [point.estimate, point.ratio, *point.ci, point.p, joined(inference)]


def _without_result(error: eq.EqsolveError) -> list[Any]:
    return [*[np.nan] * 5, message_of(error)]


def _refuse_remote(log_ratio: float) -> None:
    """Where the contrast is weak the search can run off to a root that means nothing."""
    if not abs(log_ratio) < _REMOTE_LOG_RATIO:
        raise eq.NoRootError("No root was found near those of the neighbouring values. Try an earlier horizon.")


def _has_one_p_value(solved: pd.DataFrame) -> bool:
    return bool(np.ptp(solved["p"].to_numpy()) < 1e-9)


def _deviates(solved: pd.DataFrame) -> Floats:
    """The p-value as a normal deviate, positive for a benefit. It is nearly linear in a direct effect."""
    return np.sign(solved["ratio"].to_numpy() - 1) * -special.ndtri(solved["p"].to_numpy().clip(1e-300) / 2)


def _conclusions(solved: pd.DataFrame, level: float) -> Floats:
    deviates = _deviates(solved)
    return np.sign(deviates) * (np.abs(deviates) > critical_value(level))


def _tipping_points(table: pd.DataFrame, assumed: float, level: float) -> list[tuple[float, int]]:
    """On each side of the assumed value, where the conclusion first changes, and to what."""
    solved = table.dropna(subset="p")
    values, deviates, conclusions = solved.index.to_numpy(), _deviates(solved), _conclusions(solved, level)
    found = []
    for own in np.flatnonzero(values == assumed):
        changed = np.flatnonzero(conclusions != conclusions[own])
        for beyond in [*changed[changed < own][-1:], *changed[changed > own][:1]]:
            within = beyond + np.sign(own - beyond)
            threshold = critical_value(level) * (conclusions[own] or conclusions[beyond])
            share = (threshold - deviates[within]) / (deviates[beyond] - deviates[within])
            value = values[within] + share * (values[beyond] - values[within])
            found.append((float(value), 0 if conclusions[own] else int(conclusions[beyond])))
    return found
