"""One level sets every interval and every label, and no estimate."""

import html
import json
import re

import numpy as np
import outputs
import pytest
from lifelines.statistics import logrank_test
from scipy import stats
from support import ROOT, close, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
TRIAL = trial_of(small_frame(), censor_time="censor_time")
INTERVAL = re.compile(r"(lower|upper|ci|ci_set|psi_ci\.\w+)$")
# The default grid of direct effects spans the interval, and a check fails where that is unbounded. A median's standard
# error is that which its interval's width implies.
FOLLOWS_THE_INTERVAL = re.compile(r"sensitivity|checks_failed|adjusted_survival\S* ?\bse$|^\.level$")


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_every_interval_of_the_command_follows_it_and_nothing_else_does(tmp_path):
    trial = "both arms switch"
    output = outputs.output_of(trial, "--level", "0.8", "--report", str(tmp_path / "report.html"))
    found, changed = outputs.numbers_in(output), 0
    for line in (ROOT / "tests" / "pinned_numbers.jsonl").read_text(encoding="utf-8").splitlines():
        of, name, pinned = json.loads(line)
        is_same = of == trial and np.shape(found[name]) == np.shape(pinned)
        is_same = is_same and np.allclose(found[name], pinned, 1e-5, 1e-10, equal_nan=True)
        if of == trial and INTERVAL.search(name):
            assert not is_same or not np.isfinite(pinned).any(), name
            changed += 1
        elif of == trial and not FOLLOWS_THE_INTERVAL.search(name):
            assert is_same, name
    assert changed > 100
    assert output.json["level"] == 0.8
    assert (output.tables["table.csv"]["level"] == 0.8).all()

    page = html.unescape((tmp_path / "report.html").read_text())
    everything = page + outputs.text_of_figures(page) + json.dumps(output.json["headline"]["text"])
    assert everything.count("80% ") > 15
    assert "95%" not in everything
    assert "above 0.2" in page


@pytest.mark.parametrize(
    "analysis", [models.additive, models.ying, models.sncstm, models.ipcw], ids=lambda function: function.__name__
)
def test_an_interval_ends_where_the_p_value_is_1_less_the_level(analysis):
    fit = analysis(TRIAL, level=0.9)
    close([fit.p_value(end) for end in fit.ci], 0.1, 1e-3)
    assert "90% interval" in repr(fit.survival_ratio())
    assert "at 90%" in repr(fit)
    assert "at 90%" in fit._repr_html_()


def test_rpsftms_ends_where_lifelines_log_rank_test_says():
    frame = small_frame(n=400, beta=3e-4, round_to=None)
    control, before = frame["arm"] == "control", np.fmin(frame["time"], frame["switch_time"])
    on_control = np.where(control, before, frame["time"] - before)

    def p(psi):
        time = on_control + np.exp(psi) * (frame["time"] - on_control)
        return logrank_test(time[control], time[~control], frame["event"][control], frame["event"][~control]).p_value

    lower, upper = models.rpsftm(trial_of(frame), recensor=False, level=0.8).ci
    assert p(lower - 1e-6) < 0.2 < p(lower + 1e-6)
    assert p(upper + 1e-6) < 0.2 < p(upper - 1e-6)


def test_a_hazard_ratios_is_walds():
    fit = models.hazard_ratio(TRIAL, "as-treated", ["age"], level=0.9948)
    close(np.log(fit.ci), stats.norm.interval(0.9948, np.log(fit.hr), fit.se), 1e-9)


def test_a_fits_own_methods_take_its_level_unless_they_are_given_one():
    usual, narrow = (models.sncstm(TRIAL, ["refractory", "age"], level=level) for level in (0.95, 0.8))
    close(narrow.survival([300]), usual.survival([300], 0.8), 1e-9)
    close(narrow.restricted_mean(300, level=0.95), usual.restricted_mean(300), 1e-9)


@pytest.mark.parametrize("level", [95, 0.05, 1, "0.9", None, np.nan])
def test_a_percentage_or_an_alpha_is_refused(level):
    for call in (models.compare, models.hazard_ratios, models.sncstm, models.rpsftm):
        with pytest.raises(eq.DataError, match="level= must be a confidence level"):
            call(TRIAL, level=level)
