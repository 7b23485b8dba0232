"""The dossier: all that the requested outputs need, and no more, fitted before any of them is written.

To *summarise* a row is to take from its fit what the outputs show, and then to drop the fit.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..messages import collected, warn
from ..options.given import GivenOptions
from ..options.option import Value
from ..sentences import Keyword, Sentence
from ..switching.core.by_subgroup import subgroup_table
from ..switching.core.milestone import Milestone
from ..switching.core.result import Assessment
from ..switching.core.result_table import MethodRow, ResultTable
from ..switching.core.setting import Setting
from ..switching.core.switcher_profile import switcher_profile
from ..switching.methods.sncstm.exposure.exposures import described
from ..switching.methods.sncstm.terms.cross_fitted import CrossFitted
from .alternative_models import UnderModel, model_jobs
from .extrapolation import Extrapolations, extrapolations
from .headline import Headline, other_methods_refitted, shows_additive_checks
from .jobs import Job, or_none
from .landmarks import asked_times, curve_times, landmarks, last_round_time
from .page import Page, page_from, page_jobs
from .primary import PrimaryRatio, study_report
from .review import Review, ReviewRequest, with_details
from .scenario_requests import ScenarioRequests
from .scenarios import Scenarios, scenarios

_BEYOND_THE_PAPER = ["time_weights", "switcher_gain", "direct_effect", "dropout_weights", "modifiers", "instruments"]


class Subgroups(NamedTuple):
    """The method that gives the answer, fitted to each subgroup by itself."""

    row: MethodRow  # of all the patients
    table: ResultTable  # which that row is in
    levels: pd.DataFrame  # as `models.subgroups` gives them


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dossier:
    """All that the requested outputs need.

    Attributes:
        headline: The answer, in which only the leading method is refitted to the supported time.
        in_full: The same with every method refitted, and with the alternative models, if an output needs them.
        ratios: The table of hazard ratios, if one was asked for.
        shows_curves: Whether the user asked for curves, or for times at which to give them.
        beyond_the_paper: The given options that go beyond the paper, for the JSON.
        page: What only the report shows; None without a report.
        reviews: The report's checks of each hazard ratio, by method.
        extrapolations: The parametric fits, if they were asked for.
        scenarios: Those of the lifetime model, if the plan has one.
        primary: The answer in place of `headline`, if the primary method gives a hazard ratio.
        subgroups: The answer within subgroups, if they were asked for.
        switchers: Those who switched beside those who did not, for a report with a primary method or in detail.
        assessments: For such a report, the additive methods' further checks. A hazard ratio's are in its review.
    """

    headline: Headline
    in_full: Headline
    ratios: ResultTable | None
    shows_curves: bool
    beyond_the_paper: dict[str, Value]
    page: Page | None
    reviews: dict[str, Review]
    extrapolations: Extrapolations | None
    scenarios: Scenarios | None
    primary: PrimaryRatio | None
    subgroups: Subgroups | None
    switchers: pd.DataFrame | None
    assessments: dict[str, Assessment]

    @property
    def checks_additive(self) -> bool:
        """Whether the additive methods have more than a row each."""
        return shows_additive_checks(self.headline.table.methods, self.headline.table.options)

    @property
    def tables(self) -> list[ResultTable]:
        """The table of each scale that was asked for."""
        return [self.headline.table, *filter(None, [self.ratios])]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outputs:
    """Which outputs are wanted besides the text. `every_table` is the folder of CSV files."""

    json: bool = False
    every_table: bool = False
    report: bool = False
    csv: bool = False
    workbook: bool = False


class _ByThePaper(NamedTuple):
    """Survival had nobody switched, from the model alone, with the warnings that finding it gave."""

    milestone: Milestone | None
    warnings: list[str]


class _Checks(NamedTuple):
    """What is fitted to check the main result. Each part is empty unless an output needs it."""

    other_methods: dict[str, MethodRow]  # refitted to the supported time
    by_the_paper: _ByThePaper
    models: list[UnderModel]
    page: Page | None


def dossier_of(
    headline: Headline, ratios: ResultTable | None, outputs: Outputs, lifetime: ScenarioRequests | None = None
) -> Dossier:
    """Compute all that the outputs need from the fitted tables, which are left as they were."""
    options = headline.table.options
    shows_curves = options["curves"] or bool(asked_times(headline.table))
    has_curves = shows_curves or outputs.every_table

    table = _summarised_additive(headline.table, outputs, has_curves)
    fitted = [headline.table, *filter(None, [ratios])]
    tails = extrapolations(fitted, by_cycle=outputs.workbook, is_drawn=outputs.report)
    modelled = None
    if lifetime and tails:
        modelled = scenarios(lifetime, fitted, tails, by_cycle=outputs.workbook, is_drawn=outputs.report)
    reviews: dict[str, Review] = {}
    if ratios:
        times = curve_times(headline.table) if has_curves else None
        ratios, reviews = _summarised_ratios(ratios, outputs, times, headline.time)
    table = dataclasses.replace(table, warnings=[*table.warnings, *_notes_on_curves(table, ratios)])

    checks = _checks(headline, outputs, shows_curves)
    in_full = dataclasses.replace(
        headline,
        table=table,
        refit=_summarised_refit(headline.refit, checks.other_methods, table),
        by_the_paper=checks.by_the_paper.milestone,
        notes=checks.by_the_paper.warnings,
        models=checks.models,
    )
    # The brief headline has the same rows and models whichever other outputs were asked for.
    in_brief = dataclasses.replace(
        in_full,
        refit=_summarised_refit(headline.refit, {}, table),
        models=checks.models if options["sensitivity"] else [],
    )
    is_assessed = outputs.report and _is_for_an_assessor(options)
    return Dossier(
        headline=in_brief,
        in_full=in_full,
        ratios=ratios,
        shows_curves=shows_curves,
        beyond_the_paper=_beyond_the_paper(options),
        page=checks.page,
        reviews=reviews,
        extrapolations=tails,
        scenarios=modelled,
        primary=_primary(ratios, reviews, headline) if ratios else None,
        subgroups=_subgroups(ratios if ratios and ratios.primary else in_brief.supported, headline),
        switchers=_switchers(table) if is_assessed else None,
        assessments=_assessments(headline.table) if is_assessed else {},
    )


def _is_for_an_assessor(options: GivenOptions) -> bool:
    return options["primary"] is not None or options["detail"]


def _primary(ratios: ResultTable, reviews: dict[str, Review], headline: Headline) -> PrimaryRatio | None:
    row = ratios.primary
    if row is None:
        return None
    review = reviews.get(row.method)
    follow_up = headline.table.follow_up
    at = review.landmarks if review else None
    if at is None:
        at = landmarks(ratios, min(follow_up.both_followed_until, follow_up.time.max()))
    warnings: list[str] = []
    with collected(warnings, show=False):
        report = or_none("figures as randomised", lambda: study_report(follow_up.randomised, ratios.options, at))
    return PrimaryRatio(row=row, review=review, study_report=report, warnings=warnings)


def _subgroups(table: ResultTable, headline: Headline) -> Subgroups | None:
    """Fit the primary method, or else the leading one at the supported time, to each subgroup."""
    row = table.primary or table.rows.get(headline.method or "")
    if not table.options["subgroups"] or row is None or row.estimate is None:
        return None
    with collected([], show=False):  # Each level keeps its own warnings.
        levels = subgroup_table(Setting(table.follow_up, table.options), row.about, table.options["subgroups"])
    return Subgroups(row=row, table=table, levels=levels)


def _switchers(table: ResultTable) -> pd.DataFrame | None:
    options = table.options
    compare = functools.partial(
        switcher_profile, table.follow_up, options["covariates"], options["confounders"], options["strata"] or ()
    )
    with collected([], show=False):  # The fits have given the warnings about these columns.
        return or_none("table of switchers", compare)


def _assessments(table: ResultTable) -> dict[str, Assessment]:
    """Return the further checks of each additive method that is shown in full."""
    fits = {name: row.fit for name, row in table.rows.items() if row.fit and row.about.is_shown_in_full(table.options)}
    with collected([], show=False):
        return {name: or_none("further checks", fit.own_assessment) or Assessment() for name, fit in fits.items()}


def _checks(headline: Headline, outputs: Outputs, shows_curves: bool) -> _Checks:
    """Run the checks that the outputs need, concurrently."""
    options = headline.table.options
    is_checked = shows_additive_checks(headline.table.methods, options)
    # Beside a primary method, the terminal too has every other at the supported time.
    has_primary = options["primary"] is not None
    needs_every_method = (shows_curves and outputs.json) or outputs.report or outputs.every_table or has_primary
    needs_the_papers = is_checked and (outputs.json or outputs.every_table or outputs.report)

    other_methods = Job(lambda: other_methods_refitted(headline) if needs_every_method else {})
    by_the_paper = Job(lambda: _by_the_paper(headline) if needs_the_papers else _ByThePaper(None, []))
    models = []
    if is_checked and (outputs.report or options["sensitivity"]):
        models = [Job(job) for job in model_jobs(headline.row, headline.supported, headline.time, headline.corrected)]
    figures = [Job(job) for job in page_jobs(headline)] if outputs.report else []

    jobs: list[Callable[[], None]] = [other_methods, by_the_paper, *models, *figures]
    eq.concurrently(jobs, "Checking the main result", device=options["device"])
    return _Checks(
        other_methods=other_methods.result,
        by_the_paper=by_the_paper.result,
        models=[job.result for job in models],
        page=page_from(headline, [job.result for job in figures]) if outputs.report else None,
    )


def _by_the_paper(headline: Headline) -> _ByThePaper:
    if headline.row is None or headline.row.fit is None:
        return _ByThePaper(None, [])
    compute = functools.partial(headline.row.fit.own_milestone, headline.time)
    warnings: list[str] = []
    with collected(warnings, show=False):
        milestone = or_none("figures by the paper's curves", compute)
    return _ByThePaper(milestone, warnings)


def _summarised_row(
    row: MethodRow, *, keys: bool, tables: bool, times: Floats | None = None, seed: int = 0
) -> MethodRow:
    """Return the row without its fit, but with its JSON `keys`, its `tables` and its details at `times`, as asked."""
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


def _summarised_table(table: ResultTable, summarise: Callable[[MethodRow], MethodRow], stage: str) -> ResultTable:
    """Summarise a table's rows and extensions, concurrently."""
    rows = {name: Job(functools.partial(summarise, row)) for name, row in table.rows.items()}
    extensions = {name: Job(functools.partial(summarise, row)) for name, row in table.extensions.items()}
    eq.concurrently([*rows.values(), *extensions.values()], stage, device=table.options["device"])
    return dataclasses.replace(
        table,
        rows={name: job.result for name, job in rows.items()},
        extensions={name: job.result for name, job in extensions.items()},
    )


