"""Codings that could mean two things, and codes that no row has."""

import numpy as np
import pytest
from support import COLUMNS, OWN, TRIALS, days_frame, noticed, path_of, reference_trial, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame()


@pytest.mark.parametrize("column", COLUMNS)
def test_never_written_as_the_end_of_follow_up(column):
    frame = FRAME.assign(**{column: FRAME[column].fillna(FRAME["time"])})
    found = [one for one in trial_of(frame).warnings if "equals the end of follow-up" in one]
    assert found
    assert {(one.subject, one.severity) for one in found} == {(column, "serious")}


def test_immdef_needs_its_column_of_who_switched():
    options = {"arm": "imm", "control": 0, "time": "progyrs", "event": "prog", "switch_time": "xoyrs"}
    trial = models.Trial.read(path_of("immdef.csv"), no_switch=0, **options)
    assert "switched=" in noticed(trial, "equals the end of follow-up in 311 of an arm's 500").remedy


@pytest.mark.parametrize("name", [*TRIALS, "immdef.csv"])
def test_a_sound_file_gives_no_warning(name):
    assert reference_trial(name).warnings == []


@pytest.mark.parametrize("name", ["OS_CNSR", "os.censored", "CensorOS", "is_alive"])
@pytest.mark.parametrize("read", [trial_of, lambda frame, **options: models.cox(frame, ["age"], **options)])
def test_a_name_that_marks_censoring_is_no_event(name, read):
    with pytest.raises(eq.DataError, match=f"'{name}' may mark censoring.*event_value=.*censored="):
        read(FRAME.assign(**{name: 1 - FRAME["event"]}), event=name)


def test_a_column_of_censoring_once_it_is_named_as_one():
    frame = FRAME.assign(OS_CNSR=1 - FRAME["event"])
    for options in ({"censored": "OS_CNSR"}, {"event": "OS_CNSR", "event_value": 0}):
        assert np.array_equal(trial_of(frame, **options).event, FRAME["event"])


@pytest.mark.parametrize(
    "options", [{"control": "plcebo"}, {"experimental": "plcebo"}, {"event_value": "plcebo"}, {"paramcd": "plcebo"}]
)
def test_a_code_that_no_row_has_is_refused(options):
    with pytest.raises(eq.DataError, match=r"no (arm )?'plcebo'"):
        models.Trial.read(OWN / "adtte.csv", adsl=OWN / "adsl.csv", **{"paramcd": "OS"} | options)


def test_a_code_for_never_that_no_cell_has_gives_a_warning():
    assert noticed(trial_of(FRAME, no_switch=-99), "No cell of 'switch_time' or 'progression_time' is -99")


def test_a_code_for_censoring_that_no_row_has_gives_a_warning():
    with pytest.warns(eq.EqsolveWarning, match="No row of 'event' is 'Censored'"):
        models.aalen_johansen(FRAME, censored="Censored", times=[300])


@pytest.mark.parametrize("slip", ["Femal", "Fmeale", "Femaale", "Fenale"])
def test_a_typing_slip_in_a_covariate(slip):
    sex = np.where(FRAME["male"], "Male", "Female").astype(object)
    sex[7] = slip
    with pytest.warns(models.DataWarning, match=f"rare label '{slip}' in row 7.*slip for 'Female'"):
        trial_of(FRAME.assign(sex=sex)).columns.design(["sex"])


def test_a_typing_slip_in_the_event():
    status = np.where(FRAME["event"], "Dead", "Alive").astype(object)
    status[7] = "Daed"
    assert noticed(trial_of(FRAME.assign(event=status), event_value="Dead"), "'Daed' in row 7")


@pytest.mark.parametrize(("common", "rare"), [("Stage II", "Stage III"), ("Group A", "Group B"), ("HER2+", "HER2-")])
def test_real_labels_are_no_slips(common, rare):
    trial = trial_of(FRAME.assign(group=np.where(FRAME.index < 2, rare, common)))
    with eq.collect_warnings(caught := []):
        trial.columns.design(["group"])
    assert caught == []
