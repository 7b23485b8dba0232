"""Prepare the clock-reset models on the host: in each arm, who can switch when, before progression and after it."""

from typing import NamedTuple

import jax
import numpy as np

from .....arrays import Flags, Floats, Ints
from .....data.analysed_trial import time_varying
from .....data.covariates.design import Covariates, independent_columns
from .....files.limits import check_cells
from .....messages import listed, warn
from .....survival.risk_sets import layout
from ....core.setting import Setting, spread_of, standardised
from .reset_models import ResetClock, ResetModels
from .switch_coefficients import (
    HIDDEN_TERM,
    CoefficientLabels,
    SwitchModelLabel,
    SwitchTerm,
    confounder_terms,
    covariate_terms,
)

_FEWEST_FOR_COVARIATES = 10  # With fewer switches before progression, their model has no predictors.
# Times that differ by this share of the follow-up are equal. A wait is a difference, with the rounding of two times.
_NOISE = 1e-11


class _ClockMembers(NamedTuple):
    """One arm's patients on the clock of time since randomisation, or since progression.

    Attributes:
        patient: The patients who reach this clock.
        origin: When each one's clock starts.
        until: Each one's last moment at risk on this clock, with a margin for noise.
        switches: Whether that moment is a switch.
        slots: The distinct times of the switches on this clock.
        is_reset: Whether this is the clock that starts at progression.
        arm: The arm.
    """

    patient: Ints
    origin: Floats
    until: Floats
    switches: Flags
    slots: Floats
    is_reset: bool
    arm: str

    @property
    def part(self) -> str:
        """Return the model's name in the table of coefficients."""
        return "after progression" if self.is_reset else "before progression"

    def wanted(self, predictors: int) -> Flags:
        """Mark the predictors that the model asks for. The last, the time of progression, is known only after it."""
        wanted = np.ones(predictors, bool)
        if not self.is_reset:
            wanted[:-1] = self.switches.sum() >= _FEWEST_FOR_COVARIATES
            wanted[-1] = False
        return wanted


class _PredictorRows(NamedTuple):
    """The predictors, with a row for each change. Every patient has one from the start.

    Attributes:
        patient: Each row's patient.
        start: The time after which each row holds.
        x: The values, as (rows, predictors).
    """

    patient: Ints
    start: Floats
    x: Floats


def reset_models(setting: Setting, arms: list[str], confounders: Covariates) -> tuple[ResetModels, CoefficientLabels]:
    """Return a model for each clock on which one of these arms has switches, and the labels of their coefficients."""
    noise = _NOISE * setting.time.max()
    clocks = [_members(setting, arm, is_reset, noise) for arm in arms for is_reset in (True, False)]
    clocks = [clock for clock in clocks if len(clock.slots)]
    most_members = max(len(clock.patient) for clock in clocks)
    most_slots = max(len(clock.slots) for clock in clocks)
    check_cells(most_members, most_slots)
    rows, terms = _predictors(setting, confounders)
    laid_out = [_laid_out(setting, clock, rows, noise, most_members, most_slots) for clock in clocks]
    stacked: ResetClock = jax.tree.map(lambda *arrays: np.stack(arrays), *laid_out)
    if confounders:
        _warn_of_unused(setting, confounders, is_used=np.abs(stacked.x).sum(axis=(0, 1)) > 0)
    labels = [
        SwitchModelLabel(arm=clock.arm, part=clock.part, wanted=clock.wanted(len(terms)), columns=np.any(own.x, axis=0))
        for clock, own in zip(clocks, laid_out, strict=True)
    ]
    changes = np.bincount(rows.patient) - 1
    everyone = _every_patient(setting)
    models = ResetModels(
        clocks=stacked,
        start=rows.start[_every_row(setting, rows)],
        first_row=np.searchsorted(rows.patient, everyone),
        changes=changes[everyone],
        noise=float(noise),
        depth=int(changes.max()).bit_length(),
    )
    return models, CoefficientLabels(models=labels, terms=terms)


def _warn_of_unused(setting: Setting, confounders: Covariates, is_used: Flags) -> None:
    """Warn of confounders that no model has. Among the predictors of `is_used`, they come just before the last."""
    names = time_varying(setting.trial, confounders).design.names
    unused = [name for name, used in zip(names, is_used[-1 - len(names) : -1], strict=True) if not used]
    if unused:
        warn(
            f"{listed(unused)}: the same for all who could switch, or a combination of other predictors, just before "
            "each switch. So it changes no weight.",
            subject=listed(unused),
            remedy="If it was recorded on the day of the switch, and known by then, date it a little earlier.",
        )


