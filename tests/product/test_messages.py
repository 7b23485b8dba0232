"""A message names only options that the function or command at hand has."""

import ast
import inspect
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import typer
from eqsolve.models import regression
from eqsolve.models.cli.main import app
from eqsolve.models.files.formats.detection import NOT_READ
from eqsolve.models.messages import Message, message_of, worded_for
from eqsolve.models.options.declared import OPTIONS
from eqsolve.models.options.scenarios import LIFETIME_KEYS
from eqsolve.models.report.words.command_user import CommandUser
from eqsolve.models.report.words.trial_terms import Times
from eqsolve.models.sentences import Duration, InPython, Sentence, Time
from support import ROOT, days_frame
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

FRAME = days_frame().head(40)
COMMANDS = typer.main.get_command(app).commands
FLAGS = {name: {flag for one in command.params for flag in one.opts} for name, command in COMMANDS.items()}
SPOILED = {
    "R's status": FRAME.assign(event=FRAME["event"] + 1),
    "no events": FRAME.assign(event=0),
    "dates": FRAME.assign(time="01/02/2024"),
    "a mark of two meanings": FRAME.assign(time="1,234", age="1,234"),
    "a word": FRAME.assign(age=FRAME["age"].astype(object).mask(FRAME.index == 3, "old")),
    "NA": FRAME.assign(age=FRAME["age"].astype(object).mask(FRAME.index == 3, "NA")),
    "a gap": FRAME.assign(time=FRAME["time"].mask(FRAME.index == 3)),
    "three arms": FRAME.assign(arm=np.resize(["a", "b", "c"], 40), male=2),
    "repeated ids": FRAME.assign(id=1),
    "zeros": FRAME.assign(switch_time=0),
}
CALLS = {
    models.Trial: {"switch_time": "switch_time", "id": "id"},
    models.cox: {"covariates": ["age"], "id": "id"},
    models.aalen: {"constant": ["age"], "id": "id"},
    models.kaplan_meier: {"id": "id"},
    models.aalen_johansen: {"id": "id"},
    models.RiskSets.of: {"strata": "age"},
    regression.linear: {"formula": "time ~ age"},
    regression.glm: {"formula": "event ~ age", "family": "logistic"},
    regression.ipw: {"outcome": "time", "treatment_model": "male ~ age"},
}


def options_of(function):
    found = inspect.signature(function).parameters
    passed_on = inspect.signature(eq.solve).parameters if "options" in found else ()
    return {*found, *passed_on}


def keywords_in(message):
    """Those that are not given with their function, as in Trial.read(decimal=...)."""
    return set(re.findall(r"(?<![\w(])([a-z_]+)=", message))


def messages_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", eq.EqsolveWarning)
        try:
            call()
        except eq.EqsolveError as error:
            return [str(error), *(str(one.message) for one in caught)]
    return [str(one.message) for one in caught]


def test_every_option_in_the_source_exists():
    owners = {"Trial": [models.Trial], "Trial.read": [models.Trial.read], "rpsftm": [models.rpsftm]}
    owners |= {None: [models.cox, models.lifetime_model], "sncstm": [models.sncstm]}
    calls = [
        node
        for path in (ROOT / "models").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Sentence", "InPython")
    ]
    assert not [ast.unparse(call) for call in calls if isinstance(call.args[0], ast.JoinedStr)]
    templates = [call.args[0].value for call in calls if isinstance(call.args[0], ast.Constant)]
    named = [one for template in templates for one in Sentence(template, *[1] * 9).keywords]
    assert len(named) > 60
    for keyword, owner in named:
        is_declared = owner is None and keyword in OPTIONS | LIFETIME_KEYS
        assert is_declared or any(keyword in options_of(one) for one in owners[owner]), keyword


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__qualname__)
def test_functions(function, monkeypatch):
    def stop(*_, **__):
        raise eq.DataError("The input has been read.")

    monkeypatch.setattr(eq, "solve", stop)
    monkeypatch.setattr(eq, "statistic", stop)
    said = [text for frame in SPOILED.values() for text in messages_of(lambda f=frame: function(f, **CALLS[function]))]
    assert len(set(said)) > 3
    for message in said:
        assert keywords_in(message) <= options_of(function), message


