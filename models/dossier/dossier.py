"""Fitting all that the requested outputs need, and no more, before any is rendered."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import eqsolve as eq

from ..arrays import Floats
from ..messages import collected, warn
from ..options.given import GivenOptions
from ..sentences import Keyword, Sentence
from ..switching.core.milestone import Milestone
from ..switching.core.result_table import ResultTable, Row
from ..switching.methods.sncstm.exposures import described
from ..switching.methods.sncstm.learned import CrossFitted
from .alternative_models import model_jobs
from .extrapolation import Extrapolations, extrapolations
from .headline import Headline, or_none, other_methods_refitted
from .page import Page, page_from, page_jobs
from .review import Review, with_details

_BEYOND_THE_PAPER = ["time_weights", "switcher_gain", "direct_effect", "dropout_weights", "modifiers"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dossier:
    """All that the requested outputs need.

    Attributes:
        headline: With the leading method alone fitted to the supported time.
        in_full: With every method so fitted, and the alternative models, if an output needs that.
        beyond_the_paper: The options given that go beyond it, for the JSON.
    """

    headline: Headline
    in_full: Headline
    ratios: ResultTable | None
    shows_curves: bool
    beyond_the_paper: dict[str, Any]
    page: Page | None
    reviews: dict[str, Review]  # of the hazard ratios, for the report
    extrapolations: Extrapolations | None

    @property
    def tables(self) -> list[ResultTable]:
        """The table of each scale."""
        return [self.headline.table, *filter(None, [self.ratios])]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outputs:
    """Which are wanted, besides the text."""

    json: bool = False
    every_table: bool = False
    report: bool = False
    csv: bool = False
    workbook: bool = False


def dossier_of(headline: Headline, ratios: ResultTable | None, outputs: Outputs) -> Dossier:
    """The fits are left as they were."""
    options = headline.table.options
    shows_curves = options["curves"] or bool(_asked_times(headline.table))
    has_curves = shows_curves or outputs.every_table
    needs_every_method = (shows_curves and outputs.json) or outputs.report or outputs.every_table

    read_additive = functools.partial(_read_additive, headline.table, outputs, has_curves)
    table = _read_table(headline.table, read_additive, "Summarising")
    fitted = [headline.table, *filter(None, [ratios])]
    tails = extrapolations(fitted, by_cycle=outputs.workbook, is_drawn=outputs.report)
    reviews: dict[str, Review] = {}
    if ratios:
        times = _times(headline.table) if has_curves else None
        ratios, reviews = _read_ratios(ratios, outputs, times, headline.time if outputs.report else None)
    table = dataclasses.replace(table, warnings=[*table.warnings, *_notes_on_curves(table, ratios)])
    jobs: list[Callable[[], Any]] = [lambda: other_methods_refitted(headline) if needs_every_method else {}]
    jobs.append(
        lambda: _by_the_paper(headline) if outputs.json or outputs.every_table or outputs.report else (None, [])
    )
    for_models = []
    if outputs.report or options["sensitivity"]:
        for_models = model_jobs(headline.row, headline.supported, headline.time, headline.corrected)
    jobs += [*for_models, *(page_jobs(headline) if outputs.report else [])]
    others, (by_the_paper, notes), *rest = eq.concurrently(jobs, "Checking the main result", device=options["device"])
    models, for_page = rest[: len(for_models)], rest[len(for_models) :]

    read = dataclasses.replace(headline, table=table, by_the_paper=by_the_paper, notes=notes, models=models)
    asked_for = models if options["sensitivity"] else []
    return Dossier(
        headline=dataclasses.replace(read, refit=_with_rows(headline.refit, {}, table), models=asked_for),
        in_full=dataclasses.replace(read, refit=_with_rows(headline.refit, others, table)),
        ratios=ratios,
        shows_curves=shows_curves,
        beyond_the_paper=_beyond_the_paper(options),
        page=page_from(headline, for_page) if outputs.report else None,
        reviews=reviews,
        extrapolations=tails,
    )


def _by_the_paper(headline: Headline) -> tuple[Milestone | None, list[str]]:
    """With its warnings."""
    if headline.row is None or headline.row.fit is None:
        return None, []
    milestone = functools.partial(headline.row.fit.own_milestone, headline.time)
    with collected(notes := list[str](), show=False):
        found = or_none("figures by the paper's curves", milestone)
    return found, notes


def _read(row: Row, *, keys: bool, tables: bool, times: Floats | None = None, seed: int = 0) -> Row:
    """The row with these in place of its fit. With `times` it has the details too."""
    if row.fit is None:
        return row
    fit = row.fit.apart()
    detail = None if times is None else fit.own_details(times, seed)
    return dataclasses.replace(
        row,
        fit=None,
        detail=detail,
        keys=fit.as_json() if keys else {},
        tables=fit.own_tables() if tables else {},
        warnings=fit.warnings,
    )


def _read_additive(table: ResultTable, outputs: Outputs, has_curves: bool, row: Row) -> Row:
    """A row's keys and tables cost nothing. An extension is there for its details, and its keys do cost."""
    times, seed = _times(table), table.options["seed"]
    if row.about.extension:
        return _read(row, keys=outputs.json, tables=False, times=times, seed=seed)
    return _read(
        row, keys=True, tables=True, times=times if has_curves and row.about.wording.curves_title else None, seed=seed
    )


