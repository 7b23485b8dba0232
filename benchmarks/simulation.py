"""The simulation study: python benchmarks/simulation.py [--trials 1000] [--settings a,b] [--tables].

Each setting's figures go to simulation_results.json as soon as it ends. --tables writes them into the docs.
"""

import argparse
import json
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from simulation_settings import COVARIATES, KNOTS, SETTINGS, TIMES, Setting, true_survival
from simulation_tables import RESULTS, write_tables

import eqsolve as eq
from eqsolve import models


def estimate_of(fit, truth):
    # The interval is the set that the test accepts, so a test at the truth spares the search for its ends.
    covered = (
        any(a <= truth <= b for a, b in fit.ci_set) if isinstance(fit, models.SncstmFit) else fit.p_value(truth) >= 0.05
    )
    return {"estimate": fit.beta, "se": fit.se, "covered": covered, "rejected": fit.p < 0.05}


def inside(table, truth, prefix=""):
    """Whether a simultaneous band holds the whole true curve."""
    return bool(np.all((table[prefix + "band_lower"] <= truth) & (truth <= table[prefix + "band_upper"])))


def analyses(trial, setting: Setting, seed):
    """Each analysis of one trial, as a function that returns what is recorded."""
    truth, fits = setting.true_beta, {}
    models_used = {"arm_covariates": setting.arm_covariates, "hazard_covariates": setting.hazard_covariates}

    def doubly_robust():
        fit = fits["sncstm"] = models.sncstm(trial, **models_used)
        return estimate_of(fit, truth)

    def one_step(start):
        # The same equation and data as the root's, so only the step is new. Its coverage is Wald's.
        fit = fits["sncstm"].estimates.refit(eq.OneStep(), start)
        beta, se = float(fit.params), float(fit.se)
        return {
            "estimate": beta,
            "se": se,
            "covered": abs(beta - truth) < 1.96 * se,
            "rejected": abs(beta) > 1.96 * se,
        }

    def recursion(name, covariates):
        fit = fits[name] = models.ying(trial, covariates)
        return estimate_of(fit, truth)

    def recursion_curve():
        fit = fits["ying"]
        found = {"B band": inside(fit.cumulative_effect(TIMES, seed=seed), setting.effect(TIMES))}
        if setting.sup_tests:
            found["no effect"] = fit.no_effect_test(seed, 999).p <= 0.05
            found["constancy"] = fit.constancy_test(seed, 999).p <= 0.05
        return found

    def piecewise():
        fit = fits["piecewise"] = models.sncstm(trial, COVARIATES, effect=models.Piecewise(KNOTS))
        band = inside(fit.cumulative_effect(TIMES, seed=seed), setting.effect(TIMES))
        return {"B band": band, "no effect": fit.p < 0.05, "constancy": fit.constancy_test().p < 0.05}

    def survival():
        fit = fits["piecewise" if callable(setting.simulation.get("beta")) else "sncstm"]
        (experimental, control, gain), curves = true_survival(setting), fit.survival(TIMES, seed=seed)
        lower, upper = fit.restricted_mean(TIMES[-1]).loc["difference", ["lower", "upper"]]
        return {
            "experimental band": inside(curves, experimental, "experimental_"),
            "control band": inside(curves, control, "control_"),
            "restricted mean": lower <= gain <= upper,
        }

    yield "sncstm", doubly_robust
    yield "ying", lambda: recursion("ying", None)
    yield "one-step", lambda: one_step(fits["ying"].beta)
    if setting.double_robustness:
        yield "ying-adjusted", lambda: recursion("ying-adjusted", COVARIATES)
        yield "one-step-adjusted", lambda: one_step(fits["ying-adjusted"].beta)
    yield "sncstm-unadjusted", lambda: estimate_of(models.sncstm(trial), truth)
    if setting.double_robustness:
        return
    for name in ("treatment-policy", "per-protocol", "censor-at-switch", "as-treated"):
        yield name, lambda name=name: estimate_of(models.additive(trial, name), truth)
    for name in ("baseline", "progression", "time-since-progression"):
        yield f"ipcw-{name}", lambda name=name: estimate_of(models.ipcw(trial, COVARIATES, name), truth)
    if setting.curves:
        yield from {
            "curves: recursion": recursion_curve,
            "curves: piecewise": piecewise,
            "curves: survival": survival,
        }.items()


def summarise(records, trials):
    """Means with their Monte Carlo standard errors."""
    count, summary = len(records), {"failures": trials - len(records)}
    for key in records[0] if records else ():
        values = np.array([record[key] for record in records], dtype=float)
        summary[key] = [values.mean(), values.std(ddof=1) / np.sqrt(count)]
        if key == "estimate":
            sd, squares = values.std(ddof=1), (values - values.mean()) ** 2
            summary["sd"] = [sd, squares.std(ddof=1) / np.sqrt(count) / (2 * sd)]
    return summary


def run(name, trials, only):
    setting, records = SETTINGS[name], defaultdict(list)
    first_seed = 100_000 * list(SETTINGS).index(name)
    for seed in eq.progress(range(first_seed, first_seed + trials), name):
        trial = models.simulate(seed=seed, **setting.simulation)
        for method, analysis in analyses(trial, setting, seed):
            if only and method not in only:
                continue
            found = records[method]
            try:
                found.append(analysis())
            except (eq.EqsolveError, KeyError):  # KeyError: the fit that it builds on failed
                continue
    methods = {method: summarise(found, trials) for method, found in records.items()}
    return {"trials": trials, "methods": methods}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--settings", default=",".join(SETTINGS))
    parser.add_argument("--methods", help="run only these again; list sncstm too for what builds on it")
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--tables", action="store_true", help="only write the stored results into the docs")
    options = parser.parse_args()
    if options.tables:
        return write_tables()
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    for name in options.settings.split(","):
        result = run(name, options.trials, options.methods and options.methods.split(","))
        stored = json.loads(options.results.read_text()) if options.results.exists() else {}
        if options.methods and stored.get(name, {}).get("trials") == options.trials:
            result = stored[name] | {"methods": stored[name]["methods"] | result["methods"]}
        options.results.write_text(json.dumps(stored | {name: result}, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
