"""Dose-response curves by least squares."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, record
from ..data.weights import past_weightless, read_weights
from ..files.table import Table
from ..survival.solving import solve_model
from .formulas import complete_numbers, solve_options


@record
class Doses:
    dose: AnyArray
    y: AnyArray


def _share(dose: AnyArray, ed50: Array, hill: Array | float) -> AnyArray:
    """dose^hill / (ed50^hill + dose^hill). It is NaN for an ED50 below 0, from which the solver steps back."""
    log_dose = jnp.log(jnp.where(dose > 0, dose, 1.0))
    return (dose > 0) * jax.nn.sigmoid(hill * (log_dose - jnp.log(ed50))) + 0 * jnp.log(ed50 * hill)


@eq.equation
def emax_equation(theta: Array, unit: Doses) -> Array:
    return jax.grad(lambda t: -((unit.y - t[0] - t[1] * _share(unit.dose, t[2], 1.0)) ** 2) / 2)(theta)


@eq.equation
def logistic_curve_equation(theta: Array, unit: Doses) -> Array:
    return jax.grad(lambda t: -((unit.y - t[0] - (t[1] - t[0]) * _share(unit.dose, t[2], t[3])) ** 2) / 2)(theta)


@past_weightless
def emax(frame: pd.DataFrame, response: str, dose: str, **options: Any) -> eq.Fit:
    """The curve E0 + Emax · dose / (ED50 + dose). It finds its own start."""
    data, (base, rise, ed50, _) = _data_and_start(frame, response, dose, np.ones(1), options)
    names = ["E0", "Emax", "ED50"]
    return solve_model(emax_equation, data, np.array([base, rise, ed50]), names=names, **solve_options(frame, options))


@past_weightless
def logistic_curve(frame: pd.DataFrame, response: str, dose: str, **options: Any) -> eq.Fit:
    """The four-parameter curve E0 + (Einf − E0) / (1 + (ED50 / dose)^Hill). It finds its own start."""
    data, (base, rise, ed50, hill) = _data_and_start(frame, response, dose, np.geomspace(0.25, 8, 16), options)
    start, names = np.array([base, base + rise, ed50, hill]), ["E0", "Einf", "ED50", "Hill"]
    return solve_model(logistic_curve_equation, data, start, names=names, **solve_options(frame, options))


def _data_and_start(
    frame: pd.DataFrame, response: str, dose: str, hills: Floats, options: dict[str, Any]
) -> tuple[Doses, tuple[float, float, float, float]]:
    """The best point of a grid over ED50 and the slope. Given those two, the curve is a straight-line fit."""
    table = Table.of(frame)
    y, given = complete_numbers(table, response), complete_numbers(table, dose)
    table.refuse(dose, given < 0, "is negative", "Give the dose itself, and not its logarithm.")
    doses, group = np.unique(given, return_inverse=True)
    if len(doses) < (needed := 3 + (len(hills) > 1)):
        raise eq.DataError(f"Column {dose!r} has {len(doses)} doses, and the curve needs {needed}. Use a simpler one.")
    weights = read_weights(table, options.get("weights"))
    weights = np.ones(len(y)) if weights is None else weights
    size, sums, fits = np.bincount(group, weights), np.bincount(group, weights * y), []
    for ed50, hill in itertools.product(np.geomspace(doses[doses > 0][0] / 4, doses[-1] * 4, 60), hills):
        with np.errstate(divide="ignore"):
            share = special.expit(hill * np.log(doses / ed50))
        centred = share - size @ share / size.sum()
        rise = sums @ centred / max(size @ centred**2, 1e-300)
        fits.append((rise * (sums @ centred), (sums.sum() - rise * size @ share) / size.sum(), rise, ed50, hill))
    return Doses(given, y), max(fits)[1:]
