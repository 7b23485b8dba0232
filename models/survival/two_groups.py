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
    """Return one death's score. With two groups, the partial likelihood is a logistic model for the group it is in."""
    return death["treated"] - jax.nn.sigmoid(log_hr + death["log_odds_at_risk"])


def log_hazard_ratio(time: Floats, event: Flags, treated: Flags, device: Devices) -> tuple[float, float]:
    """Return two groups' log hazard ratio with Efron's rule for ties, and its model-based standard error.

    This compiles far sooner than the general model.
    """
    order = np.argsort(time[event], kind="stable")
    when = time[event][order]
    is_treated = treated[event][order]
    # The k-th of d tied deaths no longer sees the share k/d of them.
    earlier = np.arange(len(when)) - np.searchsorted(when, when)
    share = earlier / (np.searchsorted(when, when, "right") - np.searchsorted(when, when))

    def at_risk(group: Flags) -> Floats:
        exits = np.sort(time[group])
        deaths = np.sort(time[group & event])
        tied = np.searchsorted(deaths, when, "right") - np.searchsorted(deaths, when)
        return len(exits) - np.searchsorted(exits, when) - share * tied

    treated_at_risk = at_risk(treated)
    others_at_risk = at_risk(~treated)
    informative = (treated_at_risk > 0) & (others_at_risk > 0)
    if len(set(is_treated[informative])) < 2:
        raise eq.NoRootError("One arm has no event while the other is followed, so the hazard ratio is 0 or infinite.")
    death, counted = layout.select(np.flatnonzero(informative), least=layout.Room.of(len(time)).patients)
    deaths = {
        "treated": is_treated[death].astype(float),
        "log_odds_at_risk": np.log(treated_at_risk[death] / others_at_risk[death]),
    }
    fit = eq.solve(who_dies, deaths, np.zeros(1), solver=eq.Newton(), weights=counted, device=device)
    return float(fit.params[0]), float(model_based_se(fit)[0])
