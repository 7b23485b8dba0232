"""Every method, once, in the order of its table."""

import dataclasses
from collections.abc import Sequence
from functools import partial

from ..messages import choose
from . import calls
from .lifetime.common_effect import common_effect
from .lifetime.two_stage import two_stage
from .method import HYPOTHETICAL, LIFETIME, NAIVE, POLICY, Method, Scale
from .ratios.simple import simple
from .weighting.weighted_ratios import weighted_ratio

_INSTRUMENT = (
    "The arm is randomised, changes the treatment taken, and affects survival through nothing else. Being on "
    "control treatment adds to the hazard while it lasts, and nothing afterwards. That effect is the same whatever "
    "a patient's covariates and history: those who switch gain as much as those who stay would have, in either arm. "
    "Censoring is independent of survival, arm and treatment{given}. No confounder of the switch need be measured."
)
_EQUAL_GAIN = "those who switch gain as much as the others would have"
_NO_CONFOUNDING = "everything that drives both the switch and survival was measured"
_WEIGHTED = (
    "Whatever predicts both the switch and survival is captured by {predictors}; the Cox model for the switch is "
    "right; every kind of patient has some chance of not switching; and dropout is uninformative."
)
_AT_PROGRESSION = "Switches follow progression, and {} holds everything that drives both the switch and survival."
_REWEIGHTED = (
    "The predictors hold everything that drives both the switch and survival, the {} model for the switch is right, "
    "and every kind of patient has some chance of not switching."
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

_additive = partial(Method, scale=Scale.ADDITIVE)
_ratio = partial(Method, scale=Scale.HAZARD_RATIO)

# The longest families start first. But programs are traced one at a time, and the summary waits for the SNCSTM's.
_SNCSTM = _additive(
    name="sncstm",
    title="SNCSTM, doubly robust",
    estimand=HYPOTHETICAL,
    assumes=_INSTRUMENT.format(given=", given the covariates") + " The arm model or the hazard model is right.",
    run=calls.call_sncstm,
    family=0,
    in_a_sentence="the doubly robust SNCSTM",
    untestable=_EQUAL_GAIN,
)
# These two are fitted beside the table, and are no rows of it.
VARYING = dataclasses.replace(_SNCSTM, name="sncstm with B(t)", run=calls.call_varying_sncstm, family=5)
MODIFIED = dataclasses.replace(_SNCSTM, name="sncstm with modifiers", run=calls.call_modified_sncstm, family=6)

CATALOGUE = [
    _additive(
        name="treatment-policy",
        title="Treatment policy",
        estimand=POLICY,
        assumes="The arm is randomised, dropout is uninformative, and the arms' hazards differ by a constant.",
        run=partial(calls.call_additive, "treatment-policy"),
        family=1,
        in_a_sentence="the additive hazards model",
    ),
    _additive(
        name="per-protocol",
        title="Per-protocol",
        estimand=NAIVE,
        assumes=_LIKE_THE_REST,
        run=partial(calls.call_additive, "per-protocol"),
        family=1,
    ),
    _additive(
        name="censor-at-switch",
        title="Censoring at the switch",
        estimand=NAIVE,
        assumes=_UNRELATED_SWITCH,
        run=partial(calls.call_additive, "censor-at-switch"),
        family=1,
    ),
    _additive(
        name="as-treated",
        title="As treated",
        estimand=NAIVE,
        assumes=_AS_IF_RANDOMISED,
        run=partial(calls.call_additive, "as-treated"),
        family=1,
    ),
    _additive(
        name="ying",
        title="Ying and Tchetgen Tchetgen's recursion",
        estimand=HYPOTHETICAL,
        assumes=_INSTRUMENT.format(given="") + " It needs the arms to differ in treatment to the end.",
        run=calls.call_ying,
        family=2,
        in_a_sentence="Ying and Tchetgen Tchetgen's recursion",
        untestable=_EQUAL_GAIN,
    ),
    _SNCSTM,
    _additive(
        name="sncstm-unadjusted",
        title="SNCSTM without covariates",
        estimand=HYPOTHETICAL,
        assumes=_INSTRUMENT.format(given=""),
        run=calls.call_unadjusted_sncstm,
        family=4,
        in_a_sentence="the SNCSTM without covariates",
        untestable=_EQUAL_GAIN,
    ),
    _additive(
        name="ipcw-baseline",
        title="IPCW, baseline covariates",
        estimand=HYPOTHETICAL,
        assumes=_WEIGHTED.format(predictors="the baseline covariates"),
        run=partial(calls.call_ipcw, "baseline"),
        family=3,
        in_a_sentence="IPCW on baseline covariates",
        untestable=_NO_CONFOUNDING,
    ),
    _additive(
        name="ipcw-progression",
        title="IPCW, with progression",
        estimand=HYPOTHETICAL,
        assumes=_WEIGHTED.format(predictors="the covariates, progression and any time-varying confounders given"),
        run=partial(calls.call_ipcw, "progression"),
        family=3,
        in_a_sentence="IPCW with progression",
        untestable=_NO_CONFOUNDING,
    ),
    _additive(
        name="ipcw-time-since-progression",
        title="IPCW, with time since progression",
        estimand=HYPOTHETICAL,
        assumes=_WEIGHTED.format(
            predictors="the covariates, progression, the time since it and any time-varying confounders given"
        ),
        run=partial(calls.call_ipcw, "time-since-progression"),
        family=3,
        in_a_sentence="IPCW with the time since progression",
        untestable=_NO_CONFOUNDING,
    ),
    _additive(
        name="rpsftm",
        title="RPSFTM",
        estimand=LIFETIME,
        assumes=_STRETCHED,
        run=calls.call_rpsftm,
        family=7,
        is_default=lambda trial: trial.cut_off is not None,
        in_a_sentence="RPSFTM",
        untestable=_EQUAL_GAIN,
    ),
    _ratio(
        name="treatment-policy",
        title="Treatment policy",
        estimand=POLICY,
        assumes="The arm is randomised. Switches are part of what is compared.",
        run=partial(simple, "treatment-policy"),
        family=4,
    ),
    _ratio(
        name="per-protocol",
        title="Per-protocol",
        estimand=NAIVE,
        assumes=_LIKE_THE_REST,
        run=partial(simple, "per-protocol"),
        family=4,
    ),
    _ratio(
        name="censor-at-switch",
        title="Censoring at the switch",
        estimand=NAIVE,
        assumes=_UNRELATED_SWITCH,
        run=partial(simple, "censor-at-switch"),
        family=4,
    ),
    _ratio(
        name="as-treated",
        title="As treated",
        estimand=NAIVE,
        assumes=_AS_IF_RANDOMISED,
        run=partial(simple, "as-treated"),
        family=4,
    ),
    _ratio(
        name="rpsftm",
        title="RPSFTM",
        estimand=LIFETIME,
        assumes=_STRETCHED,
        run=partial(common_effect, "rpsftm"),
        family=4,
    ),
    _ratio(
        name="ipe",
        title="Iterative parameter estimation",
        estimand=HYPOTHETICAL,
        assumes="As for rpsftm, and lifetimes follow Weibull's model.",
        run=partial(common_effect, "ipe"),
        family=4,
    ),
    _ratio(
        name="two-stage",
        title="Two-stage estimation",
        estimand=HYPOTHETICAL,
        assumes=_AT_PROGRESSION.format("what was known then") + " They follow it at once, and Weibull's model holds.",
        run=partial(two_stage, "two-stage"),
        family=3,
    ),
    _ratio(
        name="two-stage-g",
        title="Two-stage g-estimation",
        estimand=HYPOTHETICAL,
        assumes=_AT_PROGRESSION.format("the model for the switch") + " A switch stretches lifetime by one factor.",
        run=partial(two_stage, "two-stage-g"),
        family=0,
    ),
    _ratio(
        name="ipcw-cox",
        title="IPCW, with Cox's model for the switch",
        estimand=HYPOTHETICAL,
        assumes=_REWEIGHTED.format("Cox"),
        run=partial(weighted_ratio, "ipcw-cox"),
        family=1,
    ),
    _ratio(
        name="ipcw-logistic",
        title="IPCW, with a logistic model for the switch",
        estimand=HYPOTHETICAL,
        assumes=_REWEIGHTED.format("logistic"),
        run=partial(weighted_ratio, "ipcw-logistic"),
        family=2,
    ),
    _ratio(
        name="msm",
        title="Marginal structural model",
        estimand=HYPOTHETICAL,
        assumes="As for ipcw-logistic, and a switch multiplies the hazard by one factor.",
        run=partial(weighted_ratio, "msm"),
        family=2,
    ),
]


def on_scale(scale: Scale) -> dict[str, Method]:
    return {method.name: method for method in CATALOGUE if method.scale is scale}


def named(scale: Scale, names: str | Sequence[str]) -> list[Method]:
    """In the table's order. An unknown name is refused, and so is none at all."""
    methods = on_scale(scale)
    names = [names] if isinstance(names, str) else list(names)
    for name in names or [""]:
        choose("method", name, methods)
    return [method for method in methods.values() if method.name in names]
