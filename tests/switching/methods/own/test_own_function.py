"""What a user's function is given, what it may return, and what comes of its faults."""

import html
import itertools
import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import close, halved, noticed, own, prompt_frame, prompt_trial, rows_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = prompt_frame()
TRIAL = prompt_trial(FRAME)


def fitted(function, trial=TRIAL, bootstrap=0, **options):
    return models.hazard_ratio(
        trial, own(function, "mine"), ["age", "refractory"], "site", bootstrap=bootstrap, **options
    )


def trials_seen(trial, bootstrap=3):
    seen = []
    return fitted(lambda trial: seen.append(trial) or rows_of(trial), trial, bootstrap), seen


# What it is given


@pytest.mark.parametrize("ids", [FRAME["id"] * 7, FRAME["id"].map("P{}".format)])
def test_a_replicate_is_a_whole_trial_in_which_every_patient_has_a_new_id(ids, tmp_path):
    frame = FRAME.drop(columns="id").assign(USUBJID=ids, number=FRAME.index)
    visits = pd.concat([frame.assign(start=0), frame[::3].assign(start=2)])[["USUBJID", "start", "number"]]
    frame.to_csv(tmp_path / "trial.csv", index=False)
    trial = models.Trial.read(tmp_path / "trial.csv", switch_time="switch_time", censor_time="censor_time", long=visits)
    _, seen = trials_seen(trial)
    assert list(seen[0].ids) == list(trial.ids)
    sample = seen[-1]
    drawn = sample.frame["number"].astype(int).to_numpy()
    assert len(set(drawn)) < len(set(sample.ids)) == len(set(sample.frame.index)) == trial.n
    assert not set(sample.ids) & set(trial.ids)
    assert list(sample.frame["USUBJID"]) == list(sample.ids)
    for name in "time", "event", "in_control", "switches", "cut_off":
        assert np.array_equal(getattr(sample, name), getattr(trial, name)[drawn])
    close(sample.columns.times("progression_time"), FRAME["progression_time"].fillna(np.inf)[drawn])
    long = sample.long.groupby("USUBJID")["number"].agg(["first", "size"]).loc[sample.ids]
    assert np.array_equal(long, np.column_stack([drawn, 1 + (drawn % 3 == 0)]))
    assert sample.frame.groupby(["arm", "site"]).size().eq(60).all()


def test_a_trial_without_ids_gets_the_rows_numbers():
    trial = prompt_trial(FRAME.drop(columns="id"))
    fit = fitted(lambda trial: trial.frame[["id", "time", "event"]], trial, bootstrap=3)
    assert list(trial.ids) == list(fit.adjusted()["id"]) == list(range(1, 241))
    assert trial.long is None
    close(fit.replicates, fitted(rows_of, bootstrap=3).replicates)


def test_ids_that_repeat_are_refused():
    with pytest.raises(eq.DataError, match=r"ids repeats or is missing in rows 0, 1: 0\. Name one .*id="):
        fitted(rows_of, prompt_trial(FRAME.assign(id=np.maximum(FRAME["id"] - 1, 0))))


def test_it_sees_the_complete_cases_alone():
    frame = FRAME.assign(age=FRAME["age"].mask(FRAME.index < 4))
    fit, seen = trials_seen(prompt_trial(frame, complete_cases=True))
    assert {trial.n for trial in seen} == {236}
    close(fit.replicates, fitted(rows_of, prompt_trial(FRAME[4:]), bootstrap=3).replicates)


def test_a_horizon_cuts_off_the_arrays_the_frame_and_the_rows():
    seen = []
    fit = fitted(lambda trial: seen.append(trial) or rows_of(trial, time=1.1 * trial.time), bootstrap=2, horizon=300)
    assert fit.adjusted()["time"].max() == 300
    assert sum(fit.events) == np.sum(TRIAL.event & (1.1 * TRIAL.time <= 300))
    for trial in seen:
        assert list(trial.frame) == list(FRAME)
        assert trial.time.max() == trial.cut_off.max() == 300
        again = prompt_trial(trial.frame)
        for name in "time", "event", "switches", "progression", "cut_off", "in_control":
            assert np.array_equal(getattr(again, name), getattr(trial, name))


