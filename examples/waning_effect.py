"""A new effect: the hazard difference starts at theta[0], and halves every theta[1] days."""

import jax.numpy as jnp

from eqsolve import models


def waning(t, theta):
    return theta[0] * theta[1] / jnp.log(2) * (1 - 2 ** (-t / theta[1]))


effect = models.Effect(waning, start=[1e-3, 200.0], names=["initial effect", "half-life"])
if __name__ == "__main__":
    print(models.sncstm(models.simulate(2000, lambda t: 0.6 * (1 - 2 ** (-t / 200)), round_to=10), effect=effect))
