"""A trial with another column of subsequent therapies or another unit to show, and notes that would say nothing."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.data.analysed_trial import for_covariates, with_subsequent_from
from support import close, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
DAY = np.array([5, np.nan, 1, 30, 12, np.nan, 40, 7])
START = pd.Series(pd.date_range("2021-03-01", periods=8, freq="9D"))
FRAME = pd.DataFrame({"id": range(8), "arm": ["control", "drug"] * 4, "time": 50.5 + np.arange(8), "event": 1})
FRAME = FRAME.assign(xo=[20, *[np.nan] * 7], rand=START, age=[np.nan, 1, 2, np.nan, 4, 5, 6, 7], other=DAY + 1)


def trial_with(therapy=DAY, **options):
    return models.Trial(FRAME.assign(therapy=therapy), switch_time="xo", origin="rand", complete_cases=True, **options)


@pytest.mark.parametrize("earlier", [None, "other"])
@pytest.mark.parametrize(
    "therapy",
    [
        DAY,
        START + pd.to_timedelta(DAY - 1, "D"),
        START + pd.to_timedelta(50 + np.arange(8), "D"),  # on the day on which follow-up ends
        FRAME["time"] * (1 - 1e-14),
    ],
)
def test_a_later_column_of_therapies_is_read_as_at_the_outset(therapy, earlier):
    wanted = trial_with(therapy, subsequent_time="therapy")
    trial = trial_with(therapy, subsequent_time=earlier)
    found = with_subsequent_from(trial, "therapy")
    close([found.subsequent, found.time], [wanted.subsequent, wanted.time], 0)
    assert found.warnings == wanted.warnings
    assert found.reserved == wanted.reserved
    assert found.source == wanted.source
    part = with_subsequent_from(for_covariates(trial, ["age"]), "therapy")
    close(part.subsequent, wanted.subsequent[FRAME["age"].notna()], 0)
    assert noticed(part, "Complete cases only")


@pytest.mark.parametrize("cell", [0, -1, 99, "soon"])
def test_it_has_the_same_refusals_even_for_an_incomplete_case(cell):
    therapy = [cell, *DAY[1:]]
    with pytest.raises(eq.DataError) as wanted:
        trial_with(therapy, subsequent_time="therapy")
    with pytest.raises(eq.DataError) as found:
        with_subsequent_from(for_covariates(trial_with(therapy), ["age"]), "therapy")
    assert str(found.value) == str(wanted.value)


def test_therapies_are_turned_off_with_their_note():
    trial = trial_with(subsequent_time="therapy")
    without = with_subsequent_from(trial, None)
    assert without.subsequent is None
    assert without.warnings == []
    assert noticed(trial, "started a subsequent therapy")


def test_a_later_column_cannot_change_the_unit():
    frame = FRAME.drop(columns="time").assign(AVAL=8.0, AVALU="weeks", STARTDT=START, therapy=START)
    trial = models.Trial(frame.assign(ADT=START + pd.Timedelta(days=55)))
    with pytest.raises(eq.DataError, match="'therapy' gives days, but the trial's times are in weeks"):
        with_subsequent_from(trial, "therapy")


def test_the_unit_to_show_changes_no_time():
    trial = trial_with(time_unit="days", show_unit="months")
    assert trial.show_unit == trial.source.options["show_unit"] == "months"
    close(trial.time, FRAME["time"], 0)


@pytest.mark.parametrize(("unit", "words"), [("months", "own unit is not known"), ("moons", "not a known unit")])
def test_a_unit_that_cannot_be_shown_is_refused(unit, words):
    with pytest.raises(eq.DataError, match=words):
        trial_with(show_unit=unit)


@pytest.mark.parametrize(
    "options", [{"subset": {"event": 1}}, {"switch_control_only": True}, {"subsequent_time": "therapy"}]
)
def test_an_option_that_touches_nobody_gives_no_note(options):
    assert trial_with(np.nan, **options).warnings == []
