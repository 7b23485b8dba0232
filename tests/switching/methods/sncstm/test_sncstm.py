"""The paper's estimator and its curves: against the NumPy peer, finite differences and invariances."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from eqsolve.models.switching.methods.sncstm.equation import sncstm_equation
from numpy_sncstm import HandSncstm
from support import COVARIATES, bootstraps_stream, by_weight, close, days_frame, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
TWO = ["refractory", "age"]


def figures(fit):
    return np.array([fit.beta, fit.se, *fit.ci, fit.one_step, fit.p])


def test_the_slope_is_the_papers_and_the_finite_difference():
    frame = days_frame()
    fit, hand = models.sncstm(trial_of(frame), COVARIATES), HandSncstm(frame, COVARIATES)
    beta, L, Z, A = fit.beta, hand.L, hand.Z, hand.A
    # The appendix's two formulas, term by term: ∂γ/∂β, and then the derivative of the score.
    weight = hand.Y * np.exp(beta * A)
    p, _, information = hand.arm_models(weight)
    gamma_slope = np.linalg.solve(information, ((weight * A * (Z - p)) @ L)[:, :, None])[:, :, 0]
    residual = hand.dN - hand.Y * beta * hand.exposure
    papers = np.sum(
        np.exp(beta * A)
        * (-p * (1 - p) * (gamma_slope @ L.T) * residual + (Z - p) * (A * residual - hand.Y * hand.exposure))
    )
    close(fit.estimates.jacobian[0, 0], papers, 1e-9)
    close(
        fit.estimates.jacobian[0, 0],
        (hand.scores(beta + 1e-7)[0].sum() - hand.scores(beta - 1e-7)[0].sum()) / 2e-7,
    )
    close([fit.beta, fit.se, fit.p, *fit.ci, fit.one_step], hand.fit())


@pytest.mark.parametrize("hazard", ["aalen", "cox", "monotone-aalen"])
def test_influence_is_the_derivative_of_the_root_in_the_weights(hazard):
    # With rounded ages one patient's increment is exactly 0, where the running maximum has no derivative.
    trial = trial_of(FRAME.assign(age=FRAME["age"] + np.random.default_rng(0).uniform(size=120)))

    def fit(weights=None):
        return models.sncstm(trial, arm_covariates=["male"], hazard_covariates=TWO, hazard=hazard, weights=weights)

    influence = fit().estimates.influence[:, 0]
    for unit in FRAME.groupby(["arm", "event"]).head(1).index:
        close(influence[unit], by_weight(lambda w: fit(w).beta, 120, unit), 1e-5)


@pytest.mark.slow
def test_a_users_hazard_is_fitted_like_a_built_in_one():
    def aalen(cohort):
        def coefficients(j):
            weight, response = cohort.experimental(j)
            return eq.root(lambda a: (weight * (response - cohort.L @ a)) @ cohort.L, jnp.zeros(3), singular="limit")

        fitted = cohort.map(coefficients)
        return lambda j: cohort.L @ fitted[j]

    options = {"arm_covariates": ["male"], "hazard_covariates": TWO}
    close(
        figures(models.sncstm(trial_of(FRAME), hazard=aalen, **options)),
        figures(models.sncstm(trial_of(FRAME), **options)),
    )


@pytest.mark.slow
def test_a_users_hazard_of_the_wrong_shape_is_refused():
    with pytest.raises(eq.ShapeError, match="one increment for each patient"):
        models.sncstm(trial_of(FRAME), hazard=lambda cohort: lambda j: jnp.zeros(2))


@pytest.mark.parametrize("seed", range(3))
def test_order_units_and_scale_change_nothing(seed):
    frame, random = small_frame(seed), np.random.default_rng(seed)
    wanted = figures(models.sncstm(trial_of(frame), TWO))
    close(figures(models.sncstm(trial_of(frame.sample(frac=1, random_state=seed)), TWO)), wanted)
    close(
        figures(models.sncstm(trial_of(frame.assign(age=frame["age"] * 10 ** random.uniform(-9, 9) + 1e-9)), TWO)),
        wanted,
    )
    # Years by two routes, so that equal times differ in their last bits.
    noisy = np.where(random.random(120) < 0.5, frame["time"] / 365.25, frame["time"] * (1 / 365.25))
    years = frame.assign(time=noisy, switch_time=frame["switch_time"] / 30 * (30 / 365.25), progression_time=np.nan)
    close(figures(models.sncstm(trial_of(years), TWO)), wanted * ([365.25] * 5 + [1]))


@pytest.mark.parametrize("seed", range(3))
def test_a_weight_of_two_is_a_duplicated_row(seed):
    frame = small_frame(seed)
    twice = np.isin(np.arange(120), np.random.default_rng(seed).choice(120, 6))
    weighted = models.sncstm(trial_of(frame), TWO, weights=1.0 + twice)
    repeated = models.sncstm(trial_of(pd.concat([frame, frame[twice]])), TWO)
    close([weighted.beta, weighted.one_step], [repeated.beta, repeated.one_step], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("as_published", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_without_covariates_the_p_value_is_the_treatment_policys(seed, as_published):
    table = models.compare(
        trial_of(small_frame(seed)),
        methods=["treatment-policy", "sncstm-unadjusted"],
        as_published=as_published,
    )
    close(table["sncstm-unadjusted"].p, table["treatment-policy"].p, 1e-9)


def test_formulas_and_factors_give_the_same_design():
    labelled = FRAME.assign(**{"status.f": np.where(FRAME["refractory"], "refractory", "sensitive")})
    wanted = figures(models.sncstm(trial_of(FRAME), TWO))
    for covariates in (["status.f", "age"], "~ `status.f` + scale(age)", "C(refractory) + age"):
        close(figures(models.sncstm(trial_of(labelled), covariates)), wanted)


def test_a_horizon_is_censoring():
    cut = FRAME.assign(
        time=FRAME["time"].clip(upper=780),
        event=FRAME["event"] * (FRAME["time"] <= 780),
        progression_time=np.nan,
    )
    cut["switch_time"] = cut["switch_time"].where(cut["switch_time"] <= 780)
    close(figures(models.sncstm(trial_of(FRAME), TWO, horizon=780)), figures(models.sncstm(trial_of(cut), TWO)))


@pytest.mark.slow
def test_the_root_is_sound_when_everyone_switches_early():
    fits = [models.sncstm(models.simulate(seed=seed, switch_by=400, round_to=30.0)) for seed in range(30)]
    errors = np.array([(fit.beta - 2.5e-4) / fit.se for fit in fits])
    assert abs(errors.mean()) < 0.6
    assert 0.6 < errors.std() < 1.5
    assert all(fit.supported_until <= 400 and "Extrapolation" in " ".join(fit.warnings) for fit in fits)


def test_a_poor_start_is_announced():
    assert "standard errors from the root" in " ".join(
        models.sncstm(trial_of(FRAME), TWO, solver=eq.OneStep(), start=0.01).warnings
    )


def test_the_adjusted_start_is_the_recursions_with_covariates():
    adjusted = models.sncstm(trial_of(FRAME), TWO, start="adjusted-recursion")
    close(adjusted.start, models.ying(trial_of(FRAME), TWO).beta, 1e-12)


def test_no_contrast_gives_no_number():
    at_once = FRAME.assign(switch_time=np.where(FRAME["arm"] == "control", 1.0, np.nan))
    with pytest.raises(eq.DataError, match="no contrast"):
        models.sncstm(trial_of(at_once), TWO)


def test_a_weak_contrast_gives_no_root():
    # The one patient who stays on control treatment cannot explain that much excess in the other arm.
    rows = (
        [("control", 3, 0, 0.5)] * 19
        + [("control", 3, 0, np.nan)]
        + [("drug", t, t < 3, np.nan) for t in (1, 2, 3)] * 7
    )
    weak = models.Trial(pd.DataFrame(rows, columns=["arm", "time", "event", "switch"]), switch_time="switch")
    with pytest.raises(eq.NoRootError, match="No root"):
        models.sncstm(weak)
    stepped = models.sncstm(weak, solver=eq.OneStep(), start=0.0)
    assert stepped.root is None
    assert "No root was found" in " ".join(stepped.warnings)


def test_extrapolation_is_named_when_it_is_asked_for():
    frame = small_frame(switch_by=500, experimental_switching=0.0)
    control = frame[frame["arm"] == "control"]
    sixth_last = np.sort(np.fmin(control["time"], control["switch_time"]))[-6]
    fit = models.sncstm(trial_of(frame), TWO)
    assert fit.supported_until == sixth_last
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ratio = fit.survival_ratio(sixth_last)
    close([ratio, *ratio.ci], np.exp(sixth_last * np.array([fit.beta, *fit.ci])), 1e-12)
    for ask in (fit.survival_ratio, fit.cumulative_effect):
        with pytest.warns(models.ExtrapolationWarning, match=f"after time {sixth_last:g}"):
            ask(sixth_last + 1)


def test_a_rare_level_does_not_freeze_the_curves():
    rare = FRAME.index.isin(FRAME.query("time <= 210").index)
    trial = trial_of(FRAME.assign(site=np.where(rare & (FRAME["id"] % 2 == 0), "rare", "common")))
    fit = models.sncstm(trial, ["site", "age"])
    with pytest.warns(eq.LimitWarning, match="drop the aliased"):
        curve = fit.survival([300, 900])
    plain = models.sncstm(trial, TWO).survival([300, 900])
    close(curve["experimental"].diff().iloc[1], plain["experimental"].diff().iloc[1], 0.25)
    assert curve["experimental"].diff().iloc[1] < -0.05


def test_curves_and_means_carry_the_joint_uncertainty():
    def derived(weights=None):
        fit = models.sncstm(trial_of(FRAME), TWO, weights=weights, cluster=FRAME["id"] % 8)
        return fit.survival([600], raw=True).iloc[0], fit.restricted_mean(700)

    def values(weights):
        curve, means = derived(weights[FRAME["id"] % 8])
        return [curve["experimental"], curve["control"], *means["estimate"]]

    slopes, (curve, means) = np.array([by_weight(values, 8, cluster) for cluster in range(8)]), derived()
    close(
        [curve["experimental_se"], curve["control_se"], *means["se"]],
        np.sqrt(8) * slopes.std(axis=0, ddof=1),
        1e-5,
    )


def test_restricted_means_are_the_areas_under_the_curves():
    fit = models.sncstm(trial_of(FRAME), TWO)
    left = np.arange(0, 700, 30.0)
    right, level = np.minimum(left + 30, 700), fit.survival(left, raw=True)["experimental"].to_numpy()
    areas = [
        level @ (right - left),
        level @ (np.exp(-fit.beta * left) - np.exp(-fit.beta * right)) / fit.beta,
    ]
    close(fit.restricted_mean(700)["estimate"], [*areas, areas[0] - areas[1]], 1e-9)


def test_a_shown_curve_never_rises():
    fit = models.sncstm(trial_of(small_frame(beta=-1.5e-3)), TWO)
    with pytest.warns(models.ModelWarning, match="kept from"):
        curve = fit.survival(np.arange(0, 700, 30.0))
    assert curve["control"].is_monotonic_decreasing
    assert curve["control"].between(0, 1).all()
    assert (curve["control_band_lower"] <= curve["control"]).all()
    assert (curve["control"] <= curve["control_band_upper"]).all()


@pytest.mark.slow
def test_the_engines_tools_take_an_sncstm():
    fit = models.sncstm(trial_of(FRAME), TWO)
    close(eq.delta(lambda beta: jnp.exp(900 * beta), fit).se, 900 * np.exp(900 * fit.beta) * fit.se, 1e-10)
    counts = bootstraps_stream(3).multinomial(120, np.full(120, 1 / 120))
    drawn = eq.bootstrap(fit, 100, seed=3)
    close(drawn.se, fit.se, 0.3)
    resampled = FRAME.iloc[np.repeat(np.arange(120), counts)]
    close(drawn.draws.iloc[0, 0], models.sncstm(trial_of(resampled), TWO).beta, 0.02)
    close(models.sncstm(trial_of(FRAME), TWO, solver=eq.Optax()).beta, fit.beta, 1e-8)


def test_similar_trials_share_compiled_code():
    compiled = []

    def listener(event, *_, **__):
        compiled.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    fits = [models.sncstm(trial_of(small_frame(seed, n=115 + seed)), TWO) for seed in range(12)]
    jax.monitoring.unregister_event_duration_listener(listener)
    assert len({fit.beta for fit in fits}) == 12
    assert len(compiled) <= 6


def test_the_equation_is_short():
    assert len(inspect.getsource(sncstm_equation.__wrapped__).splitlines()) < 40


def test_copies_in_a_cluster_add_nothing():
    twice = models.sncstm(trial_of(pd.concat([FRAME.head(60)] * 2)), TWO, cluster="id")
    close(figures(twice), figures(models.sncstm(trial_of(FRAME.head(60)), TWO)))


def test_the_engines_corrections_apply_to_the_sncstm():
    fit = models.sncstm(trial_of(FRAME), TWO)
    hand = HandSncstm(FRAME, TWO)
    scores, slope = hand.scores(fit.beta)
    own_slopes = (hand.scores(fit.beta + 1e-7)[0] - hand.scores(fit.beta - 1e-7)[0]) / 2e-7
    close(eq.solve(fit.equation, fit.data, 0.0, correction="HC3").se, np.linalg.norm(scores / (slope - own_slopes)))


def test_small_late_risk_sets_do_not_wreck_the_curves():
    frame = small_frame(5, n=100, beta=0.0, dropout=3e-3, experimental_switching=0.0)
    fit, arm = models.sncstm(trial_of(frame), COVARIATES), frame[frame["arm"] == "experimental"]
    late = np.sort(arm["time"])[-15] + 30  # from here fewer than 15 are at risk, for 5 columns
    with pytest.warns(eq.LimitWarning, match="too few patients"):
        curve = fit.survival([late - 30, arm["time"].max()], raw=True)["experimental"]
    deaths = arm.query("event == 1 and time >= @late")["time"]
    assert len(deaths)
    close(np.log(curve.iloc[0] / curve.iloc[1]), sum(1 / (arm["time"] >= time).sum() for time in deaths))


def test_pooled_patients_give_the_numpy_peers_figures():
    frame, discrete = models.simulate(5000, round_to=7.0).frame, ["refractory", "lines"]
    fit = models.sncstm(trial_of(frame), discrete)
    assert fit.data["sncstm"].sets.pools == 16
    assert not fit.warnings
    close([fit.beta, fit.se, fit.p, *fit.ci, fit.one_step], HandSncstm(frame, discrete).fit())
