"""Liang and Zeger's generalised estimating equations.

The equation is Σ D'V⁻¹(y − μ) = 0 over the clusters. D is the slope of the mean μ in the coefficients, and V is the
working covariance of a cluster's rows: their variances under the family, with a working correlation R.

R is never formed. Each structure of correlation has a closed form for R⁻¹e, where e are the Pearson residuals, and a
moment equation for its one parameter α.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, Ints, Shared, record
from ..data.sampling_weights import allows_gaps_at_zero_weight, read_weights
from ..files.table import Table
from ..messages import require_choice
from .linear_models import FAMILIES, GlmData, glm_data, glm_equation
from .model_frame import complete_numbers, read_offset
from .solve_regression import SolveOptions, first_fit, needed_outcomes, solve_options, solve_regression


@record
class GeeData:
    """The data of `gee_equation`, with a row for each observation.

    Attributes:
        model: The data of the model under independence.
        cluster: The row's cluster, numbered from 0.
        size: The number of rows in that cluster.
        neighbours: The rows before and after it in the cluster, or −1 where there is none.
        structure: The working correlation. From e, α, the data and the weights it gives R⁻¹e, but for a constant
            factor, and the moment equation of α.
        small_sample: A factor in the exchangeable moment, for the coefficients that the residuals were fitted with.
    """

    model: GlmData
    cluster: AnyArray
    size: AnyArray
    neighbours: AnyArray
    structure: Shared[Callable[[Array, Array, "GeeData", Array], tuple[Array, Array]]]
    small_sample: float


def _exchangeable(e: Array, alpha: Array, data: GeeData, w: Array) -> tuple[Array, Array]:
    """Give any two rows of a cluster the correlation α."""
    others = data.size - 1
    cluster_sum = jax.ops.segment_sum(e, data.cluster, len(e))[data.cluster]
    products = w @ (e * (cluster_sum - e)) * data.small_sample
    expected = alpha * (w @ others) * (w @ e**2) / w.sum()
    moment = products - expected
    return e - alpha / (1 + others * alpha) * cluster_sum, moment


def _autoregressive(e: Array, alpha: Array, data: GeeData, w: Array) -> tuple[Array, Array]:
    """Give rows that are k steps apart the correlation α^k. R⁻¹ then links each row only to its neighbours."""
    present = data.neighbours >= 0
    neighbour_sum = jnp.where(present, e[data.neighbours], 0.0).sum(axis=1)
    paired_weight = w * (data.size > 1)
    # Summed over a cluster, these are the mean product of neighbours, and α times the mean square.
    products = e * neighbour_sum / jnp.maximum(2 * data.size - 2, 1)
    expected = alpha * e**2 / data.size
    moment = paired_weight @ (products - expected)
    diagonal = 1 + alpha**2 * (present.sum(axis=1) - 1)
    return diagonal * e - alpha * neighbour_sum, moment


_STRUCTURES = {"exchangeable": _exchangeable, "ar1": _autoregressive}


@eq.total
def gee_equation(theta: Array, data: GeeData, w: Array) -> Array:
    """Return Σ D'V⁻¹(y − μ), and then the equation of the correlation, which is the last parameter."""
    model = data.model
    family = FAMILIES[model.family]
    mu, times_slope = jax.vjp(lambda beta: family.mean(model.x @ beta + model.offset), theta[:-1])
    sd = jnp.sqrt(family.variance(mu))
    decorrelated, moment = data.structure((model.y - mu) / sd, theta[-1], data, w)
    (score,) = times_slope(w * decorrelated / sd)
    return jnp.append(score, moment)


@allows_gaps_at_zero_weight
def gee(
    frame: pd.DataFrame,
    formula: str,
    cluster: str,
    family: str = "linear",
    *,
    correlation: str = "exchangeable",
    order: str | None = None,
    offset: str | None = None,
    **options: Any,
) -> eq.Fit:
    """Fit Liang and Zeger's (1986) marginal model for the rows of each `cluster`, with a working correlation.

    `correlation` is `"independent"`, `"exchangeable"` or `"ar1"`; the last two add it as the last parameter, by
    moments. Under `"ar1"` a cluster's rows are one step apart, in the order of the column `order` or of the table.
    """
    require_choice("correlation", correlation, ["independent", *_STRUCTURES])
    table = Table.of(frame)
    keywords = solve_options(frame, options | {"cluster": cluster})
    model, start, terms = glm_data(table, formula, family, read_offset(table, offset))
    outcomes = needed_outcomes(np.asarray(model.y), family)
    bounded = family == "linear"
    if correlation == "independent":
        return solve_regression(glm_equation, model, start, table, terms, keywords, outcomes, bounded=bounded)

    _, start = first_fit(glm_equation, model, start, terms, outcomes, {"device": options.get("device")})
    group, _ = pd.factorize(keywords["cluster"], use_na_sentinel=False)
    _require_weights_by_cluster(table, group, options)
    size = np.bincount(group)[group]
    pairs = np.sum(size - 1) / 2
    coefficients = len(start)
    if pairs <= coefficients:
        raise eq.DataError(
            f"Too few rows share a {cluster!r} to estimate a correlation. Use correlation='independent'."
        )
    data = GeeData(
        model=model,
        cluster=group,
        size=size,
        neighbours=_neighbours(table, group, order),
        structure=_STRUCTURES[correlation],
        small_sample=float((1 - coefficients / len(table)) / (1 - coefficients / pairs)),
    )
    start = np.append(start, 0.0)
    keywords = {"names": [*terms.names, "correlation"], **keywords}
    fit = solve_regression(gee_equation, data, start, table, terms, keywords, outcomes, bounded=bounded)

    # Only between these bounds is the working correlation positive definite.
    lowest = -1 if correlation == "ar1" else -1 / (size.max() - 1)
    if not lowest < fit.params[-1] < 1:
        raise eq.DataError(
            f"The estimated correlation, {fit.params[-1]:.3g}, is one that clusters of {size.max()} cannot have. Use "
            "correlation='independent', which is valid too."
        )
    return fit


def _require_weights_by_cluster(table: Table, group: Ints, options: SolveOptions) -> None:
    for key in ("weights", "counts"):
        values = read_weights(table, options.get(key))
        if values is None:
            continue
        _, first_rows = np.unique(group, return_index=True)
        varies = values != values[first_rows][group]
        if varies.any():
            raise eq.DataError(
                f"The {key} differ within a cluster, in {table.where(varies)}, which would bias a fit with a working "
                "correlation. Use correlation='independent'."
            )


def _neighbours(table: Table, group: Ints, order: str | None) -> Ints:
    """Return for each row the rows before and after it in its cluster, or −1 where there is none."""
    time = complete_numbers(table, order) if order else np.arange(len(table))
    if order:
        repeated = pd.MultiIndex.from_arrays([group, time]).duplicated(keep=False)
        table.refuse(order, repeated, "repeats within a cluster", "Give each row its own place.")
    rows = np.lexsort((time, group))
    linked = np.diff(group[rows]) == 0
    earlier = rows[:-1][linked]
    later = rows[1:][linked]
    neighbours = np.full((len(table), 2), -1)
    neighbours[later, 0] = earlier
    neighbours[earlier, 1] = later
    return neighbours