def _members(setting: Setting, arm: str, is_reset: bool, noise: float) -> _ClockMembers:
    """Return an arm's patients on one clock. A switch on the day of progression belongs after it."""
    assert setting.progression is not None
    end = np.minimum(setting.time, setting.switch)
    has_progressed = setting.progression <= end
    if is_reset:
        patient = np.flatnonzero(setting.in_arm(arm) & has_progressed)
        origin = setting.progression[patient]
        until = end[patient] - origin + noise
    else:
        patient = np.flatnonzero(setting.in_arm(arm))
        origin = np.zeros(len(patient))
        until = np.minimum(end[patient] + noise, setting.progression[patient] - noise)
    switches = (setting.switched & (has_progressed == is_reset))[patient]
    waits = np.sort((end[patient] - origin)[switches])
    slots = waits[np.diff(waits, prepend=-np.inf) > noise]
    return _ClockMembers(
        patient=patient, origin=origin, until=until, switches=switches, slots=slots, is_reset=is_reset, arm=arm
    )


def _predictors(setting: Setting, confounders: Covariates) -> tuple[_PredictorRows, list[SwitchTerm]]:
    """Return the covariates, strata, confounders and time of progression, standardised, and their terms."""
    assert setting.progression is not None
    history = _confounder_history(setting, confounders)
    baseline = np.column_stack([setting.x, setting.strata_effects("model for the switch")])
    progression = np.minimum(setting.progression, setting.time)
    x = np.column_stack([baseline[history.patient], history.x, progression[history.patient]])
    of_strata = [HIDDEN_TERM] * (baseline.shape[1] - len(setting.names))
    # Unlike the covariates, these confounders have not been scaled yet.
    of_confounders = [SwitchTerm(term.name) for term in confounder_terms(setting, confounders)]
    given = [*covariate_terms(setting), *of_strata, *of_confounders, SwitchTerm("time of progression")]
    terms = [SwitchTerm(term.name, term.scale * spread) for term, spread in zip(given, spread_of(x), strict=True)]
    start = np.where(history.start > 0, history.start, -np.inf)
    return _PredictorRows(patient=history.patient, start=start, x=standardised(x)), terms


def _confounder_history(setting: Setting, confounders: Covariates) -> _PredictorRows:
    """Return the confounders' rows. Without any, each patient has one row of no columns."""
    if not confounders:
        return _PredictorRows(patient=np.arange(setting.n), start=np.zeros(setting.n), x=np.empty((setting.n, 0)))
    history = time_varying(setting.trial, confounders)
    return _PredictorRows(patient=history.patient, start=history.start, x=history.design.matrix)


def _laid_out(
    setting: Setting, clock: _ClockMembers, rows: _PredictorRows, noise: float, most_members: int, most_slots: int
) -> ResetClock:
    """Lay one model out for an equation, in the shape of the one that has the most members and slots."""
    members = np.arange(len(clock.patient))
    member_of = np.full(setting.n, -1)
    member_of[clock.patient] = members
    at_risk_in = np.searchsorted(clock.slots, clock.until, "right")
    end = np.minimum(setting.time, setting.switch)[clock.patient]
    is_seen = _rows_seen(clock, rows, member_of, at_risk_in, noise)
    columns = independent_columns(rows.x[is_seen] * clock.wanted(rows.x.shape[1]))

    least = setting.least_lengths
    member, is_member = layout.select(members, like=most_members, varies=True, least=least.arm)
    slot, is_slot = layout.select(np.arange(len(clock.slots)), like=most_slots, varies=True, least=least.switches)
    return ResetClock(
        slots=np.where(is_slot, clock.slots[slot], np.inf),
        x=rows.x[_every_row(setting, rows)] * columns,
        member=member_of[_every_patient(setting)],
        patient=clock.patient[member],
        origin=clock.origin[member],
        at_risk_in=np.where(is_member, at_risk_in[member], 0),
        switched_in=np.where(clock.switches, at_risk_in - 1, -1)[member],
        passed_at_end=np.searchsorted(clock.slots, end - clock.origin - noise)[member],
    )


def _rows_seen(clock: _ClockMembers, rows: _PredictorRows, member_of: Ints, at_risk_in: Ints, noise: float) -> Flags:
    """Mark the rows that hold in some slot in which their patient is at risk."""
    member = member_of[rows.patient]
    has_next = np.diff(rows.patient, append=-1) == 0
    stop = np.where(has_next, np.roll(rows.start, -1), np.inf)
    first = np.searchsorted(clock.slots, rows.start - clock.origin[member] + noise, "right")
    last = np.searchsorted(clock.slots, stop - clock.origin[member] + noise, "right")
    return (member >= 0) & (first < np.minimum(last, at_risk_in[member]))


def _every_patient(setting: Setting) -> Ints:
    """Select all the patients, for an equation."""
    return layout.select(np.arange(setting.n)).rows


def _every_row(setting: Setting, rows: _PredictorRows) -> Ints:
    """Select all the rows of predictors, for an equation."""
    count = len(rows.x)
    return layout.select(np.arange(count), varies=True, least=setting.least_lengths.doubled_until(count)).rows
