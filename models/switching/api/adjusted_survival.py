"""What any method's adjusted follow-up gives: survival, restricted means and medians, and their extrapolation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ...messages import collected, require_choice
from ...options.counts import whole_counts
from ...options.declared import DISTRIBUTIONS, check, declared_options
from ...options.level import OWN_LEVEL, or_own
from ...options.seeds import OWN_SEED
from ...sentences import Sentence
from ..core.adjustment import Adjustment
from ..core.result import Result
from ..summaries.curves.curve_summaries import CurveSummaries
from ..summaries.tails.parametric_fits import ParametricFits


@whole_counts
@declared_options
def adjusted_survival(
    fit: Result,
    times: ArrayLike | None = None,
    bootstrap: int | None = None,
    seed: int = OWN_SEED,
    *,
    level: float = OWN_LEVEL,
) -> pd.DataFrame:
    """Return each arm's survival, restricted mean and median as a method adjusts them, and their differences.

    The intervals count the adjustment: by the bootstrap for the methods that stretch lifetimes, and otherwise by the
    sandwich. The SNCSTM's corrected curves are our own addition. Each starts from its arm's own deaths, and uses the
    fitted effect only for the time after a switch.

    Args:
        fit: A result of `sncstm`, `hazard_ratio`, `rpsftm`, `ipcw` or `additive`, with any of their options.
        times: One or more; for the SNCSTM up to its horizon. By default the latest that the data support.
        bootstrap: Replicates that repeat every step. By default the fit's own, or 200 where there is no sandwich.
        seed: For the bootstrap; by default the fit's.
        level: The confidence level; by default the fit's.

    Returns:
        The columns `estimate`, `se`, `lower` and `upper`, by `quantity`, `treatment` and `time`. The quantities are
        `survival`, `restricted_mean` and `median`, whose time is NaN. The treatments are `experimental`, `control`
        and `difference`, which is the first less the second. A figure past the end of its curve is NaN, and so is a
        median, or an end of its interval, that is not reached.

    Examples:
        >>> trial = models.simulate(120, 1e-3, seed=2, round_to=30)
        >>> fit = models.sncstm(trial, ["refractory", "age"])
        >>> print(models.adjusted_survival(fit, 600).loc["survival"].round(2))
                            estimate    se  lower  upper
        treatment    time
        experimental 600.0      0.78  0.05   0.66   0.87
        control      600.0      0.44  0.08   0.28   0.60
        difference   600.0      0.34  0.11   0.13   0.54
    """
    adjustment = adjustment_of(fit, bootstrap, seed)
    level = or_own(level, fit.level)
    check(level=level)
    asked = adjustment.checked(adjustment.supported_time if times is None else times)
    with collected(fit.warnings):
        return CurveSummaries(adjustment, level).table(np.unique(asked))


@whole_counts
@declared_options
def extrapolate(
    fit: Result,
    distributions: str | Sequence[str] | None = None,
    bootstrap: int | None = None,
    seed: int = OWN_SEED,
    *,
    shared_shape: bool = False,
) -> ParametricFits:
    """Fit distributions to each arm's adjusted follow-up, for survival and mean survival past the end of the trial.

    By default each arm is fitted alone. There are no covariates. A distribution that does not converge gets a
    row that says so.

    Args:
        fit: A result of `sncstm`, `hazard_ratio`, `rpsftm`, `ipcw` or `additive`, with any of their options.
        distributions: By default all: `exponential`, `weibull`, `gompertz`, `log-normal`, `log-logistic`, `gamma`,
            `generalised-gamma`, and Royston and Parmar's `spline-1` and `spline-2`, with so many inner knots.
        bootstrap: As for `adjusted_survival`.
        seed: For the bootstrap and the draws; by default the fit's.
        shared_shape: Fit both arms together, with treatment moving one parameter, as a covariate does in flexsurv.

    Examples:
        >>> trial = models.simulate_lifetimes(300, hazard_ratio=0.6)
        >>> fit = models.hazard_ratio(trial, "rpsftm", ["age"], ["refractory"])
        >>> tails = models.extrapolate(fit, ["weibull"])
        >>> means = tails.table(3650).loc[("weibull", "restricted_mean")]
        >>> print(means[["estimate", "lower", "upper"]].round())
                             estimate  lower  upper
        treatment    time
        experimental 3650.0     724.0  585.0  887.0
        control      3650.0     561.0  436.0  715.0
        difference   3650.0     163.0  -52.0  375.0
    """
    adjustment = adjustment_of(fit, bootstrap, seed)
    names = chosen_distributions(distributions)
    return ParametricFits(fit.method, adjustment, names, fit.level, fit.warnings, shared_shape)


def chosen_distributions(names: str | Sequence[str] | None) -> list[str]:
    """Return the named distributions in their usual order, or all of them for None."""
    if names is None:
        return list(DISTRIBUTIONS)
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise eq.DataError(Sentence("{option.distributions} names none. Leave it out, for all of them."))
    for name in names:
        require_choice("distribution", name, DISTRIBUTIONS)
    return [name for name in DISTRIBUTIONS if name in names]


def adjustment_of(fit: object, bootstrap: int | None, seed: int) -> Adjustment:
    """Return a fit's adjusted follow-up, and refuse anything that has none."""
    own_seed = None if seed is OWN_SEED else seed
    adjustment = fit.own_adjustment(bootstrap, own_seed) if isinstance(fit, Result) else None
    if adjustment is None:
        given = f"the result of {fit.method}" if isinstance(fit, Result) else f"a {type(fit).__name__}"
        raise eq.DataError(
            f"This needs a fit with adjusted follow-up, which every method but ying has, and not {given}. Of a table, "
            'pass one method\'s result, such as ["sncstm"].'
        )
    return adjustment
