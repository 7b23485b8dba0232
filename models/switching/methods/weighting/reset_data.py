"""The data of the clock-reset weights: in each arm, who can switch when, before progression and after it."""

from typing import NamedTuple

import jax
import numpy as np

from ....arrays import Flags, Floats, Ints
from ....data.analysed_trial import time_varying
from ....data.covariates.design import Covariates, independent_columns
from ....files.limits import check_cells
from ....messages import listed, warn
from ....survival.risk_sets import layout
from ...core.setting import Setting, spread_of, standardised
from .coefficients import Described, Model, Term, confounder_terms, covariate_terms
from .reset_models import Clock, ResetModels

_FEWEST_FOR_COVARIATES = 10  # switches before progression
# Of the follow-up. A wait is a difference of two times, and carries the rounding of both.
_NOISE = 1e-11


class _Clock(NamedTuple):
    """One arm's patients on the clock of time since randomisation, or since progression."""

    patient: Ints
    origin: Floats
    until: Floats  # each one's last moment at risk, on this clock, with room for noise
    switches: Flags  # whether that is a switch
    slots: Floats
    is_reset: bool
    arm: str

    @property
    def part(self) -> str:
        return "after progression" if self.is_reset else "before progression"


class _Rows(NamedTuple):
    """The predictors, with a row for each change. Every patient has one from the start."""

    patient: Ints
    start: Floats
    x: Floats


def reset_models(setting: Setting, arms: list[str], confounders: Covariates) -> tuple[ResetModels, Described]:
    noise = _NOISE * setting.time.max()
    clocks = [_clock(setting, arm, is_reset, noise) for arm in arms for is_reset in (True, False)]
    clocks = [clock for clock in clocks if len(clock.slots)]
    members, slots = max(len(clock.patient) for clock in clocks), max(len(clock.slots) for clock in clocks)
    check_cells(members, slots)
    rows, terms = _predictors(setting, confounders)
    models = [_model(setting, clock, rows, noise, members, slots) for clock in clocks]
    together: Clock = jax.tree.map(lambda *arrays: np.stack(arrays), *models)
    if confounders:
        _warn_of_idle(time_varying(setting.trial, confounders).design.names, np.abs(together.x).sum(axis=(0, 1)) > 0)
    described = [
        Model(arm=clock.arm, part=clock.part, wanted=_wanted(clock, len(terms)), columns=np.any(model.x, axis=0))
        for clock, model in zip(clocks, models, strict=True)
    ]
    changes = np.bincount(rows.patient) - 1
    everyone = layout.select(np.arange(setting.n)).rows
    found = ResetModels(
        clocks=together,
        start=rows.start[_every_row(setting, rows)],
        first_row=np.searchsorted(rows.patient, everyone),
        changes=changes[everyone],
        noise=float(noise),
        depth=int(changes.max()).bit_length(),
    )
    return found, Described(described, terms)


def _warn_of_idle(confounders: list[str], is_used: Flags) -> None:
    """Their columns come just before the last."""
    if idle := [name for name, used in zip(confounders, is_used[-1 - len(confounders) : -1], strict=True) if not used]:
        warn(
            f"{listed(idle)}: the same for all who could switch, or a combination of other predictors, just before "
            "each switch. So it changes no weight.",
            subject=listed(idle),
            remedy="If it was recorded on the day of the switch, and known by then, date it a little earlier.",
        )


def _clock(setting: Setting, arm: str, is_reset: bool, noise: float) -> _Clock:
    """A switch on the day of progression belongs after it."""
    assert setting.progression is not None
    end = np.minimum(setting.time, setting.switch)
    has_progressed = setting.progression <= end
    patient = np.flatnonzero(setting.in_arm(arm) & (has_progressed | (not is_reset)))
    origin = setting.progression[patient] if is_reset else np.zeros(len(patient))
    until = end[patient] - origin + noise
    if not is_reset:
        until = np.minimum(until, setting.progression[patient] - noise)
    switches = (setting.switched & (has_progressed == is_reset))[patient]
    waits = np.sort((end[patient] - origin)[switches])
    slots = waits[np.diff(waits, prepend=-np.inf) > noise]
    return _Clock(
        patient=patient, origin=origin, until=until, switches=switches, slots=slots, is_reset=is_reset, arm=arm
    )


