"""An exposure at every event time, for each kind of patient; and its checks.

The user's function is evaluated once, here. The equation gets the table as data, so all exposures share its compiled
code, and nothing differentiates the function.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import AnyArray, Array, Flags, Floats, Ints, Shared, one_device, record
from .....messages import DataWarning, Message, listed, warn
from .....sentences import Sentence, Time
from .....survival.risk_sets import layout
from ....core.observed_follow_up import ObservedFollowUp
from .exposures import ExposureFunction, ReadyMade, described
from .patient_values import LATER_TIMES, OF_THE_TRIAL, SWITCH_TIMES, ColumnsRead, PatientValues

MOST_CELLS = 50_000_000  # kinds of patient × event times
_ROUNDING = 1e-9  # exposures that differ by less are the same
_LEAST_DEVIATE = 3.0  # of the arms' difference in exposure, which chance alone seldom reaches


@dataclasses.dataclass(frozen=True, eq=False)
class ExposureTable:
    """An exposure at every event time, for each kind of patient.

    Attributes:
        function: The exposure.
        read: The names that it looks up.
        kind: Each patient's row of `values`.
        values: The exposure, as (kinds, event times).
    """

    function: ExposureFunction
    read: list[str]
    kind: Ints
    values: Floats

    def on(self, follow_up: ObservedFollowUp) -> "ExposureTable":
        """Return the same exposure at another follow-up's times."""
        return tabulated(self.function, follow_up)


@record
class _ExposureData:
    """An exposure and what it is evaluated on.

    Attributes:
        patients: The columns that it reads, padded.
        times: The event times, padded.
        function: The exposure.
        levels: For each column of text, the labels that its numbers stand for.
    """

    patients: Mapping[str, AnyArray]
    times: Shared[AnyArray]
    function: Shared[ExposureFunction]
    levels: Shared[dict[str, tuple[str, ...]]]


class _ExposureValues(NamedTuple):
    """An exposure's `values`, and where it `looks_ahead` to a time still to come. Both are (patients, times)."""

    values: AnyArray
    looks_ahead: AnyArray


def _evaluate(asked: _ExposureData, w: Array) -> _ExposureValues:
    """Evaluate the exposure for each patient at each time: as it is, and without what is still to come."""

    def exposure(t: Array, own: Mapping[str, AnyArray]) -> Array:
        value = asked.function(t, PatientValues(lambda name: (own[name], asked.levels.get(name, ()))))
        if value is None or jnp.size(value) != 1:
            raise eq.ShapeError("An exposure gets one time and one patient, and must return one number.")
        return jnp.reshape(value, ()).astype(float)

    def at(t: Array, own: Mapping[str, AnyArray]) -> _ExposureValues:
        so_far = {name: jnp.where(own[name] <= t, own[name], jnp.inf) for name in LATER_TIMES if name in own}
        value = exposure(t, own)
        return _ExposureValues(value, jnp.abs(value - exposure(t, {**own, **so_far})) > _ROUNDING)

    at_all_times = jax.vmap(at, in_axes=(0, None))
    return jax.vmap(at_all_times, in_axes=(None, 0))(jnp.asarray(asked.times), asked.patients)