def test_outcomes_that_a_horizon_cannot_cut_off_are_kept_from_it():
    trial = prompt_trial(FRAME.assign(event=FRAME["event"].map({0: "No", 1: "Yes"})))
    with pytest.raises(eq.DataError, match=r"KeyError: 'event'\. Under a horizon its frame lacks 'event'"):
        fitted(lambda trial: rows_of(trial, event=trial.frame["event"] == "Yes"), trial, horizon=300)


def test_every_summary_shares_one_bootstrap():
    fit, seen = trials_seen(TRIAL, bootstrap=6)
    assert len(seen) == 1 + 1 + 6  # the estimate, the check that it repeats, and the replicates
    assert models.adjusted_survival(fit, 300).loc["survival", "se"].gt(0).all()
    assert models.extrapolate(fit, "exponential").replicates == 6
    assert len(seen) == 8


def test_changing_its_trial_changes_nothing_else():
    def meddling(trial):
        rows = rows_of(trial)
        trial.time = trial.time * 2
        trial.ids[:] = 0
        trial.warnings.append("meddled")
        return rows

    close(fitted(meddling, bootstrap=3).ci, fitted(rows_of, bootstrap=3).ci)
    assert np.array_equal(TRIAL.time, FRAME["time"])
    assert "meddled" not in TRIAL.warnings
    with pytest.raises(eq.DataError, match="read-only"):
        fitted(lambda trial: trial.time.fill(0))


# What it returns


def with_cell(column, value):
    return lambda rows: rows.assign(**{column: rows[column].astype(object).mask(rows["id"] == 7, value)})


def with_row(**cells):
    return lambda rows: pd.concat([rows.assign(event=1), rows[rows["id"] == 7].assign(**cells)])


FAULTS = [
    (with_row(event=0), "rows that overlap, for id 7"),
    (with_row(start=1, time=2, event=0), "rows that overlap, for id 7"),
    (with_cell("start", 1e4), "rows that run backwards, for id 7"),
    (with_cell("id", 999), "unknown patients, for id 999"),
    (with_cell("id", None), "unknown patients, for id (None|nan)"),
    (with_row(start=1e4, time=2e4), "an event before a patient's last row, for id 7"),
    (lambda rows: rows.assign(event=1, start=rows["time"] * (rows["id"] == 7)), "start is its time, for id 7"),
    (with_cell("event", 2), "an event other than 0 or 1, for id 7"),
    *((with_cell(name, -1), f"a negative '{name}', for id 7") for name in ("time", "start", "weight")),
    *(
        (with_cell(name, value), f"'{name}' that is missing, infinite or no number, for id 7")
        for name, value in [("time", np.inf), ("start", "soon"), ("weight", np.nan), ("event", None)]
    ),
    (lambda rows: rows.assign(time=pd.to_timedelta(rows["time"], "D")), "'time' of type timedelta"),
    (lambda rows: rows.rename(columns={"weight": "weights"}), "the unknown column 'weights'"),
    (lambda rows: rows.drop(columns="event"), "no column 'event'"),
    (lambda rows: rows[["id", "time", "time", "event"]], "more than one column 'time'"),
    (lambda rows: rows[:0], "no rows"),
    (lambda rows: None, "an object of type NoneType"),
]


@pytest.mark.parametrize(("spoil", "words"), FAULTS)
def test_faulty_rows_are_refused_by_name(spoil, words):
    with pytest.raises(eq.DataError, match=f"The function mine returned .*{words}"):
        fitted(lambda trial: spoil(rows_of(trial, start=0.0, weight=1.0)))


@pytest.mark.parametrize("events", [0, TRIAL.event & TRIAL.in_control])
def test_an_arm_without_events_has_no_hazard_ratio(events):
    with pytest.raises(eq.NoRootError, match="event"):
        fitted(lambda trial: rows_of(trial, event=events))


