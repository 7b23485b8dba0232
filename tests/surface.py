"""A description of the public surface. With a release importable, `python tests/surface.py FILE` records it."""

import inspect
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import outputs
import typer.main
from eqsolve.models.cli.main import app

import eqsolve as eq
from eqsolve import models

PACKAGES = {"eq": eq, "models": models, "regression": models.regression, "plots": models.plots}


def arguments(function):
    """Name, kind and default. A default that is an object of ours is only said to exist."""

    def default(value):
        plain = value is None or isinstance(value, str | int | float | tuple)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "some"

    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [f"{one.name} {one.kind.name} {default(one.default)}" for one in parameters]


def callables():
    """Every public function, class and method, with its arguments; and every other member of a class."""
    found = {}
    for prefix, package in PACKAGES.items():
        for name in package.__all__:
            thing = getattr(package, name)
            found[f"{prefix}.{name}"] = arguments(thing) if callable(thing) else []
            for base in thing.__mro__ if isinstance(thing, type) else []:
                if base is not thing and (
                    base.__name__ in eq.__all__ + models.__all__ or base.__module__ == "builtins"
                ):
                    found[f"{prefix}.{name} is a {base.__name__}"] = []
                for member in vars(base) if base.__module__.startswith("eqsolve") else []:
                    if not member.startswith("_") or member in ("__call__", "__getitem__", "_repr_html_"):
                        value = getattr(thing, member)
                        found[f"{prefix}.{name}.{member}"] = arguments(value) if callable(value) else []
    return found


def attributes(frame):
    """The public attributes of one instance of each class."""
    trial = models.Trial(
        frame, switch_time="switch_time", progression_time="progression_time", censor_time="censor_time"
    )
    table, mean = models.compare(trial, ["refractory", "age"]), eq.equation(lambda mu, unit: unit["age"] - mu)
    fit, things = eq.solve(mean, frame, 0.0), []

    def hazard(cohort):
        things.append(cohort)
        return lambda j: 0.0

    with eq.compile_cache(False) if hasattr(eq, "compile_cache") else jax.enable_x64():
        table["sncstm"].survival([300], hazard=hazard)
    things += [
        trial,
        table,
        *(table[name] for name in ("treatment-policy", "ying", "sncstm", "ipcw-baseline", "rpsftm")),
    ]
    things += [fit, eq.delta(lambda mu: mu, fit), eq.bootstrap(fit, 5, method="multiplier"), eq.check(mean, frame, 0.0)]
    things += [models.cox(frame, ["refractory", "age"]), models.aalen(frame, ["age"], ["male"])]
    things += [
        table["sncstm"].survival_ratio(),
        eq.Shared(1),
        eq.Nuisance(mean, 0.0),
        eq.Newton(),
        eq.Optax(),
        eq.GMM(),
    ]
    things += [eq.AtRoot(), models.Effect(np.multiply, 0.0), models.Piecewise([1]), models.Spline([1])]
    ratios = models.hazard_ratios(trial, ["refractory", "age"], methods=["rpsftm"], bootstrap=8)
    things += [ratios, ratios["rpsftm"], table["sncstm"].sensitivity(), models.log_rank(frame, "arm")]
    things += [models.aft(frame, ["age"]), models.pooled_logistic(frame, ["age"]), models.RiskSets.of(frame)]
    things += [
        models.regression.linear(frame, "age ~ male"),
        models.regression.inverse_probability(frame, "male ~ age"),
    ]
    things += [models.CrossFitted(np.multiply), eq.Smoothed(), eq.FayGraubard(), eq.OneStep()]
    return {
        type(one).__name__: sorted(name for name in dir(one) if name[0] != "_" and not hasattr(0.0, name))
        for one in things
    }


def flags():
    top = typer.main.get_command(app)
    commands = {"eqsolve": top, **top.commands}
    return sorted(
        f"{name} {flag}" for name, one in commands.items() for p in one.params for flag in p.opts + p.secondary_opts
    )


def json_keys():
    """The path of every key, from runs with all the output there is."""
    return sorted({path for trial in outputs.TRIALS for path, _ in outputs.entries(outputs.output_of(trial).json)})


def table_columns():
    """Those of --csv and --csv-folder."""
    tables = [one for trial in outputs.TRIALS for one in outputs.output_of(trial).tables.items()]
    return sorted({f"{name}: {column}" for name, table in tables for column in table})


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    small = models.simulate(120, 1e-3, round_to=30.0, experimental_switching=0.2, control_switching=0.6).frame
    record = {"callables": callables(), "attributes": attributes(small), "flags": flags(), "json": json_keys()}
    record["tables"] = table_columns()
    Path(sys.argv[1]).write_text(json.dumps(record, indent=1) + "\n")
