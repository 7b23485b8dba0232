"""Each case beside its peer: python benchmarks/speed.py [case ...].

Every case runs in a process of its own, held to one core and without the cache on disk. It checks that the answers
agree, and prints its ratio. "Compile" is the first call less a later one. The R cases need Rscript with the
packages timereg and survival.
"""

import functools
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import eqsolve as eq
from eqsolve import models

COVARIATES = ["refractory", "lines", "male", "age"]
PATIENCE = 40  # seconds


def timed(function, repeats=1):
    """The result, and the least time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def ours(function, repeats):
    first = timed(function)[1]
    result, seconds = timed(function, repeats)
    print(f"  eqsolve {seconds:.3g} s (compile {max(first - seconds, 0):.2g} s)")
    return result, seconds


def beside(name, theirs, mine, tolerance=1e-6):
    np.testing.assert_allclose(mine[0], theirs[0], rtol=tolerance)
    print(f"  {name} {theirs[1]:.3g} s: eqsolve is {theirs[1] / mine[1]:.3g}x as fast")


def whole_fit(trial):
    fit = models.sncstm(trial, COVARIATES)
    return [fit.beta, fit.se, fit.p, *fit.ci, fit.one_step]


def numpy_peer(frame):
    from numpy_sncstm import HandSncstm

    return timed(lambda: HandSncstm(frame, COVARIATES).fit())


def sncstm_beside_numpy(n, rounds):
    """The two take turns, so that a change in the machine's speed hits both."""
    trial = models.simulate(n)
    turns = [(timed(lambda: whole_fit(trial)), numpy_peer(trial.frame)) for _ in range(rounds)]
    mine, theirs = (min(side, key=lambda turn: turn[1]) for side in zip(*turns, strict=True))
    print(f"  eqsolve {mine[1]:.3g} s, and {turns[0][0][1]:.3g} s the first time")
    beside("NumPy by hand", theirs, mine)


def large_trial(n, continuous, **options):
    """With `continuous` no two ages are alike, so patients cannot be pooled."""
    frame = models.simulate(n, **options).frame
    frame["age"] += continuous * np.random.default_rng(0).uniform(0, 0.1, n)
    return models.Trial(frame, switch_time="switch_time")


def sncstm_scaling(sizes, continuous=False):
    """The peer runs in a process of its own, so that its memory is not counted."""
    peer, previous = float(subprocess.check_output([sys.executable, __file__, "--peer"])), None
    print(f"  NumPy by hand, 5,780 patients: {peer:.3g} s")
    for n in sizes:
        fit = functools.partial(whole_fit, large_trial(n, continuous))
        (beta, se, *_), first = timed(fit)
        seconds = timed(fit)[1]
        assert abs(beta - 2.5e-4) < 4 * se
        growth = f", {seconds / previous:.3g}x a tenth's" if previous else ""
        print(
            f"  {n:,} patients: {first:.3g} s with compilation, {first / peer:.3g}x the peer's; "
            f"{seconds:.3g} s compiled{growth}; peak {peak_gigabytes():.2f} GB"
        )
        previous = seconds


def exposure():
    """Beside the plain fit of the same trial. The two take turns, for long enough that both are compiled in full."""

    def carry_over(t, patient):
        import jax.numpy as jnp

        return patient["control"] * 0.5 ** (jnp.maximum(t - patient["switch_time"], 0) / 60)

    def fit(covariates, **options):
        found = models.sncstm(trial, covariates, **options)
        return found.p, found.ci

    trial = models.simulate(5780)
    for covariates in (COVARIATES, []):
        plain, exposed = (functools.partial(fit, covariates, exposure=one) for one in (None, carry_over))
        turns = [(timed(plain), timed(exposed)) for _ in range(12)]
        ((p, _), usual), ((same_p, _), seconds) = (
            min(side, key=lambda turn: turn[1]) for side in zip(*turns, strict=True)
        )
        np.testing.assert_allclose(same_p, p)
        print(f"  {len(covariates)} covariates: {seconds:.3g} s, {seconds / usual:.3g}x the plain fit's {usual:.3g} s")


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def gallerys_curve():
    """The doubly robust survival curve, as the gallery has it. No two times are alike."""
    page = (Path(__file__).parent.parent / "docs" / "gallery.md").read_text()
    blocks, gallery = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {}
    exec(blocks[0] + next(block for block in blocks if "def doubly_robust" in block), gallery)
    for n in (1500, 15_000):
        frame, data = gallery["censored_by_x"](n)
        seconds = timed(functools.partial(eq.statistic, gallery["doubly_robust"], data, pad=True))[1]
        dense = 8 * n * frame["event"].sum() / 2**30
        print(f"  {n:,} patients: {seconds:.3g} s, peak {peak_gigabytes():.2f} GB; one dense array is {dense:.2f} GB")


def weighting(method):
    """In blocks. Patients of both arms switch."""
    trial = models.simulate(100_000, experimental_switching=0.3)
    fit, seconds = timed(lambda: models.hazard_ratio(trial, method, COVARIATES))
    assert 0.5 < fit.hr < 0.8 and fit.se < 0.03
    print(f"  100,000 patients: {seconds:.3g} s with compilation; peak {peak_gigabytes():.2f} GB")


