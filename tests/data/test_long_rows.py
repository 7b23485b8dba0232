"""Long tables that start at day 1, or have several values on one day."""

import shlex

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.data.analysed_trial import time_varying
from eqsolve.models.dossier.recipe import recipe_of
from eqsolve.models.switching.api.tables import table_of
from support import close, content, days_frame, noticed, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().query("time > 40").head(30)


def long_of(*rows):
    return pd.concat([FRAME[["id"]].assign(start=start, ecog=ecog) for start, ecog in rows], ignore_index=True)


def first_patient(trial):
    found = time_varying(trial, ["ecog"])
    return np.column_stack([found.start, found.design.matrix])[found.patient == 0]


def test_rows_that_start_at_day_one():
    long = long_of((1, 0), (29, 2))
    close(first_patient(trial := trial_of(FRAME, long=long)), [[0, 0], [29, 2]], 0)
    assert "time_unit=" in noticed(trial, "'start' starts at 1 and not at 0").remedy
    assert not trial.history.incomplete(["ecog"], trial.time).any()
    assert noticed(trial_of(FRAME, long=long, time_unit="days"), "starts at 1").severity == "note"


@pytest.mark.parametrize("first", [0, -7])
def test_day_one_is_no_baseline_after_an_earlier_row(first):
    assert trial_of(FRAME, long=long_of((first, 0), (1, 2))).warnings == []


@pytest.mark.parametrize(("frame", "unit"), [(FRAME, "months"), (FRAME.assign(time=FRAME["time"] + 0.5), None)])
def test_a_row_at_month_one_is_no_baseline(frame, unit):
    with pytest.raises(eq.DataError, match="no row at time 0"):
        first_patient(trial_of(frame, long=long_of((1, 0), (29, 2)), time_unit=unit))


@pytest.mark.parametrize("second", [28, 29])
def test_start_stop_rows_from_day_one(second):
    halves = [
        FRAME.assign(tstart=1, tstop=28, event=0, ecog=0),
        FRAME.assign(tstart=second, tstop=FRAME["time"], ecog=2),
    ]
    trial = trial_of(pd.concat(halves).drop(columns="time"))
    close(content(trial), content(trial_of(FRAME)), 0)
    close(first_patient(trial), [[0, 0], [second, 2]], 0)
    assert len(trial.warnings) == 1
    with pytest.raises(eq.DataError, match="gap or an overlap"):
        trial_of(pd.concat([halves[0].assign(tstop=20), halves[1]]).drop(columns="time"))


TWICE = long_of((0, 1), (0, 2), (10, np.nan), (10, 3), (10, 9), (10, 0), (10, 4), (20, 5))
SETTLED = {"first": (1, 3), "last": (2, 4), "mean": (1.5, 4), "lowest": (1, 0), "highest": (2, 9)}


def as_findings(long):
    return long.rename(columns={"ecog": "AVAL"}).assign(PARAMCD="ecog")


@pytest.mark.parametrize("form", [pd.DataFrame, as_findings])
@pytest.mark.parametrize("rule", SETTLED)
def test_a_rule_settles_values_on_one_day(rule, form):
    with pytest.warns(models.DataWarning, match=f"'ecog'.* for one patient and day.*The {rule}.* 60 times"):
        found = first_patient(trial_of(FRAME, long=form(TWICE), same_day=rule))
    close(found, [[0, SETTLED[rule][0]], [10, SETTLED[rule][1]], [20, 5]], 0)


@pytest.mark.parametrize("form", [pd.DataFrame, as_findings])
def test_without_a_rule_values_on_one_day_are_refused(form):
    with pytest.raises(eq.DataError, match="same_day="):
        first_patient(trial_of(FRAME, long=form(TWICE)))


@pytest.mark.parametrize("form", [pd.DataFrame, as_findings])
def test_a_rule_is_silent_where_the_values_agree(form):
    with eq.collect_warnings(caught := []):
        close(first_patient(trial_of(FRAME, long=form(long_of((0, 1), (0, 1))), same_day="mean")), [[0, 1]], 0)
    assert caught == []


@pytest.mark.parametrize(
    ("column", "moments"),
    [
        ("ATM", ["1:05 PM", "9:30 AM"]),
        ("ATM", pd.to_timedelta([13, 9], "h")),
        ("ADTM", ["2020-01-01T13:05:00", "2020-01-01T09:30:59"]),
        ("ADTM", ["2020-01-01T13", "2020-01-01T09:30"]),
        ("ADTM", ["20200101T1305", "20200101T0930"]),
        ("ATM", ["1 PM", "09"]),
        ("ADTM", ["01JAN2020:13:05:00", "01JAN2020:09:30:59"]),
        ("ADTM", pd.to_datetime(["2020-01-01 13:05", "2020-01-01 09:30"])),
    ],
)
def test_the_time_of_day_says_which_is_last(column, moments):
    long = as_findings(long_of((0, 1), (0, 2))).assign(**{column: np.repeat(moments, 30)})
    close(first_patient(trial_of(FRAME, long=long, same_day="last")), [[0, 1]], 0)


def test_labels_have_a_last_but_no_mean():
    long = long_of((5, "control"), (5, "experimental"))
    trial = models.Trial(FRAME, long=long, long_treatment="ecog", same_day="last")
    close(trial.switches[:, 0], np.where(trial.in_control, 5, np.inf), 0)
    with pytest.raises(eq.DataError, match="labels, which have no mean"):
        models.Trial(FRAME, long=long, long_treatment="ecog", same_day="mean")


def test_an_unknown_rule_is_refused():
    with pytest.raises(eq.DataError, match="Choose from 'first'"):
        trial_of(FRAME, same_day="median")


def test_the_command_that_repeats_a_run_has_the_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("trial.csv", index=False)
    TWICE.to_csv("long.csv", index=False)
    trial = models.Trial.read("trial.csv", switch_time="switch_time", long="long.csv", same_day="lowest")
    command = recipe_of(table_of(models.compare(trial, methods=["treatment-policy"])), None, "report.html").command
    read = []
    monkeypatch.setattr("eqsolve.models.cli.run.requests_for", lambda again, *_, **__: read.append(again) or 1 / 0)
    CliRunner().invoke(app, shlex.split(command.replace("\\\n", ""))[1:])
    assert "--same-day lowest" in command
    close(first_patient(read[0]), first_patient(trial), 0)
