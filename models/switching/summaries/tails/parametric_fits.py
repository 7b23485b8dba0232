"""The result of `extrapolate`: distributions fitted to both arms' adjusted follow-up, and its tables."""

import copy
import hashlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ....arrays import Floats, Ints
from ....data.arms import ARMS
from ....messages import Message, collected, listed, printed
from ....options.counts import whole_counts
from ....options.declared import check
from ....options.level import OWN_LEVEL, critical_value, or_own
from ....options.seeds import OWN_SEED, repeatable_seed
from ....result_mixins import Portable
from ....survival.parametric.distributions import LIFETIMES, LOG
from ....survival.parametric.fitted_curves import Curve, FittedFigures
from ....survival.rows import checked_times
from ...core.adjustment import Adjustment, warn_of_no_intervals
from ...core.bootstrap import warn_of_failures
from ...core.milestone import AS_SHOWN, TREATMENTS, Figure
from ...core.result import PAST_THE_DATA, level_note, notebook_view, with_notes
from ..curves.arm_curves import CONTROL, DIFFERENCE, EXPERIMENTAL
from .asymmetric_intervals import mean_rows, survival_rows
from .distribution_fit import DistributionFit, ReplicateTerms, fit_all, refit, terms_of_replicates
from .fit_warnings import notes_on, warn_of_extrapolation, warn_of_fits
from .uncertainty import BootstrapUncertainty, SandwichUncertainty, Uncertainty, failures, normal_draws, slopes_of

# The arrays have the control arm first, and the tables the experimental arm.
_ARMS_AS_SHOWN = [EXPERIMENTAL, CONTROL]
_TREATMENTS_AS_SHOWN = [*_ARMS_AS_SHOWN, DIFFERENCE]
# At time 0 everyone is alive, and has lived for no time. These are by arm, and then their difference.
_SURVIVAL_AT_0 = np.array([1.0, 1.0, 0.0])
_MEAN_AT_0 = np.zeros(3)
_CHECKED_TIMES = 64  # A spline's hazard is checked at so many times between its outer knots.
_USUAL_DRAWS = 1000
_MOST_LISTED = len(LIFETIMES)


class _OthersDraws(NamedTuple):
    """The replicates on the patients that another analysis drew."""

    terms: ReplicateTerms
    by_distribution: dict[str, Floats]  # the parameters of those that have been asked for


