"""The further regressions and the parametric survival models, each against an independent program."""

import delicatessen.estimating_equations as peer
import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from delicatessen import MEstimator
from eqsolve.models import regression
from scipy import optimize, special
from statsmodels.othermod.betareg import BetaModel
from support import close, days_frame, small_frame

import eqsolve as eq
from eqsolve import models

RANDOM = np.random.default_rng(1)
GROUP = np.sort(RANDOM.integers(70, size=300))
W, A = RANDOM.normal(size=300), RANDOM.integers(2, size=300)
ETA = 0.3 + 0.5 * W - 0.4 * A + RANDOM.normal(0, 0.6, 70)[GROUP]
FRAME = pd.DataFrame(
    {
        "w": W,
        "a": A,
        "group": GROUP,
        "y": ETA + RANDOM.normal(size=300),
        "b": RANDOM.binomial(1, special.expit(ETA)),
        "count": RANDOM.poisson(np.exp(1 + ETA)),
        "share": RANDOM.beta(8 * special.expit(ETA), 8 * special.expit(-ETA)),
        "kind": np.array([2, 10, 30])[np.digitize(ETA + RANDOM.logistic(size=300), [-0.5, 1])],
    }
)
X = np.column_stack([np.ones(300), W, A])


def like_delicatessen(fit, equation, start=None, **arguments):
    other = MEstimator(
        lambda theta: equation(theta, **arguments), list(np.ravel(fit.params) * 1.01 if start is None else start)
    )
    other.estimate(deriv_method="exact", tolerance=1e-13)
    return other.theta, np.sqrt(np.diag(other.variance))


def test_multinomial():
    fit, other = regression.multinomial(FRAME, "kind ~ w + a"), sm.MNLogit(FRAME["kind"], X).fit(disp=0, cov_type="HC0")
    close([fit.params, fit.se], [other.params.T, other.bse.T])
    assert fit.names[2:4] == ["10: a", "30: Intercept"]


def test_negative_binomial():
    fit = regression.negative_binomial(FRAME.assign(size=W / 5), "count ~ w + a", offset="size")
    model = sm.NegativeBinomial(FRAME["count"], X, offset=W / 5)
    other = model.fit(model.fit(disp=0).params, method="newton", disp=0, cov_type="HC0")
    natural = eq.delta(lambda theta: [*theta[:3], np.e ** theta[3]], fit)
    close([natural.params, natural.se], [other.params, other.bse])


def test_negative_binomial_refuses_counts_without_overdispersion():
    with pytest.raises(eq.EqsolveError, match="Poisson"):
        regression.negative_binomial(FRAME, "b ~ w + a")


def test_beta():
    fit = regression.beta(FRAME, "share ~ w + a")
    other = BetaModel(FRAME["share"], X).fit(method="newton", disp=0, cov_type="HC0")
    close([fit.params, fit.se], [other.params, other.bse])


def test_tobit():
    y = FRAME["y"].clip(-0.5, 1.5)
    fit = regression.tobit(FRAME.assign(y=y), "y ~ w + a", lower=-0.5, upper=1.5)
    close([fit.params, fit.se], like_delicatessen(fit, peer.ee_tobit, X=X, y=y, lower=-0.5, upper=1.5))


def test_linear_ridge_has_its_closed_form():
    close(
        regression.ridge(FRAME, "y ~ w + a", 40).params,
        np.linalg.solve(X.T @ X + np.diag([0, 40, 40]), X.T @ FRAME["y"]),
    )


def test_logistic_ridge():
    fit = regression.ridge(FRAME, "b ~ w + a", 10, "logistic")
    arguments = {"X": X, "y": FRAME["b"], "model": "logistic", "penalty": [0, 10, 10]}
    close([fit.params, fit.se], like_delicatessen(fit, peer.ee_ridge_regression, **arguments))


def test_quantile_regression():
    fit, other = regression.quantile(FRAME, "y ~ w + a", 0.25), smf.quantreg("y ~ w + a", FRAME).fit(0.25)
    close((fit.params - other.params) / other.bse, 0, 0, 0.5)
    close(fit.se, other.bse, 0.35)


