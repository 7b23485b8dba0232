"""The manual's page on R, and the two functions of examples/frames.R, in R itself."""

import excerpts
import manual
import pytest
import r_page
from support import ROOT, close, require_r

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def needs_r():
    require_r("reticulate", "survival")


def test_the_page_is_current_and_coxph_agrees():
    """If an output has rightly changed, run scripts/manual.py docs/r.md."""
    text, printed = manual.with_r_outputs(afterwards='cat(sprintf("%.15g", t(both)))')
    assert not excerpts.differing_lines(manual.R_PAGE.read_text(), text)
    ours, ours_lower, ours_upper, theirs, their_lower, their_upper = map(float, printed.split())
    close(ours, theirs)
    assert ours_lower < their_lower < their_upper < ours_upper


def in_r(code):
    """Run code that checks itself with stopifnot(), and make sure that it came to its end."""
    start = f"""
    library(reticulate)
    source("{(ROOT / "examples" / "frames.R").as_posix()}")
    models <- import("eqsolve.models", convert = FALSE)
    refusal <- function(call) tryCatch({{call; ""}}, condition = conditionMessage)
    """
    assert r_page.printed_by(f'{start}\n{code}\ncat("checked")\n') == "checked"


def test_a_frame_goes_in_and_a_table_comes_out_whole():
    in_r(r"""
    d <- data.frame(
      whole = c(1L, NA, 3L), flag = c(TRUE, NA, FALSE), real = c(0.5, NA, 2), text = c("a", NA, "NA"),
      level = factor(c("z", NA, "a"), c("z", "m", "a")), row.names = c("p", "q", "r")
    )
    back <- from_pandas(to_pandas(d))
    stopifnot(identical(back$index, rownames(d)), identical(as.list(back[-1]), as.list(d)))

    shown <- function(x) {
      frame <- data.frame(row.names = seq_along(x))
      frame$x <- x
      py_to_r(import_builtins(FALSE)$list(import_builtins(FALSE)$map(py_eval("str"), to_pandas(frame)["x"])))
    }
    labelled <- function(x, ...) structure(x, ..., class = "haven_labelled")
    weeks <- as.difftime(2.5, units = "weeks")
    stopifnot(
      shown(as.Date(c("2020-01-01", NA))) == c("2020-01-01 00:00:00", "NaT"),
      shown(as.POSIXct("2020-01-01 00:30", tz = "Asia/Tokyo")) == "2020-01-01 00:30:00",
      shown(as.difftime(c(2L, NA), units = "days")) == c("2 days 00:00:00", "NaT"),
      suppressWarnings(shown(weeks)) == "17 days 12:00:00",
      grepl("'x' holds durations in weeks", refusal(shown(weeks))),
      refusal(shown(as.difftime(2, units = "days"))) == "",
      shown(labelled(c(2, 1, 9), labels = c(no = 1, yes = 2), na_values = 9)) == c("yes", "no", "nan"),
      shown(labelled(c(40, 99), labels = c(unknown = 99), na_range = c(90, 99))) == c("40.0", "nan"),
      grepl("'x' holds lists", refusal(shown(list(1, 2)))),
      grepl("'x' holds lists, a matrix", refusal(shown(survival::Surv(1:2, c(1, 0))))),
      grepl("'x' holds infinite dates", refusal(shown(.Date(Inf))))
    )

    py_run_string("import pandas as pd; rows = pd.MultiIndex.from_tuples([('a', 1.5), ('a', 3)], names=['arm', 't'])")
    table <- from_pandas(py_eval("pd.DataFrame({('hr', 'lower'): [.5, None], ('p', ''): .1}, rows)", convert = FALSE))
    series <- from_pandas(py_eval("pd.Series([.5, 2], rows, name='hr')", convert = FALSE))
    stopifnot(
      identical(as.list(table), list(arm = c("a", "a"), t = c(1.5, 3), `hr lower` = c(.5, NA), p = c(.1, .1))),
      identical(names(series), c("arm", "t", "hr")),
      identical(names(from_pandas(py_eval("pd.DataFrame({'x': [1.]})", convert = FALSE))), "x"),
      grepl("convert = FALSE", refusal(from_pandas(d)))
    )
    """)


def test_a_trial_is_the_same_by_every_way_in(tmp_path):
    in_r(f"""
    file <- "{(ROOT / "tests" / "reference" / "illness_death.csv").as_posix()}"
    patients <- read.csv(file)
    dated <- transform(patients, randomised = as.Date("2020-01-01") + id, event = event == 1, x = factor(x))
    dated$time <- dated$randomised + dated$time - 1
    dated$switch_time <- as.POSIXct(format(dated$randomised + dated$switch_time - 1), tz = "Asia/Tokyo")
    saveRDS(dated, saved <- "{(tmp_path / "trial.rds").as_posix()}")
    trials <- list(
      models$Trial$read(file, switch_time = "switch_time"),
      models$Trial(patients, switch_time = "switch_time"),
      models$Trial(to_pandas(patients), switch_time = "switch_time", subset = list(x = c(0, 1))),
      models$Trial(to_pandas(dated), switch_time = "switch_time", origin = "randomised"),
      models$Trial$read(saved, switch_time = "switch_time", origin = "randomised")
    )
    interval <- function(trial) py_to_r(models$hazard_ratio(trial, "censor-at-switch", "x", bootstrap = 8, seed = 1)$ci)
    noted <- function(trial) any(grepl("missing integer", unlist(py_to_r(trial$warnings))))
    stopifnot(
      sapply(trials, function(trial) isTRUE(all.equal(interval(trial), interval(trials[[1]]), tolerance = 1e-12))),
      sapply(trials, noted) == c(FALSE, TRUE, FALSE, FALSE, FALSE)
    )
    """)
