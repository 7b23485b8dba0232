"""How an estimate moves as an untestable assumption is relaxed, and where its conclusion tips."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

import eqsolve as eq

from ...arrays import Devices, Floats
from ...messages import collected, message_of, printed
from ...options.declared import USUAL_LEVEL, check_number
from ...options.level import critical_value
from ...sentences import Duration, Sentence, Time, joined
from .result import Interval, Quantity, level_note, notebook_view, with_notes

GAINS = [0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5]
GAIN = "switcher_gain"
DIRECT = "direct_effect"
LENGTHS_OF_TIME = ("half_life", "duration")  # Of the numbers that an exposure reads, these have the trial's unit.
_REMOTE_LOG_RATIO = 10.0  # A root at which the ratio is beyond exp(±10) is refused.
_SAME_P_VALUE = 1e-9  # P-values that differ by less do so by rounding alone.
_LEAST_P_VALUE = 1e-300  # This floor keeps a normal deviate finite.

# A conclusion is the sign of a significant effect, or 0.
_CONCLUSIONS = {1: "a benefit of the experimental treatment", 0: "no clear effect", -1: "a harm"}
_BRIEFLY = {1: "a benefit", 0: "no clear effect", -1: "a harm"}

# A method's parameters, in whatever form its search starts from, or None for a search that takes no start.
Start: TypeAlias = Any


class SweepPoint(NamedTuple):
    """The result under one value of an assumption.

    Attributes:
        estimate: β or ψ. It is NaN where there are several parameters.
        ratio: The survival ratio, the time ratio or the hazard ratio.
        ci: The ratio's confidence interval.
        p: The p-value for no effect.
    """

    estimate: float
    ratio: float
    ci: Interval
    p: float


class SweepRoot(NamedTuple):
    """The root under one value of an assumption, which is all that its neighbour's search needs.

    The roots are found in turn. The rest of each result can then be found for all values side by side.

    Attributes:
        point: Gives the whole result.
        root: The parameters, from which the neighbour's search starts.
        log_ratio: The logarithm of the ratio there, by which a remote root is known.
    """

    point: Callable[[], SweepPoint]
    root: Start = None
    log_ratio: float = 0.0


class _GridRow(NamedTuple):
    """A row of a sweep's table, whose columns are named as these fields. Without a result it has only `notes`."""

    estimate: float = np.nan
    ratio: float = np.nan
    ratio_lower: float = np.nan
    ratio_upper: float = np.nan
    p: float = np.nan
    notes: str = ""


class _TippingPoint(NamedTuple):
    """The `value` of an assumption at which the conclusion changes, and the `conclusion` beyond it."""

    value: float
    conclusion: int


