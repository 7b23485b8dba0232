"""Each option is declared once, and none is ignored in silence."""

import functools
import inspect
import warnings

import numpy as np
import pytest
import typer
from eqsolve.models.cli.main import app
from eqsolve.models.options.declared import OPTIONS
from eqsolve.models.options.option import Kind, Use
from eqsolve.models.switching.catalogue import CATALOGUE, EXTENSIONS, on_scale
from eqsolve.models.switching.core.method import Scale
from lifelines.statistics import logrank_test
from scipy import stats
from support import close, path_of, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

TRIAL = trial_of(small_frame(), censor_time="censor_time")


def keywords(*functions):
    return {name for function in functions for name in inspect.signature(function).parameters}


def with_use(*uses):
    return {name for name, option in OPTIONS.items() if option.use in uses}


def test_the_keywords_of_python_are_the_declared_options():
    reading = keywords(models.Trial, models.Trial.read) - {"frame", "path", "keywords"}
    assert reading | {"file"} == with_use(Use.READING) | {"show_unit"}  # which the demo takes too
    of_the_command = {
        "formula",
        "knots",
        "spline",
        "learner",
        "hazard_ratios",
        "curves",
        "times",
        "cache",
        "memory_budget",
    }
    of_the_command |= {
        "extrapolate",
        "distributions",
        "cycle",
        "shared_shape",
        "primary",
        "subgroups",
        "detail",
        "show_unit",
    }
    tables = keywords(models.compare, models.hazard_ratios) - {"trial"}
    assert tables | of_the_command == with_use(Use.TABLE, Use.METHODS, Use.CODE)


def test_every_argument_of_a_method_is_declared_and_every_option_has_a_method():
    taken = {
        name for method in [*CATALOGUE, *EXTENSIONS] for name in {*method.own_options, *method.scale.shared_options}
    }
    assert taken <= OPTIONS.keys()
    assert with_use(Use.METHODS, Use.OWN) - taken == {"formula", "knots", "spline", "sensitivity"}


def test_a_methods_default_is_the_declared_one():
    """The command drops a value that equals the declared default, and so leaves it to the function's own."""
    for method in [*CATALOGUE, *EXTENSIONS]:
        parameters = inspect.signature(method.run).parameters
        for name in method.own_options:
            assert OPTIONS[name].default in (None, parameters[name].default), (method.name, name)


def test_no_option_is_named_like_a_method():
    assert not {option.key for option in OPTIONS.values()} & {method.name for method in CATALOGUE}


def test_every_method_follows_the_tables_horizon_level_and_device():
    for method in [*CATALOGUE, *EXTENSIONS]:  # a hazard ratio has them in its setting
        assert method.scale is Scale.HAZARD_RATIO or {"horizon", "level", "device"} <= {*method.own_options}


def test_the_flags_are_the_declared_options():
    flags = {one.name for one in typer.main.get_command(app).commands["analyze"].params}
    assert flags == OPTIONS.keys() - with_use(Use.OWN, Use.SIMULATING) - {"save"}


