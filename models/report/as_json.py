"""A dossier as strict JSON."""

import dataclasses
import json
import math
from typing import Any

import numpy as np
import pandas as pd

from ..dossier.alternative_models import UnderModel
from ..dossier.as_randomised import AsRandomised
from ..dossier.dossier import Dossier
from ..dossier.extrapolation import Extrapolations
from ..dossier.headline import Headline
from ..dossier.recipe import Recipe
from ..options.option import key_of
from ..sentences import Reader
from ..switching.core.method import NAIVE
from ..switching.core.milestone import AS_SHOWN, Contrast, Milestone
from ..switching.core.option_usage import ADDING_OUTPUT, users
from ..switching.core.result import Detail
from ..switching.core.result_table import ResultTable, Row
from ..switching.core.sensitivity import Sensitivity
from .words import summary
from .words.findings import findings
from .words.ranking import failed_checks, fails_a_check, ranked_warnings
from .words.reader import CommandUser

_ALWAYS_PRESENT = ["beta", "se", "p", "ci", "one_step", "survival_ratio", "survival_ratio_ci"]
_AT_SUPPORTED_TIME = ["beta", "se", "ci", "p", "survival_ratio", "survival_ratio_ci"]


def to_json(dossier: Dossier, recipe: Recipe, reader: CommandUser) -> str:
    """An unbounded end or a missing value is null."""
    headline = dossier.in_full if dossier.shows_curves else dossier.headline
    headline = dataclasses.replace(headline, models=dossier.headline.models)
    table, trial = headline.table, headline.table.trial
    document = {
        "schema": 1,
        "horizon": table.horizon,
        "level": table.level,
        "supported_until": table.follow_up.supported_until,
        "true_beta": trial.true_beta,
        "trial": trial.summary().assign(label=trial.arms),
        "warnings": table.warnings,
        "results": [_result(row, table, dossier.shows_curves) for row in table.rows.values()],
        "time_unit": trial.time_unit,
        "headline": _headline(headline, reader),
        "ranked_warnings": [
            dataclasses.asdict(one) for one in ranked_warnings(headline, reader, (), findings(dossier))
        ],
    }
    if dossier.beyond_the_paper:
        document["beyond_the_paper"] = dossier.beyond_the_paper
    if ratios := dossier.ratios:
        document["hazard_ratios"] = [_ratio(row, ratios, dossier.shows_curves) for row in ratios.rows.values()]
    if dossier.extrapolations:
        document["extrapolation"] = _extrapolations(dossier.extrapolations)
    if recipe.plan:
        overrides = [one._asdict() for one in recipe.overrides]
        document["plan"] = {"file": recipe.plan.file, "sha256": recipe.plan.sha256, "overrides": overrides}
    # Only the ranked warnings give times their unit.
    return json.dumps(_plain(document, dataclasses.replace(reader, unit=None)), indent=2, allow_nan=False)


def _result(row: Row, table: ResultTable, shows_curves: bool) -> dict[str, Any]:
    estimand = row.about.estimand
    result: dict[str, Any] = {"method": row.method, "status": row.status, "estimand": estimand}
    result |= {"prone_to_selection_bias": estimand == NAIVE, **dict.fromkeys(_ALWAYS_PRESENT), **row.keys}
    if shows_curves:
        result |= _detail(row.detail)
    for option, other in table.extensions.items():
        if other.about.own_table == row.method:
            outcome = {"status": other.status, "reason": other.reason, "warnings": other.warnings}
            result[option] = outcome | other.keys | _detail(other.detail)
    if sweep := table.sweeps.get(row.method):
        result["sensitivity"] = _sweep(sweep)
    return result | _ending(row, table)


def _ratio(row: Row, table: ResultTable, shows_curves: bool) -> dict[str, Any]:
    result = {"method": row.method, "status": row.status, "hr": None, "ci": None, "p": None} | row.keys
    return result | _detail(row.detail if shows_curves else None) | _ending(row, table)


