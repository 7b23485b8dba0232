"""The SNCSTM with and without each option beyond the paper: python benchmarks/extension_study.py TRIALS [SETTING ...].

The figures go to extension_results.json. simulation_page.py writes them into the docs.
"""

import sys
from functools import partial

from extension_settings import RESULTS, SETTINGS, truths
from studying import store, whole_study, with_errors

from eqsolve import models


class Case:
    """One trial, with the fits whose parameters each have a row."""

    def __init__(self, replicate, name):
        self.analyses, self.fits = SETTINGS[name].analyses, {}
        seed = 2_000_000 + 100_000 * list(SETTINGS).index(name) + replicate
        self.trial = models.simulate(seed=seed, **SETTINGS[name].simulation)


def parameter(number, k, truth, case):
    """The k-th of one analysis. With two parameters, the tests are of any effect and of the interaction."""
    if number not in case.fits:
        case.fits[number] = models.sncstm(case.trial, **case.analyses[number].options)
    fit = case.fits[number]
    if len(case.analyses[number].truths) == 1:
        covered = any(a <= truth <= b for a, b in fit.ci_set)
        return {"estimate": fit.beta, "se": fit.se, "covered": covered, "rejected": fit.p < 0.05}
    # The interval is the set that the test accepts, so a test at the truth spares the search for its ends.
    covered = fit.estimates.score_test(truth, [k]).p >= 0.05
    p = fit.interaction_test().p if k else fit.p
    return {"estimate": fit.beta[k], "se": fit.se[k], "covered": covered, "rejected": p < 0.05}


def analyses(name):
    return {
        label: partial(parameter, number, k, truth)
        for number, analysis in enumerate(SETTINGS[name].analyses)
        for k, (label, truth) in enumerate(analysis.truths.items())
    }


if __name__ == "__main__":
    scenarios = {name: {"name": name} for name in sys.argv[2:] or SETTINGS}
    by_setting = {name: analyses(name) for name in scenarios}
    with whole_study(RESULTS, Case, by_setting, int(sys.argv[1]), scenarios=scenarios, truth=truths) as found:
        store(RESULTS, with_errors(found))