class _DistinctPatients:
    """The patients who differ in what the exposure reads.

    Attributes:
        read: The columns that it reads.
        row: For each of the trial's patients, the number of the distinct one that has the same values.
        patients: The distinct patients' values, by column.
        exit: For each of the trial's patients, at how many event times they are at risk.
    """

    def __init__(self, exposure: ExposureFunction, follow_up: ObservedFollowUp) -> None:
        self.exposure = exposure
        self.follow_up = follow_up
        self.read = ColumnsRead(exposure, follow_up.trial)
        columns = {"control": follow_up.control.astype(float)} | self.read.values
        self.row, first = kinds_of(np.column_stack(list(columns.values())))
        self.patients = {name: values[first] for name, values in columns.items()}
        require_few_cells(len(first), len(follow_up.event_times))
        self.exit = np.where(follow_up.weights > 0, np.searchsorted(follow_up.event_times, follow_up.time, "right"), 0)

    def evaluated(self, **changed: Floats) -> _ExposureValues:
        """Return the exposure of the distinct patients, with any `changed` columns in the place of their own."""
        times = self.follow_up.event_times
        rows = len(self.patients["control"])
        chosen = layout.select(np.arange(rows), varies=True).rows
        patients = {name: values[chosen] for name, values in (self.patients | changed).items()}
        asked = _ExposureData(patients, layout.padded_points(times), self.exposure, self.read.levels)
        found = eq.evaluate(_evaluate, asked, device=one_device(self.follow_up.device))
        return _ExposureValues(*(np.asarray(one)[:rows, : len(times)] for one in found))

    def at_risk_in(self, cells: AnyArray) -> Flags:
        """Mark the trial's patients who are at risk in any of the marked cells."""
        first = np.where(cells.any(axis=1), cells.argmax(axis=1), cells.shape[1])
        return first[self.row] < self.exit

    def changed_by(self, values: AnyArray, name: str, column: Floats) -> Flags:
        """Mark the patients whose exposure is other than `values` with that column in the place of their own."""
        other = self.evaluated(**{name: column}).values
        return self.at_risk_in(~np.isclose(values, other, rtol=_ROUNDING, atol=_ROUNDING))

    def where(self, patients: Flags) -> str:
        """Name the marked patients' rows, for a message."""
        return self.follow_up.trial.columns.where(patients)

    @property
    def with_gaps(self) -> list[str]:
        """The names of the columns that have empty cells."""
        return [name for name, values in self.patients.items() if np.isnan(values).any()]


def tabulated(exposure: ExposureFunction, follow_up: ObservedFollowUp) -> ExposureTable:
    """Evaluate an exposure at every event time, check it, and join the patients for whom it is the same."""
    follow_up.require_one_process("The SNCSTM with an exposure")
    distinct = _DistinctPatients(exposure, follow_up)
    found = distinct.evaluated()
    _require_finite(distinct, found.values)
    for name in distinct.with_gaps:
        _check_gaps(distinct, found.values, name)
    if not isinstance(exposure, ReadyMade):
        _warn_of_columns_without_effect(distinct, found.values)
    _warn_of_range(distinct, found.values)
    _warn_of_looking_ahead(distinct, found.looks_ahead)
    _warn_of_further_switches(distinct)
    values = np.where(np.isfinite(found.values), found.values, 0.0)
    kind, first = kinds_of(values)
    return ExposureTable(
        function=exposure, read=list(distinct.read.values), kind=kind[distinct.row], values=values[first]
    )


def without_switches(exposure: ExposureFunction, follow_up: ObservedFollowUp) -> tuple[Ints, Floats]:
    """Return each patient's row of the exposure had they never switched, and those rows, as (rows, event times)."""
    distinct = _DistinctPatients(exposure, follow_up)
    never = {name: np.full_like(one, np.inf) for name, one in distinct.patients.items() if name in SWITCH_TIMES}
    values = np.asarray(distinct.evaluated(**never).values)
    if (patients := distinct.at_risk_in(~np.isfinite(values))).any():
        cause = f"Without any switch the exposure {described(exposure)} is not finite, in {distinct.where(patients)}."
        raise eq.DataError(Message(cause, "The curves need that. A switch that never came has an infinite time."))
    return distinct.row, np.where(np.isfinite(values), values, 0.0)


def kinds_of(rows: Floats) -> tuple[Ints, Ints]:
    """Return each row's number among the distinct rows, and the first row of each."""
    # Each row is compared as one string of bytes. Adding 0 turns −0 into 0, whose bytes differ.
    whole = np.ascontiguousarray(rows + 0.0).view(f"V{rows.shape[1] * 8}").ravel()
    kind = pd.factorize(np.array(whole.tolist(), object))[0]
    _, first = np.unique(kind, return_index=True)
    return kind, first


