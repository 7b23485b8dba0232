"""Do the lifetime model's intervals cover? python benchmarks/lifetime_study.py [trials]

It stores the summary beside this file, for simulation_page.py.
"""

import functools
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from eqsolve.models.switching.summaries.states.joint_draws import (
    from_the_sandwich,
    joint_replicates,
    like_the_replicates,
)
from scipy import special
from studying import lacking, markdown_table, rounded, whole_study

import eqsolve as eq
from eqsolve import models

RESULTS = Path(__file__).with_name("lifetime_results.json")
METHODS = ["rpsftm", "ipcw-reset"]
DISTRIBUTIONS = ["weibull", "generalised-gamma", "spline-2"]
STATES = ["alive", "progressed"]
PATIENTS, SHAPE, STRETCH, LIFETIME = 400, 1.3, 1.5, 3650
DEATH_SCALE, PROGRESSION_SCALE = 500.0, 280.0
# Under a positive stable frailty of index 1/2, the earlier of the two times is Weibull's too.
FIRST_SCALE = (DEATH_SCALE ** (-2 * SHAPE) + PROGRESSION_SCALE ** (-2 * SHAPE)) ** (-1 / (2 * SHAPE))


def true_difference(scale):
    scales = scale * np.array([1, STRETCH])
    means = scales * special.gamma(1 + 1 / SHAPE) * special.gammainc(1 / SHAPE, (LIFETIME / scales) ** SHAPE)
    return means[1] - means[0]


TRUTH = {
    "alive": true_difference(DEATH_SCALE),
    "progressed": true_difference(DEATH_SCALE) - true_difference(FIRST_SCALE),
}
WAYS = ["alive draws", "progressed draws", "progressed independent", "alive table", "alive normal", "progressed normal"]
TRUTHS = {
    f"{distribution} {way}": TRUTH[way.split()[0]]
    for distribution in DISTRIBUTIONS
    for way in WAYS
    if distribution != "weibull" or not way.endswith("normal")
}


def simulate(seed):
    """Both endpoints' trials. Without switching each is Weibull's. Those who progress early are likelier to switch."""
    random = np.random.default_rng(seed)
    control = random.permutation(PATIENTS) < PATIENTS // 2
    frailty = 1 / (2 * random.normal(size=PATIENTS) ** 2)
    standard = (random.exponential(size=(2, PATIENTS)) / frailty) ** (1 / (2 * SHAPE))
    lifetime, progression = standard * np.array([[DEATH_SCALE], [PROGRESSION_SCALE]]) * np.where(control, 1, STRETCH)
    progresses = progression < lifetime
    switched = control & progresses & (random.random(PATIENTS) < special.expit(0.8 - progression / DEATH_SCALE))
    lifetime = np.where(switched, progression + STRETCH * (lifetime - progression), lifetime)
    cut_off = random.uniform(700, 1100, PATIENTS)
    seen = np.where(progresses & (progression <= cut_off), progression, np.nan)

    def ending_at(time):
        arm = np.where(control, "control", "experimental")
        return pd.DataFrame({"arm": arm, "time": np.minimum(time, cut_off), "event": time <= cut_off})

    times = {"switch_time": np.where(switched, seen, np.nan), "progression_time": seen, "censor_time": cut_off}
    overall = models.Trial(ending_at(lifetime).assign(**times), **{name: name for name in times})
    return overall, models.Trial(ending_at(np.minimum(lifetime, progression)))


def with_normal_draws(model):
    """The same model, with plain normal draws in place of its own."""
    if model.interval == "sandwich":
        drawn = from_the_sandwich(model.endpoints, seed=0)
    else:
        drawn = like_the_replicates(model.endpoints, joint_replicates(model.endpoints), seed=0)
    return models.LifetimeModel(model.endpoints, model.steps, 0.0, np.nan, drawn)


def intervals(overall, progression_free, distribution, means):
    """Yield each state with a way to its interval, and that interval. `means` are those of `overall.table`."""
    model = models.lifetime_model(overall, distribution, progression_free)
    differences = model.table(LIFETIME).xs("difference", level="treatment")
    for state in STATES:
        yield f"{state} draws", differences.loc[state, ["lower", "upper"]]
    drawn = model.draws(LIFETIME).xs("difference", axis=1, level="treatment")
    # The draws are independent of one another, so a shift by one parts the two endpoints.
    apart = drawn["alive"] - np.roll(drawn["progression_free"], 1)
    yield "progressed independent", apart.quantile([0.025, 0.975])
    yield "alive table", means.loc[distribution, ["lower", "upper"]]
    if distribution != "weibull" and len(drawn):
        differences = with_normal_draws(model).table(LIFETIME).xs("difference", level="treatment")
        for state in STATES:
            yield f"{state} normal", differences.loc[state, ["lower", "upper"]]


def analysis(method, trials):
    overall = models.extrapolate(models.hazard_ratio(trials[0], method), DISTRIBUTIONS)
    progression_free = models.extrapolate(models.hazard_ratio(trials[1], "treatment-policy"), DISTRIBUTIONS)
    means = overall.table(LIFETIME).xs(("restricted_mean", "difference", LIFETIME), level=[1, 2, 3])
    found = pd.DataFrame(np.nan, list(TRUTHS), ["estimate", "lower", "upper"])
    for distribution in DISTRIBUTIONS:
        try:
            for way, (lower, upper) in intervals(overall, progression_free, distribution, means):
                # Only the interval is judged. Its middle is not finite without one, which counts as a failure.
                found.loc[f"{distribution} {way}"] = (lower + upper) / 2, lower, upper
        except eq.ConvergenceError:  # The table counts the trials without a fit.
            continue
    return found


def summarised(found):
    results = {}
    for label, row in found.summary().dropna(subset="coverage").sort_index().iterrows():
        results.setdefault(label.partition(":")[0], {})[row["parameter"]] = {
            "coverage": rounded(row["coverage"]),
            "width": rounded(row["median_width"], 1),
            "trials": row["replicates"] - row["failures"],
        }
    return results


def table(results):
    columns = {
        "alive draws": "alive",
        "alive normal": "by normal draws",
        "progressed draws": "progressed",
        "progressed normal": "by normal draws",
        "progressed independent": "as if independent",
    }

    def cell(found):
        if found is None:
            return ""
        return f"{found['coverage']:.1%} ({found['width']:,.0f}){lacking(results['trials'] - found['trials'])}"

    rows = [
        [f"`{method}`", f"`{name}`", *(cell(own.get(f"{name} {key}")) for key in columns)]
        for method, own in results["methods"].items()
        for name in DISTRIBUTIONS
    ]
    opening = (
        f"The coverage in {results['trials']} trials, with the median width in days, and in square brackets the trials "
        f"without an interval. The true differences are {TRUTH['alive']:.0f} days alive and {TRUTH['progressed']:.0f} "
        "progressed."
    )
    return f"{opening}\n\n{markdown_table(['method', 'distribution', *columns.values()], rows)}"


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 300
    analyses = {method: functools.partial(analysis, method) for method in METHODS}
    with whole_study(RESULTS, simulate, analyses, trials, truth=TRUTHS) as found:
        RESULTS.write_text(json.dumps({"trials": trials, "methods": summarised(found)}, indent=1) + "\n")