class ParametricFits(Portable):
    """Distributions fitted to each arm's adjusted follow-up, as `extrapolate` returns them.

    The uncertainty counts the adjustment, jointly for both arms and all distributions.

    Attributes:
        method: The method that adjusted the follow-up.
        level: The confidence level.
        shared_shape: Whether both arms were fitted together.
        interval: Where the intervals come from: `"sandwich"`, `"bootstrap"`, or `"none"` with `bootstrap=0`.
        replicates: How many the bootstrap drew; 0 without one.
        data_end: When each arm's adjusted follow-up ends, control first.
        warnings: The text of every warning about the adjustment and these fits.
    """

    def __init__(
        self,
        method: str,
        adjustment: Adjustment,
        names: Sequence[str],
        level: float,
        known: list[str],
        shared_shape: bool = False,
    ) -> None:
        self.method = method
        self.level = level
        self.shared_shape = bool(shared_shape)
        self.warnings = list(known)
        self.adjustment = adjustment
        self.interval = adjustment.interval
        self.data_end = adjustment.ends
        self.replicates = adjustment.draws.replicates if adjustment.draws else 0
        with collected(self.warnings), np.errstate(all="ignore"):
            self._at_every_time = adjustment.at_every_time()
            self._uncertainty = self._fit(self._at_every_time, names)
        self._drawn_by_others: dict[bytes, _OthersDraws] = {}  # by the counts of the patients

    def _fit(self, adjustment: Adjustment, names: Sequence[str]) -> Uncertainty:
        """Fit the distributions, give their warnings, and return their uncertainty."""
        tally = adjustment.tally()
        replicates = adjustment.replicates() if adjustment.draws else []
        self._failed = sum(one is None for one in replicates)
        if replicates:
            warn_of_failures(self._failed, len(replicates))
        self._fits = fit_all([LIFETIMES[name] for name in names], adjustment, tally, replicates, self.shared_shape)
        self._withdraw_rising_splines()
        warn_of_fits(self._fits, adjustment, self._failed)
        adjustment.warn_of_weights(np.inf)
        if self.interval == "none":
            warn_of_no_intervals(adjustment)
        if self.interval == "sandwich":
            return SandwichUncertainty(self._fits, adjustment, tally)
        return BootstrapUncertainty(self._fits, adjustment)

    def _withdraw_rising_splines(self) -> None:
        """Withdraw a spline whose hazard turns negative. Its likelihood keeps that positive only at the deaths."""
        for fitted in self._fits.values():
            if not fitted.distribution.knots:
                continue
            for arm in np.flatnonzero(fitted.is_found).tolist():
                times = np.exp(np.linspace(fitted.knots[arm, 0], fitted.knots[arm, -1], _CHECKED_TIMES))
                curve = fitted.curve(arm, times)
                # A negative hazard has no log density, and so comes as NaN.
                if (np.isnan(curve.hazard) & np.isfinite(curve.cumulative_hazard)).any():
                    fitted.withdraw(arm, "Its hazard is negative between the deaths, so its survival would rise.")

    def summary(self) -> pd.DataFrame:
        """Return the `status`, `log_likelihood`, `aic`, `bic` and failed replicates by `distribution` and `treatment`.

        AIC and BIC compare distributions within one method and arm, and never methods. Under weights they are only a
        guide. BIC counts the arm's patients. `notes` says why a fit has failed, or what limits it. With a
        shared shape, each arm's row has the figures of the one fit to both.
        """
        rows = {}
        notes = []
        patients = [followed.patients for followed in self.adjustment.followed]
        for name, fitted in self._fits.items():
            count = fitted.designs.shape[2]
            for arm in _ARMS_AS_SHOWN:
                deviance = -2 * fitted.log_likelihood[arm]
                rows[name, ARMS[arm]] = {
                    "status": "ok" if fitted.is_found[arm] else "failed",
                    "parameters": count,
                    "log_likelihood": fitted.log_likelihood[arm],
                    "aic": deviance + 2 * count,
                    "bic": deviance + np.log(max(sum(patients) if self.shared_shape else patients[arm], 1)) * count,
                    "failed_replicates": failures(fitted)[arm],
                }
                notes.append(" ".join(notes_on(fitted, arm)))
        index = product_index(distribution=list(self._fits), treatment=AS_SHOWN)
        return with_notes(pd.DataFrame(list(rows.values()), index), notes)

    def table(self, times: ArrayLike, *, level: float = OWN_LEVEL) -> pd.DataFrame:
        """Return survival and the restricted mean at any times, by `distribution`, `quantity`, `treatment` and `time`.

        The columns are `estimate`, `se`, `lower` and `upper`, and `beyond_data`: the share of an arm's restricted mean
        that lies past its data. The `difference` is experimental less control. A failed fit's rows are NaN.
        """
        level = or_own(level, self.level)
        check(level=level)
        asked = _distinct_times(times)
        positive = _above_0(asked, instead=min(self.data_end))
        blocks = []
        with np.errstate(all="ignore"):
            for name, figures in self._uncertainty.figures(positive).items():
                critical = critical_value(level, self._uncertainty.df(name))
                survival = _exact_at_time_0(survival_rows(figures, critical), asked, _SURVIVAL_AT_0)
                means = _exact_at_time_0(mean_rows(figures, positive, critical), asked, _MEAN_AT_0)
                shares = _shares_beyond_data(figures)
                blocks.append(_in_table_order(np.dstack([survival, np.full_like(shares, np.nan)])))
                blocks.append(_in_table_order(np.dstack([means, shares])))
        table = pd.DataFrame(np.vstack(blocks), self._index(asked), [*Figure._fields, "beyond_data"])
        with collected(self.warnings):
            warn_of_extrapolation(table, float(asked[-1]), self.data_end)
        return table

    def curves(self, times: ArrayLike) -> pd.DataFrame:
        """Return the `survival`, `hazard` and `cumulative_hazard`, by `distribution`, `treatment` and `time`.

        It is quick for many times, since it has no intervals. The hazard is NaN at time 0, and once nobody is left.
        """
        asked = _distinct_times(times)
        positive = _above_0(asked, instead=1.0)
        blocks = []
        for fitted in self._fits.values():
            for arm in _ARMS_AS_SHOWN:
                block = np.column_stack(fitted.curve(arm, positive))
                block[asked == 0] = Curve(survival=1.0, hazard=np.nan, cumulative_hazard=0.0)
                blocks.append(np.where(fitted.is_found[arm], block, np.nan))
        index = product_index(distribution=list(self._fits), treatment=AS_SHOWN, time=asked)
        return pd.DataFrame(np.vstack(blocks), index, list(Curve._fields))

    def parameters(self) -> pd.DataFrame:
        """Return each `value` by `distribution`, `treatment` and `parameter`, as the R package flexsurv defines it.

        `estimate` and `se` are on the `scale` of `covariance()`: `"log"` for a parameter that must be positive, and
        otherwise `"plain"`. A spline's knots are logarithms of times, and are held fixed.
        """
        se = dict(zip(self._labels(), np.sqrt(np.diagonal(self._uncertainty.covariance())), strict=True))
        rows = {}
        for name, fitted in self._fits.items():
            for arm, arm_name in enumerate(ARMS):
                for parameter, estimate in zip(fitted.distribution.parameters, fitted.theta[arm], strict=True):
                    is_log = parameter.startswith(LOG)
                    value = np.exp(estimate) if is_log else estimate
                    scale = "log" if is_log else "plain"
                    own_se = se[name, arm_name, parameter]
                    rows[name, arm_name, parameter.removeprefix(LOG)] = (value, scale, estimate, own_se)
                for number, knot in enumerate(fitted.knots[arm, : fitted.distribution.knots]):
                    value = knot if fitted.is_found[arm] else np.nan
                    rows[name, arm_name, f"knot{number}"] = (value, "fixed", np.nan, np.nan)
        return pd.DataFrame(list(rows.values()), _parameter_index(list(rows)), ["value", "scale", "estimate", "se"])

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of all the parameters together, so that the arms may take different distributions."""
        index = _parameter_index(self._labels())
        return pd.DataFrame(self._uncertainty.covariance(), index, index)

    @whole_counts
    def draws(self, count: int = _USUAL_DRAWS, seed: int = OWN_SEED) -> pd.DataFrame:
        """Return a row of parameter values for each run of a probabilistic analysis.

        Use a row whole: it is one joint draw. The draws are normal on the scale of `covariance()`. By default the seed
        is that of `extrapolate`.
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise eq.DataError(f"count={count!r} must be a whole number above 0.")
        seed = self.adjustment.seed if seed is OWN_SEED else repeatable_seed(seed)
        columns = {}
        for name, drawn in self._drawn(count, seed).items():
            for arm, treatment in enumerate(ARMS):
                for parameter, values in self._fits[name].distribution.plain(drawn[:, arm]).items():
                    columns[name, treatment, parameter] = values
        values = np.column_stack(list(columns.values()))
        return pd.DataFrame(values, pd.RangeIndex(1, count + 1, name="draw"), _parameter_index(list(columns)))

    def intervals_of_draws(self, times: ArrayLike) -> pd.DataFrame:
        """Return the percentiles of `table`'s figures over the default `draws`. It is for eqsolve's own use."""
        asked = _distinct_times(times)
        positive = _above_0(asked, instead=min(self.data_end))
        theta = self._drawn(_USUAL_DRAWS, self.adjustment.seed)
        blocks = []
        for figures in self._uncertainty.figures_of_each(positive, theta).values():
            for drawn, at_0 in ((figures.survival, _SURVIVAL_AT_0), (figures.mean, _MEAN_AT_0)):
                drawn[:, asked == 0] = at_0
                draws_last = np.moveaxis(drawn, 0, -1)  # (times, treatments, draws)
                blocks.append(_in_table_order(draws_last))
        by_draw = pd.DataFrame(np.vstack(blocks).T)
        ends = by_draw.quantile([(1 - self.level) / 2, (1 + self.level) / 2]).to_numpy()
        return pd.DataFrame(ends.T, self._index(asked), ["draws_lower", "draws_upper"])

    def _drawn(self, count: int, seed: int) -> dict[str, Floats]:
        """Return each distribution's draws on the scale of the covariance, as (draws, arms, parameters)."""
        drawn = normal_draws(self._fits.values(), self._uncertainty.covariance(), count, seed)
        return dict(zip(self._fits, drawn, strict=True))

    def fit_of(self, name: str, endpoint: str = "overall survival") -> DistributionFit:
        """Return one distribution's fit, or refuse it if an arm has none.

        This and the next three are for eqsolve's own use.
        """
        if not isinstance(name, str):
            raise eq.DataError(f"The distribution of {endpoint} must be a name, and not a {type(name).__name__}.")
        if name not in self._fits:
            raise eq.DataError(
                f"{name!r} was not fitted to {endpoint}. Choose from {listed(self._fits, _MOST_LISTED)}."
            )
        fitted = self._fits[name]
        for arm, reason in zip(ARMS, fitted.reasons, strict=True):
            if reason:
                cause = f"In the {arm} arm, {name} has no fit to {endpoint}. {reason}"
                raise eq.ConvergenceError(Message(cause, "Choose another distribution."))
        return fitted

    def warnings_for(self, name: str) -> list[str]:
        """Return the warnings that bear on one distribution, without those about the others."""
        of_all: list[str] = []
        of_this: list[str] = []
        for texts, fits in ((of_all, self._fits), (of_this, {name: self._fits[name]})):
            with collected(texts, show=False):
                warn_of_fits(fits, self._at_every_time, self._failed)
        return [text for text in self.apart().warnings if text in of_this or text not in of_all]

    def influence(self, name: str) -> Floats:
        """Return each unit's influence on a distribution's parameters, scaled by any correction for a small sample."""
        influence = self._at_every_time.influence(slopes_of([self._fits[name]], self._at_every_time.tally()))
        is_own = np.array([label[0] == name for label in self._labels()])
        variance = np.diagonal(self._uncertainty.covariance())[is_own]
        return np.asarray(influence * np.sqrt(variance) / np.linalg.norm(influence, axis=0))

    def replicates_of(self, name: str, counts: Ints) -> Floats:
        """Return a distribution's parameters with every step repeated on the patients drawn so often."""
        fitted = self._fits[name]
        if fitted.replicates is not None and np.array_equal(counts, self.adjustment.counts()):
            return fitted.replicates
        key = hashlib.sha256(counts.tobytes()).digest()
        if key not in self._drawn_by_others:
            self._drawn_by_others[key] = _OthersDraws(terms_of_replicates(self._at_every_time.tallies_of(counts)), {})
        terms, by_distribution = self._drawn_by_others[key]
        if name not in by_distribution:
            with np.errstate(all="ignore"):
                by_distribution[name] = refit(fitted, terms, len(counts))
        return by_distribution[name]

    def apart(self) -> Self:
        """Return a copy with its own warnings, less those about earlier tables' times. It is for eqsolve's own use."""
        other = copy.copy(self)
        other.warnings = [text for text in self.warnings if getattr(text, "subject", "") != PAST_THE_DATA]
        return other

    def _index(self, times: Floats) -> pd.MultiIndex:
        quantities = ["survival", "restricted_mean"]
        return product_index(distribution=list(self._fits), quantity=quantities, treatment=TREATMENTS, time=times)

    def _labels(self) -> list[tuple[str, str, str]]:
        """Return each parameter's distribution, arm and name, in the order of the covariance."""
        labels = []
        for name, fitted in self._fits.items():
            for arm in ARMS:
                labels += [(name, arm, parameter) for parameter in fitted.distribution.parameters]
        return labels

    def __repr__(self) -> str:
        shown = self.summary().drop(columns="notes").to_string()
        return printed("\n".join([shown, *level_note(self.level), *(f"Warning: {text}" for text in self.warnings)]))

    def _repr_html_(self) -> str:
        return notebook_view(self.summary(), self.warnings, self.level)


