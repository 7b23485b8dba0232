"""Dose-response curves by least squares."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, record
from ..data.sampling_weights import allows_gaps_at_zero_weight, read_weights
from ..files.table import Table
from ..survival.solve_model import solve_model
from .model_frame import complete_numbers
from .solve_regression import solve_options

# The places of the parameters. The second is the rise in the Emax curve, and the plateau in the logistic one.
_E0 = 0
_EMAX = _EINF = 1
_ED50 = 2
_HILL = 3

# The start is searched for on a grid. Its ED50s reach by a factor beyond the least positive dose and the greatest.
_ED50_POINTS = 60
_ED50_REACH = 4
_HILL_GRID = np.geomspace(0.25, 8, num=16)
_TINY = 1e-300  # in place of a sum of squares of 0, where the curve is flat over the doses


@record
class DoseData:
    """Each row's `dose` and its response `y`."""

    dose: AnyArray
    y: AnyArray


class _GridPoint(NamedTuple):
    """The least-squares curve for one ED50 and one slope. The best of several is their `max`.

    Attributes:
        explained: The sum of squares that the curve explains.
        base: The response at dose 0.
        rise: What the response gains from there to the plateau.
        ed50: The dose that gives half of the rise.
        hill: The slope.
    """

    explained: float
    base: float
    rise: float
    ed50: float
    hill: float


def _share(dose: AnyArray, ed50: Array, hill: Array | float) -> AnyArray:
    """Return the share of the rise that a dose gives: dose^hill / (ed50^hill + dose^hill)."""
    # A dose of 0 is kept out of the logarithm, where it would make the gradient NaN.
    log_dose = jnp.log(jnp.where(dose > 0, dose, 1.0))
    share = (dose > 0) * jax.nn.sigmoid(hill * (log_dose - jnp.log(ed50)))
    # This adds nothing, but is NaN for an ED50 or a slope below 0, from which the solver steps back.
    return share + 0 * jnp.log(ed50 * hill)


@eq.equation
def emax_equation(theta: Array, unit: DoseData) -> Array:
    def objective(theta: Array) -> AnyArray:
        residual = unit.y - theta[_E0] - theta[_EMAX] * _share(unit.dose, theta[_ED50], hill=1.0)
        return -(residual**2) / 2

    return jax.grad(objective)(theta)


@eq.equation
def logistic_curve_equation(theta: Array, unit: DoseData) -> Array:
    def objective(theta: Array) -> AnyArray:
        above_base = unit.y - theta[_E0]
        rise = theta[_EINF] - theta[_E0]
        residual = above_base - rise * _share(unit.dose, theta[_ED50], theta[_HILL])
        return -(residual**2) / 2

    return jax.grad(objective)(theta)


@allows_gaps_at_zero_weight
def emax(frame: pd.DataFrame, response: str, dose: str, **options: Any) -> eq.Fit:
    """Fit the curve E0 + Emax · dose / (ED50 + dose). It finds its own start."""
    names = ["E0", "Emax", "ED50"]
    table = Table.of(frame)
    data = _dose_data(table, response, dose, parameters=len(names))
    best = _best_on_grid(data, read_weights(table, options.get("weights")), hills=np.ones(1))
    start = np.array([best.base, best.rise, best.ed50])
    return solve_model(emax_equation, data, start, names=names, **solve_options(frame, options))


@allows_gaps_at_zero_weight
def logistic_curve(frame: pd.DataFrame, response: str, dose: str, **options: Any) -> eq.Fit:
    """Fit the four-parameter curve E0 + (Einf − E0) / (1 + (ED50 / dose)^Hill). It finds its own start."""
    names = ["E0", "Einf", "ED50", "Hill"]
    table = Table.of(frame)
    data = _dose_data(table, response, dose, parameters=len(names))
    best = _best_on_grid(data, read_weights(table, options.get("weights")), hills=_HILL_GRID)
    start = np.array([best.base, best.base + best.rise, best.ed50, best.hill])
    return solve_model(logistic_curve_equation, data, start, names=names, **solve_options(frame, options))


def _dose_data(table: Table, response: str, dose: str, parameters: int) -> DoseData:
    """Read the two columns, which must have as many distinct doses as the curve has parameters."""
    y = complete_numbers(table, response)
    given = complete_numbers(table, dose)
    table.refuse(dose, given < 0, "is negative", "Give the dose itself, and not its logarithm.")
    distinct = len(np.unique(given))
    if distinct < parameters:
        raise eq.DataError(
            f"Column {dose!r} has {distinct} doses, and the curve needs {parameters}. Use a simpler one."
        )
    return DoseData(given, y)


def _best_on_grid(data: DoseData, weights: Floats | None, hills: Floats) -> _GridPoint:
    """Search a grid over the ED50 and the slope. Given those two, the response is a straight line in the share."""
    doses, group = np.unique(data.dose, return_inverse=True)
    if weights is None:
        weights = np.ones(len(data.y))
    size = np.bincount(group, weights)
    sums = np.bincount(group, weights * data.y)
    ed50s = np.geomspace(doses[doses > 0][0] / _ED50_REACH, doses[-1] * _ED50_REACH, _ED50_POINTS)
    points = []
    for ed50, hill in itertools.product(ed50s, hills):
        with np.errstate(divide="ignore"):
            share = special.expit(hill * np.log(doses / ed50))
        centred = share - size @ share / size.sum()
        rise = sums @ centred / max(size @ centred**2, _TINY)
        base = (sums.sum() - rise * size @ share) / size.sum()
        points.append(_GridPoint(explained=rise * (sums @ centred), base=base, rise=rise, ed50=ed50, hill=hill))
    return max(points)
