"""Ways for an equation to read `shift`. As a script it solves each for the given shifts, and prints the estimates."""

import functools
import json
import sys
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental.ode import odeint

import eqsolve as eq

shift = 0.0
by_site, codes, single = np.zeros(400), np.zeros(400, np.int32), np.zeros(400, np.float32)
table, own = pd.DataFrame({"a": np.arange(9.0)}), types.ModuleType("own")


def put(value):
    global shift, on_device
    shift = by_site[:] = codes[:] = single[:] = own.shift = value
    on_device = jnp.full(400, value)


@jax.checkpoint
def checkpointed(y):
    return y + shift


@jax.custom_jvp
def with_rule(y):
    return y + shift


with_rule.defjvp(lambda primals, tangents: (with_rule(*primals), tangents[0]))


@jax.jit
def jitted_array(site):
    return jnp.asarray(by_site)[site]


def drift(y, t):
    return shift + 0 * y


def branch():
    return shift * 1.0


def called_back():
    return np.int32(shift)


def added(k, y):
    return y + shift / 2


HABITS = {
    "large array": lambda u: u["y"] + jnp.asarray(by_site)[u["site"]],
    "int32 array": lambda u: u["y"] + jnp.asarray(codes)[u["site"]],
    "float32 array": lambda u: u["y"] + jnp.asarray(single)[u["site"]],
    "JAX's array": lambda u: u["y"] + on_device[u["site"]],
    "array under jit": lambda u: u["y"] + jitted_array(u["site"]),
    "checkpoint": lambda u: checkpointed(u["y"]),
    "custom_jvp": lambda u: with_rule(u["y"]),
    "odeint": lambda u: odeint(drift, u["y"], jnp.array([0.0, 1.0]))[1],
    "cond": lambda u: u["y"] + jax.lax.cond(u["y"] > 2, branch, branch),
    "fori_loop": lambda u: jax.lax.fori_loop(0, 2, added, u["y"]),
    "query": lambda u: u["y"] + len(table.query("a < @shift")),
    "format": lambda u: u["y"] + float("{0.shift}".format(own)),  # noqa: UP030, UP032
    "callback": lambda u: u["y"] + jax.pure_callback(called_back, jax.ShapeDtypeStruct((), np.int32)),
}
DATA = {"y": np.arange(9.0), "site": np.arange(9)}


def value_of(habit, data, w):
    return w @ jax.vmap(habit)(data) / w.sum()


def estimates(value):
    put(value)
    return {name: float(eq.evaluate(functools.partial(value_of, habit), DATA)) for name, habit in HABITS.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.PrecisionWarning)
    print(json.dumps([estimates(float(value)) for value in sys.argv[1:]]))
