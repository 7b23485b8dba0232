"""The lifetime model's means: a closed form for each step, and an integration of all of them together."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import close, life_table, progression_free_frame, prompt_frame, prompt_trial, with_sexes

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = with_sexes(prompt_frame())
ARMS = ["control", "experimental"]
YEAR = 365.25
END = 10957


@functools.cache
def tails(name, is_overall=True):
    frame = FRAME if is_overall else progression_free_frame(FRAME)
    return models.extrapolate(models.additive(prompt_trial(frame, time_unit="days")), name)


def rates(frame=FRAME):
    """The exponential distribution's, in the control and the experimental arm."""
    totals = frame.groupby("arm")[["event", "time"]].sum()
    return (totals["event"] / totals["time"])[ARMS].to_numpy()


def area(rate, length):
    return -np.expm1(-rate * length) / rate


def exponential(**steps):
    model = models.lifetime_model(tails("exponential"), "exponential", tails("exponential", False), **steps)
    return model.table(END)


def means(table, state="alive", column="estimate"):
    return table.loc[state, column][ARMS].to_numpy()


def flat_table(rate):
    return pd.DataFrame({"age": range(111), "mx": rate * YEAR})


def test_without_any_step_the_states_are_restricted_means():
    table = exponential()
    alive, free = area(rates(), END), area(rates(progression_free_frame(FRAME)), END)
    close(means(table), alive, 1e-9)
    close(means(table, "progression_free"), free, 1e-9)
    close(table.loc[("progressed", "difference"), "estimate"], np.diff(alive - free)[0], 1e-8)
    ends = FRAME.groupby("arm")["time"].max()[ARMS].to_numpy()
    close(means(table, column="beyond_data"), 1 - area(rates(), ends) / alive, 1e-8)


def test_discounting_is_a_further_hazard():
    table = exponential(discount=0.035)
    close(means(table), area(rates() + np.log(1.035) / YEAR, END), 1e-9)
    close(means(table, column="undiscounted"), area(rates(), END), 1e-9)


@pytest.mark.parametrize(("state", "frame"), [("alive", FRAME), ("progression_free", progression_free_frame(FRAME))])
def test_an_effect_that_ends_at_once(state, frame):
    control, own = rates(frame)
    wanted = [area(control, END), area(own, 900) + np.exp(-own * 900) * area(control, END - 900)]
    close(means(exponential(waning=(900, 900)), state), wanted, 1e-9)


def test_an_effect_that_wanes_in_a_line_gives_a_normal_integral():
    control, own = rates()
    slope = (control - own) / 1000
    ends = (np.array([0, 1000]) + own / slope) * np.sqrt(slope)
    during = np.exp(own**2 / (2 * slope)) * np.sqrt(2 * np.pi / slope) * -np.diff(stats.norm.sf(ends))[0]
    after = np.exp(-500 * (control + own)) * area(control, END - 1900)
    close(means(exponential(waning=(900, 1900)))[1], area(own, 900) + np.exp(-own * 900) * (during + after), 1e-7)


def test_the_hazard_is_never_below_the_populations():
    between = rates().mean()
    close(means(exponential(life_table=flat_table(between))), area(np.maximum(rates(), between), END), 1e-9)


def test_the_cured_die_as_the_population_does():
    wanted = area(rates(), 1500) + np.exp(-rates() * 1500) * area(1e-4, END - 1500)
    close(means(exponential(life_table=flat_table(1e-4), cure=1500)), wanted, 1e-9)


def test_nobody_is_free_of_progression_and_dead():
    table = exponential(life_table=flat_table(0.02))
    close(means(table, "progression_free"), [area(0.02, END)] * 2, 1e-9)
    assert not table.loc["progressed", ["estimate", "lower", "upper"]].any(axis=None)