def _extrapolations(found: Extrapolations) -> dict[str, Any]:
    results: list[dict[str, Any]] = [
        {
            "method": one.method,
            "status": "ok",
            "reason": None,
            "interval": one.interval,
            "replicates": one.replicates,
            "data_end": one.data_end._asdict(),
            "fits": one.fits,
            "parameters": one.parameters,
            "figures": one.table,
            "warnings": one.warnings,
        }
        for one in found.found
    ]
    results += [{"method": name, "status": "failed", "reason": reason} for name, reason in found.missing.items()]
    return {"time": found.time, "results": results}


def _ending(row: Row, table: ResultTable) -> dict[str, Any]:
    shared = [keyword for keyword, using in users(table.options, [row.about]).items() if using]
    shared = [keyword for keyword in shared if keyword not in ADDING_OUTPUT]
    own = [keyword for keyword in table.options.own.get(row.method, ()) if keyword in row.about.uses(table.options)]
    return {
        "options_used": [key_of(keyword) for keyword in [*shared, *own]],
        **({} if table.trial.subsequent is None else {"subsequent_therapy": row.about.subsequent_therapy}),
        "checks_failed": failed_checks(row, table.warnings),
        "reason": row.reason,
        "warnings": row.warnings,
    }


def _headline(headline: Headline, reader: Reader) -> dict[str, Any]:
    supported = headline.supported
    rows = [_at_supported_time(row, supported, reader) for row in supported.rows.values()]
    leading = next((row for row in rows if row["method"] == headline.method), {"method": None})
    found = leading | {
        "text": summary.lead(headline),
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
        found["all_randomised"] = {"patients": everyone.patients, **_as_randomised(everyone)}
    if sweep := supported.sweeps.get(headline.method or ""):
        found["sensitivity"] = _sweep(sweep)
    if headline.models:
        found["models"] = [_under_model(model, reader) for model in headline.models]
    return found


def _as_randomised(figures: AsRandomised) -> dict[str, Any]:
    cox = figures.hazard_ratio
    return {
        "as_randomised": _milestone(figures.milestone),
        "treatment_policy_hazard_ratio": cox and {"hr": cox.ratio, "ci": cox.ci, "p": cox.p},
    }


def _under_model(model: UnderModel, reader: Reader) -> dict[str, Any]:
    return {
        "model": model.name,
        "title": reader.words(model.title),
        "survival": model.survival and _contrast(model.survival),
        "constancy_p": model.constancy_p,
        "checks_failed": any(map(fails_a_check, model.warnings)),
        "reason": model.reason and reader.words(model.reason),
    }


def _contrast(contrast: Contrast) -> dict[str, Any]:
    return {name: figure._asdict() for name, figure in contrast.as_shown().items()}


def _at_supported_time(row: Row, supported: ResultTable, reader: Reader) -> dict[str, Any]:
    found = {"method": row.method, "status": row.status, "reason": row.reason and reader.words(row.reason)}
    found |= {name: row.keys.get(name) for name in _AT_SUPPORTED_TIME}
    found |= {name: row.keys[name] for name in ("psi", "psi_ci") if name in row.keys}
    return found | {"checks_failed": failed_checks(row, supported.warnings)}


def _milestone(milestone: Milestone | None) -> dict[str, Any] | None:
    if milestone is None:
        return None
    found = {quantity: _contrast(contrast) for quantity, contrast in milestone.contrasts().items()}
    return {**found, "median": {name: getattr(milestone.medians, name) for name in AS_SHOWN}}


def _sweep(sweep: Sensitivity) -> dict[str, Any]:
    found = {name: getattr(sweep, name) for name in ("time", "assumed", "tipping_points", "sentences")}
    return found | {"grid": sweep.summary()}


def _detail(detail: Detail | None) -> dict[str, Any]:
    if detail is None:
        return {}
    found = {**detail.tables, **detail.p_values}
    if reliable := detail.reliable:
        found["reliable_range"] = {"until": reliable.until, "beta": reliable.beta, **reliable.p_values}
    return found


def _plain(value: Any, reader: Reader) -> Any:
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
