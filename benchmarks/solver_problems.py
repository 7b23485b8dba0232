"""The problems of benchmarks/solvers.py. Each is an equation with its data, a near start and far ones.

The systems are those of Moré, Garbow and Hillstrom (1981), with their start and 10 and 100 times it. The regressions
have the forms and two starts of NIST's Statistical Reference Datasets, on simulated data.
"""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid

import eqsolve as eq


class Problem(NamedTuple):
    equation: Any
    data: Any
    near: Any
    far: list
    truth: Any = None  # for a regression: what its data were drawn with, and its sum of squares
    loss: Any = None
    blocks: Any = None  # for a stack: each block as a function of all the parameters


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * jnp.pi) + 0.5 * (x[0] < 0)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def wood(x):
    def loss(x):
        valleys = 100 * (x[1] - x[0] ** 2) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
        return valleys + (1 - x[0]) ** 2 + (1 - x[2]) ** 2 + 10 * (x[1] + x[3] - 2) ** 2 + (x[1] - x[3]) ** 2 / 10

    return jax.grad(loss)(x)


def watson(x):
    def loss(x):
        powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(len(x))
        residuals = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:]) - (powers @ x) ** 2 - 1
        return residuals @ residuals + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2

    return jax.grad(loss)(x)


def chebyquad(x):
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in x[1:]:
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    return jnp.array([one.mean() + (0 if k % 2 else 1 / (k * k - 1)) for k, one in enumerate(polynomials) if k])


GRID = np.arange(1, 11) / 11


def boundary_value(x):
    return 2 * x - jnp.append(0, x[:-1]) - jnp.append(x[1:], 0) + (x + GRID + 1) ** 3 / 242


def integral_equation(x):
    kernel = np.minimum.outer(GRID, GRID) * (1 - np.maximum.outer(GRID, GRID))
    return x + kernel @ (x + GRID + 1) ** 3 / 22


def variably_dimensioned(x):
    k = np.arange(1, len(x) + 1)
    return x - 1 + k * (k @ (x - 1)) * (1 + 2 * (k @ (x - 1)) ** 2)


def broyden_banded(x):
    lag = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    return x * (2 + 5 * x**2) + 1 - ((lag >= -1) & (lag <= 5) & (lag != 0)) @ (x * (1 + x))


SYSTEMS = {
    "Rosenbrock": (lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1]),
    "Freudenstein and Roth": (
        lambda x: x[0] + jnp.array([((5 - x[1]) * x[1] - 2) * x[1] - 13, ((x[1] + 1) * x[1] - 14) * x[1] - 29]),
        [0.5, -2],
    ),
    "Powell singular": (
        lambda x: jnp.array(
            [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2]
        ),
        [3, -1, 0, 1],
    ),
    "Powell badly scaled": (lambda x: jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001]), [0, 1]),
    "Wood": (wood, [-3, -1, -3, -1]),
    "Helical valley": (helical_valley, [-1, 0, 0]),
    "Watson": (watson, np.zeros(6)),
    "Chebyquad": (chebyquad, np.arange(1, 6) / 6),
    "Brown almost linear": (lambda x: jnp.append((x + x.sum() - len(x) - 1)[:-1], x.prod() - 1), np.full(10, 0.5)),
    "Boundary value": (boundary_value, GRID * (GRID - 1)),
    "Integral equation": (integral_equation, GRID * (GRID - 1)),
    "Trigonometric": (
        lambda x: 10 - jnp.cos(x).sum() + np.arange(1, 11) * (1 - jnp.cos(x)) - jnp.sin(x),
        np.full(10, 0.1),
    ),
    "Variably dimensioned": (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    "Broyden tridiagonal": (
        lambda x: (3 - 2 * x) * x - jnp.append(0, x[:-1]) - 2 * jnp.append(x[1:], 0) + 1,
        -np.ones(10),
    ),
    "Broyden banded": (broyden_banded, -np.ones(10)),
}
# The curve, the range of x, the parameters and the error's spread that the data are drawn with, and the two starts.
CURVES = {
    "Misra1a": (lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)), (77, 760), [239, 5.5e-4], 0.1, [250, 5e-4], [500, 1e-4]),
    "Chwirut2": (
        lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
        (0.5, 6),
        [0.167, 0.0052, 0.012],
        3,
        [0.15, 0.008, 0.01],
        [0.1, 0.01, 0.02],
    ),
    "DanWood": (lambda b, x: b[0] * x ** b[1], (1.3, 1.7), [0.77, 3.86], 0.03, [0.7, 4], [1, 5]),
    "Misra1b": (
        lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
        (77, 760),
        [338, 3.9e-4],
        0.08,
        [300, 2e-4],
        [500, 1e-4],
    ),
    "Kirby2": (
        lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
        (10, 370),
        [1.67, -0.139, 2.6e-3, -1.7e-3, 2.17e-5],
        0.16,
        [1.5, -0.15, 2.5e-3, -1.5e-3, 2e-5],
        [2, -0.1, 3e-3, -1e-3, 1e-5],
    ),
    "MGH17": (
        lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
        (0, 320),
        [0.375, 1.94, -1.46, 0.0129, 0.0221],
        1.4e-3,
        [0.5, 1.5, -1, 0.01, 0.02],
        [50, 150, -100, 1, 2],
    ),
    "MGH09": (
        lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        (0.06, 4),
        [0.193, 0.191, 0.123, 0.136],
        1e-3,
        [0.25, 0.39, 0.415, 0.39],
        [25, 39, 41.5, 39],
    ),
    "BoxBOD": (lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)), (1, 10), [214, 0.547], 17, [100, 0.75], [1, 1]),
    "Rat42": (
        lambda b, x: b[0] * sigmoid(b[2] * x - b[1]),
        (9, 79),
        [72.5, 2.62, 0.067],
        1.2,
        [75, 2.5, 0.07],
        [100, 1, 0.1],
    ),
    "MGH10": (
        lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
        (50, 125),
        [5.6e-3, 6181, 345],
        2.6,
        [0.02, 4000, 250],
        [2, 4e5, 25000],
    ),
    "Eckerle4": (
        lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
        (400, 500),
        [1.55, 4.09, 451.5],
        7e-3,
        [1.5, 5, 450],
        [1, 10, 500],
    ),
    "Rat43": (
        lambda b, x: b[0] * sigmoid(b[2] * x - b[1]) ** (1 / b[3]),
        (1, 15),
        [700, 5.28, 0.76, 1.28],
        28,
        [700, 5, 0.75, 1.3],
        [100, 10, 1, 1],
    ),
}