def require_few_cells(kinds: int, times: int) -> None:
    """Refuse a table of so many kinds and times if it is too large."""
    if kinds * times > MOST_CELLS:
        raise eq.DataError(
            f"The exposure is tabulated for {kinds:,} kinds of patient at {times:,} times, which is past the limit of "
            f"{MOST_CELLS:,} values. Round the times, the columns that it reads and any modifiers."
        )


def _require_finite(distinct: _DistinctPatients, values: AnyArray) -> None:
    """Refuse an exposure that is not finite for a patient at risk."""
    is_bad = ~np.isfinite(values)
    if not (patients := distinct.at_risk_in(is_bad)).any():
        return
    row = distinct.row[np.argmax(patients)]
    slot = np.argmax(is_bad[row])
    own = {name: one[row] for name, one in distinct.patients.items() if name not in distinct.read.levels}
    cause = Sentence(
        "The exposure {} is not finite in {}. In the first it is {} at {}, with {}.",
        described(distinct.exposure),
        distinct.where(patients),
        str(values[row, slot]),
        Time(distinct.follow_up.event_times[slot]),
        ", ".join(f"{name} = {np.round(value, 6)}" for name, value in own.items()),
    )
    remedy = "A time that never came is infinite, so choose between the cases with jnp.where."
    if empty := [name for name, value in own.items() if np.isnan(value).any()]:
        remedy = f"Fill in the empty cells of {listed(map(repr, empty))}."
    raise eq.DataError(Message(cause, remedy))


def _check_gaps(distinct: _DistinctPatients, values: AnyArray, name: str) -> None:
    """Refuse or warn if the exposure depends on a column's empty cells.

    A comparison with an empty cell is false, which gives a finite exposure that may be wrong.
    """
    column = distinct.patients[name]

    def changed_by(filling: float) -> Flags:
        return distinct.changed_by(values, name, np.where(np.isnan(column), filling, column))

    def fault(patients: Flags) -> str:
        return f"The exposure depends on the column {name!r}, which is empty in {distinct.where(patients)}."

    remedy = "Fill it in. For a time that never came, give one after the end of the trial."
    if (patients := changed_by(np.inf)).any():
        raise eq.DataError(Message(fault(patients), remedy))
    if (patients := changed_by(np.nanmin(np.append(column, 0.0)))).any():
        cause = f"{fault(patients)} That was read as infinite, as for a time that never came."
        warn(cause, DataWarning, subject=name, remedy="If it is no time, fill it in.")


def _warn_of_columns_without_effect(distinct: _DistinctPatients, values: AnyArray) -> None:
    """Warn of a column of numbers that is read, but changes nothing.

    That happens when it is compared with a text, since JAX takes a number for unequal to any text, and says nothing.
    """
    for name, column in distinct.read.values.items():
        if name in OF_THE_TRIAL or name in distinct.read.levels:
            continue
        known = np.append(column[np.isfinite(column)], 0.0)
        others = (np.full(len(values), one) for one in (known.min() - 1, known.max() + 1))
        if not any(distinct.changed_by(values, name, other).any() for other in others):
            warn(
                f"The exposure reads the column {name!r}, but is the same whatever that holds.",
                subject=name,
                remedy=f'It was read as numbers, so compare it with a number, as in patient["{name}"] == 1.',
                severity="serious",
            )


def _warn_of_range(distinct: _DistinctPatients, values: AnyArray) -> None:
    if (patients := distinct.at_risk_in(np.abs(values - 0.5) > 0.5 + _ROUNDING)).any():
        own = values[np.unique(distinct.row[patients])]
        lowest = own[np.isfinite(own)].min()
        highest = own[np.isfinite(own)].max()
        warn(
            f"The exposure leaves the range from 0 to 1 in {distinct.where(patients)}, and runs from {lowest:.3g} to "
            f"{highest:.3g} there. The estimate is the effect of an exposure of 1.",
            subject="range of the exposure",
            remedy="If a column holds percentages or doses, turn them into shares.",
        )


