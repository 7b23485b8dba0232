"""From a hazard-ratio method's function to its result: the bootstrap that it is offered, and a second fit beside it."""

import functools
from typing import Any

import numpy as np

import eqsolve as eq

from ...messages import collected, message_of, warn
from ...sentences import Sentence
from ..assumptions import check_dropout_ignores_progression
from ..method import Method
from ..options import DEFAULT_REPLICATES
from .outcome import Resampling
from .parts import Parts
from .result import HazardRatio
from .setting import Setting


def fit_ratio(method: Method, setting: Setting, keywords: dict[str, Any], known: list[str]) -> HazardRatio:
    """`known` are the warnings about the data."""
    if method.adjusts_for_subsequent:
        setting = setting.with_subsequent_as_switch()
    run = functools.partial(_run, method, setting)
    warnings, companion = list(known), None
    with collected(warnings), np.errstate(all="ignore"):
        parts = run(**keywords)
        check_dropout_ignores_progression(setting.follow_up)
        if parts.inference.kind == "too narrow":
            warn(
                "The interval and p-value are Cox's, which ignore the estimation of ψ: the interval is too narrow.",
                eq.InferenceWarning,
                subject="interval",
                remedy=Sentence("Ask for replicates with {option.bootstrap}."),
            )
        if parts.recensored:
            try:
                with collected(own := list(known), show=False):
                    companion = HazardRatio(method.name, run(**keywords | {"recensor": False, "bootstrap": 0}), own)
            except eq.EqsolveError as error:
                cause = Sentence("There is no result without recensoring. {}", message_of(error))
                warn(cause, subject="recensoring", severity="note")
    return HazardRatio(method.name, parts, warnings, companion)


def _run(method: Method, setting: Setting, bootstrap: int | None = None, **keywords: Any) -> Parts:
    if "bootstrap" in method.own_options:
        keywords["resampling"] = _resampling(bootstrap, setting.seed)
    parts: Parts = method.run(setting, **keywords)
    return parts


def _resampling(bootstrap: int | None, seed: int) -> Resampling | None:
    if bootstrap is None:
        return Resampling(replicates=DEFAULT_REPLICATES, seed=seed, by_default=True)
    return Resampling(replicates=bootstrap, seed=seed) if bootstrap else None
