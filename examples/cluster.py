"""One fit over several processes, each holding only its own rows. Start one copy on each machine:

python examples/cluster.py 127.0.0.1:9911 2 0 &
python examples/cluster.py 127.0.0.1:9911 2 1
"""

import json
import sys

import jax
import numpy as np

import eqsolve as eq
from eqsolve import models


@eq.equation
def logistic(beta, unit):
    x = jax.numpy.stack([1.0, unit["age"]])
    return x * (unit["event"] - jax.nn.sigmoid(x @ beta))


def analyse(rows, device):
    generic = eq.solve(logistic, rows, np.zeros(2), cluster=rows["id"] % 20, device=device)
    fit = models.sncstm(models.Trial(rows, switch_time="switch_time"), ["refractory", "age"], device=device)
    return [*generic.params, *generic.se, fit.beta, fit.se, *fit.ci, fit.one_step]


def all_rows():
    return models.simulate(121, 1e-3, round_to=30.0).frame


if __name__ == "__main__":
    coordinator, processes, me = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    jax.distributed.initialize(coordinator, processes, me, coordinator_bind_address=coordinator)
    own_rows = all_rows().iloc[me::processes]  # in earnest, each process reads a file of its own
    print(json.dumps(analyse(own_rows, jax.devices())))
