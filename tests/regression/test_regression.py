"""Means, linear models and causal effects, each against an independent program, and their errors."""

import delicatessen.estimating_equations as peer
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from delicatessen import MEstimator
from eqsolve.models import regression
from support import close

import eqsolve as eq
from eqsolve import models


def simulated(n=300):
    random = np.random.default_rng(0)
    w, z, z2, noise = random.normal(size=(4, n))
    a = random.binomial(1, 1 / (1 + np.exp(-0.5 * w - z - 0.5 * z2)))
    mu = np.exp(0.3 + 0.4 * a + 0.3 * w)
    columns = {
        "one": 1.0,
        "w": w,
        "z": z,
        "z2": z2,
        "a": a,
        "g": random.choice(list("pqr"), n),
        "y": 1 + a + w + a * w + noise,
    }
    return pd.DataFrame(
        columns | {"b": random.binomial(1, mu / (1 + mu)), "c": random.poisson(mu), "t": random.gamma(2, mu / 2)}
    )


FRAME = simulated()
W, X = FRAME[["one", "w"]].to_numpy(), FRAME[["one", "a", "w"]].to_numpy()
X1, X0 = (FRAME.assign(a=a)[["one", "a", "w"]].to_numpy() for a in (1, 0))


def agrees(fit, equation, size, start=(), **arguments):
    other = MEstimator(lambda theta: equation(theta, **arguments), init=[*start, *[0.0] * (size - len(start))])
    other.estimate(deriv_method="exact", tolerance=1e-13)
    close(np.ravel(fit.params), other.theta[: len(fit.names)])
    close(np.ravel(fit.se), np.sqrt(np.diag(other.variance))[: len(fit.names)])


def test_a_mean():
    agrees(regression.mean(FRAME, "y"), peer.ee_mean, 1, y=FRAME["y"])


def test_a_ratio():
    y = FRAME["y"].to_numpy()
    t = FRAME["t"].to_numpy()
    agrees(regression.ratio(FRAME, "y", "t"), lambda theta: y - theta[0] * t, 1)


@pytest.mark.parametrize(
    ("outcome", "family", "theirs"),
    [
        ("y", "linear", sm.families.Gaussian()),
        ("b", "logistic", sm.families.Binomial()),
        ("c", "poisson", sm.families.Poisson()),
        ("t", "gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_glms(outcome, family, theirs):
    formula = f"{outcome} ~ a * w + g"
    other = smf.glm(formula, FRAME, family=theirs, offset=FRAME["z2"] / 9).fit(
        method="newton", cov_type="HC0", tol=1e-12
    )
    table = (
        regression.glm(FRAME.assign(shift=FRAME["z2"] / 9), formula, family, offset="shift")
        .summary()
        .loc[other.params.index]
    )
    close(table["estimate"], other.params)
    close(table["se"], other.bse)


def test_formulas_transform_and_drop_the_intercept():
    formula = "np.log(t) ~ g + I(w**2) - 1"
    other = smf.ols(formula, FRAME).fit(cov_type="cluster", cov_kwds={"groups": FRAME["c"]})
    fit = regression.linear(FRAME, formula, cluster="c", correction="HC1")
    close([fit.params, fit.se], [other.params, other.bse])


def test_huber():
    fit = regression.huber(FRAME, "y ~ a + w", k=0.8)
    agrees(fit, peer.ee_robust_regression, 3, [1, 1, 1], X=X, y=FRAME["y"], model="linear", k=0.8)
    moved = FRAME.assign(y=FRAME["y"].where(FRAME["y"] < FRAME["y"].max(), 1e7))
    close(regression.huber(moved, "y ~ a + w", k=0.8).params, fit.params)


@pytest.mark.parametrize(("outcome", "family"), [("y", "linear"), ("b", "logistic")])
def test_g_formula_and_aipw(outcome, family):
    designs = {"y": FRAME[outcome], "X": X, "X1": X1, "X0": X0}
    agrees(regression.g_formula(FRAME, f"{outcome} ~ a + w", "a", family), peer.ee_gformula, 6, **designs)
    agrees(
        regression.aipw(FRAME, f"{outcome} ~ a + w", "a ~ w", family),
        peer.ee_aipw,
        8,
        A=FRAME["a"],
        W=W,
        **designs,
    )


TREATED = {"y": FRAME["y"], "A": FRAME["a"], "W": W}


def test_ipw():
    agrees(regression.ipw(FRAME, "y", "a ~ w"), peer.ee_ipw, 5, **TREATED)


def test_g_estimation():
    agrees(regression.g_estimation(FRAME, "y", "a ~ w", "w"), peer.ee_gestimation_snmm, 4, V=W, **TREATED)
    agrees(regression.g_estimation(FRAME, "y", "a ~ w"), peer.ee_gestimation_snmm, 3, V=W[:, :1], **TREATED)


@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
def test_two_stage_least_squares(instruments):
    fit = regression.two_stage_least_squares(FRAME, "y ~ a + one + w - 1", " + ".join([*instruments, "w"]))
    arguments = {"y": FRAME["y"], "A": FRAME["a"], "Z": FRAME[instruments], "W": W}
    agrees(fit, peer.ee_2sls, 5 + len(instruments), [1, 1, 1, 0.2], **arguments)


def test_an_outcome_that_the_family_cannot_have_is_refused():
    with pytest.raises(eq.DataError, match="between 0 and 1"):
        regression.glm(FRAME, "y ~ w", "logistic")


def test_a_missing_covariate_is_named_with_its_row():
    with pytest.raises(eq.DataError, match="'w' is missing in row 4"):
        regression.linear(FRAME.assign(w=FRAME["w"].mask(FRAME.index == 4)), "y ~ w")


def test_an_outcome_model_must_hold_the_treatment():
    with pytest.raises(eq.DataError, match="does not hold the treatment"):
        regression.g_formula(FRAME, "y ~ w", "a")


def test_a_collinear_term_is_named():
    with pytest.raises(eq.SingularJacobianError, match="one"):
        regression.linear(FRAME, "y ~ w + one")


def test_a_large_weight_is_warned_of():
    with pytest.warns(models.PositivityWarning, match="row 0"):
        regression.ipw(FRAME.assign(z=FRAME["z"].mask(FRAME.index == 0, 9 - 18 * FRAME["a"][0])), "y", "a ~ z")
