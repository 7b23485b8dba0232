"""A hazard ratio over the switchers' gain, and the words of a sweep."""

import pandas as pd
import pytest
from eqsolve.models.options.given import GivenOptions
from eqsolve.models.sentences import Reader
from eqsolve.models.switching.core.gain_sweep import gain_sweep
from eqsolve.models.switching.core.method import Scale
from eqsolve.models.switching.core.result import Quantity
from eqsolve.models.switching.run import requested
from scipy import stats
from support import close, prompt_frame, prompt_trial

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("method", ["rpsftm", pytest.param("ipe", marks=pytest.mark.slow)])
def test_each_gain_gives_the_methods_own_result(method):
    trial = prompt_trial(prompt_frame())
    options = {"covariates": ["age"], "strata": ["site"], "switcher_gain": 0.6, "level": 0.9, "bootstrap": 0}
    request = requested(Scale.HAZARD_RATIO, trial, GivenOptions.of(options), [method])
    sweep = gain_sweep(request.setting, *request.methods)
    table = sweep.summary().loc["switcher_gain"]
    assert list(table.index) == [0, 0.25, 0.5, 0.6, 0.75, 1, 1.25, 1.5]
    for gain in (0.6, 1.25):
        fit = models.hazard_ratio(trial, method, **options | {"switcher_gain": gain})
        # A program that is compiled again, at a higher tier, may round its last bit otherwise.
        close(table.loc[gain].iloc[:5], [fit.psi["both"], fit.hr, *fit.ci, fit.p], 1e-13)
    assert (sweep.quantity, sweep.assumed, sweep.level) == (Quantity.HAZARD_RATIO, {"switcher_gain": 0.6}, 0.9)
    assert f"the hazard ratio runs from {table['ratio'].min():.3g} to {table['ratio'].max():.3g}" in sweep.in_brief


def swept(name, values, **options):
    """Ratios below 1, whose normal deviate falls from 3 to 1 between the two values."""
    columns = {"estimate": -0.5, "ratio": [0.6, 0.8], "p": 2 * stats.norm.sf([3, 1])}
    return models.Sensitivity("m", None, {name: values[0]}, {name: pd.DataFrame(columns, values)}, **options)


def test_a_benefit_lies_below_1_for_a_hazard_ratio_alone():
    hazard = swept("switcher_gain", [0.0, 1.0], quantity=Quantity.HAZARD_RATIO)
    assert hazard.sentences["switcher_gain"].startswith("The conclusion, a benefit of the experimental treatment,")
    close(hazard.tipping_points["switcher_gain"], [(3 - stats.norm.isf(0.025)) / 2])
    time = swept("switcher_gain", [0.0, 1.0])
    assert time.quantity is Quantity.TIME_RATIO
    assert time.sentences["switcher_gain"].startswith("The conclusion, a harm,")


class InTens(Reader):
    def duration(self, value):
        return f"{value / 10:.3g} tens"


def test_a_reader_words_every_length_of_time():
    sweep = swept("half_life", [100.0, 200.0])
    assert "half-life is 10 tens to 20 tens" in InTens().words(sweep.in_brief)
    assert "changes at about 15.2 tens" in InTens().words(sweep.in_brief)
    assert "half-life is about 15.2 tens" in InTens().words(sweep.sentences["half_life"])
    assert "half-life is 100 to 200," in sweep.in_brief
