"""Every model on one small simulated trial, with ties and switches in both arms. Each case takes `device=`."""

from eqsolve.models import regression

from eqsolve import models

TRIAL = models.simulate(120, 1e-3, round_to=30.0, experimental_switching=0.2, control_switching=0.6)
FRAME, TWO = TRIAL.frame, ["refractory", "age"]
MODELS = {
    "sncstm": lambda **on: models.sncstm(TRIAL, TWO, **on).restricted_mean(700),
    "hazards": lambda **on: [
        models.sncstm(TRIAL, arm_covariates=["male"], hazard_covariates=TWO, hazard=h, **on)
        for h in ("cox", "monotone-aalen")
    ],
    "piecewise": lambda **on: models.sncstm(TRIAL, TWO, effect=models.Piecewise([400]), **on),
    "beyond the paper": lambda **on: models.sncstm(
        TRIAL, modifiers=["male"], switcher_gain=0.5, dropout_weights=True, **on
    ),
    "exposure": lambda **on: models.sncstm(TRIAL, TWO, exposure=models.CarryOver(60), **on),
    "sweeps": lambda **on: [
        models.sncstm(TRIAL, TWO, **on).sensitivity([0.5, 1.5]),
        models.rpsftm(TRIAL, **on).sensitivity([0.5, 1.5]),
    ],
    "ying": lambda **on: models.ying(TRIAL, TWO, **on),
    "additive": lambda **on: models.additive(TRIAL, **on).ci,
    "ipcw": lambda **on: models.ipcw(TRIAL, ["age"], **on).ci,
    "rpsftm": lambda **on: models.rpsftm(TRIAL, **on).survival([300]),
    "hazard ratios": lambda **on: [
        models.hazard_ratio(TRIAL, method, recensor=False, bootstrap=8, **on) for method in ("ipe", "two-stage-g")
    ],
    "weighted": lambda **on: [models.hazard_ratio(TRIAL, method, **on) for method in ("ipcw-cox", "msm", "ipcw-reset")],
    "corrected": lambda **on: models.adjusted_survival(models.sncstm(TRIAL, TWO, **on), 700),
    "extrapolated": lambda **on: models.extrapolate(
        models.hazard_ratio(TRIAL, "per-protocol", TWO, **on), ["exponential", "weibull"]
    ).table(3650),
    "smoothed": lambda **on: regression.quantile(FRAME, "age ~ male", **on),
    "cox": lambda **on: models.cox(FRAME, TWO, **on),
    "aalen": lambda **on: models.aalen(FRAME, ["age"], ["male"], **on),
    "aft": lambda **on: models.aft(FRAME, ["age"], **on).survival(FRAME[:2], [300]),
    "curves": lambda **on: models.kaplan_meier(FRAME, **on),
    "regression": lambda **on: regression.aipw(FRAME, "event ~ male + age", "male ~ age", "logistic", **on),
    "weights": lambda **on: regression.inverse_probability(FRAME, "male ~ age", **on).values,
}