@functools.cache
def expected_survival(*times):
    """The mean of the patients' own curves, from the time that they spend at each age."""
    table = life_table().pivot(index="sex", columns="age", values="mx")
    ages = np.append(np.arange(111), 1000)
    by_age = {sex[0].upper(): np.cumsum([0, *(rates * np.diff(ages))]) for sex, rates in table.iterrows()}
    curves = []
    for age, sex in zip(FRAME["age"], FRAME["sex"], strict=True):
        hazard = np.interp(age + np.array(times) / YEAR, ages, by_age[sex]) - np.interp(age, ages, by_age[sex])
        curves.append(np.exp(-hazard))
    return np.mean(curves, axis=0)


def test_the_population_is_the_mean_of_the_patients_own_curves():
    times = [0.0, 400.5, 9000.0, 30000.0]
    for table in life_table(), life_table().assign(qx=lambda table: -np.expm1(-table.pop("mx"))):
        model = models.lifetime_model(tails("exponential"), "exponential", life_table=table, cure=0)
        curves = model.curves(times).loc["control"]
        wanted = expected_survival(*times)
        close(curves["population"], wanted, 1e-9)
        close(curves["alive"], wanted, 1e-9)


def by_scipy(name, is_overall, arm):
    """The fitted distribution as scipy has it."""
    value = tails(name, is_overall).parameters().loc[(name, arm), "value"]
    if name == "log-normal":
        return stats.lognorm(value["sdlog"], scale=np.exp(value["meanlog"]))
    family = {"weibull": stats.weibull_min, "log-logistic": stats.fisk}[name]
    return family(value["shape"], scale=value["scale"])


@pytest.mark.parametrize(("second", "cure"), [("weibull", 6000), ("log-normal", None)])
def test_all_the_steps_together_are_an_independent_integral(second, cure):
    """Simpson's rule on every half day, with scipy's own hazards."""
    steps = {"life_table": life_table(), "waning": (1000, 3000), "cure": cure, "discount": 0.035}
    model = models.lifetime_model(tails("log-logistic"), "log-logistic", tails(second, False), second, **steps)
    times = np.arange(0, END + 0.1, 0.5)
    middles = times[:-1] + 0.25
    of_population = -2 * np.diff(np.log(expected_survival(*times)))

    def hazards(name, is_overall):
        control, own = (-2 * np.diff(by_scipy(name, is_overall, arm).logsf(times)) for arm in ARMS)
        share = np.interp(middles, [1000, 3000], [0, 1])
        return np.array([control, (1 - share) * own + share * control])

    def curve(hazard):
        return np.exp(-np.pad(hazard.cumsum(axis=1) / 2, [(0, 0), (1, 0)]))

    fitted = hazards("log-logistic", True)
    assert (fitted < of_population).any()
    alive = curve(np.maximum(np.where(middles > (cure or np.inf), 0, fitted), of_population))
    free = np.minimum(curve(hazards(second, False)), alive)
    table = model.table(END)
    for state, wanted in {"alive": alive, "progression_free": free, "progressed": alive - free}.items():
        close(means(table, state), integrate.simpson(wanted * 1.035 ** (-times / YEAR), x=times), 2e-6)
        close(means(table, state, "undiscounted"), integrate.simpson(wanted, x=times), 2e-6)
        close(model.curves([700, 7000])[state].unstack().loc[ARMS], wanted[:, [1400, 14000]], 1e-5, 1e-9)


@pytest.mark.slow
def test_every_distribution_gives_its_own_restricted_mean_and_takes_every_step():
    every = tails(None)
    wanted = every.table(END).xs(("restricted_mean", END), level=("quantity", "time"))["estimate"]
    for name in wanted.index.unique("distribution"):
        close(models.lifetime_model(every, name).table(END).loc["alive", "estimate"], wanted[name], 2e-5)
        stepped = models.lifetime_model(every, name, life_table=life_table(), waning=(1000, 2000), cure=4000)
        table = stepped.table(END)
        assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()
        close(*stepped.curves([2000, 5000])["hazard"].unstack().to_numpy(), 1e-12)