def _predictors(setting: Setting, confounders: Covariates) -> tuple[_Rows, list[Term]]:
    """The last is the time of progression."""
    assert setting.progression is not None
    patient, start, varying = _history(setting, confounders)
    baseline = np.column_stack([setting.x, setting.strata_effects("model for the switch")])
    progression = np.minimum(setting.progression, setting.time)
    x = np.column_stack([baseline[patient], varying, progression[patient]])
    of_strata = [Term("")] * (baseline.shape[1] - len(setting.names))
    further = [Term(term.name) for term in confounder_terms(setting, confounders)]
    given = [*covariate_terms(setting), *of_strata, *further, Term("time of progression")]
    terms = [Term(term.name, term.scale * spread) for term, spread in zip(given, spread_of(x), strict=True)]
    return _Rows(patient=patient, start=np.where(start > 0, start, -np.inf), x=standardised(x)), terms


def _history(setting: Setting, confounders: Covariates) -> _Rows:
    if not confounders:
        return _Rows(patient=np.arange(setting.n), start=np.zeros(setting.n), x=np.empty((setting.n, 0)))
    history = time_varying(setting.trial, confounders)
    return _Rows(patient=history.patient, start=history.start, x=history.design.matrix)


def _model(setting: Setting, clock: _Clock, rows: _Rows, noise: float, members: int, slots: int) -> Clock:
    """With room for so many `members` and `slots`."""
    at_risk_in = np.searchsorted(clock.slots, clock.until, "right")
    ends = np.minimum(setting.time, setting.switch)[clock.patient]
    number = np.full(setting.n, -1)
    number[clock.patient] = np.arange(len(ends))
    member, is_member = layout.select(np.arange(len(ends)), like=members, varies=True, least=setting.least_lengths.arm)
    slot, is_slot = layout.select(
        np.arange(len(clock.slots)), like=slots, varies=True, least=setting.least_lengths.switches
    )
    seen = _rows_seen(clock, rows, number, at_risk_in, noise)
    return Clock(
        slots=np.where(is_slot, clock.slots[slot], np.inf),
        x=rows.x[_every_row(setting, rows)] * _columns(clock, rows.x[seen]),
        member=number[layout.select(np.arange(setting.n)).rows],
        patient=clock.patient[member],
        origin=clock.origin[member],
        at_risk_in=np.where(is_member, at_risk_in[member], 0),
        switched_in=np.where(clock.switches, at_risk_in - 1, -1)[member],
        passed_at_end=np.searchsorted(clock.slots, ends - clock.origin - noise)[member],
    )


def _every_row(setting: Setting, rows: _Rows) -> Ints:
    return layout.select(
        np.arange(len(rows.x)), varies=True, least=setting.least_lengths.doubled_until(len(rows.x))
    ).rows


def _rows_seen(clock: _Clock, rows: _Rows, number: Ints, at_risk_in: Ints, noise: float) -> Flags:
    """Those that hold in a slot in which their patient is at risk. `number` is each patient's among the members."""
    member = number[rows.patient]
    stop = np.where(np.diff(rows.patient, append=-1) == 0, np.roll(rows.start, -1), np.inf)
    first, last = (
        np.searchsorted(clock.slots, edge - clock.origin[member] + noise, "right") for edge in (rows.start, stop)
    )
    return (member >= 0) & (first < np.minimum(last, at_risk_in[member]))


def _columns(clock: _Clock, x: Floats) -> Flags:
    """Which predictors the model has. `x` holds the rows that it sees."""
    return independent_columns(x * _wanted(clock, x.shape[1]))


def _wanted(clock: _Clock, predictors: int) -> Flags:
    wanted = np.ones(predictors, bool)
    if not clock.is_reset:
        wanted[:-1] = clock.switches.sum() >= _FEWEST_FOR_COVARIATES
        wanted[-1] = False
    return wanted
