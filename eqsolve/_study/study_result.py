"""The result of a study: a table of its replicates, and their summary with Monte Carlo standard errors."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._code_pages import printed
from .._counts import whole_counts
from .._errors import DataError, listed
from . import measures
from .latex import latex_table
from .plots import draw_coverage, draw_estimates
from .replicates import FIGURES, NOT_FINITE, AnalysisOutcome, Figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

StudyRow: TypeAlias = dict[str, object]  # one of `Study.rows`, by column

# An analysis may return these columns itself. It may not return the others.
_JUDGED = [*FIGURES, "covered", "rejected"]
_COLUMNS = ["analysis", "replicate", "seed", "parameter", "truth", "null", *_JUDGED, "failed", "error", "warnings"]
# An analysis's own figure replaces any measure that is not listed here.
_MEASURES = ["mean", "bias", "sd", "mean_se", "width", "coverage", "rejections", "warned", "failures"]
_NOT_PRINTED = ["mean", "median_width", "replicates"]


class ReplicateId(NamedTuple):
    """Which replicate a row belongs to."""

    replicate: int  # its number in the study, from 0
    seed: int  # the seed of its data set


class Study:
    """The result of `study`.

    Attributes:
        rows: One for each analysis and replicate, with its `seed`, `estimate`, `se`, `lower` and `upper`, whether it
            `covered` the truth and `rejected` the null value (as 1 or 0), and whether it `failed`. `error` says why,
            and `warnings` holds the text of eqsolve's warnings. With scenarios, the first column is `scenario`.
    """

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows

    def summary(self) -> pd.DataFrame:
        """Return a row of measures for each analysis, or for each scenario and analysis.

        Each measure's Monte Carlo standard error is in a column that ends in `_mcse`.
        `failures` counts those of the `replicates` without a result, and all else is over those with one. `median_bias`
        is the estimates' median less the truth, and `robust_sd` their interquartile range over 1.349. `rms_se` is the
        root of the mean variance. `width` and `median_width` are the intervals' mean and median width. `coverage`,
        `rejections` and `warned` are shares. Further numbers that an analysis returned have their means in columns of
        their own.
        """
        return self._summary_of(self._groups())

    def plot_estimates(self, ax: "Axes | None" = None, *, analyses: Sequence[str] | None = None) -> "Axes":
        """Draw the estimates by scenario, and return the axes.

        Each row has the truth, the median, the middle half and the middle 90% of the estimates, and their mean with
        its 95% Monte Carlo interval. A mean that remote estimates pull off the scale is an arrow at the edge.

        Args:
            ax: The axes of matplotlib to draw on. By default they are new.
            analyses: Those to show, by their names or their rows' labels in the summary. By default all are.
        """
        groups = self._groups(analyses)
        return draw_estimates(self._summary_of(groups), [rows["estimate"] for rows in groups], ax)

    def plot_coverage(
        self, ax: "Axes | None" = None, *, analyses: Sequence[str] | None = None, level: float = 0.95
    ) -> "Axes":
        """Draw the coverage by scenario with its 95% Monte Carlo interval, and return the axes.

        Args:
            ax: The axes of matplotlib to draw on. By default they are new.
            analyses: Those to show, as in `plot_estimates`.
            level: The nominal coverage, at which a line is drawn.
        """
        return draw_coverage(self._summary_of(self._groups(analyses)), level, ax)

    @whole_counts
    def to_latex(
        self,
        columns: Sequence[str] | None = None,
        *,
        analyses: Sequence[str] | None = None,
        decimals: int | None = None,
    ) -> str:
        """Return the summary as a `tabular` for LaTeX with booktabs, with Monte Carlo errors in parentheses.

        Args:
            columns: Those of the summary to show. By default they are `truth`, `bias`, `median_bias`, `sd`,
                `robust_sd`, `rms_se`, `coverage`, `rejections` and `failures`, less any that are empty.
            analyses: Those to show, as in `plot_estimates`.
            decimals: By default a column has enough for each error's first digit, or each figure's first three. Shares
                are in percent, with one decimal.
        """
        return latex_table(self._summary_of(self._groups(analyses)), columns, decimals)

    @property
    def _keys(self) -> list[str]:
        """The columns that tell the summary's rows apart."""
        return ["scenario", "analysis"] if self.rows.columns[0] == "scenario" else ["analysis"]

    def _groups(self, analyses: Sequence[str] | None = None) -> list[pd.DataFrame]:
        """Return the replicates of each row of the summary, for the chosen analyses."""
        rows = self.rows if analyses is None else _of_analyses(self.rows, analyses)
        return [own for _, own in rows.groupby(self._keys, sort=False)]

    def _summary_of(self, groups: list[pd.DataFrame]) -> pd.DataFrame:
        labels = [{key: rows[key].iloc[0] for key in self._keys} for rows in groups]
        table = pd.DataFrame([label | _summary(rows) for label, rows in zip(labels, groups, strict=True)])
        return table.set_index(self._keys)

    def _shown(self) -> pd.DataFrame:
        """Return the summary as it is printed: without its empty columns, its errors and the lesser measures."""
        table = self.summary().dropna(axis=1, how="all")
        hidden = [name for name in _NOT_PRINTED if name not in self.rows]
        return table[[name for name in table if not name.endswith("_mcse") and name not in hidden]]

    def __repr__(self) -> str:
        counts = [len(rows) for rows in self._groups()]
        size = f"{min(counts)} to {max(counts)}" if min(counts) < max(counts) else counts[0]
        each = " in each scenario" if "scenario" in self._keys else ""
        return printed(f"Study of {size} replicates{each}\n{self._shown().to_string()}")

    def _repr_html_(self) -> str:
        return str(self._shown().to_html())


