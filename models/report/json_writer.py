"""A dossier as strict JSON, in which an unbounded end or a missing value is null."""

import dataclasses
import json
import math
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..dossier.alternative_models import UnderModel
from ..dossier.as_randomised import AsRandomised
from ..dossier.dossier import Dossier
from ..dossier.extrapolation import Extrapolation, Extrapolations
from ..dossier.headline import Headline
from ..dossier.primary import PrimaryRatio
from ..dossier.recipe import Recipe
from ..dossier.scenarios import Scenarios
from ..options.option import key_of
from ..sentences import Reader
from ..switching.core.method import NAIVE
from ..switching.core.milestone import AS_SHOWN, Contrast, Milestone
from ..switching.core.option_usage import ADDING_OUTPUT, methods_by_option
from ..switching.core.result import Detail, Estimate, fails_a_check
from ..switching.core.result_table import MethodRow, ResultTable
from ..switching.core.sensitivity import Sensitivity
from .words import answer_section
from .words.caveats import caveats_from_checks
from .words.command_user import CommandUser
from .words.trial_terms import Times
from .words.warning_ranks import failed_checks, ranked_with_primary

# A part of the document. Its values may still be tables, arrays or messages, until `_plain` has been through them.
_Part: TypeAlias = dict[str, object]

_ALWAYS_PRESENT = ["beta", "se", "p", "ci", "one_step", "survival_ratio", "survival_ratio_ci"]
_AT_SUPPORTED_TIME = ["beta", "se", "ci", "p", "survival_ratio", "survival_ratio_ci"]


def to_json(dossier: Dossier, recipe: Recipe, reader: CommandUser) -> str:
    """Return the document that --json prints."""
    headline = dossier.in_full if dossier.shows_curves else dossier.headline
    # The alternative models are given only if they were asked for, and not because a report needed them.
    headline = dataclasses.replace(headline, models=dossier.headline.models)
    table = headline.table
    trial = table.trial
    reader = dataclasses.replace(reader, times=Times(trial.time_unit))  # the JSON keeps the data's unit
    warnings = ranked_with_primary(dossier, headline, reader, caveats=caveats_from_checks(dossier))
    document: _Part = {
        "schema": 1,
        "horizon": table.horizon,
        "level": table.level,
        "supported_until": table.follow_up.supported_until,
        "true_beta": trial.true_beta,
        "trial": trial.summary().assign(label=trial.arms),
        "warnings": table.warnings,
        "results": [_method(row, table, dossier.shows_curves) for row in table.rows.values()],
        "time_unit": trial.time_unit,
        "headline": _headline(headline, reader),
        "ranked_warnings": [dataclasses.asdict(one) for one in warnings],
    }
    if dossier.beyond_the_paper:
        document["beyond_the_paper"] = dossier.beyond_the_paper
    if ratios := dossier.ratios:
        document["hazard_ratios"] = [_hazard_ratio(row, ratios, dossier.shows_curves) for row in ratios.rows.values()]
    if dossier.primary and ratios:
        document["primary"] = _primary(dossier.primary)
    if subgroups := dossier.subgroups:
        document["subgroups"] = {
            "method": subgroups.row.method,
            "horizon": subgroups.table.horizon,
            "levels": subgroups.levels,
        }
    if dossier.extrapolations:
        document["extrapolation"] = _extrapolations(dossier.extrapolations)
    if dossier.scenarios:
        document["lifetime"] = _scenarios(dossier.scenarios)
    if recipe.plan:
        overrides = [one._asdict() for one in recipe.overrides]
        document["plan"] = {"file": recipe.plan.file, "sha256": recipe.plan.sha256, "overrides": overrides}
    # Only the ranked warnings give times their unit.
    return json.dumps(_plain(document, dataclasses.replace(reader, times=Times())), indent=2, allow_nan=False)


