"""The joint uncertainty of all the fitted parameters, and of the figures that follow from them."""

import abc

import numpy as np

from ....arrays import Flags, Floats
from ....survival.parametric.fitted_curves import FittedFigures, figures_and_slopes_at, figures_at
from ....survival.parametric.lifetime_likelihood import slopes_in_tally
from ....survival.tally import Tally
from ...core.adjustment import Adjustment
from ..curves.arm_curves import WithErrors
from .fitting import Fitted

_MOST_FAILED = 0.5  # of the replicates. The rest then say nothing of the spread
# By distribution, and then by figure. Each `WithErrors` has a row for each time.
Found = dict[str, FittedFigures]


class Spread(abc.ABC):
    """The parameters are in the order of the distributions, and within each the control arm's come first."""

    def __init__(self, fits: dict[str, Fitted], adjustment: Adjustment) -> None:
        self._fits = fits
        self._ends = adjustment.ends

    @abc.abstractmethod
    def covariance(self) -> Floats:
        """NaN for the parameters that have none."""

    @abc.abstractmethod
    def figures(self, times: Floats) -> Found: ...

    @abc.abstractmethod
    def df(self, name: str) -> float: ...

    def figures_of_each(self, times: Floats, theta: dict[str, Floats]) -> Found:
        """Return the figures of many sets of parameters: by set, by time, and by arm and then their difference.

        Each entry of `theta` is by set, arm and parameter.
        """
        found = {}
        for name, sets in theta.items():
            fitted = self._fits[name]
            by_arm = np.full((len(FittedFigures._fields), len(sets), len(times), 2), np.nan)
            for arm, end in enumerate(self._ends):
                if (is_known := np.isfinite(sets[:, arm]).all(axis=1)).any():
                    by_arm[..., arm][:, is_known] = figures_at(
                        fitted.lifetime, sets[is_known, arm], fitted.knots[arm], times, end
                    )
            found[name] = FittedFigures._make(_with_difference(by_arm))
        return found


def _with_difference(by_arm: Floats) -> Floats:
    return np.concatenate([by_arm, np.diff(by_arm)], axis=-1)


class BySandwich(Spread):
    def __init__(self, fits: dict[str, Fitted], adjustment: Adjustment, tally: Tally) -> None:
        super().__init__(fits, adjustment)
        self._has_variance = np.isfinite(every_parameter(fits))
        slopes = np.concatenate([_slopes(one) for one in fits.values()])
        self._covariance, self._df = adjustment.covariance(slopes_in_tally(tally, slopes)), adjustment.df

    def covariance(self) -> Floats:
        return np.where(np.outer(self._has_variance, self._has_variance), self._covariance, np.nan)

    def df(self, name: str) -> float:
        return self._df

    def figures(self, times: Floats) -> Found:
        values = np.full((len(self._fits), len(FittedFigures._fields), len(times), 2), np.nan)
        slopes = np.zeros((*values.shape, len(self._has_variance)))
        first = 0
        for k, fitted in enumerate(self._fits.values()):
            for arm, theta in enumerate(fitted.theta):
                if fitted.is_found[arm]:
                    own, own_slopes = figures_and_slopes_at(
                        fitted.lifetime, theta, fitted.knots[arm], times, self._ends[arm]
                    )
                    values[k, :, :, arm] = own
                    slopes[k, :, :, arm, first : first + len(theta)] = np.swapaxes(own_slopes, 1, 2)
                else:
                    slopes[k, :, :, arm] = np.nan
                first += len(theta)
        return {
            name: FittedFigures._make(map(WithErrors, _with_difference(values[k]), self._se(slopes[k])))
            for k, name in enumerate(self._fits)
        }

    def _se(self, slopes: Floats) -> Floats:
        """Return the standard errors by figure, time and treatment, from slopes by figure, time, arm and parameter."""
        matrix = np.concatenate([slopes, np.diff(slopes, axis=2)], axis=2)
        known = np.nan_to_num(matrix)
        variance = np.sum(known @ self._covariance * known, axis=3)
        return np.where(np.isfinite(matrix).all(axis=3), np.sqrt(variance.clip(0)), np.nan)


def _slopes(fitted: Fitted) -> Floats:
    """Return them for `slopes_in_tally`. An arm's parameters move with its own terms alone."""
    assert fitted.slopes is not None
    both = np.einsum("ab,akpt->apktb", np.eye(2), fitted.slopes)
    return np.reshape(both, (fitted.theta.size, 2, -1, 2))


class ByBootstrap(Spread):
    """Without replicates there are estimates alone."""

    def __init__(self, fits: dict[str, Fitted], adjustment: Adjustment) -> None:
        super().__init__(fits, adjustment)
        self._drawn = {name: _usable(one) for name, one in fits.items()}

    def covariance(self) -> Floats:
        """A failed replicate adds nothing to any sum, which keeps the matrix positive semidefinite."""
        drawn = np.hstack([one.reshape(len(one), one.shape[1] * one.shape[2]) for one in self._drawn.values()])
        counts = np.isfinite(drawn).sum(axis=0)
        deviations = np.nan_to_num(drawn - np.nansum(drawn, axis=0) / counts.clip(1)) / np.sqrt((counts - 1).clip(1))
        return np.where(np.outer(counts, counts) > 0, deviations.T @ deviations, np.nan)

    def df(self, name: str) -> float:
        counts = np.isfinite(self._drawn[name][..., 0]).sum(axis=0)
        return float(counts[counts > 0].min() - 1) if counts.any() else np.inf

    def figures(self, times: Floats) -> Found:
        theta = {name: np.concatenate([one.theta[None], self._drawn[name]]) for name, one in self._fits.items()}
        return {
            name: FittedFigures(*(WithErrors(estimate=every[0], se=_deviation(every[1:])) for every in found))
            for name, found in self.figures_of_each(times, theta).items()
        }


def every_parameter(fits: dict[str, Fitted]) -> Floats:
    return np.concatenate([one.theta.ravel() for one in fits.values()])


def failures(fitted: Fitted) -> Floats:
    """By arm, how many replicates have no fit. NaN without a bootstrap, and for an arm that has no fit itself."""
    if fitted.replicates is None:
        return np.full(2, np.nan)
    return np.where(fitted.is_found, np.isnan(fitted.replicates[..., 0]).sum(axis=0), np.nan)


def has_too_few(fitted: Fitted) -> Flags:
    """By arm, whether too few replicates are left for an interval."""
    count = 0 if fitted.replicates is None else len(fitted.replicates)
    return failures(fitted) > min(_MOST_FAILED * count, count - 2)


def _usable(fitted: Fitted) -> Floats:
    if fitted.replicates is None:
        return np.empty((0, *fitted.theta.shape))
    return np.where(has_too_few(fitted)[:, None], np.nan, fitted.replicates)


def _deviation(drawn: Floats) -> Floats:
    """The standard deviation of those that are finite, along the first axis."""
    counts = np.isfinite(drawn).sum(axis=0)
    squares = np.nansum((drawn - np.nansum(drawn, axis=0) / counts.clip(1)) ** 2, axis=0)
    return np.where(counts > 1, np.sqrt(squares / (counts - 1).clip(1)), np.nan)
