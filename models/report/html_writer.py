"""A dossier as the report: one HTML file that needs no network.

The files of templates/ lay it out. They call the modules of words/, and read the dossier's attributes, by names that no
type checker sees: search them before you rename anything.
"""

import datetime
import functools
import hashlib
import platform
from importlib import metadata
from pathlib import Path

import jinja2
import pandas as pd
from markupsafe import Markup

import eqsolve as eq

from ..data.term_labels import term_label
from ..data.trial import Trial
from ..dossier.dossier import Dossier
from ..dossier.recipe import SAVED_AS, Recipe
from ..options.level import percent, threshold
from ..sentences import Keyword, Reader
from .plots.figures import figures_of
from .words import (
    answer_section,
    hazard_ratio_section,
    methods_section,
    primary_section,
    rounding,
    sensitivity_section,
    subgroups_section,
    tails_section,
    trial_terms,
)
from .words.caveats import caveats_from_checks
from .words.warning_ranks import failed_checks, ranked_ratio_warnings, ranked_with_primary, worded

_HEADINGS = {"se": "s.e.", "cv": "c.v.", "q1": "lower quartile", "q3": "upper quartile"}


def to_html(dossier: Dossier, recipe: Recipe, reader: Reader) -> str:
    """Return the whole report, with its figures and its style sheet inside it."""
    page = dossier.page
    assert page, "The dossier was not made for a report."
    headline = dossier.in_full
    table = headline.table
    trial = table.trial
    ratio_warnings = ranked_ratio_warnings(dossier.ratios, table.warnings, reader) if dossier.ratios else []
    caveats = caveats_from_checks(dossier)
    in_order = [*primary_section.in_full(dossier), *primary_section.others(dossier)] if table.options["primary"] else []
    content = {
        "dossier": dossier,
        "primary": dossier.primary,
        "assumed": hazard_ratio_section.assumptions_in_order(in_order),
        "headline": headline,
        "comparison": table,
        "hazard_ratios": dossier.ratios,
        "trial": trial,
        "follow_up": table.follow_up,
        "times": trial_terms.Times.of(trial),
        "level": percent(table.level),
        "threshold": threshold(table.level),
        "figures": figures_of(dossier, page),
        "details": {option: row.detail for option, row in table.extensions.items() if row.detail},
        "recursion": page.recursion,
        "dropout": headline.dropout,
        "warnings": ranked_with_primary(dossier, headline, reader, page.warnings, caveats),
        "ratio_warnings": ratio_warnings,
        "tipping_points": sensitivity_section.tipping_points(headline, dossier.ratios, reader),
        "reach_of_options": answer_section.reach_of_options(dossier, reader, recipe.implied),
        "reviews": dossier.reviews,
        "extrapolations": dossier.extrapolations,
        "reader": reader,
        "recipe": recipe,
    }
    return _environment(trial, reader).get_template("report.html").render(content | _provenance(trial))


def _environment(trial: Trial, reader: Reader) -> jinja2.Environment:
    """Return the templates, with the filters and the modules that they call."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "table": _rounded_table,
        "text_table": _text_table,
        "labelled": lambda frame: frame.rename(index=functools.partial(term_label, trial)),
        "p": rounding.p_equals,
        "plain": rounding.plain,
        "percent": percent,
        "worded": functools.partial(worded, trial=trial, reader=reader),
        "option": lambda keyword: reader.option(Keyword(keyword)).strip("`"),
    }
    environment.globals |= {
        "answer_section": answer_section,
        "methods_section": methods_section,
        "hazard_ratio_section": hazard_ratio_section,
        "sensitivity_section": sensitivity_section,
        "primary_section": primary_section,
        "subgroups_section": subgroups_section,
        "tails_section": tails_section,
        "trial_terms": trial_terms,
        "failed_checks": failed_checks,
    }
    return environment


def _rounded_table(frame: pd.DataFrame, columns: list[str] | None = None, transposed: bool = False) -> Markup:
    """Return some or all of a table's columns, rounded, under headings in words."""
    shown = rounding.by_standard_error(frame)[columns or frame.columns].rename_axis([None] * frame.index.nlevels)
    shown = shown.rename(columns=lambda name: _HEADINGS.get(name, name.replace("_", " ")))
    return _text_table(shown.T if transposed else shown)


def _text_table(frame: pd.DataFrame) -> Markup:
    """Return a table whose cells are text already."""
    return Markup(f'<div class="wide">{frame.to_html(border=0, escape=True)}</div>')


def _provenance(trial: Trial) -> dict[str, object]:
    """Return what the report says of its own making: the digests of its inputs, the versions and the date."""
    files = {Path(name).name: digest for name, digest in trial.source.files.items()}
    if "main" not in trial.source.paths:  # the trial was a table in Python
        files[SAVED_AS] = hashlib.sha256(trial.frame.to_csv(index=False).encode()).hexdigest()
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pandas", "scipy")}
    versions = {"eqsolve": eq.__version__, "Python": platform.python_version(), **libraries}
    return {"files": files, "saved_as": SAVED_AS, "versions": versions, "date": datetime.date.today().isoformat()}