class Sensitivity:
    """An estimate over a grid of departures from each assumption.

    The conclusion is that of the p-value at 1 − `level`: a benefit, a harm, or no clear effect. For an effect with
    several parameters that is Wald's test of the survival ratio at `time`.

    Attributes:
        method: The method whose assumptions are varied.
        quantity: The kind of ratio, whose `value` is `"survival ratio"`, `"time ratio"` or `"hazard ratio"`. A benefit
            is a hazard ratio below 1, or one of the others above 1.
        time: The time of the survival ratios, or None for the other two.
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
        quantity: Quantity | None = None,
    ) -> None:
        self.quantity = quantity or (Quantity.TIME_RATIO if time is None else Quantity.SURVIVAL_RATIO)
        self.level = level
        self.time_unit = time_unit
        self.method = method
        self.time = time
        self.assumed = {name: assumed[name] for name in swept}
        self._table = pd.concat(swept, names=["assumption"])
        if DIRECT in swept:
            is_direct = self._table.index.get_level_values("assumption") == DIRECT
            direct_effects = np.where(is_direct, self._table.index.get_level_values(-1), np.nan)
            ratios = np.exp(direct_effects * (time or 0.0))
            self._table.insert(0, "direct_ratio", ratios)
        tips = {name: _tipping_points(table, assumed[name], level, self.quantity) for name, table in swept.items()}
        self.tipping_points = {name: [tip.value for tip in found] for name, found in tips.items()}
        self.sentences = {name: self._sentence(name, swept[name], tips[name]) for name in swept}
        self.in_brief = joined([self._briefly(name, swept[name], tips[name]) for name in swept])

    def summary(self) -> pd.DataFrame:
        """Return a row for each assumption and value, with the estimate, its ratio and interval, and the p-value.

        `direct_ratio` is the direct effect as a survival ratio at `time`. A value without a result says why in `notes`.
        """
        return self._table.copy()

    def _sentence(self, name: str, table: pd.DataFrame, tips: list[_TippingPoint]) -> str:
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

    def _conclusion(self, name: str, solved: pd.DataFrame, tips: list[_TippingPoint]) -> str:
        """Say what the conclusion is, and where on the grid it changes."""
        conclusions = _conclusions(solved, self.level, self.quantity)
        now = _CONCLUSIONS[int(conclusions[solved.index.get_loc(self.assumed[name])])]
        if not tips:
            supposing = self._supposing(name, self._span(name, solved))
            return Sentence("No value on the grid changes the conclusion, {}: it holds if {}.", now, supposing)
        changes: list[str] = []
        for tip in tips:
            supposing = self._supposing(name, Sentence("about {}", self._shown(name, tip.value)))
            changes.append(Sentence("to {} if {}", _CONCLUSIONS[tip.conclusion], supposing))
        return Sentence("The conclusion, {}, changes {}.", now, joined(changes, ", and "))

    def _briefly(self, name: str, table: pd.DataFrame, tips: list[_TippingPoint]) -> str:
        solved = table.dropna(subset="p")
        if self.assumed[name] not in solved.index:
            return f"The sweep of the {named_in_words(name)} has no result."
        places = [Sentence("{} (to {})", self._shown(name, tip.value), _BRIEFLY[tip.conclusion]) for tip in tips]
        at = joined([*places], " or ")
        if name != DIRECT:
            changes = Sentence(" The conclusion changes at about {}.", at) if tips else ""
            return Sentence("{}{}", self._range_over(name, solved), changes)
        if tips:
            return f"The conclusion changes if assignment itself multiplies survival by about {at}."
        return f"The conclusion holds if assignment itself multiplies survival by {self._span(name, solved)}."

    def _range_over(self, name: str, solved: pd.DataFrame) -> str:
        span = self._span(name, solved)
        supposing = f"switchers gain {span} of what the others would" if name == GAIN else self._supposing(name, span)
        return Sentence("If {}, {}.", supposing, self._range(solved))

    def _range(self, solved: pd.DataFrame) -> str:
        """Put the range of the ratios into words."""
        kind: str = self.quantity.value
        if self.time is not None:
            kind = Sentence("{} at {}", kind, Time(self.time))
        return Sentence("the {} runs from {:.3g} to {:.3g}", kind, solved["ratio"].min(), solved["ratio"].max())

    def _span(self, name: str, solved: pd.DataFrame) -> str:
        """Put the range of an assumption's values into words."""
        first, last = solved.index[[0, -1]]
        return Sentence("{} to {}", self._shown(name, first), self._shown(name, last))

    def _shown(self, name: str, value: float) -> str:
        """Format an assumption's value. A direct effect is shown as a survival ratio."""
        if name == DIRECT:
            return f"{math.exp(value * (self.time or 0.0)):.3g}"
        if name in LENGTHS_OF_TIME:
            return Sentence("{}", Duration(value))
        return f"{value:.0%}" if name == GAIN else f"{value:.4g}"

    def _supposing(self, name: str, amount: str) -> str:
        """Return the clause that follows "if", for an assumption that has this amount."""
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
        return printed("\n".join([self._table.to_string(), *level_note(self.level), *self.sentences.values()]))

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{text}</p>" for text in self.sentences.values())
        return notebook_view(self._table, [], self.level) + paragraphs


def named_in_words(name: str) -> str:
    """Return an assumption's name in words. Any but the two usual ones is a number that the exposure reads."""
    words = name.replace("half_life", "half-life").replace("_", " ")
    return words if name in (GAIN, DIRECT) else f"exposure's {words}"


def gain_in_words(gain: float | str) -> str:
    """Return the sentence that states the switchers' assumed gain."""
    if isinstance(gain, str):
        return "Control patients who switch are assumed to gain in proportion to their risk of death."
    return f"Control patients who switch are assumed to gain {100 * gain:.4g}% of what the others would."


