"""Draws of both endpoints' parameters together, since both are measured on the same patients."""

from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ....arrays import Floats, Ints
from ....messages import warn
from ....options.level import critical_value
from ....survival.parametric.ridge_draws import on_the_ridge
from ...core.bootstrap import severity_of_failures
from ..tails.distribution_fit import DistributionFit
from ..tails.parametric_fits import ParametricFits
from ..tails.uncertainty import most_failures, normal_draws

_DRAWS = 1000
_HAS_RIDGE = "generalised-gamma"


class Endpoint(NamedTuple):
    """One endpoint's chosen distribution."""

    tails: ParametricFits
    fitted: DistributionFit
    patients: Ints  # where each patient of overall survival is among its own
    units: Ints | slice  # the same for the independent units

    @property
    def name(self) -> str:
        return self.fitted.distribution.name


def interval_of(endpoints: list[Endpoint]) -> str:
    """Return where the joint uncertainty comes from: "sandwich", "bootstrap" or "none"."""
    intervals = {one.tails.interval for one in endpoints}
    return next(kind for kind in ("none", "bootstrap", "sandwich") if kind in intervals)


def joint_draws(endpoints: list[Endpoint], seed: int) -> list[Floats]:
    """Return each endpoint's parameters as (draws, arms, parameters). Without any uncertainty there are no draws."""
    interval = interval_of(endpoints)
    if interval == "sandwich":
        drawn = from_the_sandwich(endpoints, seed)
        return [_bent(one, own) if one.name == _HAS_RIDGE else own for one, own in zip(endpoints, drawn, strict=True)]
    if interval == "none":
        return [np.empty((0, *one.fitted.theta.shape)) for one in endpoints]
    replicates = joint_replicates(endpoints)
    # The replicates of a flexible distribution are far from normal, and so serve as the draws themselves.
    if any(one.fitted.distribution.is_flexible for one in endpoints) or not len(replicates[0]):
        return replicates
    return like_the_replicates(endpoints, replicates, seed)


def from_the_sandwich(endpoints: list[Endpoint], seed: int) -> list[Floats]:
    """Return normal draws, whose covariance joins the endpoints' influence functions."""
    influence = np.hstack([one.tails.influence(one.name)[one.units] for one in endpoints])
    return _normal(endpoints, influence.T @ influence, endpoints[0].tails.adjustment.df, seed)


def like_the_replicates(endpoints: list[Endpoint], replicates: list[Floats], seed: int) -> list[Floats]:
    """Return normal draws around the estimates, with the replicates' covariance."""
    side_by_side = np.hstack([own.reshape(len(own), -1) for own in replicates])
    return _normal(endpoints, np.cov(side_by_side.T), len(side_by_side) - 1, seed)


def _normal(endpoints: list[Endpoint], covariance: Floats, df: float, seed: int) -> list[Floats]:
    # With few clusters or replicates, the draws are spread to give the interval of Student's t.
    level = endpoints[0].tails.level
    widening = critical_value(level, df) / critical_value(level)
    return normal_draws([one.fitted for one in endpoints], widening**2 * covariance, _DRAWS, seed)


def _bent(endpoint: Endpoint, drawn: Floats) -> Floats:
    """Put a generalised gamma's draws on its ridge, by way of the quartiles of each arm's times of death."""
    fitted = endpoint.fitted
    deaths = [rows.event_times for rows in endpoint.tails.adjustment.followed]
    if fitted.shared_shape:
        deaths = [np.union1d(*deaths)] * len(deaths)
    times = np.array([np.quantile(own, [0.25, 0.75]) for own in deaths])
    return on_the_ridge(fitted.lifetime, fitted.theta, drawn, times, fitted.shared_shape)


def joint_replicates(endpoints: list[Endpoint]) -> list[Floats]:
    """Refit both endpoints on the patients that the first with a bootstrap drew. Keep those with every fit."""
    leader = next(one for one in endpoints if one.tails.interval == "bootstrap")
    counts = leader.tails.adjustment.counts()[:, leader.patients]
    every = [one.tails.replicates_of(one.name, counts[:, np.argsort(one.patients)]) for one in endpoints]
    has_fit = np.all([np.isfinite(own).all(axis=(1, 2)) for own in every], axis=0)
    is_usable = has_fit & _are_enough(int(has_fit.sum()), len(has_fit))
    return [own[is_usable] for own in every]


def _are_enough(fitted: int, drawn: int) -> bool:
    """Say whether enough replicates have a fit for every arm and endpoint, and warn if any has none."""
    are_enough = drawn - fitted <= most_failures(drawn)
    if fitted < drawn:
        outcome = "which can make its intervals too narrow" if are_enough else "so it has no intervals"
        warn(
            f"{drawn - fitted} of {drawn} replicates lack a fit that the lifetime model needs, and are left out, "
            f"{outcome}.",
            eq.InferenceWarning,
            subject="lifetime model",
            severity=severity_of_failures(drawn - fitted, drawn),
        )
    return are_enough
