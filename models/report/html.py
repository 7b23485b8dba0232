"""The report: one HTML file that needs no network."""

import datetime
import functools
import hashlib
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

import eqsolve as eq

from ..data.trial import Trial
from ..dossier.dossier import Dossier
from ..dossier.recipe import SAVED_AS, Recipe
from ..options.level import percent, threshold
from ..sentences import Keyword, Reader
from .plots.figures import figures_of
from .words import ranking, ratios, results, reviews, rounding, summary, tails, wording
from .words.findings import findings
from .words.tables import sweep_table, switch_model_table

_HEADINGS = {"se": "s.e.", "cv": "c.v.", "q1": "lower quartile", "q3": "upper quartile"}


def to_html(dossier: Dossier, recipe: Recipe, reader: Reader) -> str:
    headline, page = dossier.in_full, dossier.page
    table, trial = headline.table, headline.table.trial
    assert page, "The dossier was not made for a report."
    ratio_warnings = ranking.ranked_ratio_warnings(dossier.ratios, table.warnings, reader) if dossier.ratios else []
    content = {
        "headline": headline,
        "comparison": table,
        "hazard_ratios": dossier.ratios,
        "trial": trial,
        "follow_up": table.follow_up,
        "times": wording.Times(trial.time_unit),
        "level": percent(table.level),
        "threshold": threshold(table.level),
        "figures": figures_of(dossier, page),
        "details": {option: row.detail for option, row in table.extensions.items() if row.detail},
        "recursion": page.recursion,
        "dropout": headline.dropout,
        "warnings": ranking.ranked_warnings(headline, reader, page.warnings, findings(dossier)),
        "ratio_warnings": ratio_warnings,
        "tipping_points": summary.tipping_points(headline, reader),
        "reach_of_options": summary.reach_of_options(dossier, reader),
        "reviews": dossier.reviews,
        "extrapolations": dossier.extrapolations,
        "reader": reader,
        "recipe": recipe,
    }
    environment = _environment()
    environment.filters["worded"] = functools.partial(ranking.worded, trial=trial, reader=reader)
    environment.filters["option"] = lambda keyword: reader.option(Keyword(keyword)).strip("`")
    return environment.get_template("report.html").render(content | _provenance(trial))


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"table": _table, "p": rounding.p_equals, "plain": rounding.plain, "percent": percent}
    environment.globals |= {"wording": wording, "summary": summary, "results": results, "ratios": ratios}
    environment.globals |= {"failed_checks": ranking.failed_checks, "reviewing": reviews, "tails": tails}
    environment.filters["text_table"] = _text_table
    environment.globals |= {"sweep_table": sweep_table, "switch_model_table": switch_model_table}
    return environment


def _table(frame: pd.DataFrame, columns: list[str] | None = None, transposed: bool = False) -> Markup:
    shown = rounding.by_standard_error(frame)[columns or frame.columns].rename_axis([None] * frame.index.nlevels)
    shown = shown.rename(columns=lambda name: _HEADINGS.get(name, name.replace("_", " ")))
    return _text_table(shown.T if transposed else shown)


def _text_table(frame: pd.DataFrame) -> Markup:
    return Markup(f'<div class="wide">{frame.to_html(border=0, escape=True)}</div>')


def _provenance(trial: Trial) -> dict[str, Any]:
    files = {Path(name).name: digest for name, digest in trial.source.files.items()}
    if "main" not in trial.source.paths:
        files[SAVED_AS] = hashlib.sha256(trial.frame.to_csv(index=False).encode()).hexdigest()
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pandas", "scipy")}
    versions = {"eqsolve": eq.__version__, "Python": platform.python_version(), **libraries}
    return {"files": files, "saved_as": SAVED_AS, "versions": versions, "date": datetime.date.today().isoformat()}
