"""Do two exposures' intervals cover, as the instrument weakens? python benchmarks/exposures_study.py [trials]

It stores the summary beside this file, for simulation_page.py.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from eqsolve.models.switching.summaries.curves.curve_summaries import CurveSummaries
from studying import lacking, markdown_table, rounded, whole_study

from eqsolve import models

RESULTS = Path(__file__).with_name("exposures_results.json")
DAY = 600
REMOTE = 0.004  # per day from the truth, which is over three times the larger effect
SCENARIOS = {
    "Strong": {"factor": 12, "effects": [4e-4, 12e-4]},
    "Strong, equal effects": {"factor": 12, "effects": [7e-4, 7e-4]},
    "Middling": {"factor": 3, "effects": [4e-4, 12e-4]},
    "Weak": {"factor": 1.5, "effects": [4e-4, 12e-4]},
}


def patients(seed, factor, effects, n=600, staying=0.5):
    """Control treatment adds one hazard before progression and another after. x multiplies progression's rate."""
    random = np.random.default_rng(seed)
    control = random.permutation(n) < n // 2
    x = random.binomial(1, 0.5, n)
    frailty = random.gamma(2, 0.5, n)  # It is not measured, and drives progression, switching and death.
    progression = random.exponential(400, n) / (frailty * factor ** (x - 0.5))
    would_switch = control & (random.random(n) > staying**frailty)
    switch = np.where(would_switch, progression + random.exponential(60, n), np.inf)
    before, after = (random.exponential(1 / beta, n) for beta in effects)
    from_treatment = np.where(before < progression, before, progression + after)
    from_disease = np.minimum(random.exponential(3000, n), progression + random.exponential(2000, n) / frailty)
    death = np.minimum(from_disease, np.where(control & (from_treatment < switch), from_treatment, np.inf))
    time = np.minimum(death, 900)
    times = {"time": time, "switch_time": switch, "progression_time": progression}
    frame = pd.DataFrame({name: np.where(one <= time, np.ceil(one), np.nan) for name, one in times.items()})
    return frame.assign(arm=np.where(control, "control", "experimental"), event=death <= 900, x=x)


def true_survival(scenario):
    """The control arm's, in a very large trial in which nobody switches."""
    frame = patients(2**31, **scenario, n=2_000_000, staying=1.0)
    return float(np.mean(frame["time"][frame["arm"] == "control"] > DAY))


def simulate(seed, survival, **scenario):
    trial = models.Trial(patients(seed, **scenario), switch_time="switch_time", progression_time="progression_time")
    return trial, np.array(scenario["effects"]), survival


def analysis(case):
    """A score interval is the set that its test accepts, so a test at the truth spares the search for its ends."""
    trial, truth, survival = case
    fit = models.sncstm(trial, exposure="by-progression", instruments=["x"])
    is_warned = any(getattr(text, "subject", "") == "instruments" for text in fit.warnings)
    is_remote = np.abs(fit.beta - truth).max() > REMOTE
    control = CurveSummaries(fit.own_adjustment(), 0.95).survival(np.array([DAY], float)).control.iloc[0]
    found = {"estimate": fit.beta[1], "strength": fit.strength.min(), "weak": is_warned, "remote": is_remote}
    found |= {"remote_unwarned": is_remote and not is_warned, "unequal": fit.equality_test().p < 0.05}
    for k, name in enumerate(["before", "after"]):
        found[f"score_{name}"] = fit.estimates.score_test(truth[k], k).p >= 0.05
        found[f"wald_{name}"] = abs(fit.beta[k] - truth[k]) <= 1.96 * fit.se[k]
    return found | {"curve": control["lower"] <= survival <= control["upper"]}


def study(trials):
    scenarios = {name: one | {"survival": true_survival(one)} for name, one in SCENARIOS.items()}
    truth = {name: one["effects"][1] for name, one in SCENARIOS.items()}
    with whole_study(RESULTS, simulate, {"fit": analysis}, trials, scenarios=scenarios, truth=truth) as found:
        summary = found.summary().xs("fit", level="analysis")
        own = found.rows.columns[found.rows.columns.get_loc("warnings") + 1 :]
        figures = summary[["failures", "median_bias", "robust_sd", *own]].map(rounded, places=6)
        RESULTS.write_text(json.dumps({"trials": trials, "scenarios": figures.to_dict("index")}, indent=1) + "\n")


def table(results):
    def shares(one, *keys):
        return ", ".join(f"{one[key]:.1%}" for key in keys)

    rows = [
        [
            name + lacking(one["failures"]),
            f"{one['strength']:.0f}",
            shares(one, "weak"),
            shares(one, "remote", "remote_unwarned"),
            shares(one, "score_before", "score_after"),
            shares(one, "wald_before", "wald_after"),
            shares(one, "curve"),
            shares(one, "unequal"),
        ]
        for name, one in results["scenarios"].items()
    ]
    header = ["instrument", "mean strength", "warned", "remote, and not warned", "score intervals", "Wald's"]
    header += ["control curve", "equality rejected"]
    opening = f"From {results['trials']} trials each. Square brackets count the trials without a result."
    return f"{opening}\n\n{markdown_table(header, rows)}"


if __name__ == "__main__":
    study(int(sys.argv[1]) if sys.argv[1:] else 300)
