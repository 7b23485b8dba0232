"""The data of the clock-reset weights: in each arm, who can switch when, before progression and after it."""

from typing import NamedTuple

import jax
import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats, Ints
from ...data.design import Covariates, independent_columns
from ...data.selection import time_varying
from ...messages import listed, warn
from ...survival import layout
from ...survival.exposures import MOST_CELLS
from ..ratios.setting import Setting, spread_of, standardised
from .coefficients import Described, Model, Term, confounder_terms, covariate_terms
from .reset_models import ResetModels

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


def reset_models(
    setting: Setting, arms: list[str], confounders: Covariates, deaths: Floats
) -> tuple[ResetModels, Described]:
    """`deaths` are the times at which the outcome model wants the weights."""
    noise = _NOISE * setting.time.max()
    clocks = [_clock(setting, arm, is_reset, noise) for arm in arms for is_reset in (True, False)]
    clocks = [clock for clock in clocks if len(clock.slots)]
    members, slots = max(len(clock.patient) for clock in clocks), max(len(clock.slots) for clock in clocks)
    if members * slots > MOST_CELLS:
        raise eq.DataError(
            f"Patients × distinct waits for a switch is past the limit of {MOST_CELLS:,}. Round the times."
        )
    rows, terms = _predictors(setting, confounders)
    models = [_model(setting, clock, rows, deaths, noise, members, slots) for clock in clocks]
    together: ResetModels = jax.tree.map(lambda *arrays: np.stack(arrays), *models)
    if confounders:
        _warn_of_idle(time_varying(setting.trial, confounders).design.names, np.abs(together.x).sum(axis=(0, 1)) > 0)
    described = [
        Model(arm=clock.arm, part=clock.part, wanted=_wanted(clock, len(terms)), columns=np.any(model.x, axis=0))
        for clock, model in zip(clocks, models, strict=True)
    ]
    return together, Described(described, terms)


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


def _model(
    setting: Setting, clock: _Clock, rows: _Rows, deaths: Floats, noise: float, members: int, slots: int
) -> ResetModels:
    """With room for so many `members` and `slots`."""
    at_risk = clock.slots <= clock.until[:, None]
    row = np.where(at_risk, _rows_before(rows, clock.patient, clock.origin[:, None] + clock.slots - noise), -1)
    ends = np.minimum(setting.time, setting.switch)[clock.patient]
    times = np.column_stack([np.tile(deaths, (len(ends), 1)), ends])
    passed = np.searchsorted(clock.slots, times - clock.origin[:, None] - noise)

    member, is_member = layout.select(np.arange(len(ends)), like=members, varies=True)
    slot, is_slot = layout.select(np.arange(len(clock.slots)), like=slots, varies=True)
    every_row = layout.select(np.arange(len(rows.x)), varies=True).rows
    return ResetModels(
        patient=clock.patient[member],
        x=rows.x[every_row] * _columns(clock, rows.x[np.unique(row[at_risk])]),
        row=np.where(np.outer(is_member, is_slot), row[member][:, slot], -1).astype(np.int32),
        switched_in=np.where(clock.switches, at_risk.sum(axis=1) - 1, -1)[member],
        passed=passed[member].astype(np.int32),
    )


def _rows_before(rows: _Rows, patient: Ints, times: Floats) -> Ints:
    """For each patient and each of that patient's times, the last row that starts before it."""
    starts, rank = np.unique(rows.start, return_inverse=True)
    keys = rows.patient * (len(starts) + 1) + rank
    return np.searchsorted(keys, patient[:, None] * (len(starts) + 1) + np.searchsorted(starts, times)) - 1


def _columns(clock: _Clock, x: Floats) -> Flags:
    """Which predictors the model has. `x` holds the rows that it sees."""
    return independent_columns(x * _wanted(clock, x.shape[1]))


def _wanted(clock: _Clock, predictors: int) -> Flags:
    wanted = np.ones(predictors, bool)
    if not clock.is_reset:
        wanted[:-1] = clock.switches.sum() >= _FEWEST_FOR_COVARIATES
        wanted[-1] = False
    return wanted
