"""Every method, once, in the order of its table."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import eqsolve as eq

from ..messages import require_choice
from ..options.declared import OPTIONS, RELATIVE
from ..options.option import Option, Use
from ..options.plan_to_options import PlanTables
from ..sentences import Sentence
from .core.method import (
    HYPOTHETICAL,
    LIFETIME,
    NAIVE,
    POLICY,
    Extension,
    Family,
    Keywords,
    Method,
    OptionRules,
    Scale,
    Wording,
)
from .core.setting import on_the_trial
from .methods.lifetime.common_effect.rpsftm_ipe_hazard_ratios import ipe, rpsftm_ratio
from .methods.lifetime.common_effect.rpsftm_time_ratio import rpsftm
from .methods.lifetime.two_stage.both_stages import two_stage, two_stage_g
from .methods.simple import additive, simple_ratio
from .methods.sncstm.estimator import sncstm
from .methods.sncstm.in_comparisons import (
    alternatives,
    applicable,
    applicable_to_exposures,
    applicable_without_covariates,
    unused_covariates,
)
from .methods.sncstm.ying import ying
from .methods.weighting.additive.ipcw import ipcw
from .methods.weighting.ratios.ratio_methods import ipcw_cox, ipcw_logistic, ipcw_reset, msm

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
_GIVEN_COVARIATES = ", given the covariates"
_ONE_MODEL = " The arm model or the hazard model is right."
_EQUAL_GAIN = "those who switch gain as much as the others would have"
_NO_CONFOUNDING = "everything that drives both the switch and survival was measured"
_NONE_AFTER_PROGRESSION = "among those who have progressed, nothing unmeasured drives both the switch and survival"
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


def _without_relative_gain(keywords: Keywords) -> Keywords:
    """Drop a relative gain, since a factor on lifetime is one already."""
    return {name: value for name, value in keywords.items() if name != "switcher_gain" or value != RELATIVE}


def _with_another_exposure(given: str, more: str, keywords: Keywords) -> str:
    """Return the SNCSTM's assumptions if an exposure or a gain changes them, and otherwise nothing."""
    if "exposure" not in keywords and keywords.get("switcher_gain", 1) == 1:
        return ""
    direct = " and the stated direct effect" if keywords.get("direct_effect") else ""
    return _INSTRUMENT_OTHERWISE.format(given=given, direct=direct) + more


_SNCSTM_AS_PUBLISHED = {"solver": eq.OneStep(), "variance": "plug-in", "hazard": "monotone-aalen"}
_IPCW_AS_PUBLISHED = {"adjust": False, "variance": "plug-in"}

_additive = partial(Method, scale=Scale.ADDITIVE)
_ratio = partial(Method, scale=Scale.HAZARD_RATIO)
_naive = partial(_additive, family=Family.SIMPLE, estimand=NAIVE, queue=1)
_sncstm = partial(_additive, family=Family.SNCSTM, estimand=HYPOTHETICAL, alternatives=alternatives, is_swept=True)
_ipcw = partial(_additive, family=Family.WEIGHTING, estimand=HYPOTHETICAL, adjusts_for_subsequent=True, queue=3)

# Queues run side by side, and are numbered from the slowest, so that no core is left with a long one at the end. The
# SNCSTM's is first all the same, since the summary waits for it. `lead` is the order of preference for the
# answer: the SNCSTM, then IPCW, the recursion and RPSFTM, and the treatment policy as the last resort.
_SNCSTM = _sncstm(
    name="sncstm",
    title="SNCSTM, doubly robust",
    assumes=_INSTRUMENT.format(given=_GIVEN_COVARIATES) + _ONE_MODEL,
    run=on_the_trial(sncstm, effect=None, modifiers=None, instruments=None),
    queue=0,
    lead=0,
    wording=Wording(
        in_a_sentence="the doubly robust SNCSTM",
        untestable=_EQUAL_GAIN,
        assumes_otherwise=partial(_with_another_exposure, _GIVEN_COVARIATES, _ONE_MODEL),
        curves_title="SNCSTM with a constant effect",
    ),
    rules=OptionRules(as_published=_SNCSTM_AS_PUBLISHED, without_effect=unused_covariates, applicable=applicable),
)
_extending_sncstm = partial(dataclasses.replace, _SNCSTM, lead=None, is_swept=False)

