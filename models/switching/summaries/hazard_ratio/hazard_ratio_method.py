"""The steps that every hazard-ratio method takes before and after its own adjustment."""

import functools
from collections.abc import Callable

import numpy as np

import eqsolve as eq

from ....messages import collected, message_of, warn
from ....options.option import Value
from ....sentences import Sentence
from ...core.assumptions import check_dropout_ignores_progression
from ...core.method import Keywords
from ...core.setting import Setting
from .hazard_ratio import HazardRatio
from .ratio_parts import RatioParts


def hazard_ratio_method(adjust: Callable[..., RatioParts]) -> Callable[..., HazardRatio]:
    """Make a method's `run` from the function that finds its parts, which takes the same arguments.

    The `run` collects the warnings, makes the checks that all methods share, and gives a recensored result a
    companion without recensoring.
    """

    @functools.wraps(adjust)
    def run(setting: Setting, **keywords: Value) -> HazardRatio:
        if setting.method.adjusts_for_subsequent:
            setting = setting.with_subsequent_as_switch()
        warnings = list(setting.warnings)
        companion = None
        with collected(warnings), np.errstate(all="ignore"):
            parts = adjust(setting, **keywords)
            check_dropout_ignores_progression(setting.follow_up)
            if parts.inference.kind == "too narrow":
                _warn_of_narrow_interval()
            if parts.stretching and parts.stretching.recensored and setting.fits_companion:
                companion = _without_recensoring(adjust, setting, keywords)
        return HazardRatio(setting.method.name, parts, warnings, companion)

    return run


def _warn_of_narrow_interval() -> None:
    """Warn that a method with a ψ was left with Cox's interval, for want of a bootstrap."""
    warn(
        "The interval and p-value are Cox's, which ignore the estimation of ψ: the interval is too narrow.",
        eq.InferenceWarning,
        subject="interval",
        remedy=Sentence("Ask for replicates with {option.bootstrap}."),
    )


def _without_recensoring(adjust: Callable[..., RatioParts], setting: Setting, keywords: Keywords) -> HazardRatio | None:
    """Fit again without recensoring, and without a bootstrap. A failure is only a note on the first fit."""
    warnings = list(setting.warnings)
    try:
        with collected(warnings, show=False):
            parts = adjust(setting, **keywords | {"recensor": False, "bootstrap": 0})
            return HazardRatio(setting.method.name, parts, warnings)
    except eq.EqsolveError as error:
        cause = Sentence("There is no result without recensoring. {}", message_of(error))
        warn(cause, subject="recensoring", severity="note")
        return None
