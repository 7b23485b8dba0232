"""The coverage of eq.Smoothed()'s 95% intervals on simulated data: python benchmarks/smoothing.py [samples]."""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy import stats

import eqsolve as eq

QUARTILE = stats.norm.ppf(0.75)
quantile = eq.equation(lambda q, unit: 0.75 - (unit["y"] <= q))
regression = eq.equation(lambda beta, unit: unit["x"] * (0.75 - (unit["y"] <= unit["x"] @ beta)))
below = eq.equation(lambda t, unit: jnp.array([unit["y"] - t[0], (unit["y"] <= t[0]) - t[1]]))


def normal(random, n):
    return {"x": np.ones((n, 1)), "y": random.normal(size=n)}


def spreading(random, n):
    x = random.uniform(0, 2, n)
    return {"x": np.column_stack([np.ones(n), x]), "y": x + (1 + x / 2) * random.normal(size=n)}


def smoothed(equation, start):
    def last(data):
        fit = eq.solve(equation, data, start, solver=eq.Smoothed())
        return np.ravel(fit.params)[-1], np.ravel(fit.se)[-1]

    return last


def quantreg(data):
    fit = sm.QuantReg(data["y"], data["x"]).fit(0.75)
    return fit.params[-1], fit.bse[-1]


def unsmoothed(data):
    fit = eq.solve(below, data, [0.0, 0.5], guards=False)
    return fit.params[-1], fit.se[-1]


CASES = {
    "Upper quartile": (normal, QUARTILE, {"Smoothed": smoothed(quantile, 0.0), "QuantReg": quantreg}),
    "Its slope in x": (
        spreading,
        1 + QUARTILE / 2,
        {"Smoothed": smoothed(regression, [0.0, 0.0]), "QuantReg": quantreg},
    ),
    "P(Y ≤ mean)": (normal, 0.5, {"Smoothed": smoothed(below, [0.0, 0.5]), "Newton": unsmoothed}),
}


def row(draw, truth, method, n, samples):
    found = []
    for seed in range(samples):
        try:
            found.append(method(draw(np.random.default_rng(seed), n)))
        except eq.EqsolveError:
            continue
    estimate, se = np.transpose(found)
    covered = np.mean(np.abs(estimate - truth) <= 1.96 * se)
    return f"{estimate.std():.4f} | {se.mean():.4f} | {covered:.1%} | {samples - len(found)}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    samples = int(sys.argv[1]) if sys.argv[1:] else 1000
    print("| parameter | n | method | standard deviation | mean standard error | coverage | failed |")
    for name, (draw, truth, methods) in CASES.items():
        for n in (200, 2000):
            for label, method in methods.items():
                print(f"| {name} | {n:,} | {label} | {row(draw, truth, method, n, samples)} |")
