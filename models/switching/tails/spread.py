"""The joint uncertainty of all the fitted parameters, and of the figures that follow from them."""

import abc
from typing import Any

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...survival.parametric_curves import Figures, Points, figures_and_slopes_at, figures_at
from ...survival.tally import Tally
from ..adjustment import Adjustment
from ..arm_curves import Read
from .fitting import Fitted

_MOST_FAILED = 0.5  # of the replicates. The rest then say nothing of the spread
# By distribution, and then by figure. Each `Read` has a row for each time.
Found = dict[str, Figures]


class Spread(abc.ABC):
    """The parameters are in the order of the distributions, and within each the control arm's come first."""

    def __init__(self, fits: dict[str, Fitted], adjustment: Adjustment) -> None:
        self._fits, self._ends, self._device = fits, np.array(adjustment.ends), adjustment.follow_up.device

    @abc.abstractmethod
    def covariance(self) -> Floats:
        """NaN for the parameters that have none."""

    @abc.abstractmethod
    def figures(self, times: Floats) -> Found: ...

    @abc.abstractmethod
    def df(self, name: str) -> float: ...

    def points(self, times: Floats, theta: dict[str, Floats] | None = None) -> Points:
        """By set of parameters, by time, and last by arm. `theta` is (sets, arms, parameters); by default the fits'."""
        theta = theta or {name: one.theta[None] for name, one in self._fits.items()}
        sets = len(next(iter(theta.values())))
        number, time, arm = np.indices((sets, len(times), 2)).reshape(3, -1)
        return Points(
            theta={name: np.nan_to_num(values)[number, arm] for name, values in theta.items()},
            knots={name: one.knots[arm] for name, one in self._fits.items()},
            time=times[time],
            end=self._ends[arm],
        )

    def figures_of_each(self, times: Floats, theta: dict[str, Floats]) -> Found:
        """Return the figures of many sets of parameters: by set, by time, and by arm and then their difference."""
        found = figures_at(self.points(times, theta), self._device)

        def laid_out(name: str, values: Floats) -> Floats:
            by_arm = np.where(np.isfinite(theta[name][:, None, :, 0]), values.reshape(-1, len(times), 2), np.nan)
            return np.concatenate([by_arm, np.diff(by_arm, axis=2)], axis=2)

        return {name: Figures(*(laid_out(name, values) for values in found[name])) for name in theta}

    def _with_difference(self, name: str, values: Floats) -> Floats:
        by_arm = np.where(self._fits[name].is_found, values.reshape(-1, 2), np.nan)
        return np.column_stack([by_arm, by_arm[:, 1] - by_arm[:, 0]])


class BySandwich(Spread):
    def __init__(self, fits: dict[str, Fitted], adjustment: Adjustment, tally: Tally) -> None:
        super().__init__(fits, adjustment)
        self._has_variance = np.isfinite(every_parameter(fits))
        slopes = np.concatenate([_slopes(one, len(tally.times)) for one in fits.values()])
        deaths, censored = slopes[:, :, 0], slopes[:, :, 1]
        counts = (tally.times > 0) * (tally.at_risk.T != 0)
        deaths, censored = deaths * counts, censored * counts
        both = np.stack([deaths - censored, np.diff(censored, prepend=0.0)], axis=1).swapaxes(2, 3)
        self._cov, self._df = adjustment.covariance(both), adjustment.df

    def covariance(self) -> Floats:
        return np.where(np.outer(self._has_variance, self._has_variance), self._cov, np.nan)

    def df(self, name: str) -> float:
        return self._df

    def figures(self, times: Floats) -> Found:
        found, first = figures_and_slopes_at(self.points(times), self._device), 0
        result = {}
        for name, fitted in self._fits.items():
            columns = first + np.arange(fitted.theta.size).reshape(2, -1)
            pairs = zip(*found[name], strict=True)
            result[name] = Figures(
                *(Read(self._with_difference(name, one), self._se(own, columns)) for one, own in pairs)
            )
            first += fitted.theta.size
        return result

    def _se(self, slopes: Floats, columns: Ints) -> Floats:
        """`slopes` has a row for each time and arm, and `columns` a row for each arm."""
        by_arm = slopes.reshape(-1, 2, columns.shape[1])
        matrix = np.zeros((len(by_arm), 3, len(self._has_variance)))
        for arm, sign in enumerate((-1, 1)):
            matrix[:, arm, columns[arm]] = np.nan_to_num(by_arm[:, arm])
            matrix[:, 2, columns[arm]] = sign * np.nan_to_num(by_arm[:, arm])
        se = np.sqrt(np.einsum("tcp,pq,tcq->tc", matrix, self._cov, matrix))
        is_known: Any = np.isfinite(by_arm).all(axis=2) & self._has_variance[columns].all(axis=1)
        return np.where(np.column_stack([is_known, is_known.all(axis=1)]), se, np.nan)


def _slopes(fitted: Fitted, times: int) -> Floats:
    """For `along_slopes`. An arm's parameters move with its own terms alone."""
    assert fitted.slopes is not None
    both = np.einsum("ab,akpt->apbkt", np.eye(2), fitted.slopes[..., :times])
    return np.reshape(both, (fitted.theta.size, 2, 2, times))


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
            name: Figures(*(Read(estimate=every[0], se=_deviation(every[1:])) for every in found))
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