def sweep(
    name: str, values: ArrayLike, assumed: float, locate: Callable[[float, Start], SweepRoot], device: Devices
) -> pd.DataFrame:
    """Return a row for each value of an assumption, and for the assumed one.

    `locate(value, start)` is called outwards from the assumed value, with each search begun at its neighbour's root.
    """
    _check_grid(name, values)
    grid = np.union1d(np.array(values, float), assumed)
    outwards = sorted(grid.tolist(), key=lambda value: abs(value - assumed))
    rows: dict[float, _GridRow] = {}
    located: dict[float, SweepRoot] = {}
    for done, value in enumerate(outwards):
        nearest = min(located, key=lambda other: abs(other - value), default=None)
        start = None if nearest is None else located[nearest].root
        try:
            with collected([], show=False), np.errstate(all="ignore"), eq.repeating(len(grid) - done):
                found = locate(value, start)
            _refuse_remote(found.log_ratio)
            located[value] = found
        except eq.EqsolveError as error:
            rows[value] = _GridRow(notes=message_of(error))
    jobs = [functools.partial(_row, one.point) for one in located.values()]
    with eq.repeating(len(jobs)):
        rows |= dict(zip(located, eq.in_step(jobs, device=device), strict=True))
    in_order = [rows[value] for value in grid]
    table = pd.DataFrame(in_order, pd.Index(grid, name="value"), list(_GridRow._fields))
    return with_notes(table, [row.notes for row in in_order])


def _check_grid(name: str, values: ArrayLike) -> None:
    for value in np.ravel(np.asarray(values, dtype=object)):
        if name in (GAIN, DIRECT):
            check_number(name, value)
        elif not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise eq.DataError(f"The grid of the {named_in_words(name)} holds {value!r}. Give finite numbers.")


def _row(find: Callable[[], SweepPoint]) -> _GridRow:
    """Return one value's row, whose notes are its warnings about inference or else why it has no result."""
    warnings: list[str] = []
    try:
        with collected(warnings, show=False), np.errstate(all="ignore"):
            point = find()
            _refuse_remote(np.log(point.ratio))
    except eq.EqsolveError as error:
        return _GridRow(notes=message_of(error))
    inference = [text for text in warnings if issubclass(getattr(text, "kind", object), eq.InferenceWarning)]
    lower, upper = point.ci
    return _GridRow(point.estimate, point.ratio, lower, upper, point.p, notes=joined(inference))


def _refuse_remote(log_ratio: float) -> None:
    """Refuse a remote root. Where the contrast is weak, the search can run off to one that means nothing."""
    if not abs(log_ratio) < _REMOTE_LOG_RATIO:
        raise eq.NoRootError("No root was found near those of the neighbouring values. Try an earlier horizon.")


def _has_one_p_value(solved: pd.DataFrame) -> bool:
    return bool(np.ptp(solved["p"].to_numpy()) < _SAME_P_VALUE)


def _deviates(solved: pd.DataFrame, quantity: Quantity) -> Floats:
    """Return the p-value as a normal deviate, positive for a benefit. It is nearly linear in a direct effect."""
    signs = np.sign(solved["ratio"].to_numpy() - 1)
    if quantity is Quantity.HAZARD_RATIO:
        signs = -signs
    sizes = -special.ndtri(solved["p"].to_numpy().clip(_LEAST_P_VALUE) / 2)
    return np.asarray(signs * sizes)


def _conclusions(solved: pd.DataFrame, level: float, quantity: Quantity) -> Floats:
    """Return each row's conclusion: 1 for a benefit, −1 for a harm, and 0 for no clear effect."""
    deviates = _deviates(solved, quantity)
    is_significant = np.abs(deviates) > critical_value(level)
    return np.where(is_significant, np.sign(deviates), 0.0)


def _tipping_points(table: pd.DataFrame, assumed: float, level: float, quantity: Quantity) -> list[_TippingPoint]:
    """Find where the conclusion first changes on each side of the assumed value, by interpolating the deviates."""
    solved = table.dropna(subset="p")
    values = solved.index.to_numpy()
    deviates = _deviates(solved, quantity)
    conclusions = _conclusions(solved, level, quantity)
    found = []
    for own in np.flatnonzero(values == assumed):  # There is none if the assumed value has no result.
        changed = np.flatnonzero(conclusions != conclusions[own])
        nearest_below = changed[changed < own][-1:]
        nearest_above = changed[changed > own][:1]
        for beyond in [*nearest_below, *nearest_above]:
            within = beyond + np.sign(own - beyond)
            threshold = critical_value(level) * (conclusions[own] or conclusions[beyond])
            share = (threshold - deviates[within]) / (deviates[beyond] - deviates[within])
            value = values[within] + share * (values[beyond] - values[within])
            # A clear effect first turns into an unclear one, even if the grid is too coarse to show that.
            conclusion = 0 if conclusions[own] else int(conclusions[beyond])
            found.append(_TippingPoint(float(value), conclusion))
    return found