# Fits that an option adds to the additive table, and that are no rows of it.
EXTENSIONS = [
    _extending_sncstm(
        name="sncstm with B(t)",
        extension=Extension(of="sncstm", added_by="effect"),
        run=on_the_trial(sncstm, modifiers=None, instruments=None),
        queue=5,
        wording=dataclasses.replace(_SNCSTM.wording, curves_title="SNCSTM with a time-varying effect"),
    ),
    _extending_sncstm(
        name="sncstm with modifiers",
        extension=Extension(of="sncstm", added_by="modifiers"),
        run=on_the_trial(sncstm, instruments=None),
        queue=6,
        wording=dataclasses.replace(_SNCSTM.wording, curves_title="SNCSTM with modifiers"),
    ),
    _extending_sncstm(
        name="sncstm with several exposures",
        extension=Extension(of="sncstm", added_by="instruments"),
        run=on_the_trial(sncstm, effect=None, modifiers=None),
        queue=7,
        wording=dataclasses.replace(_SNCSTM.wording, curves_title="SNCSTM with several exposures"),
        rules=OptionRules(without_effect=unused_covariates, applicable=applicable_to_exposures),
    ),
]

CATALOGUE = [
    _additive(
        name="treatment-policy",
        family=Family.SIMPLE,
        title="Treatment policy",
        estimand=POLICY,
        assumes="The arm is randomised, dropout is uninformative, and the arms' hazards differ by a constant.",
        run=on_the_trial(additive, method="treatment-policy"),
        lead=7,
        queue=1,
        wording=Wording(in_a_sentence="the additive hazards model"),
    ),
    _naive(
        name="per-protocol",
        title="Per-protocol",
        assumes=_LIKE_THE_REST,
        run=on_the_trial(additive, method="per-protocol", as_published=False),
        adjusts_for_subsequent=True,
    ),
    _naive(
        name="censor-at-switch",
        title="Censoring at the switch",
        assumes=_UNRELATED_SWITCH,
        run=on_the_trial(additive, method="censor-at-switch", as_published=False),
        adjusts_for_subsequent=True,
    ),
    _naive(
        name="as-treated",
        title="As treated",
        assumes=_AS_IF_RANDOMISED,
        run=on_the_trial(additive, method="as-treated", as_published=False),
    ),
    _additive(
        name="ying",
        family=Family.RECURSION,
        title="Ying and Tchetgen Tchetgen's recursion",
        estimand=HYPOTHETICAL,
        assumes=_INSTRUMENT.format(given="") + " It needs the arms to differ in treatment to the end.",
        run=on_the_trial(ying),
        lead=5,
        queue=2,
        wording=Wording(
            in_a_sentence="Ying and Tchetgen Tchetgen's recursion", untestable=_EQUAL_GAIN, curves_title="The recursion"
        ),
        rules=OptionRules(own_table_only=("covariates",)),
    ),
    _SNCSTM,
    _sncstm(
        name="sncstm-unadjusted",
        title="SNCSTM without covariates",
        assumes=_INSTRUMENT.format(given=""),
        run=on_the_trial(
            sncstm,
            covariates=None,
            arm_covariates=None,
            hazard_covariates=None,
            effect=None,
            modifiers=None,
            instruments=None,
        ),
        lead=1,
        queue=4,
        wording=Wording(
            in_a_sentence="the SNCSTM without covariates",
            untestable=_EQUAL_GAIN,
            assumes_otherwise=partial(_with_another_exposure, "", ""),
        ),
        rules=OptionRules(as_published=_SNCSTM_AS_PUBLISHED, applicable=applicable_without_covariates),
    ),
    _ipcw(
        name="ipcw-baseline",
        title="IPCW, baseline covariates",
        assumes=_WEIGHTED.format(predictors="the baseline covariates"),
        run=on_the_trial(ipcw, predictors="baseline"),
        lead=4,
        wording=Wording(in_a_sentence="IPCW on baseline covariates", untestable=_NO_CONFOUNDING),
        rules=OptionRules(as_published=_IPCW_AS_PUBLISHED, ignored=("confounders", "adjust")),
    ),
    _ipcw(
        name="ipcw-progression",
        title="IPCW, with progression",
        assumes=_WEIGHTED.format(predictors="the covariates, progression and any time-varying confounders given"),
        run=on_the_trial(ipcw, predictors="progression"),
        lead=3,
        wording=Wording(in_a_sentence="IPCW with progression", untestable=_NO_CONFOUNDING),
        rules=OptionRules(as_published=_IPCW_AS_PUBLISHED),
    ),
    _ipcw(
        name="ipcw-time-since-progression",
        title="IPCW, with time since progression",
        assumes=_WEIGHTED.format(
            predictors="the covariates, progression, the time since it and any time-varying confounders given"
        ),
        run=on_the_trial(ipcw, predictors="time-since-progression"),
        lead=2,
        wording=Wording(in_a_sentence="IPCW with the time since progression", untestable=_NO_CONFOUNDING),
        rules=OptionRules(as_published=_IPCW_AS_PUBLISHED),
    ),
    _additive(
        name="rpsftm",
        family=Family.LIFETIME,
        title="RPSFTM",
        estimand=LIFETIME,
        assumes=_STRETCHED,
        run=on_the_trial(rpsftm),
        is_default=lambda trial: trial.cut_off is not None,
        lead=6,
        queue=7,
        is_swept=True,
        wording=Wording(in_a_sentence="RPSFTM", untestable=_EQUAL_GAIN),
        rules=OptionRules(own_table_only=("exposure",), applicable=_without_relative_gain),
    ),
    _ratio(
        name="treatment-policy",
        family=Family.SIMPLE,
        title="Treatment policy",
        estimand=POLICY,
        assumes="The arm is randomised. Switches are part of what is compared.",
        run=simple_ratio("treatment-policy"),
        wording=Wording(in_a_sentence="Cox's model"),
        queue=4,
    ),
    _ratio(
        name="per-protocol",
        family=Family.SIMPLE,
        title="Per-protocol",
        estimand=NAIVE,
        assumes=_LIKE_THE_REST,
        run=simple_ratio("per-protocol"),
        wording=Wording(
            in_a_sentence="the per-protocol analysis", untestable="those who never switch are like those who do"
        ),
        adjusts_for_subsequent=True,
        queue=4,
    ),
    _ratio(
        name="censor-at-switch",
        family=Family.SIMPLE,
        title="Censoring at the switch",
        estimand=NAIVE,
        assumes=_UNRELATED_SWITCH,
        run=simple_ratio("censor-at-switch"),
        wording=Wording(in_a_sentence="censoring at the switch", untestable="the switch is unrelated to prognosis"),
        adjusts_for_subsequent=True,
        queue=4,
    ),
    _ratio(
        name="as-treated",
        family=Family.SIMPLE,
        title="As treated",
        estimand=NAIVE,
        assumes=_AS_IF_RANDOMISED,
        run=simple_ratio("as-treated"),
        wording=Wording(
            in_a_sentence="the as-treated analysis", untestable="the treatment taken is unrelated to prognosis"
        ),
        queue=4,
    ),
    _ratio(
        name="rpsftm",
        family=Family.LIFETIME,
        title="RPSFTM",
        estimand=LIFETIME,
        assumes=_STRETCHED,
        run=rpsftm_ratio,
        queue=4,
        wording=Wording(in_a_sentence="RPSFTM", untestable=_EQUAL_GAIN),
        rules=OptionRules(own_table_only=("exposure",), applicable=_without_relative_gain),
    ),
    _ratio(
        name="ipe",
        family=Family.LIFETIME,
        title="Iterative parameter estimation",
        estimand=HYPOTHETICAL,
        assumes="Lifetimes follow the chosen distribution, which by default is Weibull's.",
        run=ipe,
        queue=4,
        wording=Wording(
            in_a_sentence="iterative parameter estimation", untestable=_EQUAL_GAIN, shared_assumption=_STRETCHED
        ),
        rules=OptionRules(own_table_only=("exposure",), applicable=_without_relative_gain),
    ),
    _ratio(
        name="two-stage",
        family=Family.LIFETIME,
        title="Two-stage estimation",
        estimand=HYPOTHETICAL,
        assumes="The switch comes at once, and the time after it has the chosen distribution, by default Weibull's.",
        run=two_stage,
        adjusts_for_subsequent=True,
        queue=3,
        wording=Wording(
            in_a_sentence="two-stage estimation", untestable=_NONE_AFTER_PROGRESSION, shared_assumption=_AT_PROGRESSION
        ),
        rules=OptionRules(ignored=("search",)),
    ),
    _ratio(
        name="two-stage-g",
        family=Family.LIFETIME,
        title="Two-stage g-estimation",
        estimand=HYPOTHETICAL,
        assumes="A switch stretches lifetime by one factor, and its logistic model is right.",
        run=two_stage_g,
        adjusts_for_subsequent=True,
        queue=0,
        wording=Wording(
            in_a_sentence="two-stage g-estimation",
            untestable=_NONE_AFTER_PROGRESSION,
            shared_assumption=_AT_PROGRESSION,
        ),
        rules=OptionRules(ignored=("from_switch",)),
    ),
    _ratio(
        name="ipcw-cox",
        family=Family.WEIGHTING,
        title="IPCW, with Cox's model for the switch",
        estimand=HYPOTHETICAL,
        assumes="Cox's model for the switch is right.",
        run=ipcw_cox,
        adjusts_for_subsequent=True,
        queue=1,
        wording=Wording(
            in_a_sentence="IPCW with Cox's model", untestable=_NO_CONFOUNDING, shared_assumption=_REWEIGHTED
        ),
    ),
    _ratio(
        name="ipcw-logistic",
        family=Family.WEIGHTING,
        title="IPCW, with a logistic model for the switch",
        estimand=HYPOTHETICAL,
        assumes="The logistic model for the switch is right.",
        run=ipcw_logistic,
        adjusts_for_subsequent=True,
        queue=2,
        wording=Wording(
            in_a_sentence="IPCW with a logistic model", untestable=_NO_CONFOUNDING, shared_assumption=_REWEIGHTED
        ),
    ),
    _ratio(
        name="msm",
        family=Family.WEIGHTING,
        title="Marginal structural model",
        estimand=HYPOTHETICAL,
        assumes="The chance of a switch is logistic, and a switch multiplies the hazard by one factor.",
        run=msm,
        adjusts_for_subsequent=True,
        queue=2,
        wording=Wording(
            in_a_sentence="the marginal structural model", untestable=_NO_CONFOUNDING, shared_assumption=_REWEIGHTED
        ),
    ),
    _ratio(
        name="ipcw-reset",
        family=Family.WEIGHTING,
        title="IPCW, with the clock reset at progression",
        estimand=HYPOTHETICAL,
        assumes="The chance of a switch is logistic, on the clock of time since progression.",
        run=ipcw_reset,
        adjusts_for_subsequent=True,
        queue=5,
        wording=Wording(
            in_a_sentence="IPCW with the clock reset", untestable=_NO_CONFOUNDING, shared_assumption=_REWEIGHTED
        ),
    ),
]


