"""A study's replicates, and their summary."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .reading import FIGURES, NOT_FINITE, Figures, Outcome

_JUDGED = [*FIGURES, "covered", "rejected"]
_OF_ROWS = ["analysis", "replicate", "seed", "parameter", "truth", "null", *_JUDGED, "failed", "error", "warnings"]
_MEASURES = ["bias", "sd", "mean_se", "rms_se", "width", "coverage", "rejections", "warned", "failures"]


class Run(NamedTuple):
    replicate: int
    seed: int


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
        """A row for each analysis. Each measure's Monte Carlo standard error is in a column that ends in `_mcse`.

        `failures` counts the replicates without a result, and all else is over those with one. `rms_se` is the root of
        the mean variance, and `width` the intervals' mean width. `coverage`, `rejections` and `warned` are shares.
        Further numbers that an analysis returned have their means in columns of their own.
        """
        by_analysis = {name: _summary(rows) for name, rows in self.rows.groupby("analysis", sort=False)}
        return pd.DataFrame.from_dict(by_analysis, orient="index").rename_axis("analysis")

    def _shown(self) -> pd.DataFrame:
        table = self.summary().dropna(axis=1, how="all")
        return table[[name for name in table if not name.endswith("_mcse") and name != "mean"]]

    def __repr__(self) -> str:
        return f"Study of {self.rows['replicate'].nunique()} replicates\n{self._shown().to_string()}"

    def _repr_html_(self) -> str:
        return str(self._shown().to_html())


def _summary(rows: pd.DataFrame) -> dict[str, Any]:
    good, truth = rows[~rows["failed"]], rows["truth"].iloc[0]
    share_failed, failed_error = _share(rows["failed"] * 1.0)
    measures = {
        "bias": _mean(good["estimate"] - truth),
        "sd": _spread(good["estimate"]),
        "mean_se": _mean(good["se"]),
        "rms_se": _root_of_mean(good["se"] ** 2),
        "width": _mean(good["upper"] - good["lower"]),
        "coverage": _share(good["covered"]),
        "rejections": _share(good["rejected"]),
        "warned": _share((good["warnings"] != "") * 1.0),
        "failures": (round(share_failed * len(rows)), failed_error * len(rows)),
    }
    measures |= {name: _mean(good[name]) for name in rows.columns[len(_OF_ROWS) :]}
    summary = {"parameter": rows["parameter"].iloc[0] or None, "truth": truth, "mean": good["estimate"].mean()}
    for name, (value, error) in measures.items():
        summary |= {name: value, f"{name}_mcse": error}
    return summary


def _mean(values: pd.Series) -> tuple[float, float]:
    with np.errstate(invalid="ignore"):  # an interval may be unbounded
        return values.mean(), values.sem()


def _root_of_mean(variances: pd.Series) -> tuple[float, float]:
    mean, error = _mean(variances)
    return np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else 0.0


def _share(marks: pd.Series) -> tuple[float, float]:
    share = marks.mean()
    return share, np.sqrt(share * (1 - share) / max(marks.count(), 1))


def _spread(values: pd.Series) -> tuple[float, float]:
    """Its error is by the delta method, and so holds for estimates that are not normal."""
    sd = values.std()
    return sd, ((values - values.mean()) ** 2).sem() / (2 * sd) if sd else 0.0


def check_names(name: str, figures: Figures) -> None:
    taken = {*_OF_ROWS, *_MEASURES, "mean"} - set(_JUDGED) - {"rms_se"}  # an analysis's own goes before ours
    if clashing := [key for key in figures if key in taken or key.endswith("_mcse")]:
        raise DataError(f"The analysis {name!r} returned {listed(clashing)}, which a study computes. Rename it.")


def study_of(rows: list[dict[str, Any]]) -> Study:
    frame = pd.DataFrame(rows)
    return Study(frame.reindex(columns=[*_OF_ROWS, *(name for name in frame if name not in _OF_ROWS)]))


def rows_of(name: str, outcomes: dict[Run, Outcome], truths: Figures, nulls: Figures) -> Iterator[dict[str, Any]]:
    """Yield an analysis's row for each parameter and replicate."""
    parameters = list(dict.fromkeys(parameter for outcome in outcomes.values() for parameter in outcome.figures))
    for parameter in parameters or [""]:
        label = f"{name}: {parameter}" if len(parameters) > 1 else name
        truth, null = truths.get(parameter, np.nan), nulls.get(parameter, np.nan)
        for run, outcome in outcomes.items():
            figures = outcome.figures.get(parameter)
            error = outcome.error or _fault(figures)
            row = {"analysis": label, **run._asdict(), "parameter": parameter, "truth": truth, "null": null}
            row |= {"failed": bool(error), "error": error, "warnings": outcome.warnings}
            yield row if error or figures is None else row | _verdicts(figures, truth, null) | figures


def _fault(figures: Figures | None) -> str:
    if figures is None:
        return "The result lacks this parameter."
    return "" if np.isfinite(figures.get("estimate", 0.0)) else NOT_FINITE


def _verdicts(figures: Figures, truth: float, null: float) -> Figures:
    lower, upper = figures.get("lower", np.nan), figures.get("upper", np.nan)
    if np.isnan(lower) and np.isnan(upper):
        return {}

    def leaves_out(value: float) -> float:
        """One end that is NaN, such as one that is not reached, leaves nothing out."""
        return np.nan if np.isnan(value) else float(value < lower or value > upper)

    return {"covered": 1 - leaves_out(truth), "rejected": leaves_out(null)}
