"""Each method's figures as cells of text, and what the quantities mean."""

import math
from typing import Any

from ..messages import collected
from ..switching.analysis import Analysis, RatioResult
from ..switching.comparison import Comparison
from ..switching.lifetime.rpsftm import RpsftmFit
from ..switching.sncstm.fit import SncstmFit
from . import rounding
from .wording import Times, follow_up_of, treatments


def ratio_cells(result: RatioResult) -> list[str]:
    return [*rounding.ratio(result.ratio, result.ci), rounding.p_value(result.p)]


def effect_of(fit: Any) -> RatioResult:
    """The survival ratio at the fit's horizon, or RPSFTM's time ratio."""
    if isinstance(fit, RpsftmFit):
        return RatioResult(math.exp(-fit.psi), (math.exp(-fit.ci[1]), math.exp(-fit.ci[0])), fit.p)
    with collected([], show=False):
        found = fit.survival_ratio()
    return RatioResult(float(found), found.ci, fit.p)


def beta_scale(comparison: Comparison) -> int:
    return rounding.hazard_scale(fit.se for fit in comparison.record.fits(Analysis))


def parameter_cells(fit: Any, scale: int) -> list[str]:
    """β times `scale`, or ψ; its standard error; and its interval."""
    if isinstance(fit, RpsftmFit):
        places = rounding.decimals((fit.ci[1] - fit.ci[0]) / 4)
        return [rounding.fixed(fit.psi, places), "", rounding.interval(fit.ci, places)]
    places, ends = rounding.decimals(fit.se * scale), (fit.ci[0] * scale, fit.ci[1] * scale)
    beta, se = (rounding.fixed(value * scale, places) for value in (fit.beta, fit.se))
    return [beta, se, rounding.interval(ends, places)]


def ratio_meanings(comparison: Comparison) -> list[str]:
    """Of those ratios that some method gave."""
    experimental, control = treatments(comparison.trial)
    sentences = []
    if comparison.record.fits(Analysis):
        sentences.append(
            f"A survival ratio is the chance of being alive (event-free) on {experimental}, divided by that on "
            f"{control}. Above 1 favours {experimental}. It is not a hazard ratio."
        )
    if comparison.record.fits(RpsftmFit):
        sentences.append(f"RPSFTM's time ratio is the factor by which {experimental} stretches lifetime.")
    return sentences


def parameter_meanings(comparison: Comparison, beta: str, psi: str) -> list[str]:
    """Of those parameters that some method gave, under these spellings."""
    scale, sentences = beta_scale(comparison), []
    if comparison.record.fits(Analysis):
        per = Times(comparison.trial.time_unit).per(scale)
        sentences.append(f"{beta} is the hazard that {treatments(comparison.trial)[1]} adds, {per}.")
    if isinstance(fit := comparison.record.fit_or_none("sncstm"), SncstmFit):
        places = rounding.decimals(fit.se * scale)
        root, step = ("none" if v is None else rounding.fixed(v * scale, places) for v in (fit.root, fit.one_step))
        sentences.append(
            f"The SNCSTM's root is {root}, and its one-step estimate {step}, from {follow_up_of(comparison)}."
        )
    if comparison.record.fits(RpsftmFit):
        sentences.append(f"The time ratio is exp(-{psi}).")
    return sentences