def untied_frame(n):
    """Without ties, which timereg would jitter."""
    frame = models.simulate(n, round_to=None).frame
    spread = (frame["time"] == 900) * np.random.default_rng(0).uniform(0, 100, n)
    return frame.assign(Z=1 * (frame["arm"] == "control"), time=frame["time"] + spread)[
        ["time", "event", "Z", *COVARIATES]
    ]


def in_r(frame, package, call, answers):
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "trial.csv", index=False)
        script = (
            f"suppressMessages(library({package})); d <- read.csv(commandArgs(TRUE)[1]); "
            f"seconds <- system.time(fit <- {call})[['elapsed']]; cat(format(c(seconds, {answers}), digits = 15))"
        )
        seconds, *values = map(float, subprocess.check_output(["Rscript", "-e", script, path], text=True).split())
    return values, seconds


def coefficients(model, frame):
    table = model(frame, ["Z", *COVARIATES]).summary()
    return [*table["estimate"], *table["se"]]


def aalen():
    frame = untied_frame(20_000)
    mine, terms = (
        ours(lambda: coefficients(models.aalen, frame), 5),
        " + ".join(f"const({name})" for name in ["Z", *COVARIATES]),
    )
    if shutil.which("Rscript"):
        # By default timereg pools patients into 1,000 clusters for its variance, which is quicker and approximate.
        call = f"aalen(Surv(time, event) ~ {terms}, d, n.sim = 0, robust = 1, max.clust = 1000)"
        beside("timereg, 1,000 clusters", in_r(frame, "timereg", call, "fit$gamma"), (mine[0][:5], mine[1]), 1e-5)


def give_up(*_):
    raise TimeoutError


def cox():
    from lifelines import CoxPHFitter

    def with_lifelines():
        fit = CoxPHFitter().fit(frame, "time", "event", robust=True)
        return [*fit.params_, *fit.standard_errors_]

    frame = untied_frame(100_000)
    mine = ours(lambda: coefficients(models.cox, frame), 5)
    if shutil.which("Rscript"):
        call = "coxph(Surv(time, event) ~ ., d, robust = TRUE, timefix = FALSE)"
        beside("R survival", in_r(frame, "survival", call, "coef(fit), sqrt(diag(vcov(fit)))"), mine)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(PATIENCE)
    try:
        beside("lifelines", timed(with_lifelines), mine, 1e-3)
    except TimeoutError:
        print(f"  lifelines stopped after {PATIENCE} s: eqsolve is over {PATIENCE / mine[1]:.3g}x as fast")
    signal.alarm(0)


def logistic():
    import jax
    import statsmodels.api as sm
    from delicatessen import MEstimator

    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(1_000_000), random.normal(size=(1_000_000, 19))])
    y = 1.0 * (random.logistic(size=len(x)) < x @ np.linspace(-0.5, 0.5, 20))
    equation = eq.equation(lambda beta, unit: unit["x"] * (unit["y"] - jax.nn.sigmoid(unit["x"] @ beta)))

    def with_eqsolve():
        fit = eq.solve(equation, {"x": x, "y": y}, np.zeros(20))
        return [fit.params, fit.se]

    def with_statsmodels():
        fit = sm.Logit(y, x).fit(disp=0, cov_type="HC0")
        return [fit.params, fit.bse]

    def with_delicatessen():
        fit = MEstimator(lambda theta: x.T * (y - 1 / (1 + np.exp(-(x @ theta)))), init=[0.0] * 20)
        fit.estimate()
        return [fit.theta, np.sqrt(np.diag(fit.variance))]

    mine = ours(with_eqsolve, 3)
    beside("statsmodels", timed(with_statsmodels, 3), mine)
    beside("delicatessen", timed(with_delicatessen), mine, 1e-4)


CASES = {
    "sncstm-578": lambda: sncstm_beside_numpy(578, 120),
    "sncstm-5780": lambda: sncstm_beside_numpy(5780, 6),
    "sncstm-scale": lambda: sncstm_scaling([10_000, 100_000, 1_000_000]),
    "sncstm-scale-unpooled": lambda: sncstm_scaling([10_000, 100_000], continuous=True),
    "exposure": exposure,
    "gallery": gallerys_curve,
    **{method: functools.partial(weighting, method) for method in ("ipcw-cox", "ipcw-logistic", "msm", "ipcw-reset")},
    "aalen": aalen,
    "cox": cox,
    "logistic": logistic,
}


def main(names):
    if not set(names) <= set(CASES):
        sys.exit(f"The cases are {', '.join(CASES)}.")
    # Inherited by each case, so that it holds before any library counts the cores.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ["EQSOLVE_NO_CACHE"] = "1"
    sys.exit(max([subprocess.call([sys.executable, "-u", __file__, "--case", name]) for name in names]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    match sys.argv[1:]:
        case ["--peer"]:
            print(min(numpy_peer(models.simulate(5780).frame)[1] for _ in range(2)))
        case ["--case", name]:
            print(name)
            CASES[name]()
        case names:
            main(names or list(CASES))
