"""When each hazard-ratio method works: python benchmarks/hazard_ratio_study.py [trials [method ...]].

It simulates trials in each setting, stores the summary beside this file, and rewrites the tables of
docs/hazard_ratio_study.md. With 0 trials it only rewrites the tables, and with methods it replaces only their rows.
"""

import contextlib
import json
import multiprocessing
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from eqsolve.models.switching.catalogue import on_scale
from eqsolve.models.switching.choices import Options
from eqsolve.models.switching.level import critical_value
from eqsolve.models.switching.method import Scale
from eqsolve.models.switching.options import DEFAULT_REPLICATES
from eqsolve.models.switching.ratios.outcome import Resampling
from eqsolve.models.switching.ratios.setting import Setting

import eqsolve as eq
from eqsolve import models

RESULTS = Path(__file__).with_name("hazard_ratio_results.json")
PAGE = Path(__file__).parent.parent / "docs" / "hazard_ratio_study.md"
PATIENTS, HAZARD_RATIO, HORIZON, REPLICATES = 300, 0.6, 360, 30
COVARIATES = ["refractory", "age"]
LIFETIMES = {
    "Assumptions hold": {},
    "Switchers gain a third": {"switcher_gain": 1 / 3},
    "Unmeasured cause": {"hidden_confounding": 3.0},
    "Nearly all switch": {"switching": 0.97},
}
ADDITIVE = {"Additive hazards": {}}
# The assumptions hold at other hazard ratios too. These are for the methods whose interval may be test-based.
SMALLER_EFFECTS = {"No effect": 1.0, "A small effect": 0.85}
TEST_BASED, TWO_STAGE = ["rpsftm", "ipe"], ["two-stage", "two-stage-g"]
METHODS = ["treatment-policy", "censor-at-switch", *TEST_BASED, "ipcw-cox", "ipcw-logistic", "msm"]
METHODS += ["per-protocol", "as-treated", *TWO_STAGE, "sncstm"]


def simulated(setting, seed, n=PATIENTS, **changes):
    if setting in SMALLER_EFFECTS:
        return models.simulate_lifetimes(n, SMALLER_EFFECTS[setting], seed=seed, **changes)
    if setting in LIFETIMES:
        return models.simulate_lifetimes(n, HAZARD_RATIO, seed=seed, **LIFETIMES[setting] | changes)
    return models.simulate(n, 6e-4, seed=seed, **changes)


def true_mean(setting):
    """The control arm's restricted mean, in a very large trial in which nobody switches or drops out."""
    changes = {"control_switching": 0.0, "dropout": 0.0} if setting in ADDITIVE else {"switching": 0.0}
    trial = simulated(setting, 10**6, 2_000_000, **changes)
    return float(np.minimum(trial.time, HORIZON)[trial.in_control].mean())


def restricted_mean(fit):
    """NaN where recensoring ends the curve too early."""
    return float(fit.survival(np.arange(HORIZON) + 0.5)["control"].to_numpy().sum())


def alone(trial, method, replicates, seed):
    """As models.hazard_ratio, but without the second fit that leaves out recensoring, which would double the time."""
    if method not in [*TEST_BASED, *TWO_STAGE, "ipcw-cox", "ipcw-logistic", "msm"]:
        return models.hazard_ratio(trial, method, COVARIATES)
    setting = Setting(trial, Options({"covariates": COVARIATES}))
    resampling = Resampling(replicates, seed, by_default=True) if replicates else None
    return models.HazardRatio(method, on_scale(Scale.HAZARD_RATIO)[method].run(setting, resampling), [])


def figures_of(trial, method, setting, seed):
    if method == "sncstm":
        means = models.sncstm(trial, COVARIATES, horizon=HORIZON).restricted_mean()
        return {"mean": means.loc["control", "estimate"]}
    replicates = REPLICATES if method in TWO_STAGE else DEFAULT_REPLICATES
    fit = alone(trial, method, 0 if setting in ADDITIVE else replicates, seed)
    truth = SMALLER_EFFECTS.get(setting, HAZARD_RATIO)
    figures = {"error": np.log(fit.hr / truth), "covered": fit.ci[0] <= truth <= fit.ci[1]}
    if method in TEST_BASED:
        se = abs(np.log(fit.hr) / fit.checks["log_rank_z"])
        figures["test_based_covered"] = abs(figures["error"]) <= critical_value(0.95) * se
        figures["test_based"] = fit.interval == "test-based"
    return figures | {"mean": restricted_mean(fit)}


