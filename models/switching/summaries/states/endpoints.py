"""Matching the two endpoints patient by patient, and the checks that they belong together."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Flags, Ints
from ....data.arms import ARMS
from ....data.times.ties import NOISE
from ....data.trial import Trial
from ....files.cells import tidy
from ....messages import DataWarning, Message, listed, warn
from ....sentences import InPython, Sentence
from ...core.observed_follow_up import ObservedFollowUp

_MOST_EARLY_SWITCHERS = 0.1
_MANY_DEATHS = 10  # So many deaths are not all censored for a missed scan.
_LEAST_LENGTH = 0.25  # of the second endpoint's follow-up, as a share of the first's. A month has 4.3 weeks.


def ids_of(trial: Trial) -> pd.Index:
    """Return the patients' ids in a form that matches across files. Without any, they are the rows' numbers."""
    return pd.Index([tidy(one).removesuffix(".0") for one in trial.columns.patient_ids()])


def matched(overall: Trial, progression_free: Trial) -> Ints:
    """Return where each patient of `overall` is in `progression_free`, or refuse what cannot be one trial."""
    ids = ids_of(overall)
    others = ids_of(progression_free)
    _require_same_patients(ids, others)
    order: Ints = others.get_indexer(ids)
    if (differs := overall.in_control != progression_free.in_control[order]).any():
        cause = f"The two endpoints put different patients in the control arm: id {listed(ids[differs])}."
        raise eq.DataError(Message(cause, InPython("Give both the same {Trial.control}, and the same {Trial.id}.")))
    if overall.time_unit != progression_free.time_unit:
        units = [trial.time_unit or "an unknown unit" for trial in (overall, progression_free)]
        cause = f"Overall survival is in {units[0]}, and progression-free survival in {units[1]}."
        raise eq.DataError(Message(cause, Sentence("Give both in one unit, and name it with {Trial.time_unit}.")))
    is_later = progression_free.time[order] > overall.time * (1 + NOISE)
    if (after_death := is_later & overall.event).any():
        cause = f"Progression-free survival ends after death, for id {listed(ids[after_death])}."
        raise eq.DataError(Message(cause, "Correct those times, and check that the endpoints are the right way round."))
    return order


def _require_same_patients(ids: pd.Index, others: pd.Index) -> None:
    if ids.has_duplicates or others.has_duplicates:
        raise eq.DataError(Sentence("The patients' ids repeat, so they cannot be matched. Name them with {Trial.id}."))
    parts = []
    for endpoint, alone in (("overall", ids.difference(others)), ("progression-free", others.difference(ids))):
        if len(alone):
            parts.append(f"Only {endpoint} survival has id {listed(alone)}.")
    if parts:
        remedy = InPython(
            "Give both the same {Trial.subset}. With complete cases, leave the same patients out of both."
        )
        raise eq.DataError(Message(" ".join(["The two endpoints are of different patients.", *parts]), remedy))


def matched_units(overall: ObservedFollowUp, progression_free: ObservedFollowUp, order: Ints) -> Ints:
    """Return the same as `order` for the independent units, which are the patients or their clusters."""
    units = _units(overall)
    others = _units(progression_free)[order]
    has_same_clusters = np.array_equal(units, pd.factorize(others)[0])
    if not (has_same_clusters and np.allclose(overall.weights, progression_free.weights[order])):
        raise eq.DataError("The two endpoints have different sampling weights or clusters. Fit both with the same.")
    _, first_of_each = np.unique(units, return_index=True)
    return others[first_of_each]


def _units(follow_up: ObservedFollowUp) -> Ints:
    """Number each patient's unit, in order of appearance."""
    follow_up.require_one_process("The lifetime model")
    cluster = follow_up.sampling["cluster"]
    return np.arange(len(follow_up.time)) if cluster is None else np.asarray(pd.factorize(np.asarray(cluster))[0])


def warn_of_another_endpoint(overall: Trial, progression_free: Trial, order: Ints) -> None:
    """Warn if the second endpoint seems to leave out deaths, or to be in a longer unit."""
    time = progression_free.time[order]
    ends_at_death = overall.event & (time >= overall.time * (1 - NOISE))
    censored = overall.event & ~progression_free.event[order]
    counts_no_death = censored.sum() >= _MANY_DEATHS and not (ends_at_death & ~censored).any()
    if (missed := censored if counts_no_death else censored & ends_at_death).any():
        warn(
            f"Progression-free survival is censored for {missed.sum()} patients who died without progression, with id "
            f"{listed(ids_of(overall)[missed])}. If it is the time to progression, its curve is too high.",
            DataWarning,
            subject="progression_free",
            remedy="Count a death as its event.",
            severity="serious",
        )
    if time.max() < _LEAST_LENGTH * overall.time.max():
        warn(
            f"Progression-free survival reaches only {time.max():.4g}, and overall survival {overall.time.max():.4g}.",
            DataWarning,
            subject="progression_free",
            remedy="Check that both are in one unit.",
        )


def warn_of_early_switches(overall: Trial, progression_free: Trial, order: Ints) -> None:
    """Warn where many switched before progression, which an analysis as randomised does not adjust for."""
    switch = overall.switches[:, 0]
    had_progressed = progression_free.event[order] & (progression_free.time[order] <= switch * (1 + NOISE))
    by_arm: list[Flags] = [overall.in_control, ~overall.in_control]
    for arm, is_in_arm in zip(ARMS, by_arm, strict=True):
        switchers = is_in_arm & np.isfinite(switch)
        early = (switchers & ~had_progressed).sum()
        if early > _MOST_EARLY_SWITCHERS * switchers.sum():
            warn(
                f"In the {arm} arm, {early} of {switchers.sum()} switchers had not progressed. Progression-free "
                "survival is analysed as randomised, so its time is not that without switching.",
                DataWarning,
                subject="progression_free",
                remedy=(
                    InPython("Extrapolate a fit that adjusts it too."),
                    Sentence("Adjust it too, with {option.progression_free_method}."),
                ),
            )