def _read_ratios(
    table: ResultTable, outputs: Outputs, times: Floats | None, review_at: float | None
) -> tuple[ResultTable, dict[str, Review]]:
    """The keys hold ψ's interval, which the terminal does not show."""
    has_keys, reviews = outputs.json or outputs.every_table or outputs.report or outputs.csv, {}

    def read(row: Row) -> Row:
        detailed, reviews[row.method] = with_details(row, table.options, times, review_at)
        plain = _read(row, keys=has_keys, tables=outputs.every_table)
        warnings = list(dict.fromkeys([*plain.warnings, *detailed.warnings]))
        return dataclasses.replace(plain, detail=detailed.detail, warnings=warnings)

    summarised = _read_table(table, read, "Summarising the hazard ratios")
    return summarised, {name: review for name in table.rows if (review := reviews[name])}


def _notes_on_curves(table: ResultTable, ratios: ResultTable | None) -> list[str]:
    """On the options that ask for curves, where no method has any."""
    rows = [*table.every_row(), *(ratios.every_row() if ratios else [])]
    idle = [] if any(row.detail for row in rows) else ["times", "curves"]
    if idle and table.options["extrapolate"] is not None:
        idle.remove("times")  # which it uses
    if idle and any(row.tables for row in table.rows.values()):
        idle.remove("curves")  # which shows these too
    with collected(notes := list[str](), show=False):
        for keyword in [keyword for keyword in idle if keyword in table.options.given]:
            cause = Sentence("No method gave curves, so {} adds none.", Keyword(keyword))
            warn(cause, subject=keyword, severity="note")
    return notes


def _asked_times(table: ResultTable) -> list[float]:
    """With an extrapolation, those past the follow-up are for it alone."""
    end = np.inf if table.options["extrapolate"] is None else table.follow_up.time.max()
    return [time for time in table.options["times"] or () if not time > end]


def _times(table: ResultTable) -> Floats:
    if asked := _asked_times(table):
        return np.array(asked, dtype=float)
    return min(table.horizon, table.follow_up.time.max()) * np.arange(1, 7) / 6


def _read_table(table: ResultTable, read: Callable[[Row], Row], stage: str) -> ResultTable:
    jobs = [functools.partial(read, row) for row in table.every_row()]
    found = eq.concurrently(jobs, stage, device=table.options["device"])
    rows = dict(zip(table.rows, found, strict=False))
    extensions = dict(zip(table.extensions, found[len(rows) :], strict=True))
    return dataclasses.replace(table, rows=rows, extensions=extensions)


def _with_rows(refit: ResultTable | None, others: dict[str, Row], table: ResultTable) -> ResultTable | None:
    """The table at the supported time with more rows, read, and in the order of the whole `table`."""
    if refit is None:
        return None
    rows = refit.rows | others
    read = {name: _read(rows[name], keys=True, tables=False) for name in table.rows if name in rows}
    return dataclasses.replace(refit, rows=read)


def _beyond_the_paper(options: GivenOptions) -> dict[str, Any]:
    """With those of the SNCSTM's own table in a plan."""
    values = options.given | options.own.get("sncstm", {})
    given = {name: values[name] for name in _BEYOND_THE_PAPER if name in values}
    if values.get("dropout_weights") and "confounders" in values:
        given["confounders"] = values["confounders"]
    if "exposure" in values:
        given["exposure"] = described(values["exposure"])
    if isinstance(learner := values.get("hazard"), CrossFitted):
        given["learner"] = {"folds": learner.folds, "seed": learner.seed}
    return given
