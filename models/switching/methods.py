"""The methods of the comparison, in words."""

from typing import NamedTuple


class Method(NamedTuple):
    title: str
    estimand: str
    assumes: str
    in_a_sentence: str = ""  # for those that can lead a report
    untestable: str = ""


POLICY, NAIVE, HYPOTHETICAL, LIFETIME = "treatment-policy", "naive", "hypothetical", "hypothetical-lifetime"
ESTIMANDS = {
    POLICY: "Treatment policy: the effect of being assigned, switches included",
    NAIVE: "Naive analyses: prone to selection bias",
    HYPOTHETICAL: "Hypothetical: the effect {supposition}",
    LIFETIME: "Hypothetical, on the scale of lifetime",
}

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
METHODS = {
    "treatment-policy": Method(
        "Treatment policy",
        POLICY,
        "The arm is randomised, dropout is uninformative, and the arms' hazards differ by a constant.",
        "the additive hazards model",
    ),
    "per-protocol": Method(
        "Per-protocol",
        NAIVE,
        "Those who never switch are like those who do. They cannot be: a patient must survive in order to switch.",
    ),
    "censor-at-switch": Method(
        "Censoring at the switch",
        NAIVE,
        "The switch is unrelated to prognosis, which fails if it follows progression.",
    ),
    "as-treated": Method(
        "As treated",
        NAIVE,
        "The treatment taken at each time is unrelated to prognosis, as if it were randomised.",
    ),
    "ying": Method(
        "Ying and Tchetgen Tchetgen's recursion",
        HYPOTHETICAL,
        _INSTRUMENT.format(given="") + " It needs the arms to differ in treatment to the end.",
        "Ying and Tchetgen Tchetgen's recursion",
        _EQUAL_GAIN,
    ),
    "sncstm": Method(
        "SNCSTM, doubly robust",
        HYPOTHETICAL,
        _INSTRUMENT.format(given=", given the covariates") + " The arm model or the hazard model is right.",
        "the doubly robust SNCSTM",
        _EQUAL_GAIN,
    ),
    "sncstm-unadjusted": Method(
        "SNCSTM without covariates",
        HYPOTHETICAL,
        _INSTRUMENT.format(given=""),
        "the SNCSTM without covariates",
        _EQUAL_GAIN,
    ),
    "ipcw-baseline": Method(
        "IPCW, baseline covariates",
        HYPOTHETICAL,
        _WEIGHTED.format(predictors="the baseline covariates"),
        "IPCW on baseline covariates",
        _NO_CONFOUNDING,
    ),
    "ipcw-progression": Method(
        "IPCW, with progression",
        HYPOTHETICAL,
        _WEIGHTED.format(predictors="the covariates, progression and any time-varying confounders given"),
        "IPCW with progression",
        _NO_CONFOUNDING,
    ),
    "ipcw-time-since-progression": Method(
        "IPCW, with time since progression",
        HYPOTHETICAL,
        _WEIGHTED.format(
            predictors="the covariates, progression, the time since it and any time-varying confounders given"
        ),
        "IPCW with the time since progression",
        _NO_CONFOUNDING,
    ),
    "rpsftm": Method(
        "RPSFTM",
        LIFETIME,
        "The arm is randomised, and affects survival only through the treatment taken. Time on the experimental "
        "treatment is stretched by one factor, the same for everyone and whenever it starts. Dropout is uninformative.",
        "RPSFTM",
        _EQUAL_GAIN,
    ),
}

_AT_PROGRESSION = "Switches follow progression, and {} holds everything that drives both the switch and survival."
_REWEIGHTED = (
    "The predictors hold everything that drives both the switch and survival, the {} model for the switch is right, "
    "and every kind of patient has some chance of not switching."
)
# What each hazard ratio assumes, beyond proportional hazards and uninformative dropout.
RATIO_ASSUMPTIONS = {
    "treatment-policy": "The arm is randomised. Switches are part of what is compared.",
    **{name: method.assumes for name, method in METHODS.items() if method.estimand == NAIVE},
    "rpsftm": METHODS["rpsftm"].assumes,
    "ipe": "As for rpsftm, and lifetimes follow Weibull's model.",
    "two-stage": _AT_PROGRESSION.format("what was known then") + " They follow it at once, and Weibull's model holds.",
    "two-stage-g": _AT_PROGRESSION.format("the model for the switch") + " A switch stretches lifetime by one factor.",
    "ipcw-cox": _REWEIGHTED.format("Cox"),
    "ipcw-logistic": _REWEIGHTED.format("logistic"),
    "msm": "As for ipcw-logistic, and a switch multiplies the hazard by one factor.",
}
