"""Cox's partial likelihood, and what its derivatives give: the equation, residuals and a test of proportionality.

Two lighter forms follow the general one. `breslow_root` fits the model inside another equation, and `log_hazard_ratio`
compares two groups without covariates.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ..arrays import AnyArray, Array, Devices, Flags, Floats, Ints, Shared, record
from .risk_sets import layout, time_grid
from .risk_sets.ranked_sets import Ties
from .risk_sets.sets import RiskSets
from .rows import Rows


@record
class CoxData:
    """The data of Cox's model.

    Attributes:
        sets: The risk sets, at the event times.
        x: The covariates, centred.
        offset: What is added to each row's predictor, centred.
        ties: The slot of each event, and its place among those that are tied with it.
    """

    sets: RiskSets
    x: AnyArray
    offset: AnyArray
    ties: Shared[Ties]


def cox_data(rows: Rows, stratum: Ints | None, x: Floats, offset: Floats, efron: bool, least: int = 0) -> CoxData:
    """Return the data of Cox's model for these rows.

    With `least`, the events and the slots are padded to at least that length, and late entry is allowed for.
    The analyses of one trial then share a program, whether or not their rows are split.
    """
    on_grid = time_grid.on_own_times(rows, stratum, exact=False)
    if least:
        on_grid = time_grid.with_padded_slots(on_grid, least)._replace(late=True)
    counted = rows.event if rows.weights is None else rows.event & (rows.weights > 0)
    ties = Ties(*time_grid.tied_events(on_grid.last[counted] - 1, efron, least))
    return CoxData(sets=RiskSets(*on_grid), x=x - x.mean(axis=0), offset=offset - np.mean(offset), ties=ties)


def _log_denominators(predictor: Array, data: CoxData, w: Array) -> Array:
    """Return the logarithm of the risk that each event is compared with.

    Under Efron's rule the k-th of d tied events sees the risk set less the share k/d of the tied. Under Breslow's it
    sees all of it.
    """
    sets = data.sets
    slot, share, _ = data.ties
    log_total = sets.log_at_risk(w, predictor)
    # The risks of the tied are taken relative to their risk set's, so that no exponential overflows.
    relative = jnp.where(w * sets.event > 0, predictor - sets.at_exit(log_total), 0.0)
    return log_total[slot] + jnp.log1p(-share * sets.at_events(w * jnp.exp(relative))[slot])


def _log_likelihood(predictor: Array, data: CoxData, w: Array) -> Array:
    """Return the log partial likelihood. Tied events each count with the mean of their weights."""
    deaths = data.sets.at_events(w)[data.ties.slot] * data.ties.portion
    return (w * data.sets.event) @ predictor - deaths @ _log_denominators(predictor, data, w)


@eq.total(pad=True)
def cox_equation(beta: Array, data: CoxData, w: Array) -> Array:
    """Return the gradient of the log partial likelihood."""
    return jax.grad(lambda beta: _log_likelihood(data.x @ beta + data.offset, data, w))(beta)


def log_breslow(beta: Array, data: CoxData, w: Array) -> Array:
    """Return the logarithm of each slot's baseline hazard."""
    return jnp.log(data.sets.at_events(w)) - data.sets.log_at_risk(w, data.x @ beta + data.offset)


def residuals(beta: Array, data: CoxData, w: Array) -> tuple[Array, AnyArray]:
    """Return each row's martingale residual, and its Schoenfeld residuals.

    The first is the slope of the log-likelihood in the row's own predictor. The others are x less the risk set's mean,
    which is the slope of the log denominator in β.
    """
    martingale = jax.grad(_log_likelihood)(data.x @ beta + data.offset, data, w) / w
    means = jax.jacfwd(lambda beta: _mean_log_denominator(beta, data, w))(beta)
    return martingale, data.x - data.sets.at_exit(means)


def _mean_log_denominator(beta: Array, data: CoxData, w: Array) -> Array:
    """Return the mean over each slot's events of their log denominators."""
    terms = data.ties.portion * _log_denominators(data.x @ beta + data.offset, data, w)
    return jax.ops.segment_sum(terms, data.ties.slot, len(data.sets.times))


def _log_likelihood_along(beta: Array, by_slot: AnyArray, data: CoxData, w: Array) -> Array:
    """Return the log partial likelihood, with each slot's part multiplied by `by_slot`."""
    sets = data.sets
    terms = sets.at_events(w * (data.x @ beta)) - sets.at_events(w) * _mean_log_denominator(beta, data, w)
    return jnp.dot(by_slot, terms)


def score_along(beta: Array, g: AnyArray, data: CoxData, w: Array) -> Array:
    """Return the score of the further covariates x · g(t)."""
    score: Array = jax.grad(_log_likelihood_along)(beta, g, data, w)
    return score


def drift_score(beta: Array, g: Array, data: CoxData, w: Array) -> tuple[Array, Array]:
    """Return the score of the further covariates x · g(t), and the information summed with the weights 1, g and g²."""
    powers = jnp.stack([g**0, g, g * g])
    hessians = jax.vmap(lambda by_slot: jax.hessian(_log_likelihood_along)(beta, by_slot, data, w))(powers)
    return score_along(beta, g, data, w), -hessians


def breslow_root(
    observed: Array,
    events: Array,
    total_risk: Callable[[Array], Array],
    start: Array,
    name: str,
    known: eq.Root | None = None,
) -> eq.Root:
    """Fit Cox's model with Breslow's ties, within another equation. Diverging coefficients are taken in the limit.

    Args:
        observed: The weighted sum of the predictors over the events.
        events: Each slot's weighted events.
        total_risk: From the coefficients, each slot's weighted sum of exp(x'α); 1 where it has no event.
        start: A guess at the coefficients.
        name: What messages call the model.
        known: The result, if it has been found before.
    """

    def log_likelihood(alpha: Array) -> Array:
        return observed @ alpha - events @ jnp.log(total_risk(alpha))

    return eq.root(jax.grad(log_likelihood), start, singular="limit", full_output=True, name=name, known=known)


def model_based_se(fit: eq.Fit) -> Floats:
    """Return standard errors from the information, for a fit of a likelihood's score. Dropped coefficients get NaN."""
    # With a diagonal of ones, the rank that the pseudo-inverse finds does not depend on the covariates' units.
    scale = np.sqrt(np.abs(np.diag(fit.jacobian)))
    scale = np.where(scale > 0, scale, 1.0)
    inverse = np.linalg.pinv(-fit.jacobian / np.outer(scale, scale), rcond=1e-13, hermitian=True)
    se = np.sqrt(np.abs(np.diag(inverse))) / scale
    return np.where(np.isin(fit.names, fit.dropped), np.nan, se)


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
    death, counted = layout.select(np.flatnonzero(informative), least=layout.LeastLengths.of(len(time)).patients)
    deaths = {
        "treated": is_treated[death].astype(float),
        "log_odds_at_risk": np.log(treated_at_risk[death] / others_at_risk[death]),
    }
    fit = eq.solve(who_dies, deaths, np.zeros(1), solver=eq.Newton(), weights=counted, device=device)
    return float(fit.params[0]), float(model_based_se(fit)[0])
