"""The methods of the comparison, in words."""

from typing import NamedTuple


class Method(NamedTuple):
    title: str
    estimand: str
    assumes: str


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
_WEIGHTED = (
    "Whatever predicts both the switch and survival is captured by {predictors}; the Cox model for the switch is "
    "right; every kind of patient has some chance of not switching; and dropout is uninformative."
)
METHODS = {
    "treatment-policy": Method(
        "Treatment policy",
        POLICY,
        "The arm is randomised, dropout is uninformative, and the arms' hazards differ by a constant.",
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
    ),
    "sncstm": Method(
        "SNCSTM, doubly robust",
        HYPOTHETICAL,
        _INSTRUMENT.format(given=", given the covariates") + " The arm model or the hazard model is right.",
    ),
    "sncstm-unadjusted": Method("SNCSTM without covariates", HYPOTHETICAL, _INSTRUMENT.format(given="")),
    "ipcw-baseline": Method(
        "IPCW, baseline covariates", HYPOTHETICAL, _WEIGHTED.format(predictors="the baseline covariates")
    ),
    "ipcw-progression": Method(
        "IPCW, with progression",
        HYPOTHETICAL,
        _WEIGHTED.format(predictors="the covariates, progression and any time-varying confounders given"),
    ),
    "ipcw-time-since-progression": Method(
        "IPCW, with time since progression",
        HYPOTHETICAL,
        _WEIGHTED.format(
            predictors="the covariates, progression, the time since it and any time-varying confounders given"
        ),
    ),
    "rpsftm": Method(
        "RPSFTM",
        LIFETIME,
        "The arm is randomised, and affects survival only through the treatment taken. Time on the experimental "
        "treatment is stretched by one factor, the same for everyone and whenever it starts. Dropout is uninformative.",
    ),
}
