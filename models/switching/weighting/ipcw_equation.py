"""Lin and Ying's equation with inverse-probability-of-censoring weights."""

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import Array, Data
from .switch_models import log_weights


def no_switch_models(data: Data) -> Data:
    """The first carry, in the shapes of `log_weights`."""
    (models, columns), rows, slots = (
        data["models"]["columns"].shape,
        len(data["rows"]["x"]),
        len(data["rows"]["widths"]),
    )
    shapes = {"offset": (rows,), "loadings": (rows, 2 * models), "curves": (2 * models, slots)}
    carry = {name: np.zeros(shape) for name, shape in shapes.items()}
    return carry | {
        name: np.zeros((models, columns), kind)
        for name, kind in [("alpha", float), ("variance", float), ("dropped", bool)]
    }


@eq.total(pad=True, carry=no_switch_models)
def ipcw_equation(beta: Array, data: Data, w: Array, last: Data) -> tuple[Array, Data]:
    """∫ W (X − X̄)(dN − Y β'X dt) for the arm's coefficient, with the covariates' coefficients profiled out."""
    rows, X = data["rows"], data["rows"]["outcome"]  # X is the intercept, the arm, then the covariates
    w = w[rows["patient"]] * rows["real"]
    guesses = jnp.where(last["dropped"].any(axis=1, keepdims=True), 0.0, last["alpha"])
    fits = log_weights(rows, jnp.where(data["hold_weights"], jax.lax.stop_gradient(w), w), data["models"], guesses)
    products = (X[:, :, None] * X[:, None]).reshape(len(X), -1)

    def weight(log_weight: Array) -> Array:
        lowest, highest = data["log_limits"]
        return w * jnp.exp(jnp.where(log_weight < lowest, lowest, jnp.where(log_weight > highest, highest, log_weight)))

    def risk_set_moments(_: None, slot: tuple[Array, Array]) -> tuple[None, Array]:
        j, curve = slot
        at_risk = (rows["first"] <= j) & (j < rows["last"])
        return None, (weight(jnp.where(at_risk, fits["offset"] + fits["loadings"] @ curve, 0.0)) * at_risk) @ products

    slots = (jnp.arange(len(rows["widths"])), fits["curves"].T)
    moments = eq.sweep(risk_set_moments, None, slots, width=len(X)).reshape(-1, X.shape[1], X.shape[1])
    mean = moments[:, 0] / jnp.where(moments[:, :1, 0] > 0, moments[:, :1, 0], 1.0)
    exposure = jnp.tensordot(rows["widths"], moments - moments[:, 0, :, None] * mean[:, None], 1)[1:, 1:]
    end = rows["last"] - 1
    at_death = weight(fits["offset"] + (fits["loadings"] * fits["curves"].T[end]).sum(axis=1)) * rows["death"]
    deaths = at_death @ (X - mean[end])[:, 1:]

    def score(others: Array) -> Array:
        return deaths - exposure @ jnp.concatenate([beta[None], others])

    others = jnp.zeros(len(deaths) - 1)
    if len(others):
        others = eq.root(
            lambda c: score(c)[1:], others, singular="limit", full_output=True, name="outcome model", linear=True
        ).value
    return score(others)[0], fits