def _method(row: MethodRow, table: ResultTable, shows_curves: bool) -> _Part:
    """Return one method of the comparison, with its extensions and its sweep inside it."""
    estimand = row.about.estimand
    result: _Part = {"method": row.method, "status": row.status, "estimand": estimand}
    result |= {"prone_to_selection_bias": estimand == NAIVE, **dict.fromkeys(_ALWAYS_PRESENT), **row.keys}
    if shows_curves:
        result |= _detail(row.detail)
    for option, extension in table.extensions.items():
        if extension.about.own_table == row.method:
            outcome = {"status": extension.status, "reason": extension.reason, "warnings": extension.warnings}
            result[option] = {**outcome, **extension.keys, **_detail(extension.detail)}
    if sweep := table.sweeps.get(row.method):
        result["sensitivity"] = _sweep(sweep)
    return result | _closing_keys(row, table)


def _hazard_ratio(row: MethodRow, table: ResultTable, shows_curves: bool) -> _Part:
    result: _Part = {"method": row.method, "status": row.status, "hr": None, "ci": None, "p": None, **row.keys}
    if shows_curves:
        result |= _detail(row.detail)
    if sweep := table.sweeps.get(row.method):
        result["sensitivity"] = _sweep(sweep)
    return result | _closing_keys(row, table)


def _primary(primary: PrimaryRatio) -> _Part:
    """Return the answer, where the primary method gives a hazard ratio. Its row of `hazard_ratios` has the rest."""
    row = primary.row
    answer: _Part = {"method": row.method, "status": row.status, **_ratio(row.estimate)}
    answer["figures"] = primary.review.figures if primary.review else None
    answer["proportionality_p"] = primary.review.assessment.proportionality_p if primary.review else None
    answer["study_report"] = None
    if report := primary.study_report:
        answer["study_report"] = {"patients": report.patients, **_ratio(report.estimate), "figures": report.figures}
    return answer


def _ratio(estimate: Estimate | None) -> _Part:
    return {"hr": estimate.ratio, "ci": estimate.ci, "p": estimate.p} if estimate else dict.fromkeys(["hr", "ci", "p"])


def _closing_keys(row: MethodRow, table: ResultTable) -> _Part:
    """Return the keys with which every method ends, on either scale."""
    keys: _Part = {"options_used": _options_used(row, table)}
    if row.about.variant_of:
        keys["variant_of"] = row.about.variant_of
    if table.has_subsequent:
        keys["subsequent_therapy"] = row.about.subsequent_therapy
    return keys | {"checks_failed": failed_checks(row, table.warnings), "reason": row.reason, "warnings": row.warnings}


def _options_used(row: MethodRow, table: ResultTable) -> list[str]:
    """Name the options that the method used: those given for all, and then those of its own table in a plan."""
    shared = [keyword for keyword, using in methods_by_option(table.options, [row.about]).items() if using]
    shared = [keyword for keyword in shared if keyword not in ADDING_OUTPUT]
    own = [keyword for keyword in row.about.own_values(table.options) if keyword in row.about.uses(table.options)]
    return [key_of(keyword) for keyword in [*shared, *own]]


def _extrapolations(extrapolations: Extrapolations) -> _Part:
    results = [_extrapolation(one) for one in extrapolations.found]
    for name, reason in extrapolations.missing.items():
        results.append({"method": name, "status": "failed", "reason": reason})
    return {"time": extrapolations.time, "results": results}


def _extrapolation(one: Extrapolation) -> _Part:
    return {
        "method": one.method,
        "status": "ok",
        "reason": None,
        "interval": one.interval,
        "replicates": one.replicates,
        "shared_shape": one.tails.shared_shape,
        "data_end": one.data_end._asdict(),
        "fits": one.fits,
        "parameters": one.parameters,
        "figures": one.table,
        "warnings": one.warnings,
    }


def _scenarios(scenarios: Scenarios) -> _Part:
    results: list[_Part] = []
    for one in scenarios.found:
        outcome = {"interval": one.model.interval, "figures": one.table, "warnings": one.warnings}
        results.append({"scenario": one.name, "status": "ok", "reason": None, **one.choices, **outcome})
    for name, reason in scenarios.missing.items():
        results.append({"scenario": name, "status": "failed", "reason": reason})
    # The base case comes first, even if it has failed.
    results.sort(key=lambda result: result["scenario"] != scenarios.base_case)
    return {"time": scenarios.time, "results": results}