def _of_analyses(rows: pd.DataFrame, analyses: Sequence[str]) -> pd.DataFrame:
    """Return the rows of some analyses. The name of one with several parameters stands for them all."""
    chosen = [analyses] if isinstance(analyses, str) else list(analyses)
    labels = rows["analysis"]
    matches = {name: (labels == name) | (labels == f"{name}: " + rows["parameter"]) for name in chosen}
    unknown = [name for name, is_its in matches.items() if not is_its.any()]
    if unknown or not chosen:
        known = listed(map(repr, labels.unique()), most=20)
        raise DataError(f"analyses has {listed(unknown) or 'nothing'}, but the study has {known}. Choose from those.")
    return rows[np.any(list(matches.values()), axis=0)]


def _summary(rows: pd.DataFrame) -> dict[str, object]:
    """Summarise the rows of one analysis in one scenario."""
    good = rows[~rows["failed"]]
    truth = rows["truth"].iloc[0]
    failed = measures.share(rows["failed"].astype(float))
    widths = good["upper"] - good["lower"]
    found = {
        "bias": measures.mean(good["estimate"] - truth),
        "median_bias": measures.median(good["estimate"] - truth),
        "sd": measures.spread(good["estimate"]),
        "robust_sd": measures.robust_spread(good["estimate"]),
        "mean_se": measures.mean(good["se"]),
        "rms_se": measures.root_of_mean(good["se"] ** 2),
        "width": measures.mean(widths),
        "median_width": measures.median(widths),
        "coverage": measures.share(good["covered"]),
        "rejections": measures.share(good["rejected"]),
        "warned": measures.share((good["warnings"] != "").astype(float)),
        "failures": measures.Measure(round(failed.value * len(rows)), failed.mcse * len(rows)),
    }
    further_figures = rows.columns[rows.columns.get_loc(_COLUMNS[-1]) + 1 :]
    # A measure that one analysis replaces by its own figure stays ours for the others.
    found |= {name: measures.mean(good[name]) for name in further_figures if name not in found or good[name].count()}
    summary = {
        "parameter": rows["parameter"].iloc[0] or None,
        "truth": truth,
        "mean": good["estimate"].mean(),
        "replicates": len(rows),
    }
    for name, measure in found.items():
        summary |= {name: measure.value, f"{name}_mcse": measure.mcse}
    return summary


def check_names(name: str, figures: Figures, has_scenarios: bool) -> None:
    """Refuse a figure of the analysis `name` that has the name of something which a study computes."""
    taken = {*_columns(has_scenarios), *_MEASURES} - set(_JUDGED)
    if clashing := [key for key in figures if key in taken or key.endswith("_mcse")]:
        raise DataError(f"The analysis {name!r} returned {listed(clashing)}, which a study computes. Rename it.")


def study_of(rows: list[StudyRow], has_scenarios: bool) -> Study:
    """Make a study of these rows, with its own columns first and any further figures after them."""
    frame = pd.DataFrame(rows)
    own = _columns(has_scenarios)
    return Study(frame.reindex(columns=[*own, *(name for name in frame if name not in own)]))


def _columns(has_scenarios: bool) -> list[str]:
    return ["scenario", *_COLUMNS] if has_scenarios else _COLUMNS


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