def test_patients_who_are_lost_are_noted_and_a_sound_function_is_not():
    assert not fitted(halved, bootstrap=3).warnings
    fit = fitted(lambda trial: rows_of(trial, weight=2.0 * (trial.ids != 5))[1:])
    assert noticed(fit, "gives 2 of the 240 patients no follow-up that counts: id 0, 5")
    assert (fit.checks["control_patients_left_out"], fit.checks["control_mean_weight"]) == (2, 2)


def test_without_a_bootstrap_there_is_no_interval():
    fit = fitted(halved)
    assert fit.interval == "none"
    assert np.isnan([*fit.ci, fit.p, fit.se]).all()
    assert noticed(fit, "no interval or p-value")
    assert models.adjusted_survival(fit, 300, bootstrap=0)["lower"].isna().all()
    assert noticed(fit, "curves have no intervals, since only a bootstrap can count what the function estimates")
    with pytest.warns(eq.InferenceWarning, match="ignore what the function estimated"):
        assert fit.estimates


# Its faults


def test_an_error_fails_its_own_row_alone():
    broken = own(lambda trial: trial.frame["dose"], "broken")
    table = models.hazard_ratios(TRIAL, ["age", "refractory"], "site", [broken, halved], bootstrap=0).summary()
    assert list(table["status"]) == ["failed", "ok"]
    assert "The function broken raised KeyError: 'dose'." in table.loc["broken", "notes"]
    with pytest.raises(eq.DataError) as caught:
        models.hazard_ratio(TRIAL, broken)
    assert isinstance(caught.value.__cause__, KeyError)


def test_failed_replicates_are_counted_and_left_out_of_every_summary():
    calls = itertools.count()

    def fragile(trial):
        if next(calls) in (3, 5):
            raise ZeroDivisionError("too few")
        return rows_of(trial)

    fit = fitted(fragile, bootstrap=6)
    assert fit.failed == 2
    close(fit.se, np.delete(fitted(rows_of, bootstrap=6).replicates, [1, 3]).std(ddof=1))
    assert noticed(fit, "2 of 6 bootstrap replicates").severity == "serious"
    assert noticed(fit, "first replicate that failed: The function mine raised ZeroDivisionError: too few")
    assert [tally is None for tally in fit.own_adjustment().replicates()] == list(np.isnan(fit.replicates))


@pytest.mark.parametrize("outside", [lambda trial: rows_of(TRIAL), lambda trial: rows_of(trial).merge(FRAME[["id"]])])
def test_a_function_that_reads_the_patients_from_elsewhere_has_no_interval(outside):
    with pytest.raises(eq.DataError, match=r"All 3 bootstrap replicates failed.*from the function's argument"):
        fitted(outside, bootstrap=3)


def test_its_warnings_are_kept_but_not_those_of_the_replicates():
    def warning(trial):
        eq.warn(f"The first id is {trial.ids[0]}.")
        return rows_of(trial)

    assert fitted(warning, bootstrap=3).warnings == ["The first id is 0."]


def test_a_function_that_is_random_or_has_changed_is_noticed():
    random = np.random.default_rng(0)
    fit = fitted(lambda trial: rows_of(trial, weight=random.uniform(1, 2, trial.n)), bootstrap=3)
    assert noticed(fit, "gave other rows")
    factor = 1
    fit = fitted(lambda trial: rows_of(trial, time=factor * trial.time), bootstrap=3)
    assert not fit.warnings
    factor = 2
    models.adjusted_survival(fit, 300, seed=1)
    assert noticed(fit, "gave other rows")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: own(rows_of, "RPSFTM"), "a standard method's name"),
        (lambda: own(rows_of, "sncstm"), "a standard method's name"),
        (lambda: own(lambda trial: None), "'<lambda>' cannot name a method"),
        (lambda: own(rows_of, "../up"), "cannot name a method"),
        (lambda: own(FRAME), "not a DataFrame"),
        (lambda: models.adjustment(title="Mine", assumes=" "), "assumes must be some words"),
        (lambda: models.hazard_ratios(TRIAL, methods=[halved, own(rows_of, "halved")]), "Several .* called halved"),
        (lambda: models.hazard_ratios(TRIAL, methods=[rows_of]), "Mark it with @models.adjustment"),
        (lambda: models.hazard_ratio(TRIAL, rows_of), "Mark it with @models.adjustment"),
        (lambda: models.hazard_ratio(TRIAL, halved, recensor=False), "halved has no option recensor"),
        (lambda: models.compare(TRIAL, methods=[halved]), "Pass halved to models.hazard_ratios"),
    ],
)
def test_a_wrong_declaration_or_use_is_refused(call, words):
    with pytest.raises(eq.DataError, match=words):
        call()


