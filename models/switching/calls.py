"""How the options of a comparison reach each method's own function."""

from typing import Any

from ..data.trial import Trial
from .additive import additive
from .analysis import Analysis
from .lifetime.rpsftm import RpsftmFit, rpsftm
from .options import Options
from .sncstm.estimator import sncstm
from .sncstm.learned import CrossFitted
from .sncstm.ying import ying
from .weighting.ipcw import ipcw


def call_additive(name: str, trial: Trial, options: Options) -> Analysis:
    return additive(trial, name, as_published=options.as_published, **_common(options))


def call_ying(trial: Trial, options: Options) -> Analysis:
    return ying(trial, as_published=options.as_published, **_common(options))


def call_sncstm(trial: Trial, options: Options, **further: Any) -> Analysis:
    return sncstm(
        trial,
        options.covariates,
        arm_covariates=options.arm_covariates,
        hazard_covariates=options.hazard_covariates,
        hazard=options.hazard,
        **_of_every_sncstm(options),
        **further,
    )


def call_varying_sncstm(trial: Trial, options: Options) -> Analysis:
    return call_sncstm(trial, options, effect=options.effect)


def call_modified_sncstm(trial: Trial, options: Options) -> Analysis:
    return call_sncstm(trial, options, effect=options.effect, modifiers=options.modifiers)


def call_unadjusted_sncstm(trial: Trial, options: Options) -> Analysis:
    # Without covariates there is nothing to learn.
    hazard = "aalen" if isinstance(options.hazard, CrossFitted) else options.hazard
    return sncstm(trial, hazard=hazard, **_of_every_sncstm(options))


def call_ipcw(predictors: str, trial: Trial, options: Options) -> Analysis:
    return ipcw(
        trial,
        options.covariates,
        predictors,
        adjust=not options.as_published,
        confounders=options.confounders,
        truncate=options.truncate,
        variance=options.variance,
        **_common(options),
    )


def call_rpsftm(trial: Trial, options: Options) -> RpsftmFit:
    gain = 1.0 if options.switcher_gain is None else options.switcher_gain
    return rpsftm(trial, recensor=options.recensor, switcher_gain=gain, **_common(options))


def _common(options: Options) -> dict[str, Any]:
    return {"horizon": options.horizon, "device": options.device}


def _of_every_sncstm(options: Options) -> dict[str, Any]:
    fitting = {"solver": options.solver, "variance": options.variance, "start": options.start}
    return _common(options) | fitting | options.extensions()
