"""The flexible fits of `extrapolate` beside scipy's optimisers, on simulated arms that level off or are skewed.

python benchmarks/maxima.py [arms]

The peer has its own likelihoods, and searches from many starts without derivatives.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special

from eqsolve import models

FLEXIBLE = ["generalised-gamma", "spline-1", "spline-2"]
PATIENTS, HORIZON = 120, 480.0
# Past this |Q| the generalised gamma cannot be told from its limit, which has an edge at the first or the last death.
LARGEST_Q = 20.0
SAME_LIKELIHOOD = 1e-3
FAR_BELOW = 10.0  # a peak that lies this far below the limit's log likelihood is no estimate


def simulated_arm(seed):
    """Return the months of follow-up and the deaths, in one of five kinds of arm."""
    random, n = np.random.default_rng(seed), PATIENTS
    cured = np.where(random.random(n) < random.uniform(0.15, 0.5), np.inf, 1.0)
    q = random.choice([-7.0, -4.0, 4.0, 7.0])
    death = [
        cured * random.lognormal(1.8, 0.8, n),
        cured * 8 * random.weibull(2.5, n),
        15 * np.exp(0.4 * np.log(q**2 * random.gamma(q**-2, size=n).clip(1e-300)) / q),
        np.where(random.random(n) < 0.6, random.lognormal(0.5, 0.3, n), random.exponential(60, n)),
        np.where(random.random(n) < 0.99, random.lognormal(-1.5, 0.05, n), np.inf),
    ][seed // 2 % 5]
    end = random.uniform(36, 60, n)
    return np.minimum(death, end), death <= end


def gamma_survival(theta, time):
    mu, log_sigma, q = theta
    log_x = q * (np.log(time) - mu) / np.exp(log_sigma) - np.log(q**2)
    # scipy's function underflows with its argument, where the first term of its series is exact.
    below = np.where(
        log_x < -600, np.exp(log_x / q**2 - special.gammaln(q**-2 + 1)), special.gammainc(q**-2, np.exp(log_x))
    )
    return np.where(log_x < -600, 1 - below, special.gammaincc(q**-2, np.exp(log_x))) if q > 0 else below


def gamma_likelihood(theta, time, event):
    mu, log_sigma, q = theta
    shape, w = q**-2, (np.log(time[event]) - mu) / np.exp(log_sigma)
    constant = np.log(abs(q)) + shape * np.log(shape) - special.gammaln(shape) - log_sigma
    of_deaths = constant - np.log(time[event]) + shape * (q * w - np.exp(q * w))
    return of_deaths.sum() + np.log(gamma_survival(theta, time[~event])).sum()


def spline_basis(x, knots):
    """Return the columns of log H at the log times x, and their slopes."""
    past, share = np.maximum(np.atleast_1d(x)[:, None] - knots, 0), (knots[-1] - knots[1:-1]) / np.ptp(knots)
    mix = np.vstack([-share, np.eye(len(share)), share - 1])
    ones = np.ones(len(past))
    return np.column_stack([ones, ones * x, past**3 @ mix]), np.column_stack([0 * ones, ones, 3 * past**2 @ mix])


def climbed(likelihood, start):
    def loss(theta):
        value = likelihood(theta)
        return -value if np.isfinite(value) else 1e300

    for _ in range(3):  # a simplex that has collapsed is started afresh
        found = optimize.minimize(
            loss, start, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-8, "maxfev": 1500}
        )
        start = found.x
    return found.x, -found.fun


def gamma_peer(time, event):
    """Return the highest log likelihood at a finite Q. It is NaN if there is none, or the limit's is far higher."""
    x = np.log(time[event])
    starts = [[np.quantile(x, special.ndtr(q / 3)), np.log(x.std() / (1 + abs(q))), q] for q in (-5, -2, -0.5, 1, 3, 6)]

    def likelihood(theta):
        return gamma_likelihood(theta, time, event) if 1e-3 < abs(theta[2]) < 2 * LARGEST_Q else np.nan

    ends = [climbed(likelihood, start) for start in starts]
    least = max(value for _, value in ends) - FAR_BELOW
    return max((value for theta, value in ends if abs(theta[2]) < LARGEST_Q and value > least), default=np.nan)


