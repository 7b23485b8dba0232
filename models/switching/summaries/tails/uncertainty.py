"""The joint uncertainty of all the fitted parameters, and of the figures that follow from them."""

import abc
from collections.abc import Collection, Iterable
from typing import TypeAlias

import numpy as np

from ....arrays import Flags, Floats
from ....data.arms import ARMS
from ....survival.parametric.fitted_curves import FittedFigures, figures_and_slopes_at, figures_at
from ....survival.parametric.lifetime_likelihood import slopes_in_tally
from ....survival.tally import Tally
from ...core.adjustment import Adjustment
from ..curves.arm_curves import CONTROL, EXPERIMENTAL, WithErrors
from .distribution_fit import DistributionFit

_MOST_FAILED = 0.5  # If a larger share of the replicates fails, the rest say nothing of the spread.
_FEWEST_REPLICATES = 2  # A standard deviation takes so many.
_FIGURES = len(FittedFigures._fields)

FiguresByDistribution: TypeAlias = dict[str, FittedFigures]


class Uncertainty(abc.ABC):
    """The covariance of every distribution's parameters, and the standard errors of its figures.

    The parameters are in the order of the distributions, and within each the control arm's come first. The treatments
    of a figure are the control arm, the experimental arm and their difference.
    """

    def __init__(self, fits: dict[str, DistributionFit], adjustment: Adjustment) -> None:
        self._fits = fits
        self._ends = adjustment.ends

    @abc.abstractmethod
    def covariance(self) -> Floats:
        """Return the covariance of all the parameters, with NaN for those that have none."""

    @abc.abstractmethod
    def figures(self, times: Floats) -> FiguresByDistribution:
        """Return each figure as a `WithErrors` of (times, treatments)."""

    @abc.abstractmethod
    def df(self, name: str) -> float:
        """Return the degrees of freedom of one distribution's standard errors."""

    def figures_of_each(self, times: Floats, theta: dict[str, Floats]) -> FiguresByDistribution:
        """Return the figures of many sets of parameters, each as (sets, times, treatments).

        Each entry of `theta` is (sets, arms, parameters). An arm whose parameters are NaN has NaN for its figures.
        """
        found = {}
        for name, sets in theta.items():
            fitted = self._fits[name]
            by_arm = np.full((_FIGURES, len(sets), len(times), len(ARMS)), np.nan)
            for arm, end in enumerate(self._ends):
                is_known = np.isfinite(sets[:, arm]).all(axis=1)
                if is_known.any():
                    of_arm = by_arm[..., arm]  # This is a view, so it fills `by_arm`.
                    of_arm[:, is_known] = figures_at(
                        fitted.lifetime, sets[is_known, arm], fitted.knots[arm], times, end
                    )
            found[name] = FittedFigures._make(_with_difference(by_arm))
        return found


def _with_difference(by_arm: Floats, axis: int = -1) -> Floats:
    """Extend the axis of the two arms by their difference."""
    return np.concatenate([by_arm, np.diff(by_arm, axis=axis)], axis=axis)


class SandwichUncertainty(Uncertainty):
    """Uncertainty from each patient's influence on the tally, carried to the figures by the delta method."""

    def __init__(self, fits: dict[str, DistributionFit], adjustment: Adjustment, tally: Tally) -> None:
        super().__init__(fits, adjustment)
        self._has_variance = np.isfinite(every_parameter(fits))
        self._covariance = adjustment.covariance(slopes_of(fits.values(), tally))
        self._df = adjustment.df

    def covariance(self) -> Floats:
        return np.where(np.outer(self._has_variance, self._has_variance), self._covariance, np.nan)

    def df(self, name: str) -> float:
        return self._df

    def figures(self, times: Floats) -> FiguresByDistribution:
        found = {}
        first_parameter = 0
        for name, fitted in self._fits.items():
            values, slopes = self._values_and_slopes(fitted, times, first_parameter)
            found[name] = FittedFigures._make(map(WithErrors, _with_difference(values), self._se(slopes)))
            first_parameter += fitted.theta.size
        return found

    def _values_and_slopes(self, fitted: DistributionFit, times: Floats, first_parameter: int) -> tuple[Floats, Floats]:
        """Return one distribution's values as (figures, times, arms), and their slopes in all the fits' parameters."""
        values = np.full((_FIGURES, len(times), len(ARMS)), np.nan)
        slopes = np.zeros((*values.shape, len(self._has_variance)))
        for arm, theta in enumerate(fitted.theta):
            if not fitted.is_found[arm]:
                slopes[:, :, arm] = np.nan
                continue
            own, own_slopes = figures_and_slopes_at(fitted.lifetime, theta, fitted.knots[arm], times, self._ends[arm])
            first = first_parameter + arm * len(theta)
            values[:, :, arm] = own
            slopes[:, :, arm, first : first + len(theta)] = np.swapaxes(own_slopes, 1, 2)
        return values, slopes

    def _se(self, slopes: Floats) -> Floats:
        """Return standard errors as (figures, times, treatments), from slopes as (figures, times, arms, parameters)."""
        by_treatment = _with_difference(slopes, axis=2)
        known = np.nan_to_num(by_treatment)
        variance = np.sum(known @ self._covariance * known, axis=3)
        return np.where(np.isfinite(by_treatment).all(axis=3), np.sqrt(variance.clip(0)), np.nan)


