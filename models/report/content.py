"""What the report says, in any format: its sections in order, each as a fragment of plain HTML, and its figures.

The files of templates/sections/ declare the content. report.css lays it out for a browser, and docx/ for Word, which
refuses an element that it does not know. A table's or a figure's `aria-label` is what its caption needs to stand alone.

The templates call the modules of words/, and read the dossier's attributes, by names that no type checker sees: search
them before you rename anything.
"""

import base64
import datetime
import functools
import hashlib
import platform
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup

import eqsolve as eq

from ..data.term_labels import term_label
from ..data.trial import Trial
from ..dossier.dossier import Dossier
from ..dossier.page import Page
from ..dossier.recipe import SAVED_AS, Recipe
from ..options.level import percent, threshold
from ..sentences import Keyword, Reader
from .plots.figures import figures_of
from .plots.picture import Picture
from .words import (
    answer_section,
    hazard_ratio_section,
    lifetime_section,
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
TEMPLATES = Path(__file__).with_name("templates")


class Section(NamedTuple):
    """One section of the report."""

    name: str  # that of its template, by which links reach it too
    title: str
    body: Markup


class Content(NamedTuple):
    """The whole report, before any format lays it out."""

    title: str
    sections: list[Section]  # the first is the answer
    figures: dict[str, Picture]  # those that the sections show, by name
    leads_with_hazard_ratio: bool


def content_of(dossier: Dossier, recipe: Recipe, reader: Reader) -> Content:
    """Return what the report of a dossier says."""
    page = dossier.page
    assert page, "The dossier was not made for a report."
    figures = figures_of(dossier, page)
    shown: dict[str, Picture] = {}

    def show(name: str) -> str:
        """Note that a figure is shown, and return an address that holds its image."""
        shown[name] = figures[name]
        return "data:image/svg+xml;base64," + base64.b64encode(figures[name].svg).decode()

    variables = _variables(dossier, page, recipe, reader) | {"figures": figures, "show": show}
    trial = dossier.in_full.table.trial
    templates = _environment(trial, reader)
    sections = []
    for name, title in _titles(dossier).items():
        sections.append(Section(name, title, Markup(templates.get_template(f"{name}.html").render(variables))))
    arms = trial_terms.arm_titles(trial)
    return Content(
        title=f"Treatment switching: {arms.experimental} against {arms.control}",
        sections=sections,
        figures=shown,
        leads_with_hazard_ratio=dossier.primary is not None,
    )


def _titles(dossier: Dossier) -> dict[str, str]:
    """Return the title of each section that has something to show, in order, by the name of its template."""
    table = dossier.in_full.table
    every_section = {
        "answer": ("The answer", True),
        "primary": ("The primary analysis" + (" and the variants" if table.options.variants else ""), True),
        "methods": ("Every method", True),
        "hazard_ratios": ("Hazard ratios", dossier.ratios),
        "sensitivity": (
            "Sensitivity to the untestable assumptions",
            sensitivity_section.sweeps(dossier.in_full, dossier.ratios),
        ),
        "subgroups": ("Subgroups", dossier.subgroups),
        "modifiers": (
            "Modifiers of the SNCSTM's effect" if dossier.subgroups else "Subgroups",
            "modifiers" in table.extensions,
        ),
        "exposures": ("Several exposures", "instruments" in table.extensions),
        "tails": ("Past the end of the trial", dossier.extrapolations),
        "lifetime": ("The lifetime model", dossier.scenarios),
        "others": ("The other methods", table.options["primary"] and primary_section.others(dossier)),
        "trial": ("The trial and the estimands", True),
        "over_time": ("The effect over time", dossier.checks_additive),
        "checks": ("Checks", dossier.checks_additive),
        "appendix": ("Appendix: β and the working models", dossier.checks_additive),
        "repeat": ("To repeat this analysis", True),
    }
    further = ["sensitivity", "subgroups", "modifiers", "exposures"]
    checks = ["over_time", "checks"]
    # As an assessor reads: a primary analysis with all that bears on it, and then the rest.
    if dossier.primary:
        middle = ["primary", *further, "tails", "lifetime", "others", "trial", *checks]
    elif table.options["primary"]:
        middle = ["primary", *checks, *further, "tails", "lifetime", "others", "trial"]
    else:
        middle = ["methods", "hazard_ratios", *further, "trial", *checks, "tails", "lifetime"]
    titles = {}
    for name in ["answer", *middle, "appendix", "repeat"]:
        title, has_content = every_section[name]
        if has_content:
            titles[name] = title
    return titles


def _variables(dossier: Dossier, page: Page, recipe: Recipe, reader: Reader) -> dict[str, object]:
    """Return what the templates read."""
    headline = dossier.in_full
    table = headline.table
    trial = table.trial
    ratio_warnings = ranked_ratio_warnings(dossier.ratios, table.warnings, reader) if dossier.ratios else []
    caveats = caveats_from_checks(dossier)
    in_order = [*primary_section.in_full(dossier), *primary_section.others(dossier)] if table.options["primary"] else []
    control, experimental = trial_terms.treatments(trial)
    return _provenance(trial, recipe) | {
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
        "control": control,
        "experimental": experimental,
        "titles": trial_terms.arm_titles(trial),
        "supposition": trial_terms.supposition(trial),
        "details": {option: row.detail for option, row in table.extensions.items() if row.detail},
        "recursion": page.recursion,
        "dropout": headline.dropout,
        "warnings": ranked_with_primary(dossier, headline, reader, page.warnings, caveats),
        "ratio_warnings": ratio_warnings,
        "tipping_points": sensitivity_section.tipping_points(headline, dossier.ratios, reader),
        "reach_of_options": answer_section.reach_of_options(dossier, reader, recipe.implied),
        "reviews": dossier.reviews,
        "extrapolations": dossier.extrapolations,
        "scenarios": dossier.scenarios,
        "reader": reader,
        "recipe": recipe,
    }


def templates_in(folder: Path) -> jinja2.Environment:
    """Return a folder's templates, which escape all text."""
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _environment(trial: Trial, reader: Reader) -> jinja2.Environment:
    """Return the templates, with the filters and the modules that they call."""
    environment = templates_in(TEMPLATES / "sections")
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
        "lifetime_section": lifetime_section,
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


def _rounded_table(
    frame: pd.DataFrame, label: str, columns: list[str] | None = None, transposed: bool = False
) -> Markup:
    """Return some or all of a table's columns, rounded, under headings in words."""
    shown = rounding.by_standard_error(frame)[columns or frame.columns].rename_axis([None] * frame.index.nlevels)
    shown = shown.rename(columns=lambda name: _HEADINGS.get(name, name.replace("_", " ")))
    return _text_table(shown.T if transposed else shown, label)


def _text_table(frame: pd.DataFrame, label: str) -> Markup:
    """Return a table whose cells are text already."""
    rows = frame.to_html(border=0, escape=True).partition(">")[2]
    return Markup('<div class="wide"><table aria-label="{}">{}</div>').format(label, Markup(rows))


def _provenance(trial: Trial, recipe: Recipe) -> dict[str, object]:
    """Return what the report says of its own making: the digests of its inputs, the versions and the date."""
    files = {Path(name).name: digest for name, digest in trial.source.files.items()}
    if "main" not in trial.source.paths:  # the trial was a table in Python
        files[SAVED_AS] = hashlib.sha256(trial.frame.to_csv(index=False).encode()).hexdigest()
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pandas", "scipy")}
    versions = {"eqsolve": eq.__version__, "Python": platform.python_version(), **libraries}
    return {
        "files": files | recipe.life_tables,
        "saved_as": SAVED_AS,
        "factors": [str(name) for name in trial.frame.select_dtypes("category")],
        "versions": versions,
        "date": datetime.date.today().isoformat(),
    }
