"""What each model would cost on an NVIDIA A100: python benchmarks/gpu.py [--loops] [case ...].

It needs no GPU, but an environment of its own, which docs/performance.md describes. Each analysis runs on the CPU by
the accelerator's path, and every program that it calls is then compiled for the A100. The script prints the kernels
that all those calls would launch, and the most memory that the compiler sets aside for one. It fails if that is past
the budget. With --loops it shows where the kernels are.
"""

import collections
import sys
import warnings

import a100

# isort: split
import jax
import numpy as np
from every_model import MODELS

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime import blockwise, code, jax_settings, marks

COVARIATES = ["refractory", "lines", "male", "age"]


def with_interval(fit):
    return fit.ci


HEADLINE = {
    "sncstm-578": lambda: with_interval(models.sncstm(models.simulate(), COVARIATES)),
    "sncstm-100000": lambda: with_interval(models.sncstm(models.simulate(100_000), COVARIATES)),
    "ipcw-578": lambda: with_interval(models.ipcw(models.simulate(), COVARIATES)),
    "rpsftm-1000": lambda: models.hazard_ratio(models.simulate(), "rpsftm", COVARIATES, bootstrap=1000),
}
CASES = HEADLINE | MODELS


def calls_of(analysis):
    """Each program's request, and how often it is called."""
    requests, calls, call = {}, collections.Counter(), code.Runner.__call__

    def noted(runner, *arrays):
        requests[runner.program.key] = runner._request  # noqa: SLF001
        calls[runner.program.key] += 1
        return call(runner, *arrays)

    code.Runner.__call__ = noted
    try:
        with marks.wide_steps(True):
            analysis()
    finally:
        code.Runner.__call__ = call
    return [(requests[key], count) for key, count in calls.items()]


def compiled_for_a100(request):
    def program(*leaves):
        return jax.tree.leaves(request.function(*request.static, *jax.tree.unflatten(request.structure, leaves)))

    arguments = [
        jax.ShapeDtypeStruct(shape, np.dtype(kind), sharding=a100.SHARDING) for shape, kind, _ in request.shapes
    ]
    with jax_settings.as_the_engine_needs(), marks.budget_megabytes(request.megabytes), marks.wide_steps(True):
        return jax.jit(program).lower(*arguments).compile()


def measure(name, shows_loops):
    """Whether it respects the budget."""
    kernels, peak, details = 0, 0.0, []
    for request, calls in calls_of(CASES[name]):
        compiled = compiled_for_a100(request)
        cost = a100.cost_of(compiled)
        kernels, peak = kernels + calls * cost.kernels, max(peak, cost.megabytes)
        source = getattr(request.function, "args", [request.function])[0]  # calls in step wrap their function
        details.append(f"  {source.__name__}: {calls} × {cost.kernels:,} kernels, {cost.megabytes:.0f} MB")
        details += [
            f"    {count:6,} {' > '.join(path)}" for path, count in a100.kernels_by_source(compiled).most_common(8)
        ]
    print(f"{name}: {kernels:,} kernels, {peak:.0f} MB", *(details if shows_loops else []), sep="\n", flush=True)
    return peak <= blockwise.ACCELERATOR_MEGABYTES


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    names = [name for name in sys.argv[1:] if name != "--loops"] or list(CASES)
    if not set(names) <= set(CASES):
        sys.exit(f"The cases are {', '.join(CASES)}.")
    if past := [name for name in names if not measure(name, "--loops" in sys.argv)]:
        sys.exit(f"Past the memory budget: {', '.join(past)}.")