def _summarised_additive(table: ResultTable, outputs: Outputs, has_curves: bool) -> ResultTable:
    def summarise(row: MethodRow) -> MethodRow:
        times = curve_times(table)
        seed = table.options["seed"]
        if row.about.extension:
            # An extension is there for its details. Its keys take time, whereas a row's keys and tables take none.
            return _summarised_row(row, keys=outputs.json, tables=False, times=times, seed=seed)
        has_details = has_curves and row.about.wording.curves_title and row.about.is_shown_in_full(table.options)
        return _summarised_row(row, keys=True, tables=True, times=times if has_details else None, seed=seed)

    return _summarised_table(table, summarise, "Summarising")


def _summarised_ratios(
    table: ResultTable, outputs: Outputs, times: Floats | None, headline_time: float
) -> tuple[ResultTable, dict[str, Review]]:
    """Return the summarised table of hazard ratios, and the review of each method that has one."""
    # The keys hold ψ's interval, which the terminal does not show and so need not wait for.
    has_keys = outputs.json or outputs.every_table or outputs.report or outputs.csv
    options = table.options
    reviews: dict[str, Review | None] = {}

    def landmarks_until(supported: float) -> Floats:
        if table.primary:
            return landmarks(table, supported)
        return np.array([last_round_time(table.trial, min(headline_time or np.inf, supported))])

    def summarise(row: MethodRow) -> MethodRow:
        is_in_full = row.about.is_shown_in_full(options)
        request = None
        if row.about.is_primary or (is_in_full and outputs.report):
            request = ReviewRequest(
                landmarks_until, with_charts=outputs.report, with_assessment=_is_for_an_assessor(options)
            )
        detailed, review = with_details(row, options, times if is_in_full else None, request)
        reviews[row.method] = review
        plain = _summarised_row(row, keys=has_keys or row.about.is_primary, tables=outputs.every_table)
        warnings = list(dict.fromkeys([*plain.warnings, *detailed.warnings]))
        return dataclasses.replace(plain, detail=detailed.detail, warnings=warnings)

    summarised = _summarised_table(table, summarise, "Summarising the hazard ratios")
    # The jobs end in any order, so the reviews are put back in the table's.
    return summarised, {name: review for name in table.rows if (review := reviews[name])}


