"""Does a penalised spline's band cover, and is it nearer than two pieces? python benchmarks/smoothing_study.py [trials]

It stores the summary beside this file, for simulation_page.py.
"""

import functools
import json
import sys
from pathlib import Path

import numpy as np
from eqsolve.models.switching.methods.sncstm.in_comparisons import two_pieces_knot
from studying import lacking, markdown_table, rounded, whole_study
from worlds import WORLDS

from eqsolve import models

RESULTS = Path(__file__).with_name("smoothing_results.json")
NAMES = ["waning", "late"]
TIMES = np.arange(40.0, 481.0, 40.0)
FIRST_SEED = 1000  # The method was designed on earlier ones.
SHAPES = {
    "two pieces": None,
    "penalised spline": models.Spline(),
    "the same knots, no penalty": models.Spline(penalty=0),
}


def true_effect(name):
    """The logarithm of the survival ratio, in a very large trial in which nobody switches."""
    frame = WORLDS[name].without_switching().frame
    control, experimental = ((arm["time"].to_numpy()[:, None] > TIMES).mean(axis=0) for _, arm in frame.groupby("arm"))
    return np.log(experimental / control)


def simulate(seed, name, truth):
    return WORLDS[name], WORLDS[name].trial(FIRST_SEED + seed), np.array(truth)


def analysis(effect, case):
    world, trial, truth = case
    fit = functools.partial(models.sncstm, trial, world.covariates, horizon=world.day)
    if effect is None:
        effect = models.Piecewise([two_pieces_knot(fit(start=0.0).follow_up)])
        found = fit(effect=effect, start=[0.0, 0.0])
    else:
        found = fit(effect=effect)
    curve = found.cumulative_effect(TIMES)
    return {
        "estimate": curve["B"].iloc[-1] - truth[-1],
        "squared_error": np.mean((curve["B"] - truth) ** 2),
        "band_covers": float(np.all((curve["band_lower"] <= truth) & (truth <= curve["band_upper"]))),
        "band_width": np.mean(curve["band_upper"] - curve["band_lower"]),
        "effective_df": found.effective_df,
    }


def study(trials):
    scenarios = {name: {"name": name, "truth": true_effect(name)} for name in NAMES}
    analyses = {shape: functools.partial(analysis, effect) for shape, effect in SHAPES.items()}
    with whole_study(RESULTS, simulate, analyses, trials, scenarios=scenarios, truth=0.0) as found:
        figures = [
            "bias",
            "squared_error",
            "squared_error_mcse",
            "band_covers",
            "band_width",
            "effective_df",
            "failures",
        ]
        results = {name: {} for name in NAMES}
        for (name, shape), row in found.summary()[figures].iterrows():
            results[name][shape] = {key: rounded(value, 6) for key, value in row.items()}
        RESULTS.write_text(json.dumps({"trials": trials, "worlds": results}, indent=1) + "\n")


def table(results):
    rows = [
        [
            WORLDS[name].title,
            shape + lacking(one["failures"]),
            f"{one['effective_df']:.1f}",
            f"{1000 * one['squared_error']:.1f} ± {1000 * one['squared_error_mcse']:.1f}",
            f"{one['bias']:+.2f}",
            f"{one['band_covers']:.1%}",
            f"{one['band_width']:.2f}",
        ]
        for name, shapes in results["worlds"].items()
        for shape, one in shapes.items()
    ]
    header = [
        "world",
        "B(t)",
        "degrees of freedom",
        "1,000 × mean squared error",
        "bias at the end",
        "band covers",
        "its width",
    ]
    return f"From {results['trials']} trials in each world.\n\n{markdown_table(header, rows)}"


if __name__ == "__main__":
    study(int(sys.argv[1]) if sys.argv[1:] else 300)