@pytest.mark.parametrize("fault", SPOILED)
def test_the_command(fault, tmp_path):
    SPOILED[fault].to_csv(path := tmp_path / "trial.csv", index=False)
    flags = ["--switch-time", "switch_time", "--covariates", "age,event", "--methods", "sncstm"]
    result = CliRunner().invoke(app, ["analyze", str(path), *flags], catch_exceptions=False)
    assert result.exit_code == 2
    assert set(re.findall(r"--[a-z-]+", result.output)) <= FLAGS["analyze"]
    assert not re.search(r"\w=|\(--", result.output), result.output


def test_advice_that_cannot_be_followed_is_left_out():
    frame = pd.DataFrame({"time": ["2024-01-05"], "event": [1], "day1": ["2024-01-01"]}).iloc[[0, 0]]
    frame["time"] = [22_000, 22_001]
    assert "no_switch=" in messages_of(lambda: models.Trial(frame.assign(arm=["control", "b"]), origin="day1"))[0]
    (message,) = messages_of(lambda: models.kaplan_meier(frame, origin="day1"))
    assert "give it a date format" in message
    assert "no_switch" not in message


def large_weights(largest=12.5, cell="'dose=1, time 5 {x}'"):
    return Message(
        Sentence("From {} the weights reach {:.3g} in {}, for {}.", Time(259.0), largest, cell, Duration(30.0)),
        "Look at them.",
        Sentence("Try {option.truncate}."),
        Sentence("Or give {Trial.read.decimal}."),
        InPython("Or call survival(raw=True)."),
    )


def test_each_reader_gets_its_own_words_and_the_remedies_that_it_can_follow():
    cause = "the weights reach 12.5 in 'dose=1, time 5 {x}', for 30"
    with worded_for(["horizon"]):
        message = large_weights()
    assert message == (
        f"From time 259 {cause}. Look at them. Or give Trial.read(decimal=...). Or call survival(raw=True)."
    )
    assert "Try truncate=." in large_weights()
    for same in (message, pickle.loads(pickle.dumps(message))):
        shown = CommandUser(times=Times("days")).words(same)
        assert shown == f"From 259 days {cause} days. Look at them. Try --truncate. Or give --decimal."


def test_a_code_leaves_out_the_figures_alone():
    assert large_weights().code == large_weights(largest=99).code != large_weights(cell="'dose=2, time 5 {x}'").code


def test_the_engines_remedies_reach_those_who_can_follow_them():
    with pytest.raises(eq.ConvergenceError) as raised:
        eq.solve(eq.equation(lambda x, unit: x**3 - unit["age"]), FRAME, 50.0, solver=eq.Newton(max_steps=2))
    error = pickle.loads(pickle.dumps(raised.value))
    assert "max_steps=" in str(error)
    assert "max_steps=" not in error.cause
    assert CommandUser().words(message_of(error)) == error.cause
    with worded_for(["solver"]):
        assert message_of(error) == f"{error.cause} {error.remedies['solver']}"


@pytest.mark.parametrize("kind", NOT_READ)
def test_the_command_keeps_the_remedy_for_every_format_that_is_not_read(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("eqsolve.models.files.formats.any_format.kind_of", lambda _: kind)
    (path := tmp_path / "trial").write_text("")
    result = CliRunner().invoke(app, ["analyze", str(path)], catch_exceptions=False)
    assert result.exit_code == 2
    assert NOT_READ[kind] in result.output


def test_columns_that_are_not_named_are_suggested():
    frame = days_frame().rename(columns={"arm": "trtgrp", "time": "os_days", "event": "died"})
    (message,) = messages_of(lambda: models.Trial(frame, switch_time="switch_time"))
    for words in ["arm: 'trtgrp'", "follow-up: 'os_days'", "event: 'died'", "with time=."]:
        assert words in message
    assert "'switch_time'" not in message.partition("The columns are")[0]
    dated = FRAME.assign(time="2024-03-01", enrolled="2024-01-01", randomised="2024-01-02")
    assert "randomisation: 'randomised'" in messages_of(lambda: models.Trial(dated))[0]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_every_flag_in_a_panel(name):
    shown = CliRunner().invoke(app, [name, "--help"]).stdout
    assert FLAGS[name] - {"file"} <= set(re.findall(r"--[a-z-]+", shown))
    if name != "devices":  # which has one flag
        assert {"The model:", "The output:", "  Examples:"} <= set(shown.splitlines())
        assert all(one.rich_help_panel in shown for one in COMMANDS[name].params)