@pytest.mark.parametrize("seed", range(8))
def test_dose_response_curves_find_their_own_start(seed):
    random = np.random.default_rng(seed)
    unit, rise, hill = 10.0 ** random.integers(-6, 5), random.choice([-40, 0.02]), random.uniform(0.8, 3)
    dose = unit * np.resize([0, 0.5, 1, 2, 4, 8, 16, 32, 64, 128], 300)

    def curve(dose, low, high, ed50, hill=1.0):
        return low + (high - low) * dose**hill / (ed50**hill + dose**hill)

    truth, noise = [5, 5 + rise, 6 * unit, hill], random.normal(0, abs(rise) / 10, 300)
    frame = pd.DataFrame({"dose": dose, "y": curve(dose, *truth) + noise, "z": curve(dose, *truth[:3]) + noise})
    wanted = optimize.curve_fit(curve, dose, frame["y"], truth, ftol=1e-15, xtol=1e-15)[0]
    close(regression.logistic_curve(frame, "y", "dose").params, wanted, 1e-5)
    fit = regression.emax(frame, "z", "dose")
    scale = np.array([rise, rise, unit])  # delicatessen's variance needs parameters of like size
    other = like_delicatessen(fit, peer.ee_emax, fit.params / scale, dose=dose / unit, response=frame["z"] / rise)
    close([fit.params / scale, fit.se / np.abs(scale)], other)


@pytest.mark.parametrize(
    ("correlation", "structure"),
    [
        ("independent", sm.cov_struct.Independence),
        ("exchangeable", sm.cov_struct.Exchangeable),
        ("ar1", lambda: sm.cov_struct.Autoregressive(grid=True)),
    ],
)
@pytest.mark.parametrize(
    ("outcome", "family", "theirs"),
    [("y", "linear", sm.families.Gaussian()), ("b", "logistic", sm.families.Binomial())],
)
def test_gee(outcome, family, theirs, correlation, structure):
    formula, shuffled = f"{outcome} ~ w + a", FRAME.reset_index(names="visit").sample(frac=1, random_state=0)
    fit = regression.gee(shuffled, formula, "group", family, correlation=correlation, order="visit")
    other = smf.gee(formula, "group", FRAME, family=theirs, cov_struct=structure()).fit(ctol=1e-11, maxiter=200)
    close(fit.params[:3], other.params)
    close(fit.se[:3], other.bse, 0.03)  # theirs takes the correlation as known, and the expected slope
    if correlation != "independent":
        close(fit.params[3], other.cov_struct.dep_params)
    if correlation != "independent" and family == "linear":
        known = eq.solve(fit.equation, fit.data, fit.start, cluster=shuffled["group"], fixed=[3])
        close(known.se[:3], other.bse)


def test_gee_refuses_weights_that_vary_within_a_cluster():
    with pytest.raises(eq.DataError, match="differ within a cluster"):
        regression.gee(FRAME, "y ~ w", "group", weights="share")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "fitter"),
    [
        ("weibull", lifelines.WeibullAFTFitter),
        ("log-normal", lifelines.LogNormalAFTFitter),
        ("log-logistic", lifelines.LogLogisticAFTFitter),
    ],
)
def test_aft(distribution, fitter):
    frame = days_frame()[["id", "time", "event", "male", "age"]]
    fit = models.aft(frame, ["male", "age"], distribution)
    x = np.column_stack([np.ones(len(frame)), frame[["male", "age"]]])
    arguments = {"X": x, "t": frame["time"], "delta": frame["event"], "distribution": distribution}
    theta, se = like_delicatessen(fit.estimates, peer.ee_aft, fit.coef * [1, 1, 1.01, -1], **arguments)
    close([fit.coef, fit.se], [theta * [1, 1, 1, -1], se])
    other = fitter().fit(frame.drop(columns="id"), "time", "event")
    close(
        fit.survival(frame.head(1), [0, 300]), other.predict_survival_function(frame.head(1), times=[1e-9, 300]), 1e-3
    )
    halves = [frame.assign(start=0.0, time=frame["time"] / 2, event=0), frame.assign(start=frame["time"] / 2)]
    close(models.aft(pd.concat(halves), ["male", "age"], distribution, start="start", id="id").summary(), fit.summary())


@pytest.mark.parametrize("baseline", [None, "np.log(time)"])
def test_pooled_logistic(baseline):
    frame = small_frame()
    fit = models.pooled_logistic(frame, ["male", "age"], period=180, baseline=baseline)
    long = frame.merge(pd.DataFrame({"end": 180.0 * np.arange(1, 6)}), how="cross")
    long = long.assign(
        dies=1 * ((long["event"] == 1) & (long["time"] <= long["end"]) & (long["time"] > long["end"] - 180))
    )
    long = long.query("time >= end or dies == 1")
    formula = "dies ~ male + age + " + ("np.log(end)" if baseline else "C(end)")
    other = smf.logit(formula, long).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": long["id"], "use_correction": False}
    )
    close([fit.coef[:2], fit.se[:2]], [other.params[["male", "age"]], other.bse[["male", "age"]]])
    hazards = other.predict(frame.head(1).merge(pd.DataFrame({"end": [180.0, 360.0]}), how="cross"))
    close(fit.survival(frame.head(1), [100, 400]).iloc[:, 0], [1, np.prod(1 - hazards)])
