"""How long a new process takes: python benchmarks/waiting.py [rounds].

Five cases, for the command and for a script, on a simulated trial of 193 patients with switches in both arms.
Each round starts with empty caches. A figure is the median over the rounds of the case's time, divided by the
time of `python -c "import jax, pandas"` just before and after it.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from eqsolve import models

ALL = "age,male,lines,refractory,pathway"
FEWER = "age,male,refractory,pathway"
CASES = {
    "The table, with an empty cache": ("table", ALL, False),
    "The same again": ("table", ALL, False),
    "Then with one covariate fewer": ("table", FEWER, False),
    "With the report, empty cache": ("report", ALL, True),
    "The report again": ("report", ALL, True),
}
SCRIPT = """
import sys
from eqsolve import models
trial = models.Trial.read("trial.csv", switch_time="switch_time", progression_time="progression_time")
table = models.compare(trial, sys.argv[1].split(","))
if sys.argv[2:]:
    models.write_report(table, sys.argv[2])
print(table["sncstm"].beta)
"""


def trial_frame():
    frame = models.simulate(193, 1e-3, seed=1, follow_up=2000, experimental_switching=0.3).frame
    return frame.assign(pathway=np.random.default_rng(0).choice(["a", "b", "c"], len(frame)))


def by_command(covariates, report):
    flags = f"--switch-time switch_time --progression-time progression_time --covariates {covariates} --json"
    return ["-m", "eqsolve", "analyze", "trial.csv", *flags.split(), *(["--report", "report.html"] if report else [])]


def by_script(covariates, report):
    return ["-c", SCRIPT, covariates, *(["report.html"] if report else [])]


def run(arguments, folder, cache=""):
    environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder) / cache)}
    start = time.perf_counter()
    result = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    return result.stdout, time.perf_counter() - start


def one_round(way):
    """Each case's SNCSTM estimate, time, and time of the import."""
    with tempfile.TemporaryDirectory() as folder:
        trial_frame().to_csv(Path(folder) / "trial.csv", index=False)
        importing = ["-c", "import jax, pandas"]
        before = run(importing, folder)[1]
        for case, (cache, covariates, report) in CASES.items():
            output, seconds = run(way(covariates, report), folder, cache)
            after = run(importing, folder)[1]
            beta = json.loads(output)
            if way is by_command:
                beta = next(row["beta"] for row in beta["results"] if row["method"] == "sncstm")
            yield case, beta, seconds, (before + after) / 2
            before = after


def main(rounds):
    betas = {}
    for way in (by_command, by_script):
        print(way.__name__.replace("_", " "))
        records = [record for _ in range(rounds) for record in one_round(way)]
        for case, (_, covariates, _) in CASES.items():
            _, found, seconds, imports = zip(*(record for record in records if record[0] == case), strict=True)
            np.testing.assert_allclose(found, betas.setdefault(covariates, found[0]), rtol=1e-9)
            ratio = statistics.median(np.divide(seconds, imports))
            print(f"  {case}: {statistics.median(seconds):.1f} s, {ratio:.2f}x the import")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)
