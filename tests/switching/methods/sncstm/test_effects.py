"""Effects that change over time, several switches, and the recursion of Ying and Tchetgen Tchetgen."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy_sncstm import HandSncstm
from scipy import interpolate, stats
from support import by_weight, close, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
TWO = ["refractory", "age"]
GRID = np.unique(FRAME.query("event == 1")["time"])


def dense_score(hand, steps, index):
    """The general equation from its definition, on patients × times arrays."""
    weight = hand.Y * np.exp(np.cumsum(hand.D * steps[:, None], axis=0))
    terms = weight * (hand.Z - hand.arm_models(weight)[0]) * (hand.dN - hand.D * steps[:, None])
    return terms.sum(axis=1) @ index / np.linalg.norm(terms.T @ index, axis=0)


def test_one_piece_is_the_constant_effect():
    constant, piece = (
        models.sncstm(trial_of(FRAME), TWO),
        models.sncstm(trial_of(FRAME), TWO, effect=models.Piecewise([])),
    )
    close(
        [*piece.beta, *piece.se, *piece.one_step, *piece.ci[0], piece.p],
        [constant.beta, constant.se, constant.one_step, *constant.ci, constant.p],
    )


def test_a_spline_is_a_natural_cubic_and_solves_the_equation():
    fit = models.sncstm(trial_of(FRAME), TWO, effect=models.Spline([400]))
    at_knots = fit.cumulative_effect([0, 400, 900])["B"]
    B = fit.cumulative_effect(GRID)["B"].to_numpy()
    close(B, interpolate.CubicSpline(at_knots.index, at_knots, bc_type="natural")(GRID), 1e-9)
    basis = interpolate.CubicSpline([0, 400, 900], np.eye(3)[:, 1:], bc_type="natural")(np.r_[0, GRID])
    index = np.diff(basis, axis=0) / np.diff(GRID, prepend=0)[:, None]
    close(dense_score(HandSncstm(FRAME, TWO), np.diff(B, prepend=0), index), [0, 0], 0, 1e-7)
    close(fit.constancy_test().p, 2 * stats.t.sf(abs(fit.beta[1] / fit.se[1]), 119))


@pytest.mark.slow
def test_a_nonlinear_effect_is_a_reparametrised_piecewise_one():
    def effect(t, theta):
        return jnp.exp(theta[0]) * (jnp.minimum(t, 400) + theta[1] * jnp.maximum(t - 400, 0))

    linear = models.sncstm(trial_of(FRAME), TWO, effect=models.Piecewise([400]))
    own = models.sncstm(trial_of(FRAME), TWO, effect=effect, start=[-7.0, 0.0])
    close(own.beta, [np.log(linear.beta[0]), linear.beta[1] / linear.beta[0]])
    close(own.cumulative_effect([200, 800]), linear.cumulative_effect([200, 800]))
    close(own.constancy_test().p, linear.constancy_test().p)
    close(own.p, models.sncstm(trial_of(FRAME), TWO).p)
    close(np.log(linear.survival_ratio(800)), 400 * linear.beta.sum())
    close([linear.estimates.score_test(end, 1).p for end in linear.ci_set[1][0]], [0.05, 0.05], 1e-5)
    with pytest.raises(eq.DataError, match="finite value"):
        linear.estimates.score_test(np.inf, 1)
    stepped = models.sncstm(trial_of(FRAME), TWO, effect=models.Piecewise([400]), solver=eq.OneStep())
    close(stepped.beta, linear.one_step, 1e-8)


def test_an_empty_piece_is_named():
    with pytest.raises(eq.DataError, match=r"\(305, 310\] has no events"):
        models.sncstm(trial_of(FRAME), effect=models.Piecewise([305, 310]))


def test_a_piece_without_contrast_is_named():
    with pytest.raises(eq.DataError, match=r"interval \(600, 900\], so there is no contrast"):
        models.sncstm(trial_of(small_frame(switch_by=400, experimental_switching=0.0)), effect=models.Piecewise([600]))


def test_knots_must_increase():
    with pytest.raises(eq.DataError, match="increasing"):
        models.Piecewise([600, 300])


def history(frame, back_after=None):
    """A long table of the treatment taken; optionally those who switch go back."""
    other = frame["arm"].map({"control": "experimental", "experimental": "control"})
    parts = [frame.assign(start=0.0, on=frame["arm"]), frame.assign(start=frame["switch_time"], on=other)]
    if back_after:
        parts.append(frame.assign(start=frame["switch_time"] + back_after, on=frame["arm"]))
    return pd.concat(parts).query("start <= time")[["id", "start", "on"]].sample(frac=1, random_state=0)


def test_a_long_table_with_one_switch_is_the_wide_one():
    long = models.Trial(FRAME, id="id", long=history(FRAME), long_treatment="on")
    close(models.sncstm(long, TWO).summary(), models.sncstm(trial_of(FRAME), TWO).summary(), 1e-9)


def test_going_off_and_on_again():
    trial = models.Trial(FRAME, id="id", long=history(FRAME, 120), long_treatment="on")
    hand, switch = HandSncstm(FRAME, TWO), FRAME["switch_time"].to_numpy()
    hand.D = np.where((GRID[:, None] >= switch) & (GRID[:, None] < switch + 120), 1 - hand.Z, hand.Z)
    hand.exposure = hand.D * hand.widths
    hand.A = np.cumsum(hand.exposure, axis=0)
    fit = models.sncstm(trial, TWO)
    close([fit.beta, fit.se, fit.p, *fit.ci, fit.one_step], hand.fit())


def test_the_recursion_with_covariates_accounts_for_its_arm_model():
    influence = models.ying(trial_of(FRAME), TWO).estimates.influence[:, 0]
    at_risk = (FRAME["time"].to_numpy() >= GRID[:, None]).sum(axis=1)

    def beta(weights):  # the numbers at risk are held fixed
        steps = np.diff(models.ying(trial_of(FRAME), TWO, weights=weights).cumulative_effect(GRID)["B"], prepend=0)
        return at_risk @ steps / (at_risk @ np.diff(GRID, prepend=0))

    close(influence[:3], [by_weight(beta, 120, unit) for unit in range(3)], 1e-5)


def test_the_sup_tests_are_seeded_and_tell_waning_from_constant():
    constant = models.ying(models.simulate(3000, 8e-4, round_to=30.0, control_switching=0.2))
    waning = models.ying(
        models.simulate(3000, lambda t: 2e-3 * np.minimum(t, 200), round_to=30.0, control_switching=0.2)
    )
    assert constant.no_effect_test().p < 0.001
    assert waning.constancy_test().p < 0.001 < constant.constancy_test().p
    assert constant.constancy_test(seed=4) == constant.constancy_test(seed=4) != constant.constancy_test(seed=5)
    curve = constant.cumulative_effect()
    close(constant.constancy_test().statistic, np.abs(curve["B"] - constant.beta * curve.index).max())
    assert (curve["band_lower"] < curve["lower"]).all()


def test_the_recursion_warns_when_the_arms_no_longer_differ():
    with pytest.warns(models.ModelWarning, match="no longer differ"):
        fit = models.ying(trial_of(small_frame(switch_by=400, experimental_switching=0.0)))
    assert 200 < fit.contrast_lost_at <= 450


def test_the_published_test_of_the_recursion():
    fit, hand = models.ying(trial_of(FRAME), as_published=True), HandSncstm(FRAME, TWO)

    def p(beta):
        scores = (hand.Z - hand.Z.mean()) * (hand.Y * np.exp(beta * hand.A) * (hand.dN - beta * hand.exposure)).sum(
            axis=0
        )
        return stats.ttest_1samp(scores, 0).pvalue

    close([fit.p, 0.05, 0.05], [p(0), *map(p, fit.ci)], 1e-5)


def test_the_recursion_leaves_out_those_whose_arm_is_certain():
    certain = (FRAME["arm"] == "control") & (FRAME["id"] < 12)
    with pytest.warns(eq.LimitWarning, match="perfectly"):
        fit = models.ying(trial_of(FRAME.assign(certain=certain)), ["certain", "age"])
    rest = models.ying(trial_of(FRAME[~certain]), ["age"])
    close(fit.cumulative_effect([300, 600])["B"], rest.cumulative_effect([300, 600])["B"])
