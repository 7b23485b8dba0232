"""The SNCSTM with and without each option beyond the paper: python benchmarks/extension_study.py TRIALS [SETTING ...].

Each setting's figures go to extension_results.json as soon as it ends. benchmarks/simulation.py --tables writes them
into the docs.
"""

import json
import sys
import warnings

from extension_settings import RESULTS, SETTINGS
from simulation import summarise

import eqsolve as eq
from eqsolve import models


def records_of(fit, truths):
    """One for each parameter."""
    if len(truths) == 1:
        estimates, errors, p_values = [fit.beta], [fit.se], [fit.p]
        covered = [any(a <= truths[0] <= b for a, b in fit.ci_set)]
    else:
        estimates, errors, p_values = fit.beta, fit.se, [fit.p, fit.interaction_test().p]
        # The interval is the set that the test accepts, so a test at the truth spares the search for its ends.
        covered = [fit.estimates.score_test(truth, [k]).p >= 0.05 for k, truth in enumerate(truths)]
    return [
        {"estimate": estimate, "se": se, "covered": inside, "rejected": p < 0.05}
        for estimate, se, inside, p in zip(estimates, errors, covered, p_values, strict=True)
    ]


def run(name, trials):
    setting, first_seed = SETTINGS[name], 2_000_000 + 100_000 * list(SETTINGS).index(name)
    records = {label: [] for analysis in setting.analyses for label in analysis.truths}
    for seed in eq.progress(range(first_seed, first_seed + trials), name):
        trial = models.simulate(seed=seed, **setting.simulation)
        for analysis in setting.analyses:
            try:
                found = records_of(models.sncstm(trial, **analysis.options), list(analysis.truths.values()))
            except eq.EqsolveError:
                continue
            for label, record in zip(analysis.truths, found, strict=True):
                records[label].append(record)
    return {"trials": trials, "methods": {label: summarise(found, trials) for label, found in records.items()}}


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    for name in sys.argv[2:] or SETTINGS:
        result = run(name, int(sys.argv[1]))
        stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        RESULTS.write_text(json.dumps(stored | {name: result}, sort_keys=True) + "\n")
