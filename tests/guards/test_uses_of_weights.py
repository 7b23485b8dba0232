"""What the guards say of `w` is true, and their remedies give the right standard error."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, findings

import eqsolve as eq

RANDOM = np.random.default_rng(0)
N = 180  # padded to 192
Y, X, GROUP = RANDOM.normal(1, 1, N), RANDOM.normal(0, 0.4, N), np.arange(N) // 3
DATA = {"y": Y, "x": X, "g": GROUP, "arm": np.arange(N) % 2, "case": 1.0 * (np.arange(N) % 3 == 0)}


def said(function, start=0.0, pad=False, data=DATA, **options):
    return findings(eq.solve, eq.total(function, pad=pad), data, start, **options)


def says(pattern, *arguments, **options):
    (text,) = said(*arguments, **options)[1]
    assert re.search(pattern, text), text


def within(values, groups):
    return jax.ops.segment_sum(values, groups, 60)[groups]


def by_group_weight(mu, d, w):
    return w @ (jnp.exp(within(d["x"], d["g"])) * d["y"] - mu)


GROUP_SE = (np.exp(X.reshape(60, 3).sum(1)) * Y.reshape(60, 3).mean(1)).std() / np.sqrt(60)


def test_a_sum_within_a_cluster_is_right():
    fit, warnings = said(by_group_weight, cluster="g")
    close(fit.se, GROUP_SE, 1e-10)
    assert not warnings
    assert eq.check(eq.total(by_group_weight), DATA, 0.0, cluster="g").ok
    assert not said(by_group_weight, cluster=GROUP // 2, weights=1.0 + GROUP % 2)[1]


def test_without_its_clusters_the_remedy_names_them():
    says("share a value of 'g'.*Pass cluster='g', and leave that sum without w", by_group_weight)
    says("Pass cluster='g'", by_group_weight, data=DATA | {"g": GROUP // 2}, cluster=GROUP)


def test_a_sum_across_clusters_is_still_a_slip():
    says("lacks the weights", lambda mu, d, w: w @ (d["y"] - d["x"].mean() - mu), cluster="g")
    says("lacks the weights", lambda mu, d, w: w @ (d["y"] - within(d["x"], d["arm"]) / 90 - mu), cluster="g")


def test_w_within_a_cluster_is_caught():
    says("twice", lambda mu, d, w: w @ (within(w * d["y"], d["g"]) - mu * within(w, d["g"])), cluster="g")


def test_padding_that_enters_a_cluster_is_caught():
    says("they enter a sum.*Leave out pad=True", by_group_weight, pad=True, cluster="g")


def test_matched_sets_need_no_clusters_if_the_case_carries_the_score():
    def conditional(beta, d, w):
        risk = jnp.exp(beta * d["x"])
        return w @ (d["case"] * (d["x"] - within(risk * d["x"], d["g"]) / within(risk, d["g"])))

    (alone, warnings), (clustered, more) = said(conditional), said(conditional, cluster="g")
    close(alone.se, clustered.se, 1e-10)
    assert not warnings + more


@pytest.mark.parametrize(
    "scaled",
    [
        lambda mu, d, w: w @ (d["y"] - mu) / d["y"].std(),
        lambda mu, d, w: w @ (d["y"] - mu) / jnp.abs(d["y"] - mu).sum(),
        lambda mu, d, w: jnp.mean(w * (d["y"] - mu)),
        lambda mu, d, w: w @ (d["y"] - mu) / len(w) ** 0.5,
        lambda mu, d, w: (w / d["y"].var()) @ (d["y"] - mu) / (w @ d["x"] ** 2),
        lambda mu, d, w: jnp.log((w @ d["y"] + d["x"] @ d["x"]) / (w.sum() * mu + d["x"] @ d["x"])),
        lambda mu, d, w: jnp.sqrt(w + 1e-300) @ (jnp.sqrt(w + 1e-300) * (d["y"] - mu)),
        lambda mu, d, w: w @ (d["y"] - mu) / jnp.sqrt(w @ w),
    ],
)
def test_a_scale_changes_nothing_and_passes(scaled):
    for pad in (False, True):
        fit, warnings = said(scaled, 1.0, pad)
        close([fit.params, fit.se], [Y.mean(), Y.std() / np.sqrt(N)], 1e-7)
        assert not warnings


def test_a_mixing_of_the_equations_passes():
    def preconditioned(beta, d, w):
        x = jnp.stack([jnp.ones_like(w), d["x"]], axis=1)
        return jnp.linalg.solve(x.T @ x, x.T @ (w * (d["y"] - x @ beta)))

    assert not said(preconditioned, np.zeros(2))[1]
    assert not said(preconditioned, np.zeros(2), solver=eq.OneStep())[1]


def test_one_harmless_fit_leaves_the_guard_on():
    def slip(mu, d, w):
        return w @ (d["y"] - d["delta"] * d["x"].mean() - mu)

    assert [len(said(slip, data=DATA | {"delta": delta})[1]) for delta in (0.0, 1.0, 0.0, 1.0)] == [0, 1, 0, 1]


@pytest.mark.parametrize(
    "twice",
    [
        lambda mu, d, w: w @ (w / jnp.exp(d["x"]) * (d["y"] - mu)),
        lambda mu, d, w: w**2 @ (d["y"] - mu),
        lambda mu, d, w: (w * jnp.exp(d["x"])) @ (w * (d["y"] - mu)),
        lambda mu, d, w: w @ (w * d["y"]) - mu * w.sum(),
    ],
)
def test_w_twice(twice):
    for options in ({}, {"cluster": "g"}):
        says(r"line \d+ of test_uses.*twice", twice, **options)


def test_products_of_different_units_weights_pass():
    def gini(g, d, w):
        pairs = w[:, None] * w * (1 - jnp.eye(len(w)))
        return (pairs * (jnp.abs(d["y"][:, None] - d["y"]) - g)).sum()

    def bessel(v, d, w):
        return w @ (d["y"] - w @ d["y"] / w.sum()) ** 2 - v * (w.sum() - w @ w / w.sum())

    def fixed_effects(beta, d, w):
        centred = d["x"] - within(w * d["x"], d["g"]) / within(w, d["g"])
        return w @ (centred * (d["y"] - beta * d["x"]))

    for right in (gini, bessel, fixed_effects):
        assert not said(right)[1] + said(right, cluster="g")[1]


@pytest.mark.parametrize(
    "counting",
    [
        lambda b, d, w: (w * d["x"]) @ (d["y"] - b * d["x"]) - len(w) * 0.5 * b,
        lambda b, d, w: w @ (d["y"] - b) - jnp.sqrt(d["y"].shape[0]) * b,
        lambda b, d, w: w @ (jnp.exp(-((d["x"] / len(w) ** -0.2) ** 2)) * (d["y"] - b)),
        lambda b, d, w: w @ ((jnp.arange(len(w)) < len(w) // 2) * (d["y"] - b)),
        lambda b, d, w: w[: len(w) // 2] @ (d["y"][: len(w) // 2] - b),
        lambda b, d, w: w @ (jnp.linspace(0, 1, len(w)) * d["y"] - b),
        lambda b, d, w: w @ (np.linspace(0, 1, len(w)) * d["y"] - b),
    ],
)
def test_the_padded_length(counting):
    says("that is 224 and not 180.*w.sum()", counting, pad=True)
    assert not said(counting)[1]


def test_an_average_over_the_rows_at_the_end():
    def average(mu, d, w):
        return jnp.mean(w * d["y"]) - mu

    for options in ({"cluster": "g"}, {"counts": 1 + GROUP % 2}, {"weights": 1 + X**2}):
        says("divided by the number of rows", average, **options)
    fit, warnings = said(average)
    close(fit.se, Y.std() / np.sqrt(N), 1e-10)
    assert not warnings


def test_a_mask_is_no_weight():
    says("divided by the number of rows", lambda mu, d, w: w @ d["y"] / (w > 0).sum() - mu, pad=True)
    says("divided by the number of rows", lambda mu, d, w: w @ d["y"] / jnp.count_nonzero(w) - mu)
    says("weight near 0 still changes", lambda mu, d, w: w @ (jnp.mean(d["x"], where=w > 0) + d["y"] - mu), pad=True)
    assert not said(lambda mu, d, w: w @ jnp.where(w > 0, d["y"] - mu, 0) / (w > 0).sum(), pad=True)[1]


def test_a_nuisance_that_misnames_its_sibling():
    mean = eq.Nuisance(eq.equation(lambda mu, y: y - mu), 0.0)

    def variation(spread, **others):
        nuisances = {"variance": eq.Nuisance(eq.equation(spread), 1.0), **others}
        equation = eq.equation(lambda cv, y, variance: jnp.sqrt(variance) / y.mean() - cv, nuisances=nuisances)
        return findings(eq.solve, equation, 9 + Y, 0.1)[1]

    assert not variation(lambda v, y, cv: (y - cv) ** 2 / 99 - v, mean=mean)
    (text,) = variation(lambda v, y, mu: (y - mu) ** 2 / 99 - v, mean=mean)
    assert "'variance' takes 'mu'" in text
    assert "outer parameter 'cv'" in text
    assert "sibling 'mean'" in text
    assert not variation(lambda v, y, mean: (y - mean) ** 2 - v, mean=mean)
    assert not variation(lambda v, y, anything: (y - anything) ** 2 / 99 - v)


SHARE = eq.equation(lambda p, y: y - p)


def test_data_that_do_not_vary_give_a_standard_error_of_zero():
    (text,) = findings(eq.solve, SHARE, np.zeros(N), 0.5)[1]
    assert "exactly 0" in text
    assert eq.check(SHARE, np.zeros(N), 0.5).problems == [text]
    assert not findings(eq.solve, SHARE, DATA["case"], 0.5)[1]


def test_a_known_parameter_is_named_unless_it_is_fixed():
    both = eq.stack(p=SHARE, known=eq.equation(lambda k, y: k - 2))
    assert "of known is" in findings(eq.solve, both, Y, {"p": 0.0, "known": 0.0})[1][0]
    assert not findings(eq.solve, both, Y, {"p": 0.0, "known": 2.0}, fixed=["known"])[1]
