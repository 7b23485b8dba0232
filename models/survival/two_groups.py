"""Cox's model for two groups, without covariates. Its partial likelihood is that of a logistic model for the deaths."""

import jax
import numpy as np

import eqsolve as eq

from ..arrays import Array, Flags, Floats
from ..devices import Devices
from .cox import model_based_se
from .risk_sets import layout


@eq.equation
def who_dies(log_hr: Array, death: dict[str, Array]) -> Array:
    return death["treated"] - jax.nn.sigmoid(log_hr + death["log_odds_at_risk"])


def log_hazard_ratio(time: Floats, event: Flags, treated: Flags, device: Devices) -> tuple[float, float]:
    """With Efron's rule for ties, and its model-based standard error. It compiles far sooner than the general model."""
    order = np.argsort(time[event], kind="stable")
    when, who = time[event][order], treated[event][order]
    earlier = np.arange(len(when)) - np.searchsorted(when, when)
    share = earlier / (np.searchsorted(when, when, "right") - np.searchsorted(when, when))

    def at_risk(group: Flags) -> Floats:
        exits, deaths = np.sort(time[group]), np.sort(time[group & event])
        tied = np.searchsorted(deaths, when, "right") - np.searchsorted(deaths, when)
        return len(exits) - np.searchsorted(exits, when) - share * tied

    ones, others = at_risk(treated), at_risk(~treated)
    informative = (ones > 0) & (others > 0)
    if len(set(who[informative])) < 2:
        raise eq.NoRootError("One arm has no event while the other is followed, so the hazard ratio is 0 or infinite.")
    death, counted = layout.select(np.flatnonzero(informative), least=layout.Room.of(len(time)).patients)
    deaths = {"treated": who[death] * 1.0, "log_odds_at_risk": np.log(ones[death] / others[death])}
    fit = eq.solve(who_dies, deaths, np.zeros(1), solver=eq.Newton(), weights=counted, device=device)
    return float(fit.params[0]), float(model_based_se(fit)[0])
