"""Every method, once, in the order of its table."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import eqsolve as eq

from ..messages import choose
from ..sentences import Sentence
from .additive import additive
from .lifetime.common_effect import ipe, rpsftm_ratio
from .lifetime.rpsftm import rpsftm
from .lifetime.two_stage import two_stage, two_stage_g
from .method import HYPOTHETICAL, LIFETIME, NAIVE, POLICY, Method, Scale
from .options import RELATIVE
from .ratios import simple
from .sncstm.alternatives import alternatives
from .sncstm.estimator import applicable, applicable_without_covariates, idle_covariates, sncstm
from .sncstm.ying import ying
from .weighting.ipcw import ipcw
from .weighting.weighted_ratios import ipcw_cox, ipcw_logistic, ipcw_reset, msm

_INSTRUMENT = (
    "The arm is randomised, changes the treatment taken, and affects survival through nothing else. Being on "
    "control treatment adds to the hazard while it lasts, and nothing afterwards. That effect is the same whatever "
    "a patient's covariates and history: those who switch gain as much as those who stay would have, in either arm. "
    "Censoring is independent of survival, arm and treatment{given}. No confounder of the switch need be measured."
)
_INSTRUMENT_OTHERWISE = (
    "The arm is randomised, and affects survival only through the exposure to control treatment{direct}. That exposure "
    "is as stated below, and adds to the hazard in proportion to its size, whatever a patient's covariates and "
    "history. Censoring is independent of survival, arm and treatment{given}. No confounder of the switch need be "
    "measured."
)
_GIVEN_COVARIATES, _ONE_MODEL = ", given the covariates", " The arm model or the hazard model is right."
_EQUAL_GAIN = "those who switch gain as much as the others would have"
_NO_CONFOUNDING = "everything that drives both the switch and survival was measured"
_WEIGHTED = (
    "Whatever predicts both the switch and survival is captured by {predictors}; the Cox model for the switch is "
    "right; every kind of patient has some chance of not switching; and dropout is uninformative."
)
_AT_PROGRESSION = (
    "Switches follow progression, or any earlier ones gain as much as those. The first stage's covariates hold "
    "everything that drives both the switch and survival."
)
_REWEIGHTED = (
    "The predictors hold everything that drives both the switch and survival, and every kind of patient has some "
    "chance of not switching."
)
_LIKE_THE_REST = (
    "Those who never switch are like those who do. They cannot be: a patient must survive in order to switch."
)
_UNRELATED_SWITCH = "The switch is unrelated to prognosis, which fails if it follows progression."
_AS_IF_RANDOMISED = "The treatment taken at each time is unrelated to prognosis, as if it were randomised."
_STRETCHED = (
    "The arm is randomised, and affects survival only through the treatment taken. Time on the experimental "
    "treatment is stretched by one factor, the same for everyone and whenever it starts. Dropout is uninformative."
)


def _without_relative_gain(keywords: dict[str, Any]) -> dict[str, Any]:
    """A factor on lifetime is a relative gain already."""
    return {name: value for name, value in keywords.items() if name != "switcher_gain" or value != RELATIVE}


def _with_another_exposure(given: str, more: str, keywords: dict[str, Any]) -> str:
    if "exposure" not in keywords and keywords.get("switcher_gain", 1) == 1:
        return ""
    direct = " and the stated direct effect" if keywords.get("direct_effect") else ""
    return _INSTRUMENT_OTHERWISE.format(given=given, direct=direct) + more


_additive = partial(Method, scale=Scale.ADDITIVE)
_ratio = partial(Method, scale=Scale.HAZARD_RATIO)
_naive = partial(_additive, estimand=NAIVE, family=1)
_sncstm = partial(
    _additive,
    estimand=HYPOTHETICAL,
    as_published={"solver": eq.OneStep(), "variance": "plug-in", "hazard": "monotone-aalen"},
    untestable=_EQUAL_GAIN,
    alternatives=alternatives,
    sweep="sncstm",
    shows_follow_up=True,
)
_ipcw = partial(
    _additive,
    estimand=HYPOTHETICAL,
    adjusts_for_subsequent=True,
    family=3,
    as_published={"adjust": False, "variance": "plug-in"},
    untestable=_NO_CONFOUNDING,
)

# The longest families start first. But programs are traced one at a time, and the summary waits for the SNCSTM's.
_SNCSTM = _sncstm(
    name="sncstm",
    title="SNCSTM, doubly robust",
    assumes=_INSTRUMENT.format(given=_GIVEN_COVARIATES) + _ONE_MODEL,
    assumes_otherwise=partial(_with_another_exposure, _GIVEN_COVARIATES, _ONE_MODEL),
    run=partial(sncstm, effect=None, modifiers=None),
    family=0,
    idle=idle_covariates,
    narrowed=applicable,
    lead=0,
    in_a_sentence="the doubly robust SNCSTM",
    curves="SNCSTM with a constant effect",
)
_beside = partial(dataclasses.replace, _SNCSTM, beside="sncstm", lead=None, sweep="")
BESIDE = [
    _beside(
        name="sncstm with B(t)",
        added_by="effect",
        run=partial(sncstm, modifiers=None),
        family=5,
        curves="SNCSTM with a time-varying effect",
    ),
    _beside(name="sncstm with modifiers", added_by="modifiers", run=sncstm, family=6, curves="SNCSTM with modifiers"),
]

CATALOGUE = [
    _additive(
        name="treatment-policy",
        title="Treatment policy",
        estimand=POLICY,
        assumes="The arm is randomised, dropout is uninformative, and the arms' hazards differ by a constant.",
        run=partial(additive, method="treatment-policy"),
        family=1,
        lead=7,
        in_a_sentence="the additive hazards model",
    ),
    _naive(
        name="per-protocol",
        title="Per-protocol",
        assumes=_LIKE_THE_REST,
        run=partial(additive, method="per-protocol", as_published=False),
        adjusts_for_subsequent=True,
    ),
    _naive(
        name="censor-at-switch",
        title="Censoring at the switch",
        assumes=_UNRELATED_SWITCH,
        run=partial(additive, method="censor-at-switch", as_published=False),
        adjusts_for_subsequent=True,
    ),
    _naive(
        name="as-treated",
        title="As treated",
        assumes=_AS_IF_RANDOMISED,
        run=partial(additive, method="as-treated", as_published=False),
    ),
    _additive(
        name="ying",
        title="Ying and Tchetgen Tchetgen's recursion",
        estimand=HYPOTHETICAL,
        assumes=_INSTRUMENT.format(given="") + " It needs the arms to differ in treatment to the end.",
        run=ying,
        family=2,
        leaves=("covariates",),
        lead=5,
        curves="The recursion",
        in_a_sentence="Ying and Tchetgen Tchetgen's recursion",
        untestable=_EQUAL_GAIN,
    ),
    _SNCSTM,
    _sncstm(
        name="sncstm-unadjusted",
        title="SNCSTM without covariates",
        assumes=_INSTRUMENT.format(given=""),
        assumes_otherwise=partial(_with_another_exposure, "", ""),
        run=partial(sncstm, covariates=None, arm_covariates=None, hazard_covariates=None, effect=None, modifiers=None),
        family=4,
        narrowed=applicable_without_covariates,
        lead=1,
        in_a_sentence="the SNCSTM without covariates",
    ),
    _ipcw(
        name="ipcw-baseline",
        title="IPCW, baseline covariates",
        assumes=_WEIGHTED.format(predictors="the baseline covariates"),
        run=partial(ipcw, predictors="baseline"),
        ignores=("confounders", "adjust"),
        lead=4,
        in_a_sentence="IPCW on baseline covariates",
    ),
    _ipcw(
        name="ipcw-progression",
        title="IPCW, with progression",
        assumes=_WEIGHTED.format(predictors="the covariates, progression and any time-varying confounders given"),
        run=partial(ipcw, predictors="progression"),
        lead=3,
        in_a_sentence="IPCW with progression",
    ),
    _ipcw(
        name="ipcw-time-since-progression",
        title="IPCW, with time since progression",
        assumes=_WEIGHTED.format(
            predictors="the covariates, progression, the time since it and any time-varying confounders given"
        ),
        run=partial(ipcw, predictors="time-since-progression"),
        lead=2,
        in_a_sentence="IPCW with the time since progression",
    ),
    _additive(
        name="rpsftm",
        title="RPSFTM",
        estimand=LIFETIME,
        assumes=_STRETCHED,
        run=rpsftm,
        leaves=("exposure",),
        narrowed=_without_relative_gain,
        family=7,
        is_default=lambda trial: trial.cut_off is not None,
        lead=6,
        in_a_sentence="RPSFTM",
        untestable=_EQUAL_GAIN,
        sweep="rpsftm",
    ),
    _ratio(
        name="treatment-policy",
        title="Treatment policy",
        estimand=POLICY,
        assumes="The arm is randomised. Switches are part of what is compared.",
        run=simple.treatment_policy,
        family=4,
    ),
    _ratio(
        name="per-protocol",
        title="Per-protocol",
        estimand=NAIVE,
        assumes=_LIKE_THE_REST,
        run=simple.per_protocol,
        adjusts_for_subsequent=True,
        family=4,
    ),
    _ratio(
        name="censor-at-switch",
        title="Censoring at the switch",
        estimand=NAIVE,
        assumes=_UNRELATED_SWITCH,
        run=simple.censor_at_switch,
        adjusts_for_subsequent=True,
        family=4,
    ),
    _ratio(
        name="as-treated",
        title="As treated",
        estimand=NAIVE,
        assumes=_AS_IF_RANDOMISED,
        run=simple.as_treated,
        family=4,
    ),
    _ratio(
        name="rpsftm",
        title="RPSFTM",
        estimand=LIFETIME,
        assumes=_STRETCHED,
        run=rpsftm_ratio,
        leaves=("exposure",),
        in_a_sentence="RPSFTM",
        narrowed=_without_relative_gain,
        family=4,
    ),
    _ratio(
        name="ipe",
        title="Iterative parameter estimation",
        estimand=HYPOTHETICAL,
        assumes="Lifetimes follow the chosen distribution, which by default is Weibull's.",
        shares=_STRETCHED,
        run=ipe,
        leaves=("exposure",),
        in_a_sentence="iterative parameter estimation",
        narrowed=_without_relative_gain,
        family=4,
    ),
    _ratio(
        name="two-stage",
        title="Two-stage estimation",
        estimand=HYPOTHETICAL,
        assumes="The switch comes at once, and the time after it has the chosen distribution, by default Weibull's.",
        shares=_AT_PROGRESSION,
        run=two_stage,
        adjusts_for_subsequent=True,
        in_a_sentence="two-stage estimation",
        family=3,
        ignores=("search",),
    ),
    _ratio(
        name="two-stage-g",
        title="Two-stage g-estimation",
        estimand=HYPOTHETICAL,
        assumes="A switch stretches lifetime by one factor, and its logistic model is right.",
        shares=_AT_PROGRESSION,
        run=two_stage_g,
        adjusts_for_subsequent=True,
        in_a_sentence="two-stage g-estimation",
        family=0,
        ignores=("from_switch",),
    ),
    _ratio(
        name="ipcw-cox",
        title="IPCW, with Cox's model for the switch",
        estimand=HYPOTHETICAL,
        assumes="Cox's model for the switch is right.",
        shares=_REWEIGHTED,
        run=ipcw_cox,
        adjusts_for_subsequent=True,
        in_a_sentence="IPCW with Cox's model",
        family=1,
    ),
    _ratio(
        name="ipcw-logistic",
        title="IPCW, with a logistic model for the switch",
        estimand=HYPOTHETICAL,
        assumes="The logistic model for the switch is right.",
        shares=_REWEIGHTED,
        run=ipcw_logistic,
        adjusts_for_subsequent=True,
        in_a_sentence="IPCW with a logistic model",
        family=2,
    ),
    _ratio(
        name="msm",
        title="Marginal structural model",
        estimand=HYPOTHETICAL,
        assumes="The chance of a switch is logistic, and a switch multiplies the hazard by one factor.",
        shares=_REWEIGHTED,
        run=msm,
        adjusts_for_subsequent=True,
        in_a_sentence="the marginal structural model",
        family=2,
    ),
    _ratio(
        name="ipcw-reset",
        title="IPCW, with the clock reset at progression",
        estimand=HYPOTHETICAL,
        assumes="The chance of a switch is logistic, on the clock of time since progression.",
        shares=_REWEIGHTED,
        run=ipcw_reset,
        adjusts_for_subsequent=True,
        in_a_sentence="IPCW with the clock reset",
        family=5,
    ),
]


def on_scale(scale: Scale) -> dict[str, Method]:
    return {method.name: method for method in CATALOGUE if method.scale is scale}


def named(scale: Scale, names: str | Sequence[str]) -> list[Method]:
    """In the table's order. An unknown name is refused, and so is none at all."""
    methods = on_scale(scale)
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise eq.DataError(Sentence("{option.methods} names no method. Leave it out, for all of them."))
    for name in names:
        choose("method", name, methods)
    return [method for method in methods.values() if method.name in names]
