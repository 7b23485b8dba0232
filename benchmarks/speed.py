"""Each case beside its peer: python benchmarks/speed.py [case ...].

Every case runs in a process of its own, checks that the answers agree, and prints its ratio. "First" is the
first call, which compiles; "compile" is that less the time of a later call. The R cases need Rscript with the
packages timereg and survival.
"""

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


def sncstm_beside_numpy(n, repeats):
    from numpy_sncstm import HandSncstm

    trial = models.simulate(n)
    mine, frame = ours(lambda: whole_fit(trial), repeats), trial.frame
    beside("NumPy by hand", timed(lambda: HandSncstm(frame, COVARIATES).fit(), repeats), mine)


def large_trial(n, continuous, **options):
    """With `continuous` no two ages are alike, so patients cannot be pooled."""
    frame = models.simulate(n, **options).frame
    frame["age"] += continuous * np.random.default_rng(0).uniform(0, 0.1, n)
    return models.Trial(frame, switch_time="switch_time")


def sncstm_scaling(sizes, continuous=False):
    """Compile time is taken from JAX's own clock, so that the largest fit need run only once."""
    import jax

    compiling, previous = [], None
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * event.endswith(("backend_compile_duration", "to_mlir_module_duration"))
        )
    )
    for n in sizes:
        trial = large_trial(n, continuous)
        compiling.clear()
        (beta, se, *_), seconds = timed(lambda trial=trial: whole_fit(trial))
        compile_time = sum(compiling)
        seconds = timed(lambda trial=trial: whole_fit(trial))[1] if n <= 10_000 else seconds - compile_time
        assert abs(beta - 2.5e-4) < 4 * se
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
        growth = f", {seconds / previous:.3g}x the time of a tenth" if previous else ""
        print(f"  {n:,} patients: {seconds:.3g} s (compile {compile_time:.2g} s), peak {peak:.2f} GB{growth}")
        previous = seconds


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
        call = f"aalen(Surv(time, event) ~ {terms}, d, n.sim = 0, robust = 1, max.clust = %s)"
        beside(
            "timereg, exact variance",
            in_r(frame, "timereg", call % "NULL", "fit$gamma, sqrt(diag(fit$robvar.gamma))"),
            mine,
            1e-5,
        )
        beside(
            "timereg, 1,000 clusters", in_r(frame, "timereg", call % 1000, "fit$gamma"), (mine[0][:5], mine[1]), 1e-5
        )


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
    "sncstm-578": lambda: sncstm_beside_numpy(578, 20),
    "sncstm-5780": lambda: sncstm_beside_numpy(5780, 2),
    "sncstm-scale": lambda: sncstm_scaling([10_000, 100_000, 1_000_000]),
    "sncstm-scale-unpooled": lambda: sncstm_scaling([10_000, 100_000], continuous=True),
    "aalen": aalen,
    "cox": cox,
    "logistic": logistic,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    names = sys.argv[1:] or list(CASES)
    if not set(names) <= set(CASES):
        sys.exit(f"The cases are {', '.join(CASES)}.")
    if len(names) > 1:
        sys.exit(max([subprocess.call([sys.executable, "-u", __file__, name]) for name in names]))
    print(names[0])
    CASES[names[0]]()
