"""The effect of a binary treatment: standardisation, weighting, both at once, and g-estimation.

Each estimator is one equation, whose nuisances are a logistic model for the treatment, with the coefficients α, or a
generalised linear model for the outcome, with the coefficients β, or both.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import sigmoid as expit

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, Shared, record
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..files.column import Column, Declared
from ..files.table import Table
from ..survival.solve_model import solve_model
from .linear_models import FAMILIES, GlmData, glm_data, glm_equation
from .model_frame import ModelTerms, complete_numbers, conditioner, split_formula
from .propensity import NO_ESTIMATE, explaining_separation, unstabilised_weights, warn_of_large_weights
from .solve_regression import SolveOptions, needed_outcomes, sampling_options, solve_options, warn_of_levels

_EFFECTS = ["difference", "mean if treated", "mean if untreated"]


@record
class TreatmentDesign:
    """The treatment `a`, as 1 and 0, and the terms `w` of its model."""

    a: AnyArray
    w: AnyArray


@record
class OutcomeDesign:
    """The data of the outcome model.

    Attributes:
        model: The data as observed.
        x_if: Each row's terms had it been treated, and had it not: (rows, 2, terms).
        start: A start for the coefficients.
    """

    model: GlmData
    x_if: AnyArray
    start: Shared[AnyArray]


@record
class CausalData:
    """The data of all four estimators, each of which fills in the parts that it reads.

    Attributes:
        y: The outcome.
        treatment: The data of the treatment model.
        outcome: The data of the outcome model.
        v: The terms on which the effect depends, for g-estimation.
    """

    y: AnyArray
    treatment: TreatmentDesign = None  # type: ignore[assignment]
    outcome: OutcomeDesign = None  # type: ignore[assignment]
    v: AnyArray = None  # type: ignore[assignment]


@eq.equation
def propensity_equation(alpha: Array, unit: CausalData) -> Array:
    a = unit.treatment.a
    w = unit.treatment.w
    return (a - expit(alpha @ w)) * w


@eq.equation
def outcome_equation(beta: Array, unit: CausalData) -> Array:
    return glm_equation(beta, unit.outcome.model)


PROPENSITY = {"alpha": eq.Nuisance(propensity_equation, lambda data: np.zeros(data.treatment.w.shape[1]))}
OUTCOME = {"beta": eq.Nuisance(outcome_equation, lambda data: data.outcome.start)}
OUTCOME_IN_THE_LIMIT = {"beta": dataclasses.replace(OUTCOME["beta"], singular="limit")}


def _means(theta: Array, outcomes: Array) -> Array:
    """Return the equations of θ, which is the difference and then the two means, from one row's two `outcomes`."""
    return jnp.concatenate([outcomes[:1] - outcomes[1:], outcomes]) - theta


def _predicted(unit: CausalData, beta: Array) -> Array:
    """Return a row's predicted outcome if treated, and if not."""
    return FAMILIES[unit.outcome.model.family].mean(unit.outcome.x_if @ beta)


def _inverse_probability(unit: CausalData, alpha: Array) -> Array:
    """Return a row's weight among the treated, and among the untreated. One of the two is 0."""
    a = unit.treatment.a
    w = unit.treatment.w
    return jnp.stack([a / expit(alpha @ w), (1 - a) / expit(-alpha @ w)])


@eq.equation(nuisances=OUTCOME)
def g_formula_equation(theta: Array, unit: CausalData, beta: Array) -> Array:
    return _means(theta, _predicted(unit, beta))


@eq.equation(nuisances=PROPENSITY)
def ipw_equation(theta: Array, unit: CausalData, alpha: Array) -> Array:
    return _means(theta, _inverse_probability(unit, alpha) * unit.y)


@eq.equation(nuisances=PROPENSITY | OUTCOME)
def aipw_equation(theta: Array, unit: CausalData, alpha: Array, beta: Array) -> Array:
    predicted = _predicted(unit, beta)
    return _means(theta, predicted + _inverse_probability(unit, alpha) * (unit.y - predicted))


