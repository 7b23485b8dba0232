"""The two rules for a summary's function, on which its sandwich and its check against the follow-up rest."""

import jax.numpy as jnp
import numpy as np
import pytest
from eqsolve.models.survival.tally import Tally
from eqsolve.models.switching.summaries.curves.curve_summaries import SUMMARIES, AtEachTime
from eqsolve.models.switching.summaries.curves.step_curves import StepCurves
from support import close

TIMES = np.arange(100.0, 2100, 100)
AT = np.full((1, 2), 1000.0)


def control_figure(function, more_deaths=0.0):
    tally = Tally(TIMES, np.ones((20, 2)) + more_deaths, np.full((20, 2), 30.0))
    return function(StepCurves(tally, np), AT)[0, 0]


def broken_rules(function):
    changes = {"own arm": np.array([0.0, 1.0]), "own time": (TIMES > 1000)[:, None]}
    return [rule for rule, deaths in changes.items() if control_figure(function, deaths) != control_figure(function)]


@pytest.mark.parametrize("name", [name for name, summary in SUMMARIES.items() if isinstance(summary, AtEachTime)])
def test_a_summary_uses_its_own_arm_up_to_its_own_time(name):
    assert not broken_rules(SUMMARIES[name].function)


def test_a_summary_that_breaks_either_rule_is_noticed():
    assert broken_rules(lambda curves, at: curves.area(at) / curves.area(at)[:, ::-1]) == ["own arm"]
    assert broken_rules(lambda curves, at: curves.area(2 * at)) == ["own time"]


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_curve_is_read_at_a_single_number_too(xp):
    curves = StepCurves(Tally(xp.asarray(TIMES), xp.ones((20, 2)), xp.full((20, 2), 4.0)), xp)
    close(curves.area(150.0), [100 + 50 * 0.75] * 2)
