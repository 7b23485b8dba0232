"""Figures and times as text."""

import numpy as np
import pytest
from eqsolve.models.report.words import rounding
from eqsolve.models.report.words.trial_terms import Times


@pytest.mark.parametrize(
    ("ratio", "ends", "shown"),
    [
        (0.95678, (0.52846, 1.8739), "0.96 (0.53 to 1.87)"),
        (1.21123, (1.0741, 1.3689), "1.211 (1.074 to 1.369)"),
        (0.281, (0.03, 3.826), "0.28 (0.030 to 3.83)"),
        (1.5, (1.0004, 2.25), "1.50 (1.0004 to 2.25)"),
        (29.262, (1.672, 5900), "29 (1.7 to >1,000)"),
        (1.98, (0, np.inf), "1.98 (0 to infinity)"),
        (1.98, (np.nan, np.nan), "1.98 (empty)"),
    ],
)
def test_ratios(ratio, ends, shown):
    assert rounding.ratio_with_interval(ratio, ends) == shown


def test_rounding_costs_at_most_a_twentieth_of_the_standard_error():
    random = np.random.default_rng(0)
    for se in 10 ** random.uniform(-8, 1.9, 300):
        value = se * random.normal(0, 5)
        shown = rounding.fixed(value, rounding.decimals(se))
        assert abs(float(shown.replace(",", "")) - value) <= se / 20
        assert "e" not in shown
        assert 10 ** -rounding.decimals(se) > se / 100


def test_a_p_value_shows_its_side_of_five_percent():
    assert [rounding.p_value(p) for p in (0.8879, 0.0174, 0.04996 - 1e-4, 1e-5)] == [
        "0.89",
        "0.017",
        "0.0499",
        "<0.0001",
    ]


def test_times_carry_their_unit():
    assert (Times("days").at(205.0), Times("days").span(1.0), Times(None).at(205.0)) == (
        "205 days",
        "1 day",
        "time 205",
    )
