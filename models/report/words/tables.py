"""Tables that the terminal and the report lay out for reading, and the tables that go into files."""

import numpy as np
import pandas as pd

from ...dossier.dossier import Dossier
from ...dossier.headline import Headline
from ...options.declared import USUAL_LEVEL
from ...options.level import percent
from ...sentences import Reader, joined
from ...switching.core.milestone import AS_SHOWN, Figure
from ...switching.core.result import with_notes
from ...switching.core.result_table import ResultTable
from ...switching.core.sensitivity import DIRECT, GAIN, Sensitivity, named_in_words
from . import rounding, tails
from .wording import Times


def sweep_table(sweep: Sensitivity, times: Times) -> pd.DataFrame:
    """A sweep for reading: each supposition in words, and its result."""
    kind = "time ratio" if sweep.time is None else f"survival ratio at {times.at(sweep.time)}"
    rows = []
    for (name, value), row in sweep.summary().iterrows():
        if name == GAIN:
            supposed = f"Switchers gain {value:.0%}"
        elif name == DIRECT:
            supposed = f"Assignment itself multiplies survival by {rounding.plain(row['direct_ratio'])}"
        else:
            supposed = f"The {named_in_words(name)} is {value:.4g}"
        cells = ["no result", "", ""]
        if not np.isnan(row["p"]):
            cells = [
                *rounding.ratio(row["ratio"], (row["ratio_lower"], row["ratio_upper"])),
                rounding.p_value(row["p"]),
            ]
        rows.append([supposed, *cells])
    columns = ["", kind, f"{percent(sweep.level)} interval", "p"]
    return pd.DataFrame(rows, columns=columns).set_index("").rename_axis(None)


def switch_model_table(switch_models: pd.DataFrame) -> pd.DataFrame:
    """A row for each term, and a column for each model."""
    text = rounding.by_standard_error(switch_models)
    cells = {
        key: f"{coef} ({se})" if se else coef
        for key, coef, se in zip(text.index, text["coef"], text["se"], strict=True)
    }
    models, terms = dict.fromkeys(key[:2] for key in cells), list(dict.fromkeys(key[2] for key in cells))
    return pd.DataFrame({", ".join(one): [cells.get((*one, term), "") for term in terms] for one in models}, terms)


def results_table(dossier: Dossier, reader: Reader) -> pd.DataFrame:
    """For --csv: the comparison's rows, and below them any hazard ratios', whose `estimand` is "hazard-ratio"."""
    table = dossier.headline.table
    parts = [_worded(table.summary(), reader)]
    if dossier.ratios:
        ratios = _worded(_with_psi(dossier.ratios), reader).rename(columns={"lower": "hr_lower", "upper": "hr_upper"})
        parts.append(ratios.assign(estimand="hazard-ratio"))
    return _with_level(pd.concat(parts), table.level)


def every_table(dossier: Dossier, reader: Reader) -> dict[str, pd.DataFrame]:
    """For --csv-folder, by the name of each file."""
    headline, ratios = dossier.in_full, dossier.ratios
    table = headline.table
    noted = {"results": table.summary(), **_sweeps(table, "sensitivity")}
    if headline.refit:
        noted["results_at_supported_time"] = headline.refit.summary()
        noted |= _sweeps(headline.refit, "sensitivity_at_supported_time")
    if ratios:
        noted["hazard_ratios"] = _with_psi(ratios)
    if headline.models:
        noted["corrected_by_model"] = _models(headline)
    with_intervals = {name: _worded(one, reader) for name, one in noted.items()} | _milestones(headline)
    for name, row in (table.rows | table.extensions).items():
        with_intervals |= {f"{name}_{key}": one for key, one in row.detail.tables.items()} if row.detail else {}
    for name, row in ratios.rows.items() if ratios else ():
        with_intervals |= {f"hr_{name}_{key}": one for key, one in row.detail.tables.items()} if row.detail else {}
    with_intervals |= tails.joined_tables(dossier.extrapolations) if dossier.extrapolations else {}
    named = {name: _with_level(one, table.level) for name, one in with_intervals.items()}
    named["trial"] = table.trial.summary().assign(label=table.trial.arms)
    named |= _own_tables(table, prefix="")
    return named | (_own_tables(ratios, prefix="hr_") if ratios else {})


def _with_psi(ratios: ResultTable) -> pd.DataFrame:
    """The summary, with the ends of each ψ's interval after it."""
    table = ratios.summary()
    intervals = [row.keys.get("psi_ci", {}) for row in ratios.rows.values()]
    for column, arms in {"psi": ("both", "control"), "experimental_psi": ("experimental",)}.items():
        ends = [next((one[arm] for arm in arms if arm in one), (np.nan, np.nan)) for one in intervals]
        for k, (name, values) in enumerate(zip(("lower", "upper"), np.transpose(ends), strict=True)):
            table.insert(table.columns.get_loc(column) + 1 + k, f"{column}_{name}", values)
    return table


def _own_tables(table: ResultTable, prefix: str) -> dict[str, pd.DataFrame]:
    return {f"{prefix}{name}_{key}": one for name, row in table.rows.items() for key, one in row.tables.items()}


def _milestones(headline: Headline) -> dict[str, pd.DataFrame]:
    milestones = {
        "corrected": headline.corrected,
        "without_switching": headline.by_the_paper,
        "as_randomised": headline.as_randomised,
        "all_randomised": headline.all_randomised.milestone if headline.all_randomised else None,
    }
    return {name: one.table(headline.time) for name, one in milestones.items() if one}


def _models(headline: Headline) -> pd.DataFrame:
    """The corrected survival under each."""
    rows = {}
    for model in headline.models:
        figures = model.survival.as_shown() if model.survival else {}
        for treatment in (*AS_SHOWN, "difference"):
            figure = figures.get(treatment, Figure(np.nan, np.nan, np.nan, np.nan))
            rows[model.name, treatment] = {"time": headline.time, **figure._asdict()}
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["model", "treatment"]))
    notes = {model.name: model.reason or joined(model.warnings) for model in headline.models}
    return with_notes(table, [notes[name] for name, _ in rows])


def _sweeps(table: ResultTable, name: str) -> dict[str, pd.DataFrame]:
    """With the time of their ratios, which RPSFTM's have not, and the end of the follow-up that they are from."""
    return {
        f"{method}_{name}": sweep.summary().assign(time=sweep.time, follow_up=table.horizon)
        for method, sweep in table.sweeps.items()
    }


def _worded(table: pd.DataFrame, reader: Reader) -> pd.DataFrame:
    return table.assign(notes=[reader.words(text) for text in table["notes"]])


def _with_level(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A last column says so where the intervals are not the usual ones."""
    return table if level == USUAL_LEVEL else table.assign(level=level)