def system(function, start):
    """Units whose noise sums to 0 give the system a variance, and leave its roots as they are."""
    start = np.array(start, float)
    noise = 1e-3 * np.vstack([np.eye(len(start)), -np.eye(len(start))])
    far = [times * start if start.any() else np.full(len(start), times * 1.0) for times in (10, 100)]
    return Problem(eq.equation(lambda x, noise: function(x) + noise), noise, start, far)


def least_squares(curve, x, y, near, far, truth):
    equation = eq.equation(lambda b, unit: jax.grad(lambda b: -((unit["y"] - curve(b, unit["x"])) ** 2) / 2)(b))
    near, truth, *far = np.array([near, truth, *far], float)
    return Problem(equation, {"x": x, "y": y}, near, far, truth, lambda b: float(np.sum((y - curve(b, x)) ** 2)))


def stacked(data, near, far, **blocks):
    def alone(block):
        own, _, *others = inspect.signature(block).parameters
        return lambda theta, unit: block(theta[own], unit, *(theta[name] for name in others))

    return Problem(eq.stack(**blocks), data, near, far, blocks={name: alone(block) for name, block in blocks.items()})


def regression(curve, span, truth, sd, near, far):
    x = np.linspace(*span, 60)
    with jax.enable_x64():
        y = np.asarray(curve(np.array(truth), x)) + np.random.default_rng(0).normal(0, sd, len(x))
    return least_squares(curve, x, y, near, [far], truth)


def four_parameter_curve(starts):
    def curve(b, x):
        return b[0] + (b[1] - b[0]) / (1 + (b[2] / x) ** b[3])

    random, x, truth = np.random.default_rng(0), np.repeat(np.geomspace(0.1, 100, 10), 6), np.array([1.0, 10, 3, 1.5])
    y = curve(truth, x) + random.normal(0, 0.5, len(x))
    return least_squares(curve, x, y, truth * 1.1, truth * np.exp(random.normal(0, 1, (starts, 4))), truth)


def stacks():
    random = np.random.default_rng(0)
    z, v = np.column_stack([np.ones(300), random.normal(size=300)]), random.normal(size=300)
    a = 1.0 * (random.logistic(size=300) < z @ [0.2, 0.8])
    data = {"z": z, "a": a, "m": z[:, 1] + v, "y": np.exp(1 + a + 0.3 * z[:, 1]) + v + random.normal(size=300)}
    propensity = eq.equation(lambda alpha, u: u["z"] * (u["a"] - sigmoid(u["z"] @ alpha)))
    first_stage = eq.equation(lambda g, u: u["z"] * (u["m"] - u["z"] @ g))
    mean = eq.equation(lambda mu, u: u["y"] - mu)

    @eq.equation
    def weighted(beta, u, alpha):
        x = jnp.array([1, u["a"]])
        return x * (u["y"] - jnp.exp(x @ beta)) / sigmoid((2 * u["a"] - 1) * (u["z"] @ alpha))

    @eq.equation
    def second_stage(b, u, g):
        x = jnp.array([1, u["z"] @ g])
        return x * (u["a"] - sigmoid(x @ b))

    spread = eq.equation(lambda variance, u, mu: (u["y"] - mu) ** 2 - variance)
    variation = eq.equation(lambda ratio, u, mu, variance: jnp.log(ratio) - jnp.log(jnp.sqrt(variance) / mu))
    ratio = eq.equation(lambda ratio, u, mu: u["m"] ** 2 - ratio * mu)

    def starts(**sizes):
        near, *far = ({name: np.full(size, value) for name, size in sizes.items()} for value in (0.5, 0.0, 5.0, -5.0))
        return near, far

    positive = [{"mu": mu, "variance": 100 / mu, "ratio": mu} for mu in (5.0, 0.01, 300.0)]
    return {
        "Weighted log-linear model": stacked(data, *starts(alpha=2, beta=2), alpha=propensity, beta=weighted),
        "Two-stage logistic model": stacked(data, *starts(g=2, b=2), g=first_stage, b=second_stage),
        "Ratio of means": stacked(data, *starts(mu=(), ratio=()), mu=mean, ratio=ratio),
        "Coefficient of variation": stacked(data, positive[0], positive[1:], mu=mean, variance=spread, ratio=variation),
    }


def families():
    return {
        "Moré, Garbow and Hillstrom": {name: system(*parts) for name, parts in SYSTEMS.items()},
        "NIST's regressions": {name: regression(*parts) for name, parts in CURVES.items()},
        "Stacks": stacks(),
        "Four-parameter logistic curve": {"Four-parameter logistic curve": four_parameter_curve(40)},
    }
