"""Built-in equations in stacks and nuisances, and weights whose estimation counts."""

import pickle

import delicatessen.estimating_equations as peer
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from eqsolve.models import regression
from support import by_weight, close, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
TRIAL = trial_of(FRAME)
W = np.column_stack([np.ones(120), FRAME["age"]])
FITS = {
    "glm": lambda: regression.glm(FRAME, "event ~ age", "logistic"),
    "ipw": lambda: regression.ipw(FRAME, "time", "male ~ age"),
    "cox": lambda: models.cox(FRAME, ["arm", "age"]),
    "aft": lambda: models.aft(FRAME, ["arm"]),
    "additive": lambda: models.additive(TRIAL),
    "ying": lambda: models.ying(TRIAL),
    "weighted": lambda: regression.mean(FRAME, "time", weights=regression.inverse_probability(FRAME, "male ~ age")),
}


@pytest.mark.parametrize("name", FITS)
def test_a_stack_of_two_fits_has_their_joint_variance(name):
    fit, other = FITS[name](), regression.mean(FRAME, "age")
    both = eq.stack(a=fit.equation.on("a"), b=other.equation.on("b"))
    stacked = eq.solve(both, {"a": fit.data, "b": other.data}, {"a": fit.start, "b": other.start})
    joint = eq.delta(np.eye(len(stacked.names)), fit, other)
    close(stacked.summary()["estimate"], joint.params)
    close(stacked.influence, joint.influence, 1e-6, 1e-9)


CALLED = FITS | {
    "sncstm": lambda: models.sncstm(TRIAL, ["age"]),
    "ipcw": lambda: models.ipcw(TRIAL, ["age"]),
    "aipw": lambda: regression.aipw(FRAME, "time ~ male + age", "male ~ age"),
}


@pytest.mark.parametrize("name", CALLED)
def test_a_fits_equation_can_be_called_in_a_total_of_ones_own(name):
    fit = CALLED[name]()
    equation, start = fit.equation, fit.beta if name == "sncstm" else fit.start
    own = eq.total(lambda theta, data, w: equation(theta, data, w), pad=True)
    found, wanted = eq.solve(own, fit.data, start), eq.solve(equation, fit.data, start)
    close(found.summary()[["estimate", "se"]], wanted.summary()[["estimate", "se"]])


def test_a_per_protocol_equation_leaves_out_the_switchers_by_itself():
    additive, ratio = models.additive(TRIAL, "per-protocol"), models.hazard_ratio(TRIAL, "per-protocol")
    close(eq.solve(additive.equation, additive.data, 0.0).params, additive.beta)
    stayers = models.cox(FRAME[FRAME["switch_time"].isna()], ["arm"])
    close(eq.solve(ratio.equation, ratio.data, np.zeros(1)).params, stayers.coef)


@pytest.mark.parametrize(("method", "warns"), [("rpsftm", True), ("treatment-policy", False)])
def test_the_engine_warns_where_its_result_holds_psi_fixed(method, warns):
    fit = models.hazard_ratio(trial_of(FRAME, censor_time="censor_time"), method, bootstrap=0 if warns else None)
    with eq.collect_warnings(caught := []):
        close(eq.delta(np.eye(1), fit).params, np.log(fit.hr))
    assert ["with ψ held fixed" in str(one) for one in caught] == [True] * warns


@pytest.mark.parametrize("model", [lambda: models.aalen(FRAME, ["arm", "age"]), lambda: models.ipcw(TRIAL, ["age"])])
def test_a_fits_equation_is_solved_at_its_start(model):
    fit = model()
    close(
        eq.solve(fit.equation, fit.data, fit.start, solver=eq.AtRoot(1e-6)).influence,
        fit.estimates.influence,
        1e-6,
        1e-12,
    )


def test_a_built_in_model_as_a_nuisance():
    cox = models.cox(FRAME, ["age"])
    nuisances = {"beta": eq.Nuisance(cox.equation.on("cox"), cox.start)}
    risk = eq.equation(lambda m, unit, beta: jnp.exp(beta[0] * unit["age"]) - m, nuisances=nuisances)
    data = {"cox": cox.data, "age": FRAME["age"]}
    fit = eq.solve(risk, data, 1.0)
    wanted = eq.statistic(lambda beta, data, w: w @ jnp.exp(beta[0] * data["age"]) / w.sum(), FRAME, cox)
    close([fit.params, fit.se], [wanted.params, wanted.se])


def test_rpsftms_equation_can_be_smoothed():
    fit = models.rpsftm(models.simulate(), recensor=False)
    smooth = eq.solve(fit.equation, fit.data, fit.start, solver=eq.Smoothed(draws=256))
    close(smooth.confint().iloc[0], fit.ci, 0, 0.5 * smooth.se)


def test_a_marginal_structural_model_against_delicatessen():
    fit = regression.linear(FRAME, "time ~ male", weights=regression.inverse_probability(FRAME, "male ~ age"))
    arguments = {"y": FRAME["time"], "A": FRAME["male"], "W": W, "V": np.column_stack([np.ones(120), FRAME["male"]])}
    other = MEstimator(
        lambda theta: peer.ee_ipw_msm(theta, distribution="normal", link="identity", **arguments), [500.0, 0, 0, 0]
    )
    other.estimate(deriv_method="exact", tolerance=1e-13)
    close([fit.params, fit.se], [other.theta[:2], np.sqrt(np.diag(other.variance))[:2]])
    assert eq.bootstrap(pickle.loads(pickle.dumps(fit)), 5).failed == 0


def weights_by_hand(case, missing):
    p = sm.GLM(FRAME["male"], W, sm.families.Binomial(), var_weights=case).fit(tol=1e-13).fittedvalues
    share, a = np.average(FRAME["male"], weights=case), FRAME["male"]
    return case * (a / p if missing else np.where(a, share / p, (1 - share) / (1 - p)))


@pytest.mark.parametrize("missing", [False, True])
def test_a_weighted_cox_model_against_finite_differences(missing):
    weights = regression.inverse_probability(FRAME, "male ~ age", missing=missing, stabilised=not missing)
    close(weights.values, weights_by_hand(np.ones(120), missing))
    frame = FRAME.assign(marker=FRAME["age"].where((FRAME["male"] == 1) | (not missing)))
    fit = models.cox(frame, ["arm", "marker"], weights=weights)
    for unit in (FRAME["male"].argmin(), FRAME["male"].argmax()):
        wanted = by_weight(
            lambda case: models.cox(FRAME, ["arm", "age"], weights=weights_by_hand(case, missing)).coef, 120, unit
        )
        close(fit.estimates.influence[unit], wanted, 1e-5)


def test_a_weighted_curve_and_a_users_own_weights():
    model = regression.glm(FRAME, "male ~ age", "logistic")
    weights = eq.EstimatedWeights(lambda g, u: u["male"] * (1 + jnp.exp(-g[0] - g[1] * u["age"])), model, FRAME)
    alive = pd.DataFrame({"alive": (FRAME["time"] > 300).where(FRAME["male"] == 1).astype(float)})
    fit = eq.solve(eq.equation(lambda mu, u: u["alive"] - mu), alive, 0.0, weights=weights)
    curve = models.kaplan_meier(FRAME.assign(event=1), weights=weights, times=[300])
    close(curve[["survival", "se"]].iloc[0], [fit.params, fit.se])
    close(
        fit.influence[3],
        by_weight(lambda case: np.average(FRAME["time"] > 300, weights=weights_by_hand(case, True)), 120, 3),
        1e-5,
    )