def one_trial(job):
    setting, seed, methods = job
    trial, rows = simulated(setting, seed), []
    for method in methods:
        if method in TEST_BASED or setting not in SMALLER_EFFECTS:
            rows.append({"setting": setting, "method": method})
            with contextlib.suppress(eq.EqsolveError):
                rows[-1] |= figures_of(trial, method, setting, seed)
    return rows


def one_core(cores):
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def study(trials, methods):
    settings = [*LIFETIMES, *ADDITIVE, *SMALLER_EFFECTS]
    jobs = [(setting, seed, methods) for seed in range(trials) for setting in settings]
    context = multiprocessing.get_context("spawn")
    cores, queue = (
        sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count()),
        context.Queue(),
    )
    for core in cores:
        queue.put(core)
    with context.Pool(len(cores), one_core, (queue,)) as pool:
        found = pool.imap(one_trial, jobs, 5)
        rows = [row for _ in eq.progress(jobs, "Simulating") for row in next(found)]
    columns = ["setting", "method", "error", "covered", "test_based_covered", "test_based", "mean"]
    frame, summary = pd.DataFrame(rows, columns=columns), {}
    for setting, own in frame.groupby("setting", sort=False):
        truth = true_mean(setting)
        summary[setting] = {"true_mean": round(truth, 2), "methods": {}}
        for method, one in own.groupby("method", sort=False):
            figures = {
                "bias": one["error"].mean(),
                "sd": one["error"].std(),
                "coverage": one["covered"].astype(float).mean(),
            }
            figures |= {"mean_bias": one["mean"].mean() - truth, "mean_sd": one["mean"].std()}
            figures |= {"no_ratio": one["error"].isna().sum(), "no_mean": one["mean"].isna().sum()}
            if method in TEST_BASED:
                figures["test_based_coverage"] = one["test_based_covered"].astype(float).mean()
                figures["test_based_share"] = one["test_based"].astype(float).mean()
            summary[setting]["methods"][method] = {
                k: None if np.isnan(v) else round(float(v), 4) for k, v in figures.items()
            }
    return {"trials": trials, "settings": summary}


def tables(results):
    def table(title, settings, cell, leave_out=()):
        methods = [one for one in results["settings"][settings[0]]["methods"] if one not in leave_out]
        lines = [f"### {title}", "", "| method | " + " | ".join(settings) + " |", "|---" * (len(settings) + 1) + "|"]
        for method in methods:
            cells = [cell(results["settings"][setting]["methods"][method]) for setting in settings]
            lines.append(f"| `{method}` | " + " | ".join(cells) + " |")
        return "\n".join(lines)

    def lacking(count):
        return f" [{count:.0f}]" if count else ""

    def ratio(one):
        return f"{one['bias']:+.3f} ± {one['sd']:.2f}, {one['coverage']:.1%}{lacking(one['no_ratio'])}"

    def mean(one):
        return ("none" if one["mean_sd"] is None else f"{one['mean_bias']:+.1f} ± {one['mean_sd']:.1f}") + lacking(
            one["no_mean"]
        )

    first = table("The log hazard ratio: bias ± standard deviation, and coverage", list(LIFETIMES), ratio, ["sncstm"])
    second = table(
        "The control arm's restricted mean in days: bias ± standard deviation", list(LIFETIMES | ADDITIVE), mean
    )
    third = table(
        "Coverage by default, how often that is test-based, and coverage if it always were",
        [*SMALLER_EFFECTS, "Assumptions hold"],
        lambda one: f"{one['coverage']:.1%}, {one['test_based_share']:.0%}, {one['test_based_coverage']:.1%}",
    )
    return f"## Results\n\n{first}\n\n{third}\n\n{second}\n"


def with_stored(results):
    """The stored results, with these methods' rows replaced."""
    stored = json.loads(RESULTS.read_text())
    if stored["trials"] != results["trials"]:
        sys.exit(f"The stored rows are from {stored['trials']} trials. Use as many, or run every method.")
    for setting, found in results["settings"].items():
        stored["settings"].setdefault(setting, found)["methods"].update(found["methods"])
    return stored


if __name__ == "__main__":
    if trials := int(sys.argv[1]) if sys.argv[1:] else 500:
        results = with_stored(study(trials, sys.argv[2:])) if sys.argv[2:] else study(trials, METHODS)
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    PAGE.write_text(PAGE.read_text().partition("## Results")[0] + tables(json.loads(RESULTS.read_text())))
