"""Models for the hazard under experimental treatment, given the covariates."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

import eqsolve as eq

from .....arrays import Array
from .....options.declared import check
from .....survival.risk_sets.sets import RiskSets, least_squares
from .....survival.risk_sets.varying_weights import Arrays, VaryingWeight
from .cohort import Cohort
from .cohort_data import CohortData, HazardFunction
from .cross_fitted import CrossFitted
from .removal import Removed

# A built-in model's name, the user's function of a `Cohort`, a learner, or none.
HazardModel: TypeAlias = str | HazardFunction | CrossFitted | None

# The names of two built-in models that only our own code asks for.
CURVE_AALEN = "aalen, dropping aliased columns"
LEARNED = "learned"

_PATIENTS_PER_COLUMN = 3  # with fewer at risk, a curve takes the increment without covariates


class Hazard(NamedTuple):
    """A fitted hazard model.

    Attributes:
        step: `step(state, j)` gives the next state, and every patient's increment at the j-th event time.
        state: The state before the first event time, if the increments depend on those before.
        aliased: For each event time, whether the model dropped columns there.
    """

    step: Callable[[Arrays, Array], tuple[Arrays, Array]]
    state: Arrays = None
    aliased: Array | bool = False

    def increments(self, j: Array) -> Array:
        """Return every patient's increment at the j-th event time, for a model that needs no state."""
        _, increments = self.step(None, j)
        return increments


def check_hazard(model: HazardModel) -> None:
    """Refuse what is neither a function, a learner nor the name of a built-in model."""
    if not (callable(model) or isinstance(model, CrossFitted)):
        check(hazard=model)


def fit_hazard(model: str | HazardFunction, cohort: Cohort) -> Hazard:
    """Fit a built-in model by its name, or the user's function."""
    if isinstance(model, str):
        return _BUILT_IN[model](cohort)
    increments = model(cohort)
    shape = jax.eval_shape(increments, 0).shape if callable(increments) else None
    if shape not in ((), cohort.Z.shape):
        raise eq.ShapeError("A hazard model must return a function of j that gives one increment for each patient.")
    return Hazard(lambda state, j: (state, increments(j)))


def expected_events(theta: Array, data: CohortData, w: Array, removed: Removed, factor: VaryingWeight) -> Array | float:
    """Return Σ_i (1, V) · factor · w Y exp(G) dΛ_j(L_i) under the data's hazard model, with the event times last."""
    if data.hazard is None:
        return 0.0
    cohort = Cohort(theta, data, w, removed)
    hazard = fit_hazard(data.hazard, cohort)

    def step(state: Arrays, j: Array) -> tuple[Arrays, Array]:
        state, increment = hazard.step(state, j)
        terms = factor.at(j) * cohort.at(j).weight * eq.fitted(increment)
        return state, terms.sum() if data.V is None else terms @ data.V

    return data.sets.scan(step, hazard.state).T


def _aalen(cohort: Cohort, for_curve: bool = False) -> Hazard:
    """Fit least squares at each event time. A rank-deficient fit gives 0, or for a curve drops the aliased columns."""
    L = cohort.L.T

    def sums(j: Array) -> tuple[Array, Array, Array]:
        weight, response = cohort.experimental(j)
        return (L * weight) @ L.T, L @ (weight * response), jnp.sum(weight > 0)

    gram, moment, patients = cohort.map(sums)
    # A curve's design is padded with columns of zeros. A 1 on the diagonal keeps them from counting as aliased.
    is_padding = ~jnp.any(L != 0, axis=1) & for_curve
    coefficients, aliased = least_squares(gram + jnp.diag(is_padding.astype(gram.dtype)), moment, "hazard")
    if for_curve:
        columns = jnp.sum(~is_padding)
        # A nearly saturated fit cancels from the score, but predicts wildly for the patients who have left.
        small = (patients < _PATIENTS_PER_COLUMN * columns) & (columns > 1)
        only_intercept = (jnp.arange(len(L)) == 0).astype(gram.dtype)
        overall = RiskSets.ratio(moment, gram[:, 0, 0]) * only_intercept
        coefficients = jnp.where(small[:, None], overall, coefficients)
        aliased = (aliased | small) & moment.any(axis=1)
    else:
        coefficients = jnp.where(aliased[:, None], 0.0, coefficients)
    return Hazard(lambda state, j: (state, coefficients[j] @ L), aliased=aliased)


def _monotone_aalen(cohort: Cohort) -> Hazard:
    """Take the increments of the running maximum, from 0, of each patient's cumulative Aalen hazard."""
    raw = _aalen(cohort)

    def step(shortfall: Array, j: Array) -> tuple[Array, Array]:
        # The state is how far the cumulative hazard lies below its running maximum.
        excess = raw.increments(j) - shortfall
        return jnp.where(excess > 0, 0.0, -excess), jnp.where(excess > 0, excess, 0.0)

    return Hazard(step, jnp.zeros(len(cohort.Z)))


def _cox(cohort: Cohort) -> Hazard:
    """Fit Cox's model with Breslow's baseline."""
    L = cohort.L.T[1:]  # without the intercept

    def baseline(risk: Array, j: Array) -> Array:
        weight, response = cohort.experimental(j)
        return RiskSets.ratio(weight @ response, weight @ risk)

    def score(alpha: Array) -> Array:
        risk = jnp.exp(alpha @ L)

        def at_time(j: Array) -> Array:
            weight, response = cohort.experimental(j)
            return L @ (weight * (response - risk * baseline(risk, j)))

        return cohort.map(at_time).sum(axis=0)

    risk = jnp.ones(L.shape[1])
    aliased = jnp.array(False)
    if len(L):
        found = eq.root(score, jnp.zeros(len(L)), singular="limit", full_output=True, name="Cox hazard")
        risk = jnp.exp(found.value @ L)
        aliased = found.dropped.any()
    increments = cohort.map(lambda j: baseline(risk, j))
    return Hazard(lambda state, j: (state, increments[j] * risk), aliased=aliased & (increments != 0))


_BUILT_IN: dict[str, Callable[[Cohort], Hazard]] = {
    "aalen": _aalen,
    "monotone-aalen": _monotone_aalen,
    "cox": _cox,
    CURVE_AALEN: lambda cohort: _aalen(cohort, for_curve=True),
    LEARNED: lambda cohort: Hazard(lambda state, j: (state, jnp.asarray(cohort.L)[:, j])),
}