def on_scale(scale: Scale) -> dict[str, Method]:
    """Return one table's methods, by name."""
    return {method.name: method for method in CATALOGUE if method.scale is scale}


def named(scale: Scale, names: str | Sequence[str]) -> list[Method]:
    """Return these methods in the table's order. An unknown name is refused, and so is none at all."""
    methods = on_scale(scale)
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise eq.DataError(Sentence("{option.methods} names no method. Leave it out, for all of them."))
    for name in names:
        require_choice("method", name, methods)
    return [method for method in methods.values() if method.name in names]


def by_name() -> dict[str, Method]:
    """Return the method that each name stands for by itself. One that is on both scales means its hazard ratio."""
    return on_scale(Scale.ADDITIVE) | on_scale(Scale.HAZARD_RATIO)


def plan_tables() -> PlanTables:
    """Return what a plan's tables may hold. The own table of a name on both scales has the options of both."""
    own: dict[str, set[str]] = {}
    for method in CATALOGUE:
        own.setdefault(method.name, set()).update(_keys_of(method))
    of_variants = {}
    for name, method in by_name().items():
        subsequent = [OPTIONS["subsequent_time"]] if method.adjusts_for_subsequent else []
        of_variants[name] = _declared(_keys_of(method) | method.scale.shared_options) + subsequent
    return PlanTables(methods={name: _declared(keywords) for name, keywords in own.items()}, variants=of_variants)


def _keys_of(method: Method) -> set[str]:
    return set(method.own_options) - set(method.rules.ignored)


def _declared(keywords: set[str]) -> list[Option]:
    return [
        option for option in OPTIONS.values() if option.keyword in keywords and option.use in (Use.METHODS, Use.OWN)
    ]
