"""A penalty on the roughness of B(t), and the choice of its size. This is our own addition.

The estimate minimises U'S⁻¹U + λ θ'Pθ, where S is the variance of U, and θ'Pθ the roughness. With the slope J of U held
at the constant effect's root, as S is, its equation is

    −J'S⁻¹ U(θ) − λ P θ = 0.

The penalty acts like a normal prior on the bends, so the data can choose λ by restricted maximum likelihood. They say
little about it, though. So the bands allow for the bias in the roughest B(t) that this likelihood does not reject.
"""

import dataclasses

import numpy as np
import scipy.linalg

import eqsolve as eq

from ....arrays import Floats, Solver
from ....options.level import critical_value
from .root_search import Answers
from .specification import Smoothing, Specification
from .terms.cohort_data import Penalty
from .terms.effects import AUTO, Spline

_LEAST_DF = 2  # of a chosen penalty. The slope may then change, which is what a spline is fitted for.
_REJECTED = critical_value(0.95) ** 2  # in deviance, above its least
_SIZES_TRIED = 1000
_MARGIN = 1e3  # The sizes reach this factor beyond those at which any bend is halved.


def smoothed(model: Specification, solver: Solver | None) -> tuple[Specification, Answers]:
    """Return the model with its penalty, and the root of that."""
    spline = model.effect.function
    assert isinstance(spline, Spline) and spline.penalty is not None
    identity = np.eye(np.size(model.start))
    bends = np.diag(np.arange(len(identity)) > 0) * 1.0
    # The first equation alone, with every bend held at 0, is that of the constant effect.
    constant = _penalised(model, identity - bends, bends).solve(model.start, solver=None).params
    free = _penalised(model, identity, 0 * identity).solve(constant, eq.AtRoot(np.inf))

    roughness = spline.roughness()
    smoothing = _smoothing(free.one_step(constant), free.cov, roughness, spline.penalty)
    mix = -np.linalg.inv(free.jacobian @ free.cov)  # −J'S⁻¹, since the covariance is J⁻¹ S J⁻ᵀ
    model = dataclasses.replace(_penalised(model, mix, smoothing.size * roughness), smoothing=smoothing)
    root = model.solve(constant, solver)
    return model, Answers(chosen=root, root=root, start=constant, one_step=root.one_step(constant))


def _penalised(model: Specification, mix: Floats, matrix: Floats) -> Specification:
    return dataclasses.replace(model, penalty=Penalty(mix=mix, matrix=matrix / model.follow_up.weights.sum()))


def _smoothing(free: Floats, covariance: Floats, roughness: Floats, asked: float | str) -> Smoothing:
    """Size the penalty, from the estimate without one and its covariance."""
    # In these combinations the bends are independent, and each has a roughness of 1.
    variance, combinations = scipy.linalg.eigh(covariance[1:, 1:], np.linalg.inv(roughness[1:, 1:]))
    observed = combinations.T @ free[1:]
    sizes = np.geomspace(1 / (_MARGIN * variance.max()), _MARGIN / variance.min(), _SIZES_TRIED)
    spread = variance + 1 / sizes[:, None]
    deviance = np.sum(np.log(spread) + observed**2 / spread, axis=1)

    def effective_df(size: float) -> float:
        return float(1 + np.sum(1 / (1 + size * variance)))

    if asked == AUTO:
        allowed = [size for size in sizes if effective_df(size) >= _LEAST_DF] or [sizes[0]]
        size = float(sizes[np.argmin(deviance[: len(allowed)])])
    else:
        size = float(asked)
    roughest = min(sizes[deviance <= deviance.min() + _REJECTED].min(), size or np.inf)
    lost = np.linalg.solve(np.linalg.inv(covariance) + size * roughness, size * roughness)  # of the true parameters
    true_bends = np.linalg.cholesky(np.linalg.inv(roughest * roughness[1:, 1:]))
    return Smoothing(size=size, effective_df=effective_df(size), bias=(lost[:, 1:] @ true_bends).T)