def spline_peer(time, event, knots):
    """Return the highest log likelihood, or NaN if the hazard there is negative between the deaths."""
    columns, slopes = spline_basis(np.log(time), knots)
    upper = np.linalg.qr(columns[event], mode="r")  # the columns are nearly collinear

    def likelihood(turned):
        gamma = np.linalg.solve(upper, turned)
        log_H = columns @ gamma
        return np.sum(np.log(slopes[event] @ gamma) + (log_H - np.log(time))[event]) - np.exp(log_H).sum()

    exponential = np.r_[np.log(event.sum() / time.sum()), 1, np.zeros(len(knots) - 2)]
    turned, value = climbed(likelihood, upper @ exponential)
    rises = spline_basis(np.linspace(knots[0], knots[-1], 2000), knots)[1] @ np.linalg.solve(upper, turned)
    return value if rises.min() > 0 else np.nan


def mean_by_scipy(name, parameters, time):
    theta = parameters["estimate"].dropna().to_numpy()
    knots = parameters["value"][parameters["scale"] == "fixed"].to_numpy()

    def survival(t):
        if name == "generalised-gamma":
            return gamma_survival(theta, t)
        return np.exp(-np.exp(spline_basis(np.log(t), knots)[0] @ theta))

    times = np.union1d(np.geomspace(time.min() / 1e4, HORIZON, 200_001), np.linspace(time.min(), time.max(), 10_001))
    return times[0] + integrate.trapezoid(survival(times), times)


def knots_of(time, event, name):
    """Return flexsurv's knots: quantiles that lie between two deaths only at a whole share of them."""
    x, count = np.log(time[event]), int(name[-1]) + 2
    shares = np.linspace(0, 1, count)
    is_whole = len(x) * np.arange(count) % (count - 1) == 0
    return np.where(is_whole, np.quantile(x, shares), np.quantile(x, shares, method="inverted_cdf"))


def compared(seeds):
    """Return a row for each flexible fit to the two arms with these seeds."""
    arms = dict(zip(["control", "experimental"], map(simulated_arm, seeds), strict=True))
    frame = pd.concat([pd.DataFrame({"arm": arm, "time": t, "event": e}) for arm, (t, e) in arms.items()])
    tails = models.extrapolate(models.hazard_ratio(models.Trial(frame), "treatment-policy"), FLEXIBLE)
    fits, parameters, table = tails.summary(), tails.parameters(), tails.table(HORIZON)
    rows = []
    for seed, (arm, (time, event)) in zip(seeds, arms.items(), strict=True):
        for name in FLEXIBLE:
            with np.errstate(all="ignore"):
                is_spline = name.startswith("spline")
                peer = spline_peer(time, event, knots_of(time, event, name)) if is_spline else gamma_peer(time, event)
                ours, error = fits.loc[(name, arm), "log_likelihood"], np.nan
                if np.isfinite(ours):
                    mean = table.loc[(name, "restricted_mean", arm, HORIZON), "estimate"]
                    error = mean / mean_by_scipy(name, parameters.loc[name, arm], time) - 1
            rows.append({"seed": seed, "distribution": name, "ours": ours, "peer": peer, "error_of_mean": error})
    return pd.DataFrame(rows)


def verdict(ours, peer):
    if np.isnan(ours):
        return "neither has a fit" if np.isnan(peer) else "missed"
    if abs(ours - peer) < SAME_LIKELIHOOD:
        return "the same"
    return "lower" if ours < peer else "higher, or ours alone"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    arms = int(sys.argv[1]) if sys.argv[1:] else 200
    found = pd.concat([compared((seed, seed + 1)) for seed in range(0, arms, 2)], ignore_index=True)
    found["verdict"] = [verdict(*pair) for pair in zip(found["ours"], found["peer"], strict=True)]
    for name, own in found.groupby("distribution"):
        print(f"{name}: {dict(Counter(own['verdict']))}; means within {own['error_of_mean'].abs().max():.1e}")
    print(found[~found["verdict"].isin(["the same", "neither has a fit"])].to_string())