@eq.equation(nuisances=PROPENSITY)
def g_estimation_equation(psi: Array, unit: CausalData, alpha: Array) -> Array:
    a = unit.treatment.a
    w = unit.treatment.w
    untreated = unit.y - a * (psi @ unit.v)
    return (a - expit(alpha @ w)) * unit.v * untreated


# These are tried only where the outcome model diverges, since to report what a limit drops takes a further program,
# and calls to the host.
_IN_THE_LIMIT = {
    g_formula_equation: eq.equation(g_formula_equation, nuisances=OUTCOME_IN_THE_LIMIT),
    aipw_equation: eq.equation(aipw_equation, nuisances=PROPENSITY | OUTCOME_IN_THE_LIMIT),
}


def _solve_for_effects(equation: eq.Equation, data: CausalData, options: SolveOptions) -> eq.Fit:
    """Solve for the difference and the two means. If that fails, take any outcome model to its limit."""
    start = np.zeros(len(_EFFECTS))
    try:
        return solve_model(equation, data, start, names=_EFFECTS, **options)
    except NO_ESTIMATE:
        if equation not in _IN_THE_LIMIT:
            raise
    return solve_model(_IN_THE_LIMIT[equation], data, start, names=_EFFECTS, **options)


@allows_gaps_at_zero_weight
def g_formula(
    frame: pd.DataFrame, outcome_model: str, treatment: str, family: str = "linear", **options: Any
) -> eq.Fit:
    """Average the outcome model's predictions with `treatment` set to 1 and to 0, and take the difference.

    The method is that of Robins (1986).
    """
    table = _with_binary_treatment(frame, treatment)
    outcome, terms = _outcome_design(table, outcome_model, treatment, family)
    data = CausalData(outcome.model.y, outcome=outcome)
    keywords = solve_options(frame, options)
    fit = _solve_for_effects(g_formula_equation, data, keywords)
    warn_of_levels(table, terms.matrix(), terms.names, keywords, needed_outcomes(np.asarray(data.y), family))
    return fit


@allows_gaps_at_zero_weight
def ipw(frame: pd.DataFrame, outcome: str, treatment_model: str, **options: Any) -> eq.Fit:
    """Estimate Horvitz and Thompson's (1952) means of y a / π and y (1 − a) / (1 − π), and their difference.

    π comes from a logistic `treatment_model` such as `"a ~ w"`.
    """
    treatment, _ = split_formula(treatment_model)
    table = _with_binary_treatment(frame, treatment)
    data = CausalData(treatment=_treatment_design(table, treatment_model), y=complete_numbers(table, outcome))
    keywords = solve_options(frame, options)
    fit = _solve_weighted(ipw_equation, data, table, treatment_model, keywords)
    _warn_of_arms(table, data, _EFFECTS[1:], keywords)
    return fit


@allows_gaps_at_zero_weight
def aipw(
    frame: pd.DataFrame, outcome_model: str, treatment_model: str, family: str = "linear", **options: Any
) -> eq.Fit:
    """Estimate the doubly robust means of m(a, x) + (y − m(a, x)) / P(a | w), and their difference.

    The method is that of Robins, Rotnitzky and Zhao (1994).
    """
    treatment, _ = split_formula(treatment_model)
    table = _with_binary_treatment(frame, treatment)
    outcome, terms = _outcome_design(table, outcome_model, treatment, family)
    data = CausalData(outcome.model.y, _treatment_design(table, treatment_model), outcome)
    keywords = solve_options(frame, options)
    fit = _solve_weighted(aipw_equation, data, table, treatment_model, keywords)
    warn_of_levels(table, terms.matrix(), terms.names, keywords, needed_outcomes(np.asarray(data.y), family))
    return fit