# Elsewhere


def test_a_method_and_its_fit_survive_pickling():
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(halved))(TRIAL), halved(TRIAL))
    fit = fitted(halved, bootstrap=3)
    curves = (models.adjusted_survival(one, 300, 4) for one in (pickle.loads(pickle.dumps(fit)), fit))
    pd.testing.assert_frame_equal(*curves)


@pytest.mark.slow
def test_a_study_runs_it_in_another_process():
    mine = own(lambda trial: pd.DataFrame({"id": trial.ids, "time": trial.time, "event": trial.event}), "mine")
    arguments = (
        lambda seed: models.simulate_lifetimes(120, seed=seed),
        {"mine": lambda trial: models.hazard_ratio(trial, mine, bootstrap=3)},
        2,
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = eq.study(*arguments, executor=pool).summary()
    close(found["mean"], eq.study(*arguments).summary()["mean"])


@pytest.mark.slow
@pytest.mark.parametrize(("primary", "bootstrap"), [(None, 5), ("halved", 5), (halved, 0)])
def test_the_report_has_its_row_and_says_that_no_command_repeats_it(primary, bootstrap, tmp_path):
    trial = prompt_trial(FRAME.assign(later=FRAME["time"].where(FRAME.index == 0) / 2), subsequent_time="later")
    methods = [halved, "treatment-policy"] if bootstrap else [halved]
    ratios = models.hazard_ratios(trial, methods=methods, bootstrap=bootstrap)
    comparison = models.compare(trial, methods=["treatment-policy"])
    more = {"subgroups": "site", "extrapolate": 3650} if primary else {}
    models.write_report(comparison, tmp_path / "r.html", hazard_ratios=ratios, primary=primary, **more)
    page = html.unescape((tmp_path / "r.html").read_text())
    for words in halved.title, halved.assumes, "No command or plan repeats halved", "left to the analyst's function":
        assert words in page
    assert f"{ratios['halved'].hr:.2f}" in page
    assert ("The estimate is by the method “Halved”" in page) == bool(primary)
    assert ("It has no 95% interval" in page) == (not bootstrap)
    command, plan = (re.search(f'<pre id="{name}">(.*?)</pre>', page, re.DOTALL)[1] for name in ("command", "plan"))
    assert "halved" not in command + plan
    assert ("--hazard-ratios" in command) == bool(bootstrap)
    assert not re.search(
        r"\bnan\b|\(empty\)|>empty<|p = [^0-9]",
        re.sub(r"<(svg|script|style).*?</\1>|base64,[^\"]*", "", page, flags=re.S),
    )


@pytest.mark.parametrize("bootstrap", [0, 3])
def test_the_plots_have_it(bootstrap):
    table = models.hazard_ratios(TRIAL, ["age", "refractory"], "site", [halved], bootstrap)
    assert [label.get_text() for label in models.plots.hazard_ratios(table).get_yticklabels()] == ["Halved"]


def test_outcomes_that_are_read_by_position_from_outside_are_noticed():
    def inner(trial):
        return pd.DataFrame({"id": trial.ids, "time": trial.time, "event": trial.event})

    mixed = FRAME.sample(frac=1, random_state=0).reset_index(drop=True)

    def from_outside(trial):
        return inner(trial).assign(time=mixed["time"], event=mixed["event"])

    assert noticed(fitted(from_outside, prompt_trial(mixed), bootstrap=20), "lie around a hazard ratio")
    assert not [text for text in fitted(inner, prompt_trial(mixed), bootstrap=20).warnings if "lie around" in text]


def test_the_decorator_without_its_words_says_what_it_needs():
    with pytest.raises(eq.DataError, match=r"Write @models\.adjustment\(title="):
        models.adjustment(lambda trial: trial)
