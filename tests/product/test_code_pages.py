"""Printing never fails on a code page, such as a file or a pipe has on Windows."""

import contextlib
import io
import os
import warnings

import pytest
from support import mean, python, regression_data, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

CODE_PAGES = ["cp1252", "cp437", "cp932", "ascii"]
LABEL = "ψ − Łódź"


def log(encoding, errors="strict"):
    return io.TextIOWrapper(io.BytesIO(), encoding, errors, write_through=True)


def written(stream):
    return stream.buffer.getvalue().decode(stream.encoding)


def printed(thing, encoding):
    with contextlib.redirect_stdout(log(encoding)) as stream:
        print(thing)
    return written(stream)


@pytest.fixture(scope="module")
def results():
    """Results of the engine and of the models, each with the label among its names or its warnings."""
    frame = small_frame()
    frame["arm"] = frame["arm"].replace("control", LABEL)
    frame[LABEL] = frame["age"]
    with eq.collect_warnings([]):
        fit = eq.solve(mean, regression_data(), 0.0, names=[LABEL])
        table = models.compare(trial_of(frame, control=LABEL), methods=["treatment-policy"])
        table["treatment-policy"].warnings.append(LABEL)
        return {
            "fit": fit,
            "bootstrap": eq.bootstrap(fit, 20, seed=1),
            "study": eq.study(lambda seed: seed, {LABEL: float}, 3),
            "cox": models.cox(frame, [LABEL]),
            "log-rank": models.log_rank(frame, "arm"),
            "trial": table.trial,
            "table": table,
            "method": table["treatment-policy"],
        }


@pytest.mark.parametrize("encoding", CODE_PAGES)
def test_a_result_prints_on_any_code_page(encoding, results):
    for name, result in results.items():
        assert LABEL in printed(result, "utf-8"), name
        text = printed(result, encoding)
        assert ("ψ" if encoding == "cp932" else "psi -") in text, name
        assert "\\u0141" in text, name


def test_a_results_tables_and_warnings_print_into_a_log_that_a_script_opens(results):
    with contextlib.redirect_stdout(log("ascii")) as stream, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        eq.warn("β × λ is within ±2, and Δ² is −1.")
        print(caught[0].message)
        print(results["fit"].summary())
    assert written(stream).startswith("beta x lambda is within +/-2, and Delta^2 is -1.")
    assert "psi - \\u0141\\xf3d\\u017a" in written(stream)
    assert str(caught[0].message).startswith("β × λ")


@pytest.mark.parametrize(("encoding", "errors"), [("utf-8", "strict"), ("utf-16", "strict"), ("cp1252", "replace")])
def test_a_stream_in_unicode_or_with_a_handler_of_the_users_is_left_alone(encoding, errors):
    with contextlib.redirect_stdout(log(encoding, errors)) as stream, eq.collect_warnings([]):
        eq.warn("ψ")
    assert stream.errors == errors


def test_the_import_is_enough_for_both_standard_streams():
    script = r"import sys, eqsolve; print('\u03c8'); print('\u03b2', file=sys.stderr)"
    done = python("-c", script, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert (done.stdout, done.stderr) == ("psi\n", "beta\n")


def test_the_command_spells_out_what_the_code_page_lacks():
    done = python("-m", "eqsolve", "analyze", "ψ.csv", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 2
    assert "psi.csv" in done.stderr
