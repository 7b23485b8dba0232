"""AIPW with its full sandwich, from nothing but its equations. The simulated effect is 1."""

import numpy as np
from jax.nn import sigmoid as expit

import eqsolve as eq

propensity = eq.equation(lambda alpha, u: u["x"] * (u["a"] - expit(u["x"] @ alpha)))
outcome = eq.equation(lambda beta, u: u["x"][:, None] * u["arm"] * (u["y"] - u["x"] @ beta))
nuisances = {"alpha": eq.Nuisance(propensity, np.zeros(2)), "beta": eq.Nuisance(outcome, np.zeros((2, 2)))}


@eq.equation(nuisances=nuisances)
def aipw(effect, u, alpha, beta):
    p, (m0, m1) = expit(u["x"] @ alpha), u["x"] @ beta
    return m1 - m0 + u["a"] * (u["y"] - m1) / p - (1 - u["a"]) * (u["y"] - m0) / (1 - p) - effect


w, noise, luck = np.random.default_rng(0).normal(size=(3, 2000))
a = 1.0 * (w / 2 + luck > 0)
data = {"x": np.c_[np.ones(2000), w], "a": a, "arm": np.c_[1 - a, a], "y": a + w + noise}
print(fit := eq.solve(aipw, data, start=0.0))
