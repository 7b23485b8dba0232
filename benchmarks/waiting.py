"""How long a new process takes, beside an earlier release: python benchmarks/waiting.py [rounds [shiva.csv]].

The release and this checkout's last commit are installed side by side, and take turns. Each case runs with an empty
cache, and then again. A figure is the median over the rounds. The trial is SHIVA01 if you give its file, as the R
package trtswitch has it but with a row for each patient. Otherwise it is a simulated one of that size, with switches
in both arms. It needs git, and this repository's history.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from eqsolve import models

RELEASE = "b95992c"
ALL = "age,male,lines,refractory,pathway"
SIMULATED = {"switch_time": "switch_time", "progression_time": "progression_time", "censor_time": "censor_time"}
SHIVA = {"arm": "bras.f", "control": "CT", "switch_time": "dco", "progression_time": "dpd", "censor_time": "dcut"}
SHIVA_COVARIATES = "agerand,sex.f,tt_Lnum,rmh_alea.c,pathway.f"
BOOTSTRAP = """
import json, os, sys
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
from eqsolve import models
trial, covariates = models.Trial.read(sys.argv[1], **json.loads(sys.argv[2])), sys.argv[3].split(",")
methods = "rpsftm", "ipe", "two-stage", "two-stage-g", "ipcw-cox", "ipcw-logistic", "msm"
print([models.hazard_ratio(trial, method, covariates, bootstrap=1000).se for method in methods])
"""


def trial_frame():
    frame = models.simulate(193, 1e-3, seed=1, follow_up=2000, experimental_switching=0.3).frame
    return frame.assign(pathway=np.random.default_rng(0).choice(["a", "b", "c"], len(frame)))


def cases(file, columns, covariates):
    """Each one's arguments, and how to read the numbers on which both versions must agree."""

    def command(*more, without=()):
        named = [(f"--{key.replace('_', '-')}", value) for key, value in columns.items() if key not in without]
        return ["-m", "eqsolve", "analyze", file, *sum(named, ()), "--covariates", covariates, *more]

    def estimate(output):
        return next(float(line.split()[1]) for line in output.decode().splitlines() if line.split()[:1] == ["sncstm"])

    return {
        "The default table": (command(without=["censor_time"]), estimate),
        "With hazard ratios, sweeps and the report": (
            command("--hazard-ratios", "--sensitivity", "--report", "report.html"),
            estimate,
        ),
        "1,000 replicates of seven adjustments, on one core": (
            ["-c", BOOTSTRAP, file, json.dumps(columns), covariates],
            json.loads,
        ),
    }


def run(arguments, folder, cache="", **variables):
    environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder) / cache)} | variables
    start = time.perf_counter()
    result = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    return result.stdout, time.perf_counter() - start


def installed(commit, folder):
    source, target = Path(folder, f"{commit}-source"), Path(folder, commit)
    source.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parent.parent)
    subprocess.run(["tar", "x"], input=archive, cwd=source, check=True)
    command = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, source]
    subprocess.run(command, capture_output=True, check=True)
    return str(target)


def compare(name, arguments, read, versions, rounds):
    seconds, numbers = np.zeros((rounds, 2, len(versions))), []
    for turn in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            for again, k in np.ndindex(2, len(versions)):
                output, seconds[turn, again, k] = run(arguments, folder, f"cache{k}", PYTHONPATH=versions[k])
                numbers.append(read(output))
    np.testing.assert_allclose(numbers, [numbers[0]] * len(numbers), rtol=1e-4)
    ratios, times = np.median(seconds[..., 0] / seconds[..., 1], axis=0), np.median(seconds, axis=0)
    print(name)
    for when, ratio, (ours, theirs) in zip(["empty cache", "again"], ratios, times, strict=True):
        print(f"  {when}: {ours:.1f} s, {ratio:.2f} times {RELEASE}'s {theirs:.1f} s", flush=True)


def main(rounds, shiva):
    with tempfile.TemporaryDirectory() as folder:
        versions = [installed(commit, folder) for commit in ("HEAD", RELEASE)]
        trial_frame().to_csv(simulated := Path(folder, "trial.csv"), index=False)
        trial = (str(Path(shiva).resolve()), SHIVA, SHIVA_COVARIATES) if shiva else (str(simulated), SIMULATED, ALL)
        for name, (arguments, read) in cases(*trial).items():
            compare(name, arguments, read, versions, rounds)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3, sys.argv[2] if sys.argv[2:] else None)
