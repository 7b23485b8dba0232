"""When each hazard-ratio method works: python benchmarks/hazard_ratio_study.py [trials [method ...]].

It simulates trials in each setting, and stores the summary beside this file, for simulation_page.py. With methods it
replaces only their rows.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from eqsolve.models.options.declared import DEFAULT_REPLICATES
from eqsolve.models.options.level import critical_value
from studying import hazard_ratio_alone, lacking, markdown_table, rounded, whole_study

from eqsolve import models

RESULTS = Path(__file__).with_name("hazard_ratio_results.json")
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
METHODS = ["treatment-policy", "censor-at-switch", *TEST_BASED, "ipcw-cox", "ipcw-logistic", "msm", "ipcw-reset"]
METHODS += ["per-protocol", "as-treated", *TWO_STAGE, "sncstm"]


def simulated(seed, setting, n=PATIENTS, **changes):
    if setting in SMALLER_EFFECTS:
        return models.simulate_lifetimes(n, SMALLER_EFFECTS[setting], seed=seed, **changes)
    if setting in LIFETIMES:
        return models.simulate_lifetimes(n, HAZARD_RATIO, seed=seed, **LIFETIMES[setting] | changes)
    return models.simulate(n, 6e-4, seed=seed, **changes)


def true_mean(setting):
    """The control arm's restricted mean, in a very large trial in which nobody switches or drops out."""
    changes = {"control_switching": 0.0, "dropout": 0.0} if setting in ADDITIVE else {"switching": 0.0}
    trial = simulated(10**6, setting, 2_000_000, **changes)
    return float(np.minimum(trial.time, HORIZON)[trial.in_control].mean())


def restricted_mean(fit):
    """NaN where recensoring ends the curve too early."""
    return float(fit.survival(np.arange(HORIZON) + 0.5)["control"].to_numpy().sum())


def figures_of(method, setting, trial):
    if method == "sncstm":
        means = models.sncstm(trial, COVARIATES, horizon=HORIZON).restricted_mean()
        return {"restricted_mean": means.loc["control", "estimate"]}
    replicates = REPLICATES if method in TWO_STAGE else DEFAULT_REPLICATES
    fit = hazard_ratio_alone(trial, method, COVARIATES, 0 if setting in ADDITIVE else replicates)
    figures = fit.for_study().iloc[0].to_dict()
    if method in TEST_BASED:
        se = abs(figures["estimate"] / fit.checks["log_rank_z"])
        figures["test_based_coverage"] = abs(figures["estimate"] - true_log_ratio(setting)) <= critical_value(0.95) * se
        figures["test_based_share"] = fit.interval == "test-based"
    return figures | {"restricted_mean": restricted_mean(fit)}


def true_log_ratio(setting):
    return np.log(SMALLER_EFFECTS.get(setting, HAZARD_RATIO))


def analyses(setting, methods):
    chosen = [method for method in methods if method in TEST_BASED or setting not in SMALLER_EFFECTS]
    return {method: partial(figures_of, method, setting) for method in chosen}


def summarised(found):
    truths = {setting: true_mean(setting) for setting in found.rows["scenario"].unique()}
    settings = {setting: {"true_mean": round(truth, 2), "methods": {}} for setting, truth in truths.items()}
    summary = found.summary()
    for (setting, method), own in found.rows.groupby(["scenario", "analysis"], sort=False):
        row = summary.loc[(setting, method)]
        figures = row[["bias", "sd", "coverage"]].to_dict()
        figures |= {"mean_bias": row["restricted_mean"] - truths[setting], "mean_sd": own["restricted_mean"].std()}
        figures |= {"no_ratio": own["estimate"].isna().sum(), "no_mean": own["restricted_mean"].isna().sum()}
        if method in TEST_BASED:
            figures |= row[["test_based_coverage", "test_based_share"]].to_dict()
        settings[setting]["methods"][method] = {name: rounded(value) for name, value in figures.items()}
    return settings


def tables(results):
    def table(title, settings, cell, leave_out=()):
        methods = [
            one for one in METHODS if one in results["settings"][settings[0]]["methods"] and one not in leave_out
        ]
        rows = [
            [f"`{method}`", *(cell(results["settings"][setting]["methods"][method]) for setting in settings)]
            for method in methods
        ]
        return f"#### {title}\n\n{markdown_table(['method', *settings], rows)}"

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
    return f"{first}\n\n{third}\n\n{second}"


def with_stored(results):
    """The stored results, with these methods' rows replaced."""
    stored = json.loads(RESULTS.read_text())
    if stored["trials"] != results["trials"]:
        sys.exit(f"The stored rows are from {stored['trials']} trials. Use as many, or run every method.")
    for setting, found in results["settings"].items():
        stored["settings"].setdefault(setting, found)["methods"].update(found["methods"])
    return stored


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 500
    by_setting = {name: analyses(name, sys.argv[2:] or METHODS) for name in LIFETIMES | ADDITIVE | SMALLER_EFFECTS}
    scenarios = {name: {"setting": name} for name, chosen in by_setting.items() if chosen}
    with whole_study(RESULTS, simulated, by_setting, trials, scenarios=scenarios, truth=true_log_ratio) as found:
        results = {"trials": trials, "settings": summarised(found)}
        RESULTS.write_text(json.dumps(with_stored(results) if sys.argv[2:] else results, indent=1) + "\n")