def _distinct_times(times: ArrayLike) -> Floats:
    """Return the requested times, checked and in order."""
    return np.unique(checked_times(times, np.empty(0)))


def _above_0(times: Floats, *, instead: float) -> Floats:
    """Replace time 0, whose logarithm the distributions cannot take. The caller then overwrites its figures."""
    return np.where(times > 0, times, instead)


def _exact_at_time_0(rows: Floats, times: Floats, at_0: Floats) -> Floats:
    """Give time 0 its known values, without any uncertainty. `rows` is (times, treatments, columns)."""
    exact = np.array([Figure(estimate=value, se=0.0, lower=value, upper=value) for value in at_0])
    # A failed fit's rows stay NaN, and so do the limits of a fit without intervals.
    is_exact = (times == 0)[:, None, None] & np.isfinite(rows)
    return np.where(is_exact, exact, rows)


def _shares_beyond_data(figures: FittedFigures) -> Floats:
    """Return the share of each restricted mean that lies past the arm's data, as (times, treatments)."""
    shares: Floats = figures.mean_past_end.estimate / figures.mean.estimate
    shares[:, DIFFERENCE] = np.nan
    return shares


def _in_table_order(values: Floats) -> Floats:
    """Turn (times, treatments, columns) into rows by treatment, as they are shown, and within each by time."""
    return np.vstack([values[:, treatment] for treatment in _TREATMENTS_AS_SHOWN])


def product_index(**levels: ArrayLike) -> pd.MultiIndex:
    """Return every combination. Its codes are in order, so that pandas looks up part of it without a warning."""
    codes = np.indices([np.size(values) for values in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex(levels=list(levels.values()), codes=codes, names=list(levels))


def _parameter_index(labels: list[tuple[str, str, str]]) -> pd.MultiIndex:
    """Return an index of these labels. Its first two codes are in order, so that pandas gives no warning."""
    codes = []
    levels = []
    for column in zip(*labels, strict=True):
        own_codes, distinct = pd.factorize(np.array(column))
        codes.append(own_codes)
        levels.append(distinct)
    return pd.MultiIndex(levels=levels, codes=codes, names=["distribution", "treatment", "parameter"])
