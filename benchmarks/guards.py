"""What the guards add to a fit: python benchmarks/guards.py.

A first fit compiles. A later one does not, and has other data or the same. Fits with and without guards take turns,
and the least time counts.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from speed import timed

import eqsolve as eq


def logistic(shift):
    return eq.equation(lambda beta, u: u["x"] * (u["y"] - jax.nn.sigmoid(u["x"] @ beta + shift)))


def expectile(shift):
    """Its comparison raises the suspicion of a jump."""
    return eq.equation(
        lambda beta, u: u["x"] * jnp.where(u["y"] > u["x"] @ beta, 0.7, 0.3) * (u["y"] - u["x"] @ beta - shift)
    )


def softmax_total(shift):
    """Its maximum raises that of a sum without weights."""

    def log_likelihood(beta, data, w):
        eta = data["x"][:, 1:] @ beta[1:] + shift
        log_share = eta - eta.max() - jnp.log(w @ jnp.exp(eta - eta.max()))
        return w @ (data["y"] * log_share - (data["y"] - beta[0]) ** 2)

    return eq.total(lambda beta, data, w: jax.grad(log_likelihood)(beta, data, w), pad=True)


def added(equations, data, rounds, with_other_data=False):
    """The share of time that the guards add."""
    times = {False: [], True: []}
    for guards in [False, True] * rounds:
        equation = next(equations)
        data["x"][0, 1] += 1e-9 * with_other_data
        times[guards].append(timed(lambda: eq.solve(equation, data, np.zeros(5), guards=guards))[1])  # noqa: B023
    return min(times[True]) / min(times[False]) - 1


if __name__ == "__main__":
    shifts = itertools.count(1e-6, 1e-6)  # so that each equation is a new one
    with eq.compile_cache(False):
        for make, n in itertools.product((logistic, expectile, softmax_total), (500, 200_000)):
            random = np.random.default_rng(0)
            x = np.column_stack([np.ones(n), random.normal(size=(n, 4))])
            data = {"x": x, "y": 1.0 * (random.logistic(size=n) < x[:, 1])}
            same, rounds = itertools.repeat(make(0.0)), 40 if n > 500 else 500
            shares = added(map(make, shifts), data, 8), added(same, data, rounds, True), added(same, data, rounds)
            print(f"| {make.__name__} | {n:,} |", *(f"{share:.0%} |" for share in shares))