def slopes_of(fits: Iterable[DistributionFit], tally: Tally) -> Floats:
    """Return the slopes of the fits' parameters in the tally, as an adjustment's `influence` takes them."""
    in_terms = []
    for fitted in fits:
        assert fitted.slopes is not None
        in_terms.append(fitted.slopes.reshape(fitted.theta.size, *fitted.slopes.shape[2:]))
    return slopes_in_tally(tally, np.concatenate(in_terms))


class BootstrapUncertainty(Uncertainty):
    """Uncertainty from the spread of the replicates. Without any, the standard errors are NaN."""

    def __init__(self, fits: dict[str, DistributionFit], adjustment: Adjustment) -> None:
        super().__init__(fits, adjustment)
        self._drawn = {name: _usable_replicates(fitted) for name, fitted in fits.items()}

    def covariance(self) -> Floats:
        by_distribution = [own.reshape(len(own), self._fits[name].theta.size) for name, own in self._drawn.items()]
        drawn = np.hstack(by_distribution)  # (replicates, parameters)
        counts = np.isfinite(drawn).sum(axis=0)
        means = np.nansum(drawn, axis=0) / counts.clip(1)
        # A failed replicate adds nothing to any sum, which keeps the matrix positive semidefinite.
        deviations = np.nan_to_num(drawn - means) / np.sqrt((counts - 1).clip(1))
        return np.where(np.outer(counts, counts) > 0, deviations.T @ deviations, np.nan)

    def df(self, name: str) -> float:
        counts = np.isfinite(self._drawn[name][..., 0]).sum(axis=0)
        return float(counts[counts > 0].min() - 1) if counts.any() else np.inf

    def figures(self, times: Floats) -> FiguresByDistribution:
        # The estimate is the first set of parameters, and the replicates follow it.
        theta = {name: np.concatenate([fitted.theta[None], self._drawn[name]]) for name, fitted in self._fits.items()}
        found = {}
        for name, figures in self.figures_of_each(times, theta).items():
            with_errors = [WithErrors(estimate=by_set[0], se=_standard_deviation(by_set[1:])) for by_set in figures]
            found[name] = FittedFigures._make(with_errors)
        return found


def normal_draws(fits: Collection[DistributionFit], covariance: Floats, count: int, seed: int) -> list[Floats]:
    """Draw all the fits' parameters together. Return each fit's as (draws, arms, parameters)."""
    se = np.sqrt(np.diagonal(covariance))
    correlation = np.nan_to_num(covariance / np.outer(se, se))
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric square root is unique, so a seed gives the same draws on any machine.
    square_root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    errors = se * (np.random.default_rng(seed).standard_normal((count, len(se))) @ square_root)
    ends = np.cumsum([fitted.theta.size for fitted in fits])
    by_fit = []
    for fitted, own in zip(fits, np.split(errors, ends[:-1], axis=1), strict=True):
        drawn = fitted.theta + own.reshape(count, *fitted.theta.shape)
        # A shared parameter's two draws differ by rounding alone.
        drawn[:, EXPERIMENTAL, fitted.is_shared] = drawn[:, CONTROL, fitted.is_shared]
        by_fit.append(drawn)
    return by_fit


def every_parameter(fits: dict[str, DistributionFit]) -> Floats:
    """Return all the estimates, in the order of the covariance."""
    return np.concatenate([one.theta.ravel() for one in fits.values()])


def failures(fitted: DistributionFit) -> Floats:
    """Count each arm's replicates without a fit. It is NaN without a bootstrap, and for an arm without a fit itself."""
    if fitted.replicates is None:
        return np.full(len(ARMS), np.nan)
    return np.where(fitted.is_found, np.isnan(fitted.replicates[..., 0]).sum(axis=0), np.nan)


def has_too_few(fitted: DistributionFit) -> Flags:
    """Say of each arm whether too few replicates are left for an interval."""
    count = 0 if fitted.replicates is None else len(fitted.replicates)
    return failures(fitted) > most_failures(count)


def most_failures(replicates: int) -> float:
    """Return how many replicates may fail, and still leave an interval."""
    return min(_MOST_FAILED * replicates, replicates - _FEWEST_REPLICATES)


def _usable_replicates(fitted: DistributionFit) -> Floats:
    """Return the replicates' parameters, which are all NaN for an arm that has too few."""
    if fitted.replicates is None:
        return np.empty((0, *fitted.theta.shape))
    return np.where(has_too_few(fitted)[:, None], np.nan, fitted.replicates)


def _standard_deviation(drawn: Floats) -> Floats:
    """Return the standard deviation of the finite values, along the first axis."""
    counts = np.isfinite(drawn).sum(axis=0)
    means = np.nansum(drawn, axis=0) / counts.clip(1)
    squares = np.nansum((drawn - means) ** 2, axis=0)
    return np.where(counts > 1, np.sqrt(squares / (counts - 1).clip(1)), np.nan)
