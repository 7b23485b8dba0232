"""Every method in every world: python benchmarks/worlds_study.py TRIALS [WORLD ...].

The figures go to worlds_results.json. simulation_page.py writes them into the docs.
"""

import functools
import sys
from pathlib import Path

import numpy as np
from eqsolve.models.dossier.alternative_models import is_determined
from eqsolve.models.dossier.as_randomised import observed_survival
from eqsolve.models.options.given import GivenOptions
from eqsolve.models.switching.catalogue import on_scale
from eqsolve.models.switching.core.method import Scale
from eqsolve.models.switching.methods.sncstm.in_comparisons import two_pieces_knot
from eqsolve.models.switching.summaries.curves.curve_summaries import CurveSummaries
from studying import hazard_ratio_alone, rounded, store, whole_study
from worlds import LATIMER, WORLDS, true_beta, true_difference

import eqsolve as eq
from eqsolve import models

RESULTS = Path(__file__).with_name("worlds_results.json")
REPLICATES = 30
QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
KEPT = ["bias", "sd", "mean_se", "width", "coverage", "failures", "control_covered", "switcher_risk"]
MODELS = ["constant", "two-pieces", "relative-gain"]
# RPSFTM is among the hazard ratios.
ADDITIVE = {name: method for name, method in on_scale(Scale.ADDITIVE).items() if method.gives_survival_ratio}


class Case:
    """One trial, with the fits that several analyses share."""

    def __init__(self, seed, name, truth):
        self.world, self.truth = WORLDS[name], truth
        self.trial = self.world.trial(seed)
        self.differences = []  # those of the models that have a result

    def sncstm(self, **options):
        return models.sncstm(self.trial, self.world.covariates, horizon=self.world.day, **options)

    @functools.cached_property
    def constant(self):
        return self.sncstm()


def of_curves(case, survival):
    """The difference in survival, and whether the control curve's interval covers too."""
    control = survival.control
    covered = control.lower <= case.truth.control <= control.upper
    return survival.difference._asdict() | {"difference": survival.difference.estimate, "control_covered": covered}


def papers_curves(case):
    return of_curves(case, case.constant.own_milestone(case.world.day).survival)


def corrected_curves(model, case):
    """The figures of `models.adjusted_survival`, without the search for the medians' intervals."""
    fit = case.constant
    if model == "two-pieces":
        fit = case.sncstm(effect=models.Piecewise([two_pieces_knot(fit.follow_up)]))
    elif model == "relative-gain":
        fit = case.sncstm(switcher_gain="relative")
    survival = CurveSummaries(fit.own_adjustment(), 0.95).milestone(case.world.day).survival
    if model != "constant" and not is_determined(survival):
        raise eq.NoRootError("The first page would show no result.")
    case.differences.append(survival.difference)
    return of_curves(case, survival) | ({"switcher_risk": fit.switcher_risk} if model == "relative-gain" else {})


def together(case):
    """From the lowest end of the models' intervals to the highest."""
    return {"lower": min(one.lower for one in case.differences), "upper": max(one.upper for one in case.differences)}


def additive(name, case):
    """Its interval is the set that its test accepts, so a test at the truth spares the search for the ends."""
    world, method = case.world, ADDITIVE[name]
    given = {"covariates": world.covariates, "horizon": world.day, "confounders": world.confounders}
    fit = case.constant if name == "sncstm" else method.run(case.trial, **method.keywords(GivenOptions.of(given)))
    on_experimental = observed_survival(fit.follow_up).experimental.iloc[-1]
    return {
        "estimate": fit.beta * world.day,
        "covered": fit.p_value(true_beta(case.truth, world.day)) >= 0.05,
        "difference": on_experimental * -np.expm1(-fit.beta * world.day),
    }


def hazard_ratio(name, case):
    world = case.world
    fit = hazard_ratio_alone(case.trial, name, world.covariates, REPLICATES, confounders=world.confounders)
    survival = fit.survival([world.day]).iloc[0]
    return fit.for_study().iloc[0].to_dict() | {"difference": survival["experimental"] - survival["control"]}


ANALYSES = {"curves: paper": papers_curves}
ANALYSES |= {f"curves: {model}": functools.partial(corrected_curves, model) for model in MODELS}
ANALYSES |= {"curves: together": together}
ANALYSES |= {f"additive: {name}": functools.partial(additive, name) for name in ADDITIVE}
ANALYSES |= {f"ratio: {name}": functools.partial(hazard_ratio, name) for name in on_scale(Scale.HAZARD_RATIO)}


def true_values(name, truth):
    day = WORLDS[name].day
    by_kind = {"curves": true_difference(truth), "additive": true_beta(truth, day) * day, "ratio": truth.log_hr}
    return {analysis: by_kind[analysis.partition(":")[0]] for analysis in ANALYSES}


def run(names, trials):
    truths = {name: WORLDS[name].truth(WORLDS[name]) for name in names}
    scenarios = {name: {"name": name, "truth": truth} for name, truth in truths.items()}
    results = {
        name: {
            "trials": trials,
            "truth": {key: rounded(value) for key, value in truth._asdict().items()},
            "methods": {},
        }
        for name, truth in truths.items()
    }
    with whole_study(RESULTS, Case, ANALYSES, trials, scenarios=scenarios, truth=true_values) as found:
        summary = found.summary().reindex(columns=KEPT)
        for (name, analysis), differences in found.rows.groupby(["scenario", "analysis"])["difference"]:
            kept = {key: rounded(value) for key, value in summary.loc[(name, analysis)].items()}
            results[name]["methods"][analysis] = kept | {
                "differences": int(differences.count()),
                "difference_bias": rounded(differences.mean() - true_difference(truths[name])),
                "difference_sd": rounded(differences.std()),
                "difference_quantiles": [rounded(value) for value in differences.quantile(QUANTILES)],
            }
        store(RESULTS, results)


if __name__ == "__main__":
    names = sys.argv[2:] or list(WORLDS)
    if "latimer" in names and not LATIMER.exists():
        print(f"Skipped Latimer's design, since {LATIMER} is not there.")
        names.remove("latimer")
    sizes = {name: min(int(sys.argv[1]), WORLDS[name].most_trials) for name in names}
    for trials in sorted(set(sizes.values())):
        run([name for name in names if sizes[name] == trials], trials)