def unused(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", eq.EqsolveWarning)
        result = call()
    given = [one.message.subject for one in caught if "changes nothing" in str(one.message)]
    assert given == [text.subject for text in result.warnings if "changes nothing" in text]
    return given


@pytest.mark.parametrize(
    ("call", "wanted"),
    [
        (lambda: models.compare(TRIAL, ["age"], methods="as-treated", truncate=0.01), ["covariates", "truncate"]),
        (lambda: models.compare(TRIAL, methods="as-treated", as_published=True), ["as_published"]),
        (lambda: models.compare(TRIAL, [], methods=["as-treated", "rpsftm"], recensor=False, horizon=600), []),
        (lambda: models.hazard_ratios(TRIAL, ["age"], methods="as-treated", switcher_gain=0.5), ["switcher_gain"]),
        (lambda: models.hazard_ratios(TRIAL, ["age"], methods="as-treated", ties="breslow", switcher_gain=1), []),
        (lambda: models.hazard_ratio(TRIAL, "as-treated", ["age"], bootstrap=100), ["bootstrap"]),
        (lambda: models.hazard_ratio(TRIAL, "two-stage", ["age"], bootstrap=0, search=(-1, 1)), ["search"]),
        (lambda: models.hazard_ratio(TRIAL, "two-stage", ["age"], bootstrap=0, from_switch=True), []),
    ],
)
def test_an_option_that_no_method_uses_gives_a_warning(call, wanted):
    assert unused(call) == wanted


def test_an_unused_option_that_would_change_the_question_is_refused():
    with pytest.raises(eq.DataError, match="No chosen method uses direct_effect="):
        models.compare(TRIAL, methods="rpsftm", direct_effect=1e-4)


@pytest.mark.usefixtures("quiet")
def test_a_table_says_which_of_its_methods_use_an_option():
    table = models.compare(TRIAL, methods=["as-treated", "rpsftm"], recensor=False)
    assert "Turning off recensor= applies only to rpsftm." in repr(table)
    assert "applies only" not in repr(models.compare(TRIAL, methods="rpsftm", recensor=False))


@pytest.mark.usefixtures("quiet")
def test_both_scales_have_one_rpsftm():
    frame = small_frame(n=400, beta=3e-4, round_to=None)
    control, time, switch = frame["arm"] == "control", frame["time"], frame["switch_time"].fillna(np.inf)
    frame["stop"] = (switch.where(control, 450) + 150).where(lambda stop: stop < time)
    trial = trial_of(frame, censor_time="censor_time")
    options = {"exposure": "on-treatment", "discontinuation": "stop", "switcher_gain": 0.8, "recensor": False}
    fit, ratio = models.rpsftm(trial, **options), models.hazard_ratio(trial, "rpsftm", bootstrap=0, **options)

    def p(psi):
        until = np.fmin(time, frame["stop"])
        on = np.where(control, (until - switch).clip(lower=0), np.minimum(until, switch))
        untreated = time - on + np.exp(psi * np.where(control, 0.8, 1)) * on
        events = frame["event"]
        return logrank_test(untreated[control], untreated[~control], events[control], events[~control]).p_value

    assert p(fit.psi) > 0.9
    assert p(ratio.psi["both"]) > 0.9
    assert "its discontinuation" in " ".join(fit.warnings)
    close(2 * stats.norm.sf(abs(ratio.statistic(0.3)["both"].iloc[0])), p(0.3))
    close(-ratio.statistic(0.3)["both"].iloc[0], eq.evaluate(fit.equation, fit.data, 0.3, pad=True), 1e-9)


WRONG = {
    Kind.SWITCH: ["False", 2, [True]],
    Kind.NUMBER: ["0.01", True, [0.1]],
    Kind.COUNT: ["3", 2.5],
    Kind.NUMBERS: [2, "12", ["-1", "1"]],
    Kind.NAMES: [3, iter(["age"])],
    Kind.TEXT: [3, ["efron"]],
}


def refuses_each_wrong_kind(call, names):
    for name in names:
        for value in [] if OPTIONS[name].takes_objects else WRONG[OPTIONS[name].kind]:
            with pytest.raises(eq.DataError, match=f"{name}= must be"):
                call(**{name: value})


@pytest.mark.parametrize("name", ["compare", "hazard_ratios", "sncstm", "ying", "ipcw", "rpsftm", "additive"])
def test_pythons_options_are_checked_by_their_declared_kind(name):
    function = getattr(models, name)
    refuses_each_wrong_kind(functools.partial(function, TRIAL), keywords(function) & OPTIONS.keys())


@pytest.mark.parametrize("method", on_scale(Scale.HAZARD_RATIO).values(), ids=lambda method: method.name)
def test_a_hazard_ratios_own_options_are_checked_by_their_declared_kind(method):
    names = {*method.own_options, *keywords(models.hazard_ratio)} & OPTIONS.keys()
    refuses_each_wrong_kind(functools.partial(models.hazard_ratio, TRIAL, method.name), names - {"exposure"})


def test_a_trials_options_are_checked_by_their_declared_kind():
    refuses_each_wrong_kind(functools.partial(trial_of, small_frame()), ["complete_cases", "switch_control_only"])


def test_what_is_no_seed_is_refused():
    for seed in ["1", 1.5, -1, [1.5], object()]:
        with pytest.raises(eq.DataError, match="seed= must be a whole number"):
            models.hazard_ratio(TRIAL, "two-stage", seed=seed)


def test_an_unknown_encoding_is_refused():
    for encoding in ["idna", "rot13", "a\0b", 2]:
        with pytest.raises(eq.DataError, match="is not known"):
            models.Trial.read(path_of("crossover.csv"), encoding=encoding)


@pytest.mark.usefixtures("quiet")
def test_numpys_values_and_zero_for_false_are_of_their_kind():
    plain = models.rpsftm(TRIAL, recensor=False, horizon=600, search=(-3, 3))
    assert models.rpsftm(TRIAL, recensor=np.False_, horizon=np.int64(600), search=np.array([-3, 3])).psi == plain.psi
    assert models.rpsftm(TRIAL, recensor=0, horizon=np.array(600.0)).psi == plain.psi


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("seed", [None, np.random.default_rng(0), np.random.PCG64(0), [1, 2]], ids=type)
def test_a_fit_has_one_bootstrap_whatever_its_seed(seed):
    """Each replicate's curve is that of the patients from whom its ψ came, so a fixed seed repeats it all."""
    fit = models.hazard_ratio(TRIAL, "two-stage", ["refractory", "age"], bootstrap=8, seed=seed)
    again = models.hazard_ratio(TRIAL, "two-stage", ["refractory", "age"], bootstrap=8, seed=fit.record.setting.seed)
    np.testing.assert_array_equal(fit.replicates, again.replicates)
    for _ in range(2):
        assert models.adjusted_survival(fit, 300).equals(models.adjusted_survival(again, 300))


@pytest.mark.usefixtures("quiet")
def test_a_summary_draws_one_seed_from_a_generator():
    fit = models.hazard_ratio(TRIAL, "two-stage", ["refractory", "age"], bootstrap=0)
    number = int(np.random.default_rng(0).integers(2**32))
    found = models.adjusted_survival(fit, 300, 8, np.random.default_rng(0))
    assert found.equals(models.adjusted_survival(fit, 300, 8, number))