def _headline(headline: Headline, reader: Reader) -> _Part:
    """Return the answer. It opens with the leading method's keys at the supported time."""
    supported = headline.supported
    rows = [_at_supported_time(row, supported, reader) for row in supported.rows.values()]
    leading = next((row for row in rows if row["method"] == headline.method), None)
    answer: _Part = {
        **(leading or {"method": None}),
        "text": answer_section.lead(headline) if headline.table.rows else None,
        "time": headline.time,
        "follow_up": supported.follow_up.time.max(),
        "horizon_is_extrapolation": headline.extrapolates,
        "without_switching": _milestone(headline.by_the_paper),
        "corrected": _milestone(headline.corrected),
        "switcher_risk": headline.switcher_risk,
        **_as_randomised(headline.analysed),
        "results": rows,
    }
    if everyone := headline.all_randomised:
        answer["all_randomised"] = {"patients": everyone.patients, **_as_randomised(everyone)}
    if sweep := supported.sweeps.get(headline.method or ""):
        answer["sensitivity"] = _sweep(sweep)
    if headline.models:
        answer["models"] = [_under_model(model, reader) for model in headline.models]
    return answer


def _as_randomised(figures: AsRandomised) -> _Part:
    cox = figures.hazard_ratio
    return {
        "as_randomised": _milestone(figures.milestone),
        "treatment_policy_hazard_ratio": _ratio(cox) if cox else None,
    }


def _under_model(model: UnderModel, reader: Reader) -> _Part:
    return {
        "model": model.name,
        "title": reader.words(model.title),
        "survival": _contrast(model.survival) if model.survival else None,
        "constancy_p": model.constancy_p,
        "checks_failed": any(map(fails_a_check, model.warnings)),
        "reason": model.reason and reader.words(model.reason),
    }


def _contrast(contrast: Contrast) -> _Part:
    return {name: figure._asdict() for name, figure in contrast.as_shown().items()}


def _at_supported_time(row: MethodRow, supported: ResultTable, reader: Reader) -> _Part:
    result: _Part = {"method": row.method, "status": row.status, "reason": row.reason and reader.words(row.reason)}
    result |= {name: row.keys.get(name) for name in _AT_SUPPORTED_TIME}
    result |= {name: row.keys[name] for name in ("psi", "psi_ci") if name in row.keys}
    return result | {"checks_failed": failed_checks(row, supported.warnings)}


def _milestone(milestone: Milestone | None) -> _Part | None:
    if milestone is None:
        return None
    contrasts = {quantity: _contrast(contrast) for quantity, contrast in milestone.contrasts().items()}
    return {**contrasts, "median": {name: getattr(milestone.medians, name) for name in AS_SHOWN}}


def _sweep(sweep: Sensitivity) -> _Part:
    return {
        "time": sweep.time,
        "assumed": sweep.assumed,
        "tipping_points": sweep.tipping_points,
        "sentences": sweep.sentences,
        "grid": sweep.summary(),
    }


def _detail(detail: Detail | None) -> _Part:
    if detail is None:
        return {}
    keys: _Part = {**detail.tables, **detail.p_values}
    if reliable := detail.reliable:
        keys["reliable_range"] = {"until": reliable.until, "beta": reliable.beta, **reliable.p_values}
    return keys


def _plain(value: object, reader: Reader) -> object:
    """Turn a value into JSON's own types: a table into a list of records, and a message into its reader's words."""
    if isinstance(value, pd.DataFrame):
        named = value if value.index.names[0] else value.rename_axis("name")
        return _plain(named.reset_index().to_dict("records"), reader)
    if isinstance(value, dict):
        return {key: _plain(item, reader) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist(), reader)
    if isinstance(value, list | tuple):
        return [_plain(item, reader) for item in value]
    if isinstance(value, str):
        return reader.words(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
