"""Does the interval for a lifetime difference in means cover? python benchmarks/extrapolation_study.py [trials]

It stores the summary beside this file, for simulation_page.py.
"""

import functools
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special
from studying import markdown_table, rounded, whole_study

from eqsolve import models

RESULTS = Path(__file__).with_name("extrapolation_results.json")
METHODS = ["treatment-policy", "rpsftm", "two-stage", "ipcw-reset"]
PATIENTS, SHAPE, SCALE, STRETCH, LIFETIME = 400, 1.3, 500.0, 1.5, 3650


def weibull_mean(log_shape, log_scale):
    shape, scale = np.exp(log_shape), np.exp(log_scale)
    return scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, (LIFETIME / scale) ** shape)


TRUTH = weibull_mean(*np.log([SHAPE, SCALE * STRETCH])) - weibull_mean(*np.log([SHAPE, SCALE]))


def simulate(seed):
    """Without switching both arms' lifetimes are Weibull's. Those who progress early are the likelier to switch."""
    random = np.random.default_rng(seed)
    control = random.permutation(PATIENTS) < PATIENTS // 2
    lifetime = SCALE * random.weibull(SHAPE, PATIENTS)
    progression = lifetime * random.beta(2, 2, PATIENTS)
    switched = control & (random.random(PATIENTS) < special.expit(0.8 - progression / SCALE))
    lifetime = np.where(switched, progression + STRETCH * (lifetime - progression), lifetime)
    lifetime, progression = (np.where(control, one, STRETCH * one) for one in (lifetime, progression))
    cut_off = random.uniform(700, 1100, PATIENTS)
    seen = np.where(progression <= cut_off, progression, np.nan)
    columns = {
        "arm": np.where(control, "control", "experimental"),
        "time": np.minimum(lifetime, cut_off),
        "event": lifetime <= cut_off,
        "switch_time": np.where(switched, seen, np.nan),
        "progression_time": seen,
        "censor_time": cut_off,
    }
    times = {name: name for name in ("switch_time", "progression_time", "censor_time")}
    return models.Trial(pd.DataFrame(columns), **times)


def usual_fit(rows):
    """One arm's mean and its variance, as a program for parametric survival gives them from the exported rows."""
    start, stop, event, weight = rows[["start", "time", "event", "weight"]].to_numpy(float).T

    def minus_log_likelihood(theta):
        shape, scale = np.exp(theta)
        log_hazard = np.log(shape / scale) + (shape - 1) * np.log(stop / scale)
        return -weight @ (event * log_hazard - (stop / scale) ** shape + (start.clip(0) / scale) ** shape)

    def slope(function, theta):
        return np.array([function(theta + step) - function(theta - step) for step in 1e-4 * np.eye(2)]) / 2e-4

    score = functools.partial(slope, minus_log_likelihood)
    theta = optimize.minimize(minus_log_likelihood, np.log([SHAPE, SCALE]), jac=score).x
    gradient = slope(lambda theta: weibull_mean(*theta), theta)
    return weibull_mean(*theta), gradient @ np.linalg.solve(slope(score, theta), gradient)


def analysis(method, trial):
    fit = models.hazard_ratio(trial, method)
    found = (
        models.extrapolate(fit, "weibull").table(LIFETIME).loc[("weibull", "restricted_mean", "difference", LIFETIME)]
    )
    (control, first), (experimental, second) = (usual_fit(rows) for _, rows in fit.adjusted().groupby("arm"))
    np.testing.assert_allclose(experimental - control, found["estimate"], atol=0.1)
    usual_se = np.sqrt(first + second)
    usual_covers = abs(experimental - control - TRUTH) < special.ndtri(0.975) * usual_se
    return found[["estimate", "se", "lower", "upper"]].to_dict() | {"usual_se": usual_se, "usual": float(usual_covers)}


def table(results):
    header = ["method", "bias", "sd", "mean s.e.", "coverage", "the usual s.e.", "its coverage", "failures"]
    rows = [
        [
            f"`{method}`",
            f"{one['bias']:+.0f}",
            *(f"{one[name]:.0f}" for name in ("sd", "mean_se")),
            f"{one['coverage']:.1%}",
            f"{one['usual_se']:.0f}",
            f"{one['usual']:.1%}",
            f"{one['failures']:.0f}",
        ]
        for method, one in results["methods"].items()
    ]
    opening = f"In days, from {results['trials']} trials. The true difference is {TRUTH:.0f}."
    return f"{opening}\n\n{markdown_table(header, rows)}"


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 300
    analyses = {method: functools.partial(analysis, method) for method in METHODS}
    with whole_study(RESULTS, simulate, analyses, trials, truth=TRUTH) as found:
        kept = found.summary()[["bias", "sd", "mean_se", "coverage", "usual_se", "usual", "failures"]].map(rounded)
        RESULTS.write_text(json.dumps({"trials": trials, "methods": kept.to_dict("index")}, indent=1) + "\n")