def _warn_of_looking_ahead(distinct: _DistinctPatients, looks_ahead: AnyArray) -> None:
    if (patients := distinct.at_risk_in(looks_ahead)).any():
        warn(
            f"In {distinct.where(patients)} the exposure depends on a switch or a progression that is still to come. "
            "Only those who survive have one, so the estimate is biased.",
            subject="exposure",
            remedy='Let such a time act only once it has passed, as in t >= patient["switch_time"].',
            severity="serious",
        )


def _warn_of_further_switches(distinct: _DistinctPatients) -> None:
    follow_up = distinct.follow_up
    read = distinct.read.values
    switches_again = np.any(follow_up.switches[:, 1:] <= follow_up.time[:, None], axis=1)
    if "switch_time" in read and "switch_times" not in read and switches_again.any():
        warn(
            f"The exposure reads only the first switch, but there are more in {distinct.where(switches_again)}.",
            subject="exposure",
            remedy='patient["switch_times"] holds them all.',
        )


def exposure_contrast(table: ExposureTable, follow_up: ObservedFollowUp, name: str | None = None) -> Floats:
    """Return the arms' difference in mean exposure at each event time, as a share of the largest.

    It is 0 once one arm is empty. An exposure that does not follow the arm is refused.
    """
    control, experimental = (_moments(table, follow_up, arm) for arm in follow_up.arms)
    is_followed = (control.patients > 0) & (experimental.patients > 0)
    count = np.maximum(control.patients + experimental.patients, 1)
    mean = (control.total + experimental.total) / count
    variance = (control.squares + experimental.squares) / count - mean**2
    contrast = np.where(is_followed, control.mean - experimental.mean, 0.0)
    contrast[np.abs(contrast) <= _ROUNDING * np.abs(table.values).max()] = 0.0
    # This is the standard error of the difference, if both arms had the same distribution of exposures.
    by_chance = np.sqrt(variance.clip(0) * count / np.maximum(control.patients * experimental.patients, 1))
    name = name or described(table.function)
    if not np.any(np.abs(contrast) > _LEAST_DEVIATE * by_chance):
        raise eq.DataError(
            f"Under the exposure {name} the arms differ by no more than chance at any event time, so there is no "
            'contrast to estimate an effect from. It should follow the arm, which is patient["control"].'
        )
    if contrast @ count < 0:
        warn(
            f"The exposure {name} is higher in the experimental arm, so the estimate's sign and the curves are "
            "reversed.",
            subject="exposure",
            remedy="An exposure is to the control treatment: 1 while that acts in full, and 0 on the experimental one.",
            severity="serious",
        )
    scaled: Floats = contrast / np.abs(contrast).max()
    return scaled


class _ExposureMoments(NamedTuple):
    """The number of `patients` at risk at each event time, and the `total` of their exposures and of the `squares`."""

    patients: Floats
    total: Floats
    squares: Floats

    @property
    def mean(self) -> Floats:
        return self.total / np.maximum(self.patients, 1)


def _moments(table: ExposureTable, follow_up: ObservedFollowUp, arm: Flags) -> _ExposureMoments:
    """Return the moments of the exposure among an arm's patients at risk."""
    counted = arm & (follow_up.weights > 0)
    kinds, kind = np.unique(table.kind[counted], return_inverse=True)
    leaving = np.zeros((len(kinds), len(follow_up.event_times) + 1), np.int32)
    np.add.at(leaving, (kind, np.searchsorted(follow_up.event_times, follow_up.time[counted], "right")), 1)
    # Those at risk at an event time are those who leave later, so the sums run from the end.
    at_risk = np.cumsum(leaving[:, ::-1], axis=1, dtype=np.int32)[:, -2::-1]
    values = table.values[kinds]
    weighted = at_risk * values
    return _ExposureMoments(
        patients=at_risk.sum(axis=0), total=weighted.sum(axis=0), squares=np.einsum("kj,kj->j", weighted, values)
    )
