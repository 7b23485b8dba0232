"""The result of a study: a table of its replicates, and their summary with Monte Carlo standard errors."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._code_pages import printed
from .._errors import DataError, listed
from .replicates import FIGURES, NOT_FINITE, AnalysisOutcome, Figures

StudyRow: TypeAlias = dict[str, object]  # one of `Study.rows`, by column

# An analysis may return these columns itself. It may not return the others, or a measure of the summary.
_JUDGED = [*FIGURES, "covered", "rejected"]
_COLUMNS = ["analysis", "replicate", "seed", "parameter", "truth", "null", *_JUDGED, "failed", "error", "warnings"]
_MEASURES = ["bias", "sd", "mean_se", "rms_se", "width", "coverage", "rejections", "warned", "failures"]


class ReplicateId(NamedTuple):
    """Which replicate a row belongs to."""

    replicate: int  # its number in the study, from 0
    seed: int  # the seed of its data set


class _Measure(NamedTuple):
    """A measure of performance over the replicates."""

    value: float
    mcse: float  # its Monte Carlo standard error


class Study:
    """The result of `study`.

    Attributes:
        rows: One for each analysis and replicate, with its `seed`, `estimate`, `se`, `lower` and `upper`, whether it
            `covered` the truth and `rejected` the null value (as 1 or 0), and whether it `failed`. `error` says why,
            and `warnings` holds the text of eqsolve's warnings.
    """

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows

    def summary(self) -> pd.DataFrame:
        """Return a row of measures for each analysis.

        Each measure's Monte Carlo standard error is in a column that ends in `_mcse`.
        `failures` counts the replicates without a result, and all else is over those with one. `rms_se` is the root of
        the mean variance, and `width` the intervals' mean width. `coverage`, `rejections` and `warned` are shares.
        Further numbers that an analysis returned have their means in columns of their own.
        """
        by_analysis = {name: _summary(rows) for name, rows in self.rows.groupby("analysis", sort=False)}
        return pd.DataFrame.from_dict(by_analysis, orient="index").rename_axis("analysis")

    def _shown(self) -> pd.DataFrame:
        """Return the summary as it is printed: without its empty columns, its errors and the mean."""
        table = self.summary().dropna(axis=1, how="all")
        return table[[name for name in table if not name.endswith("_mcse") and name != "mean"]]

    def __repr__(self) -> str:
        return printed(f"Study of {self.rows['replicate'].nunique()} replicates\n{self._shown().to_string()}")

    def _repr_html_(self) -> str:
        return str(self._shown().to_html())


def _summary(rows: pd.DataFrame) -> dict[str, object]:
    """Summarise the rows of one analysis."""
    good = rows[~rows["failed"]]
    truth = rows["truth"].iloc[0]
    failed = _share(rows["failed"].astype(float))
    measures = {
        "bias": _mean(good["estimate"] - truth),
        "sd": _spread(good["estimate"]),
        "mean_se": _mean(good["se"]),
        "rms_se": _root_of_mean(good["se"] ** 2),
        "width": _mean(good["upper"] - good["lower"]),
        "coverage": _share(good["covered"]),
        "rejections": _share(good["rejected"]),
        "warned": _share((good["warnings"] != "").astype(float)),
        "failures": _Measure(round(failed.value * len(rows)), failed.mcse * len(rows)),
    }
    further_figures = rows.columns[len(_COLUMNS) :]
    measures |= {name: _mean(good[name]) for name in further_figures}
    summary = {"parameter": rows["parameter"].iloc[0] or None, "truth": truth, "mean": good["estimate"].mean()}
    for name, measure in measures.items():
        summary |= {name: measure.value, f"{name}_mcse": measure.mcse}
    return summary


def _mean(values: pd.Series) -> _Measure:
    with np.errstate(invalid="ignore"):  # an interval may be unbounded
        return _Measure(values.mean(), values.sem())


def _root_of_mean(variances: pd.Series) -> _Measure:
    """Return the root of the mean variance, with its error by the delta method."""
    mean = _mean(variances)
    root = np.sqrt(mean.value)
    return _Measure(root, mean.mcse / (2 * root) if mean.value else 0.0)


def _share(flags: pd.Series) -> _Measure:
    """Return the share of ones among the flags that are not NaN, with its binomial error."""
    share = flags.mean()
    return _Measure(share, np.sqrt(share * (1 - share) / max(flags.count(), 1)))


def _spread(values: pd.Series) -> _Measure:
    """Return the standard deviation. Its error is by the delta method, and so holds for values that are not normal."""
    sd = values.std()
    if not sd:
        return _Measure(sd, mcse=0.0)
    squares = (values - values.mean()) ** 2
    return _Measure(sd, squares.sem() / (2 * sd))


def check_names(name: str, figures: Figures) -> None:
    """Refuse a figure of the analysis `name` that has the name of something which a study computes."""
    taken = {*_COLUMNS, *_MEASURES, "mean"} - set(_JUDGED) - {"rms_se"}  # an analysis's own rms_se replaces ours
    if clashing := [key for key in figures if key in taken or key.endswith("_mcse")]:
        raise DataError(f"The analysis {name!r} returned {listed(clashing)}, which a study computes. Rename it.")


def study_of(rows: list[StudyRow]) -> Study:
    """Make a study of these rows, with its own columns first and any further figures after them."""
    frame = pd.DataFrame(rows)
    return Study(frame.reindex(columns=[*_COLUMNS, *(name for name in frame if name not in _COLUMNS)]))


def rows_of(
    name: str, outcomes: dict[ReplicateId, AnalysisOutcome], truths: Figures, nulls: Figures
) -> Iterator[StudyRow]:
    """Yield an analysis's row for each parameter and replicate."""
    parameters = list(dict.fromkeys(parameter for outcome in outcomes.values() for parameter in outcome.figures))
    for parameter in parameters or [""]:
        label = f"{name}: {parameter}" if len(parameters) > 1 else name
        truth = truths.get(parameter, np.nan)
        null = nulls.get(parameter, np.nan)
        for run, outcome in outcomes.items():
            figures = outcome.figures.get(parameter)
            error = outcome.error or _fault(figures)
            row: StudyRow = {
                "analysis": label,
                "replicate": run.replicate,
                "seed": run.seed,
                "parameter": parameter,
                "truth": truth,
                "null": null,
                "failed": bool(error),
                "error": error,
                "warnings": outcome.warnings,
            }
            if figures is not None and not error:
                # An analysis's own `covered` or `rejected` replaces that from its interval.
                row |= _verdicts(figures, truth, null) | figures
            yield row


def _fault(figures: Figures | None) -> str:
    """Say why one parameter's figures count as a failure, or return an empty string."""
    if figures is None:
        return "The result lacks this parameter."
    return "" if np.isfinite(figures.get("estimate", 0.0)) else NOT_FINITE


def _verdicts(figures: Figures, truth: float, null: float) -> Figures:
    """Say, as 1 or 0, whether the interval covers the truth and whether it rejects the null value."""
    lower = figures.get("lower", np.nan)
    upper = figures.get("upper", np.nan)
    if np.isnan(lower) and np.isnan(upper):
        return {}

    def excludes(value: float) -> float:
        # An end that is NaN, such as one that is not reached, excludes nothing.
        return np.nan if np.isnan(value) else float(value < lower or value > upper)

    return {"covered": 1 - excludes(truth), "rejected": excludes(null)}
