"""A hazard model from any learner, cross-fitted so that no patient's prediction has seen that patient."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

import eqsolve as eq

from .....arrays import Flags, Floats, Ints
from .....messages import Message
from .....options.counts import whole_counts
from .....options.seeds import repeatable_seed
from .....sentences import Sentence
from ....core.observed_follow_up import ObservedFollowUp

_MOST_CELLS = 50_000_000  # patients × event times


@whole_counts
@dataclasses.dataclass(frozen=True)
class CrossFitted:
    """Your own learner as the SNCSTM's `hazard`. It need not be written in JAX.

    Attributes:
        learner: `learner(x, time, event, new_x, times)` learns from the first three, and returns the cumulative
            hazard of each row of `new_x` at each of `times`. It is given the hazard model's covariates without an
            intercept, for patients of the experimental arm, whose follow-up ends at any switch.
        folds: The number of folds, which are balanced by arm.
        seed: For the folds. They do not depend on the order of the rows.
    """

    learner: Callable[[Floats, Floats, Flags, Floats, Floats], ArrayLike]
    folds: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        if not callable(self.learner) or not isinstance(self.folds, int | np.integer) or self.folds < 2:
            raise eq.DataError("CrossFitted needs a function as its learner, and a whole number of 2 or more folds.")
        object.__setattr__(self, "seed", repeatable_seed(self.seed))


def require_same_learner(model: CrossFitted, follow_up: ObservedFollowUp, x: Floats, before: Floats) -> None:
    """Refuse a learner that now steadily predicts something else. One that is random cannot be told from that."""

    def first_fold() -> Floats:
        return learned_increments(model, follow_up, x, folds=1)

    now = first_fold()
    predicted = ~np.isnan(now)
    if not np.allclose(now[predicted], before[predicted]) and np.allclose(now, first_fold(), equal_nan=True):
        raise eq.DataError(
            "The learner reads something from outside that has changed since this comparison was made, so the "
            "result would mix two learners. Compare again, or restore that value."
        )


def learned_increments(model: CrossFitted, follow_up: ObservedFollowUp, x: Floats, folds: int | None = None) -> Floats:
    """Return each patient's hazard increment at each event time, as learned in the other folds.

    With `folds`, only so many folds are predicted, and the other patients get NaN.
    """
    times = follow_up.event_times
    control = follow_up.control
    if len(x) * len(times) > _MOST_CELLS:
        raise eq.DataError(
            Message(
                f"A learned hazard for {len(x):,} patients at {len(times):,} event times is past the limit of "
                f"{_MOST_CELLS:,} predictions.",
                Sentence("Round the times, or choose an earlier {option.horizon}."),
            )
        )
    if (~control).sum() < model.folds:
        raise eq.DataError(f"The experimental arm has fewer patients than the {model.folds} folds. Use fewer folds.")
    switch = follow_up.switches[:, 0]
    time = np.minimum(follow_up.time, switch)
    event = follow_up.event & ~np.isfinite(switch)
    # Sorted by their own values, the patients fall into the same folds in whatever order the rows came.
    order = np.lexsort([*x.T, switch, follow_up.event, follow_up.time, control])
    fold = np.empty(len(x), int)
    fold[order] = _folds(control[order], model)
    cumulative = np.full((len(x), len(times)), np.nan)
    for k in range(folds or model.folds):
        held_out = fold == k
        is_known = ~held_out & ~control & (follow_up.weights > 0)
        known = order[is_known[order]]
        cumulative[held_out] = _predicted(model, x[known], time[known], event[known], x[held_out], times.copy())
    return np.diff(cumulative, axis=1, prepend=0.0)


def _folds(control: Flags, model: CrossFitted) -> Ints:
    """Return each patient's fold. The patients of each arm, shuffled, are dealt out in turn."""
    dealt = np.lexsort([np.random.default_rng(model.seed).random(len(control)), control])
    return np.argsort(dealt) % model.folds


def _predicted(model: CrossFitted, x: Floats, time: Floats, event: Flags, new_x: Floats, times: Floats) -> Floats:
    """Call the learner, and return its cumulative hazards once they are checked."""
    try:
        found = np.asarray(model.learner(x, time, event, new_x, times), dtype=np.float64)
    except Exception as error:
        raise eq.DataError(f"The learner failed with {type(error).__name__}: {error}. Correct it.") from error
    if found.shape != (len(new_x), len(times)):
        raise eq.ShapeError(
            f"The learner returned shape {found.shape} for {len(new_x)} patients and {len(times)} times. Return a "
            "row of cumulative hazards for each patient."
        )
    if not np.isfinite(found).all():
        raise eq.NonFiniteError(
            "The learner returned a cumulative hazard that is not finite. Keep its survival probabilities above 0."
        )
    return found