def _summarised_refit(
    refit: ResultTable | None, others: dict[str, MethodRow], table: ResultTable
) -> ResultTable | None:
    """Summarise the table at the supported time together with `others`, in the order of the whole `table`."""
    if refit is None:
        return None
    rows = refit.rows | others
    summarised = {name: _summarised_row(rows[name], keys=True, tables=False) for name in table.rows if name in rows}
    return dataclasses.replace(refit, rows=summarised)


def _notes_on_curves(table: ResultTable, ratios: ResultTable | None) -> list[str]:
    """Return a note on each given option that asks for curves in vain, since no method has any."""
    rows = [*table.every_row(), *(ratios.every_row() if ratios else [])]
    if any(row.detail for row in rows):
        return []
    unused = []
    if table.options["extrapolate"] is None:  # an extrapolation uses the times too
        unused.append("times")
    if not any(row.tables for row in table.rows.values()):  # `curves` shows these tables too
        unused.append("curves")
    notes: list[str] = []
    with collected(notes, show=False):
        for keyword in unused:
            if keyword in table.options.given:
                cause = Sentence("No method gave curves, so {} adds none.", Keyword(keyword))
                warn(cause, subject=keyword, severity="note")
    return notes


def _beyond_the_paper(options: GivenOptions) -> dict[str, Value]:
    """Return the given options that go beyond the paper, including those of the SNCSTM's own table in a plan."""
    values = options.given | options.own.get("sncstm", {})
    given = {name: values[name] for name in _BEYOND_THE_PAPER if name in values}
    if values.get("dropout_weights") and "confounders" in values:
        given["confounders"] = values["confounders"]
    if "exposure" in values:
        given["exposure"] = described(values["exposure"])
    if isinstance(learner := values.get("hazard"), CrossFitted):
        given["learner"] = {"folds": learner.folds, "seed": learner.seed}
    return given
