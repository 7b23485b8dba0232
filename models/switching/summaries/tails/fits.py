"""Distributions fitted to both arms' adjusted follow-up."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ....arrays import Floats
from ....data.arms import ARMS
from ....messages import collected
from ....options.declared import check
from ....options.level import OWN_LEVEL, critical_value, or_own
from ....options.seeds import OWN_SEED, settled
from ....result_mixins import Portable
from ....survival.parametric.distributions import LIFETIMES
from ....survival.parametric.fitted_curves import Curve
from ....survival.rows import checked_times
from ...core.adjustment import Adjustment, warn_of_no_intervals
from ...core.bootstrap import warn_of_failures
from ...core.milestone import AS_SHOWN, TREATMENTS, Figure
from ...core.result import PAST_THE_DATA, level_note, notebook_view, with_notes
from .checks import notes_on, warn_of_extrapolation, warn_of_fits
from .fitting import fit_all
from .intervals import mean_rows, survival_rows
from .spread import ByBootstrap, BySandwich, Spread, every_parameter, failures

_AS_SHOWN = [1, 0, 2]  # their places inside the code
_LOG = "log "
_CHECKED_TIMES = 64
_USUAL_DRAWS = 1000


class ParametricFits(Portable):
    """What `extrapolate` returns. Its uncertainty counts the adjustment, jointly for both arms and all distributions.

    Attributes:
        method: The method that adjusted the follow-up.
        level: The confidence level.
        interval: Where the intervals come from: `"sandwich"`, `"bootstrap"`, or `"none"` with `bootstrap=0`.
        replicates: How many the bootstrap drew; 0 without one.
        data_end: When each arm's adjusted follow-up ends, control first.
        warnings: The text of every warning about the adjustment and these fits.
    """

    def __init__(
        self, method: str, adjustment: Adjustment, names: Sequence[str], level: float, known: list[str]
    ) -> None:
        self.method, self.level, self.warnings, self.adjustment = method, level, list(known), adjustment
        self.interval, self.data_end = adjustment.interval, adjustment.ends
        self.replicates = adjustment.draws.replicates if adjustment.draws else 0
        with collected(self.warnings), np.errstate(all="ignore"):
            self._spread = self._fit(adjustment.at_every_time(), names)

    def _fit(self, adjustment: Adjustment, names: Sequence[str]) -> Spread:
        tally, replicates = adjustment.tally(), adjustment.replicates() if adjustment.draws else []
        failed = sum(one is None for one in replicates)
        if replicates:
            warn_of_failures(failed, len(replicates))
        self._fits = fit_all([LIFETIMES[name] for name in names], adjustment, tally, replicates)
        self._withdraw_rising_splines()
        warn_of_fits(self._fits, adjustment, failed)
        adjustment.warn_of_weights(np.inf)
        if self.interval == "none":
            warn_of_no_intervals()
        if self.interval == "sandwich":
            return BySandwich(self._fits, adjustment, tally)
        return ByBootstrap(self._fits, adjustment)

    def _withdraw_rising_splines(self) -> None:
        """Its likelihood keeps a spline's hazard positive at the deaths, and not between them."""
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
        """By `distribution` and `treatment`: its `status`, `log_likelihood`, `aic`, `bic` and failed replicates.

        AIC and BIC compare distributions within one method and arm, and never methods. Under weights they are only a
        guide. BIC counts the arm's patients. `notes` says why a fit has failed, or what limits it.
        """
        rows, notes = {}, []
        for name, fitted in self._fits.items():
            count = len(fitted.distribution.parameters)
            for arm in _AS_SHOWN[:2]:
                deviance = -2 * fitted.log_likelihood[arm]
                rows[name, ARMS[arm]] = {
                    "status": "ok" if fitted.is_found[arm] else "failed",
                    "parameters": count,
                    "log_likelihood": fitted.log_likelihood[arm],
                    "aic": deviance + 2 * count,
                    "bic": deviance + np.log(max(self.adjustment.followed[arm].patients, 1)) * count,
                    "failed_replicates": failures(fitted)[arm],
                }
                notes.append(" ".join(notes_on(fitted, arm)))
        index = _ordered(distribution=list(self._fits), treatment=AS_SHOWN)
        return with_notes(pd.DataFrame(list(rows.values()), index), notes)

    def table(self, times: ArrayLike, *, level: float = OWN_LEVEL) -> pd.DataFrame:
        """Survival and the restricted mean at any times, by `distribution`, `quantity`, `treatment` and `time`.

        The columns are `estimate`, `se`, `lower` and `upper`, and `beyond_data`: the share of an arm's restricted mean
        that lies past its data. The `difference` is experimental less control. A failed fit's rows are NaN.
        """
        level = or_own(level, self.level)
        check(level=level)
        asked = np.unique(checked_times(times, np.empty(0)))
        usable = np.where(asked > 0, asked, min(self.data_end))
        blocks = []
        with np.errstate(all="ignore"):
            for name, found in self._spread.figures(usable).items():
                critical = critical_value(level, self._spread.df(name))
                rows = np.array([survival_rows(found, critical), mean_rows(found, usable, critical)])
                shares = np.full((*rows.shape[:3], 1), np.nan)
                shares[1, :, :2, 0] = (found.mean_past_end.estimate / found.mean.estimate)[:, :2]
                block = np.concatenate([_at_time_0(rows, asked), shares], axis=3)
                blocks.append(block[:, :, _AS_SHOWN].swapaxes(1, 2))
        index = self._index(asked)
        table = pd.DataFrame(np.reshape(blocks, (len(index), -1)), index, [*Figure._fields, "beyond_data"])
        with collected(self.warnings):
            warn_of_extrapolation(table, float(asked[-1]), self.data_end)
        return table

    def curves(self, times: ArrayLike) -> pd.DataFrame:
        """The `survival`, `hazard` and `cumulative_hazard`, by `distribution`, `treatment` and `time`.

        It is quick for many times, since it has no intervals. The hazard is NaN at time 0, and once nobody is left.
        """
        asked = np.unique(checked_times(times, np.empty(0)))
        usable = np.where(asked > 0, asked, 1.0)
        blocks = []
        for fitted in self._fits.values():
            block = np.swapaxes([fitted.curve(arm, usable) for arm in range(2)], 1, 2)
            block[:, asked == 0] = Curve(survival=1.0, hazard=np.nan, cumulative_hazard=0.0)
            blocks.append(np.where(np.array(fitted.is_found)[:, None, None], block, np.nan)[::-1])
        index = _ordered(distribution=list(self._fits), treatment=AS_SHOWN, time=asked)
        return pd.DataFrame(np.reshape(blocks, (len(index), -1)), index, list(Curve._fields))

    def parameters(self) -> pd.DataFrame:
        """By `distribution`, `treatment` and `parameter`, each one's `value`, as the R package flexsurv defines it.

        `estimate` and `se` are on the `scale` of `covariance()`: `"log"` for a parameter that must be positive, and
        otherwise `"plain"`. A spline's knots are logarithms of times, and are held fixed.
        """
        se = iter(np.sqrt(np.diagonal(self._spread.covariance())))
        rows = {}
        for name, fitted in self._fits.items():
            for k, arm in enumerate(ARMS):
                for parameter, estimate in zip(fitted.distribution.parameters, fitted.theta[k], strict=True):
                    is_log = parameter.startswith(_LOG)
                    value = np.exp(estimate) if is_log else estimate
                    rows[name, arm, parameter.removeprefix(_LOG)] = (
                        value,
                        "log" if is_log else "plain",
                        estimate,
                        next(se),
                    )
                for number, knot in enumerate(fitted.knots[k, : fitted.distribution.knots]):
                    rows[name, arm, f"knot{number}"] = knot if fitted.is_found[k] else np.nan, "fixed", np.nan, np.nan
        return pd.DataFrame(list(rows.values()), _as_listed(list(rows)), ["value", "scale", "estimate", "se"])

    def covariance(self) -> pd.DataFrame:
        """Of all the parameters together, so that the two arms may also take different distributions."""
        index = _as_listed(self._labels())
        return pd.DataFrame(self._spread.covariance(), index, index)

    def draws(self, count: int = _USUAL_DRAWS, seed: int = OWN_SEED) -> pd.DataFrame:
        """A row of parameter values for each run of a probabilistic analysis. Use a row whole: it is one joint draw.

        They are normal on the scale of `covariance()`. By default the seed is that of `extrapolate`.
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise eq.DataError(f"count={count!r} must be a whole number above 0.")
        seed = self.adjustment.seed if seed is OWN_SEED else settled(seed)
        labels, drawn = self._labels(), self._drawn(count, seed)
        is_log = [parameter.startswith(_LOG) for _, _, parameter in labels]
        drawn[:, is_log] = np.exp(drawn[:, is_log])
        columns = _as_listed([(name, arm, parameter.removeprefix(_LOG)) for name, arm, parameter in labels])
        return pd.DataFrame(drawn, pd.RangeIndex(1, count + 1, name="draw"), columns)

    def intervals_of_draws(self, times: ArrayLike) -> pd.DataFrame:
        """For eqsolve's own use: the percentiles of `table`'s figures over the default `draws`, with its index."""
        asked = np.unique(checked_times(times, np.empty(0)))
        sizes = np.cumsum([one.theta.size for one in self._fits.values()])
        parts = np.split(self._drawn(_USUAL_DRAWS, self.adjustment.seed), sizes[:-1], axis=1)
        theta = {name: part.reshape(_USUAL_DRAWS, len(ARMS), -1) for name, part in zip(self._fits, parts, strict=True)}
        shares = [(1 - self.level) / 2, (1 + self.level) / 2]
        blocks = []
        for found in self._spread.figures_of_each(np.where(asked > 0, asked, min(self.data_end)), theta).values():
            drawn = np.array([found.survival, found.mean])  # by quantity, draw, time and treatment
            drawn[:, :, asked == 0] = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 0.0]])[:, None, None]
            blocks.append(drawn[..., _AS_SHOWN].transpose(1, 0, 3, 2).reshape(_USUAL_DRAWS, -1))
        ends = pd.DataFrame(np.hstack(blocks)).quantile(shares).to_numpy()
        return pd.DataFrame(ends.T, self._index(asked), ["draws_lower", "draws_upper"])

    def _drawn(self, count: int, seed: int) -> Floats:
        """Return the draws on the scale of the covariance."""
        covariance = self._spread.covariance()
        se = np.sqrt(np.diagonal(covariance))
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance / np.outer(se, se)))
        # The symmetric square root is unique, so a seed gives the same draws on any machine.
        square_root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        normal = np.random.default_rng(seed).standard_normal((count, len(se)))
        drawn: Floats = every_parameter(self._fits) + se * (normal @ square_root)
        return drawn

    def apart(self) -> Self:
        """For eqsolve's own use: a copy with its own warnings, without those about the times of earlier tables."""
        other = copy.copy(self)
        other.warnings = [text for text in self.warnings if getattr(text, "subject", "") != PAST_THE_DATA]
        return other

    def _index(self, times: Floats) -> pd.MultiIndex:
        quantities = ["survival", "restricted_mean"]
        return _ordered(distribution=list(self._fits), quantity=quantities, treatment=TREATMENTS, time=times)

    def _labels(self) -> list[tuple[str, str, str]]:
        fits = self._fits.items()
        return [
            (name, arm, parameter) for name, one in fits for arm in ARMS for parameter in one.distribution.parameters
        ]

    def __repr__(self) -> str:
        shown = self.summary().drop(columns="notes").to_string()
        return "\n".join([shown, *level_note(self.level), *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return notebook_view(self.summary(), self.warnings, self.level)


def _at_time_0(rows: Floats, times: Floats) -> Floats:
    """Everyone is alive, and has lived for no time. `rows` is by quantity, time, treatment and column."""
    certain = np.zeros((2, 1, 3, 4))
    certain[0, :, :2] = [1.0, 0.0, 1.0, 1.0]
    return np.where((times == 0)[:, None, None] & np.isfinite(rows), certain, rows)


def _ordered(**levels: ArrayLike) -> pd.MultiIndex:
    """Every combination. Its codes are in order, so that pandas looks up part of it without a warning."""
    codes = np.indices([np.size(values) for values in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex(levels=list(levels.values()), codes=codes, names=list(levels))


def _as_listed(labels: list[tuple[str, str, str]]) -> pd.MultiIndex:
    """Its first two codes are in order, for the same reason."""
    codes, levels = zip(*(pd.factorize(np.array(part)) for part in zip(*labels, strict=True)), strict=True)
    return pd.MultiIndex(levels=levels, codes=codes, names=["distribution", "treatment", "parameter"])