@allows_gaps_at_zero_weight
def g_estimation(
    frame: pd.DataFrame, outcome: str, treatment_model: str, modifiers: str = "1", **options: Any
) -> eq.Fit:
    """Fit the linear structural mean model, E(Y − Y⁰ | a, w) = a v'ψ, by Σ v (a − π)(y − a v'ψ) = 0.

    The method is that of Robins, Mark and Newey (1992).

    `modifiers` is the formula for v; by default the effect is the same for everyone.
    """
    treatment, _ = split_formula(treatment_model)
    table = _with_binary_treatment(frame, treatment)
    terms = ModelTerms.of(table, modifiers)
    data = CausalData(
        treatment=_treatment_design(table, treatment_model), y=complete_numbers(table, outcome), v=terms.matrix()
    )
    start = np.zeros(len(terms.names))
    keywords = solve_options(frame, options)
    with explaining_separation(table, treatment_model, data.treatment.w, data.treatment.a, keywords.get("device")):
        fit = solve_model(g_estimation_equation, data, start, names=terms.names, **keywords)
    _warn_of_arms(table, data, terms.names * 2, keywords)
    return fit


def _with_binary_treatment(frame: pd.DataFrame, treatment: str) -> Table:
    """Return the table with the treatment as 1 and 0, however it was spelt."""
    table = Table.of(frame)
    treated = table.flags(treatment, "Code the treatment as 1 and 0.")
    if treated.all() or not treated.any():
        raise eq.DataError(f"Column {treatment!r} has only one treatment, so there is nothing to compare.")
    return _with_values(table, treatment, treated.astype(float))


def _with_values(table: Table, column: str, value: Floats | float) -> Table:
    """Return the table with a column set to these values, or to one value in every row."""
    return table.with_column(table.find(column), Column(pd.Series(value, table.frame.index), Declared()))


def _treatment_design(table: Table, formula: str) -> TreatmentDesign:
    treatment, right = split_formula(formula)
    w = ModelTerms.of(table, right).matrix()
    return TreatmentDesign(table.numbers(treatment), w @ conditioner(w))


def _outcome_design(table: Table, formula: str, treatment: str, family: str) -> tuple[OutcomeDesign, ModelTerms]:
    """Return the outcome model's data, in orthogonal columns, and its terms as the user wrote them."""
    data, start, terms = glm_data(table, formula, family)
    x_if = np.stack([terms.matrix(_with_values(table, treatment, value)) for value in (1.0, 0.0)], axis=1)
    if np.array_equal(x_if[:, 0], x_if[:, 1]):
        raise eq.DataError(f"The outcome model {formula!r} does not hold the treatment {treatment!r}. Add it.")
    change = conditioner(np.asarray(data.x))
    model = dataclasses.replace(data, x=data.x @ change)
    return OutcomeDesign(model, x_if=x_if @ change, start=np.linalg.solve(change, start)), terms


def _solve_weighted(
    equation: eq.Equation, data: CausalData, table: Table, formula: str, options: SolveOptions
) -> eq.Fit:
    """Solve an equation with inverse-probability weights, and warn of the large ones."""
    with explaining_separation(table, formula, data.treatment.w, data.treatment.a, options.get("device")):
        fit = _solve_for_effects(equation, data, options)
    start = np.zeros(data.treatment.w.shape[1])
    alpha = solve_model(propensity_equation, data, start, **sampling_options(options)).params
    warn_of_large_weights(table, unstabilised_weights(data.treatment.a, data.treatment.w @ alpha))
    return fit


def _warn_of_arms(table: Table, data: CausalData, names: list[str], options: SolveOptions) -> None:
    """Warn of thin levels where there is no outcome model.

    The levels are then those of any modifiers among the treated, and among the untreated.
    """
    a = np.asarray(data.treatment.a)[:, None]
    v = 1.0 if data.v is None else np.asarray(data.v)
    by_arm = np.hstack([a * v, (1 - a) * v])
    warn_of_levels(table, by_arm, names, options, needed_outcomes(np.asarray(data.y), "linear"))
