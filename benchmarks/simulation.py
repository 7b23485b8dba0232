"""The simulation study: python benchmarks/simulation.py [--trials 1000] [--settings a,b].

The figures go to simulation_results.json. simulation_page.py writes them into the docs.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from simulation_settings import COVARIATES, KNOTS, SETTINGS, TIMES, true_survival
from simulation_tables import RESULTS
from studying import store, stored, whole_study, with_errors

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


class Case:
    """One trial, with the fits that later analyses build on."""

    def __init__(self, replicate, name):
        self.setting, self.fits = SETTINGS[name], {}
        self.seed = 100_000 * list(SETTINGS).index(name) + replicate
        self.trial = models.simulate(seed=self.seed, **self.setting.simulation)


def doubly_robust(case):
    setting = case.setting
    models_used = {"arm_covariates": setting.arm_covariates, "hazard_covariates": setting.hazard_covariates}
    case.fits["sncstm"] = models.sncstm(case.trial, **models_used)
    return estimate_of(case.fits["sncstm"], setting.true_beta)


def one_step(start, case):
    """The same equation and data as the root's, so only the step is new. Its coverage is Wald's."""
    fit = case.fits["sncstm"].estimates.refit(eq.OneStep(), case.fits[start].beta)
    beta, se = float(fit.params), float(fit.se)
    return {"estimate": beta, "se": se, "lower": beta - 1.96 * se, "upper": beta + 1.96 * se}


def recursion(name, covariates, case):
    case.fits[name] = models.ying(case.trial, covariates)
    return estimate_of(case.fits[name], case.setting.true_beta)


def alone(method, arguments, case):
    return estimate_of(method(case.trial, *arguments), case.setting.true_beta)


def recursion_curve(case):
    fit, seed = case.fits["ying"], case.seed
    found = {"B band": inside(fit.cumulative_effect(TIMES, seed=seed), case.setting.effect(TIMES))}
    if case.setting.sup_tests:
        found["no effect"] = fit.no_effect_test(seed, 999).p <= 0.05
        found["constancy"] = fit.constancy_test(seed, 999).p <= 0.05
    return found


def piecewise(case):
    fit = case.fits["piecewise"] = models.sncstm(case.trial, COVARIATES, effect=models.Piecewise(KNOTS))
    band = inside(fit.cumulative_effect(TIMES, seed=case.seed), case.setting.effect(TIMES))
    return {"B band": band, "no effect": fit.p < 0.05, "constancy": fit.constancy_test().p < 0.05}


def survival(case):
    fit = case.fits["piecewise" if callable(case.setting.simulation.get("beta")) else "sncstm"]
    experimental, control, gain = true_survival(case.setting)
    curves = fit.survival(TIMES, seed=case.seed)
    lower, upper = fit.restricted_mean(TIMES[-1]).loc["difference", ["lower", "upper"]]
    return {
        "experimental band": inside(curves, experimental, "experimental_"),
        "control band": inside(curves, control, "control_"),
        "restricted mean": lower <= gain <= upper,
    }


def analyses(setting):
    found = {"sncstm": doubly_robust, "ying": partial(recursion, "ying", None), "one-step": partial(one_step, "ying")}
    found["sncstm-unadjusted"] = partial(alone, models.sncstm, [])
    if setting.double_robustness:
        found["ying-adjusted"] = partial(recursion, "ying-adjusted", COVARIATES)
        found["one-step-adjusted"] = partial(one_step, "ying-adjusted")
        return found
    for name in ("treatment-policy", "per-protocol", "censor-at-switch", "as-treated"):
        found[name] = partial(alone, models.additive, [name])
    for name in ("baseline", "progression", "time-since-progression"):
        found[f"ipcw-{name}"] = partial(alone, models.ipcw, [COVARIATES, name])
    if setting.curves:
        found |= {"curves: recursion": recursion_curve, "curves: piecewise": piecewise, "curves: survival": survival}
    return found


def chosen(setting, only):
    return {method: analysis for method, analysis in analyses(setting).items() if not only or method in only.split(",")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--settings", default=",".join(SETTINGS))
    parser.add_argument("--methods", help="run only these again; list sncstm too for what builds on it")
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    by_setting = {name: chosen(SETTINGS[name], options.methods) for name in options.settings.split(",")}
    grid = {"scenarios": {name: {"name": name} for name in by_setting}, "truth": lambda name: SETTINGS[name].true_beta}
    with whole_study(options.results, Case, by_setting, options.trials, **grid) as found:
        results = with_errors(found)
        for name, before in stored(options.results).items():
            if options.methods and name in results and before["trials"] == options.trials:
                results[name]["methods"] = before["methods"] | results[name]["methods"]
        store(options.results, results)


if __name__ == "__main__":
    main()
