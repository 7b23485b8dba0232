"""A comparison as strict JSON."""

import dataclasses
import json
import math
from typing import Any

import numpy as np
import pandas as pd

from ..switching.analysis import Analysis
from ..switching.comparison import Comparison
from ..switching.headline import Headline
from ..switching.lifetime.rpsftm import RpsftmFit
from ..switching.method import NAIVE
from ..switching.milestone import TREATMENTS, Milestone
from ..switching.sensitivity import Sensitivity
from ..switching.sncstm.fit import SncstmFit
from ..switching.sncstm.learned import CrossFitted
from ..switching.sncstm.ying import YingFit
from ..switching.table import Row
from ..switching.weighting.ipcw import IpcwFit
from . import summary
from .details import Detail
from .ranking import failed_checks, ranked_warnings
from .reader import CommandUser
from .results import effect_of

_ALWAYS_PRESENT = ["beta", "se", "p", "ci", "one_step", "survival_ratio", "survival_ratio_ci"]


def to_json(headline: Headline, details: dict[str, Detail], further: dict[str, Any]) -> str:
    """An unbounded end or a missing value is null."""
    comparison = headline.comparison
    trial, results = comparison.trial, []
    for row in comparison.record.rows.values():
        estimand = row.about.estimand
        result = {
            "method": row.method,
            "status": row.status,
            "estimand": estimand,
            "prone_to_selection_bias": estimand == NAIVE,
        }
        result |= dict.fromkeys(_ALWAYS_PRESENT) | _numbers(row.fit) | _detail(details.get(row.method))
        if row.method == "sncstm" and comparison.record.varying:
            result["effect"] = _effect(comparison.record.varying) | _detail(details.get("effect"))
        if row.method == "sncstm" and comparison.record.modified:
            result["modifiers"] = _effect(comparison.record.modified) | _detail(details.get("modifiers"))
        if sweep := comparison.sensitivity.get(row.method):
            result["sensitivity"] = _sweep(sweep)
        result["checks_failed"] = failed_checks(row, comparison.warnings)
        results.append(result | {"reason": row.reason, "warnings": row.warnings})
    document = {
        "schema": 1,
        "horizon": comparison.horizon,
        "supported_until": comparison.record.follow_up.supported_until,
        "true_beta": trial.true_beta,
        "trial": trial.summary().assign(label=trial.arms),
        "warnings": comparison.warnings,
        "results": results,
        "time_unit": trial.time_unit,
        "headline": _headline(headline),
        "ranked_warnings": [dataclasses.asdict(one) for one in ranked_warnings(headline)],
    }
    if beyond := _beyond_the_paper(comparison):
        document["beyond_the_paper"] = beyond
    return json.dumps(_plain(document | further), indent=2, allow_nan=False)


def _headline(headline: Headline) -> dict[str, Any]:
    supported, fit = headline.supported, headline.hazard_ratio
    rows = [_at_supported_time(row, supported) for row in supported.record.rows.values()]
    leading = next((row for row in rows if row["method"] == headline.method), {"method": None})
    found = leading | {
        "text": summary.lead(headline),
        "time": headline.time,
        "follow_up": supported.record.follow_up.time.max(),
        "horizon_is_extrapolation": headline.extrapolates,
        "without_switching": _milestone(headline.without_switching),
        "as_randomised": _milestone(headline.as_randomised),
        "treatment_policy_hazard_ratio": fit and {"hr": fit.ratio, "ci": fit.ci, "p": fit.p},
        "results": rows,
    }
    if sweep := supported.sensitivity.get(headline.method or ""):
        found["sensitivity"] = _sweep(sweep)
    return found


def _at_supported_time(row: Row, supported: Comparison) -> dict[str, Any]:
    found = {"method": row.method, "status": row.status, "reason": row.reason and CommandUser().words(row.reason)}
    found |= dict.fromkeys(["beta", "se", "ci", "p", "survival_ratio", "survival_ratio_ci"])
    numbers = _numbers(row.fit)
    shown = {name: numbers[name] for name in [*found, "psi", "psi_ci"] if name in numbers}
    return found | shown | {"checks_failed": failed_checks(row, supported.warnings)}


def _milestone(milestone: Milestone | None) -> dict[str, Any] | None:
    if milestone is None:
        return None
    contrasts = {"survival": milestone.survival, "restricted_mean": milestone.restricted_mean}
    found = {
        quantity: {name: figure._asdict() for name, figure in contrast._asdict().items()}
        for quantity, contrast in contrasts.items()
    }
    return {**found, "median": dict(zip(TREATMENTS, milestone.medians, strict=True))}


def _sweep(sweep: Sensitivity) -> dict[str, Any]:
    found = {name: getattr(sweep, name) for name in ("time", "assumed", "tipping_points", "sentences")}
    return found | {"grid": sweep.summary()}


def _beyond_the_paper(comparison: Comparison) -> dict[str, Any]:
    options = comparison.record.options
    given = options.extensions() | {"modifiers": options.modifiers}
    if isinstance(options.hazard, CrossFitted):
        given["learner"] = {"folds": options.hazard.folds, "seed": options.hazard.seed}
    return {name: value for name, value in given.items() if value is not None}


def _numbers(fit: Any) -> dict[str, Any]:
    if isinstance(fit, RpsftmFit):
        return {
            "p": fit.p,
            "psi": fit.psi,
            "psi_ci": fit.ci,
            "psi_ci_set": fit.ci_set,
            "psi_roots": fit.roots,
            "recensored": fit.recensored,
        }
    if not isinstance(fit, Analysis):
        return {}
    found = {"beta": fit.beta, "se": fit.se, "p": fit.p, "ci": fit.ci, "ci_set": fit.ci_set} | _ratio(fit)
    if isinstance(fit, SncstmFit):
        found |= {
            "start": fit.start,
            "one_step": fit.one_step,
            "root": fit.root,
            "limit_times": fit.limit_times,
        }
        if fit.dropout_weights is not None:
            found["dropout_weights"] = fit.dropout_weights
    if isinstance(fit, IpcwFit):
        found |= {
            "switch_models": fit.switch_models.assign(diverging=np.isinf(fit.switch_models["coef"])),
            "weights": fit.weight_summary,
        }
    if isinstance(fit, YingFit):
        found["contrast_lost_at"] = fit.contrast_lost_at
    return found


def _ratio(fit: Analysis) -> dict[str, Any]:
    effect = effect_of(fit)
    return {"survival_ratio": effect.ratio, "survival_ratio_ci": effect.ci}


def _effect(row: Row) -> dict[str, Any]:
    found: dict[str, Any] = {"status": row.status, "reason": row.reason, "warnings": row.warnings}
    if fit := row.fit:
        found |= {
            "theta": fit.beta,
            "theta_se": fit.se,
            "cov": fit.cov,
            "theta_one_step": fit.one_step,
            "theta_root": fit.root,
        }
        found |= _ratio(fit)
    return found


def _detail(detail: Detail | None) -> dict[str, Any]:
    if detail is None:
        return {}
    found = {**detail.tables, **detail.p_values}
    if reliable := detail.reliable:
        found["reliable_range"] = {"until": reliable.until, "beta": reliable.fit.beta, **reliable.p_values}
    return found


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain((value if value.index.names[0] else value.rename_axis("name")).reset_index().to_dict("records"))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
