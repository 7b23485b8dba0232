"""How long a new process takes on one core, with an empty cache and again: python benchmarks/waiting.py --help.

It installs this checkout's last commit, and with --against another beside it. The two take turns, and must agree on
their numbers. A figure is the median over the rounds. It needs Linux and git.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eqsolve import models

SIMULATED = {"switch_time": "switch_time", "progression_time": "progression_time", "censor_time": "censor_time"}
SIMULATED_COVARIATES = "age,male,lines,refractory,pathway"
SHIVA = {"arm": "bras.f", "control": "CT", "switch_time": "dco", "progression_time": "dpd", "censor_time": "dcut"}
SHIVA_COVARIATES = "agerand,sex.f,tt_Lnum,rmh_alea.c,pathway.f"
PLAN = """
version = 1
file = "large.csv"
time-unit = "days"
switch-time = "switch_time"
progression-time = "progression_time"
censor-time = "censor_time"
covariates = ["refractory", "age"]
strata = ["refractory"]
hazard-ratios = true
methods = ["treatment-policy", "censor-at-switch", "sncstm", "rpsftm", "two-stage", "ipcw-cox", "ipcw-reset"]
sensitivity = true
curves = true
times = [365, 730, 1095, 1826, 3652]
extrapolate = 10957
"""
SCENARIOS = """
[lifetime]
{second_endpoint}
distribution = "weibull"
life-table = "life.csv"
discount = 0.035

[scenario.base]

[scenario.waning]
waning = [1096, 1826]

[scenario.cure]
cure = 1826

[scenario.other-tails]
distribution = "log-logistic"
progression-free-distribution = "generalised-gamma"

[scenario.weighting]
method = "ipcw-reset"
shared-shape = true
"""
BOOTSTRAP = """
import json, sys
from eqsolve import models
trial, covariates = models.Trial.read(sys.argv[1], **json.loads(sys.argv[2])), sys.argv[3].split(",")
methods = "rpsftm", "ipe", "two-stage", "two-stage-g", "ipcw-cox", "ipcw-logistic", "msm"
print([models.hazard_ratio(trial, method, covariates, bootstrap=1000).se for method in methods])
"""
# It prints its own seconds last, which leave out the reading and the fit.
CURVES = """
import json, os, sys, time, tomllib
from eqsolve import models
os.chdir(os.path.dirname(sys.argv[1]))
plan = {key.replace("-", "_"): value for key, value in tomllib.load(open(sys.argv[1], "rb")).items()}
reading = "adsl long paramcd subset time switch_time progression_time censor_time".split()
trial = models.Trial.read(plan["file"], **{key: plan[key] for key in reading if key in plan})
fit = models.hazard_ratio(trial, "ipcw-cox", plan["covariates"], plan["strata"], confounders=plan.get("confounders"))
began = time.process_time()
found = models.adjusted_survival(fit, plan["times"][:2])
print(json.dumps(found.fillna(0).to_numpy().ravel().tolist()), f"took {time.process_time() - began}")
"""


class Case(NamedTuple):
    arguments: list[str]
    numbers: Callable[[str], list[float]]  # from its output, those on which two versions must agree


class Run(NamedTuple):
    output: str
    seconds: float  # of CPU
    gigabytes: float


def estimates(output):
    """Return the figures in the table's rows for the SNCSTM."""
    rows = [line for line in output.splitlines() if line.split()[:1] == ["sncstm"]]
    return [float(number) for row in rows for number in re.findall(r"-?\d+\.\d+", row)]


def printed(output):
    return json.loads(output.split(" took ")[0])


def cases(plan, file, columns, covariates):
    def command(*more, without=()):
        named = [(f"--{key.replace('_', '-')}", value) for key, value in columns.items() if key not in without]
        return Case(["-m", "eqsolve", "analyze", file, *sum(named, ()), "--covariates", covariates, *more], estimates)

    whole = ["-m", "eqsolve", "analyze", "--plan", plan, "--report", "report.html", "--workbook", "model.xlsx"]
    return {
        "demo": Case(["-m", "eqsolve", "demo"], estimates),
        "table": command(without=["censor_time"]),
        "report": command("--hazard-ratios", "--sensitivity", "--report", "report.html"),
        "plan": Case(whole, estimates),
        "primary": Case([*whole[:-2], "--primary", "rpsftm"], estimates),
        "scenarios": Case([*whole, "--primary", "rpsftm"], estimates),
        "curves": Case(["-c", CURVES, plan], printed),
        "bootstraps": Case(["-c", BOOTSTRAP, file, json.dumps(columns), covariates], printed),
        "large": Case(["-m", "eqsolve", "demo", "--patients", "6000", "--report", "report.html"], estimates),
    }


def run(arguments, folder, version):
    environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder, Path(version).name)), "PYTHONPATH": version}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, *arguments], cwd=folder, env=environment, **streams) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    own = re.search(r" took ([\d.]+)$", output)
    return Run(output, float(own[1]) if own else usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6)


def installed(commit, folder):
    source, target = Path(folder, f"{commit}-source"), Path(folder, commit)
    source.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parent.parent)
    subprocess.run(["tar", "x"], input=archive, cwd=source, check=True)
    command = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, source]
    subprocess.run(command, capture_output=True, check=True)
    return str(target)


def compare(name, case, versions, rounds):
    costs, numbers = np.zeros((rounds, 2, len(versions), 2)), []
    for turn in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            for again, k in np.ndindex(2, len(versions)):
                output, *costs[turn, again, k] = run(case.arguments, folder, versions[k])
                numbers.append(case.numbers(output))
    assert numbers[0]
    np.testing.assert_allclose(numbers, [numbers[0]] * len(numbers), rtol=1e-4)
    for when, (ours, *others) in zip(["empty cache", "again"], np.median(costs, axis=0), strict=True):
        line = f"{name}, {when}: {ours[0]:.2f} s and {ours[1]:.2f} GB"
        for seconds, gigabytes in others:
            line += f"; {ours[0] / seconds:.2f} times the other's {seconds:.2f} s, which took {gigabytes:.2f} GB"
        print(line, flush=True)


def compare_without(name, arguments, without, version, rounds):
    """Time a command, and the same without the part that has this name."""
    seconds = np.zeros((rounds, 2, 2))
    for turn, k in np.ndindex(rounds, 2):
        with tempfile.TemporaryDirectory() as folder:
            seconds[turn, :, k] = [run([arguments, without][k], folder, version).seconds for _ in range(2)]
    for when, (ours, other) in zip(["empty cache", "again"], np.median(seconds, axis=0), strict=True):
        print(f"{name}, {when}: {ours:.2f} s; {ours / other:.2f} times the {other:.2f} s without", flush=True)


def with_scenarios(plan, folder):
    """Copy the plan's folder, add a simulated life table and five scenarios, and return the new plan's path."""
    copy = Path(
        shutil.copytree(plan.parent, Path(folder, "scenarios"), copy_function=shutil.copyfile, ignore=only_files)
    )
    copy.chmod(0o755)
    (copy / "life.csv").write_text("age,mx\n" + "".join(f"{age},{4e-5 * 1.095**age}\n" for age in range(111)))
    text = plan.read_text()
    second = 'progression-free-paramcd = "PFS"' if "paramcd" in text else 'progression-free-time = "progression_time"'
    (copy / plan.name).write_text(text + SCENARIOS.format(second_endpoint=second))
    return str(copy / plan.name)


def only_files(folder, names):
    return [name for name in names if Path(folder, name).is_dir()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", help="of demo, table, report, plan, primary, scenarios, curves, bootstraps and large"
    )
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--against", metavar="COMMIT", help="another version to time in the same run")
    parser.add_argument("--plan", type=Path, help="a plan in place of the simulated trial's of 600 patients")
    parser.add_argument("--shiva", type=Path, help="SHIVA01, a row for each patient, in place of a simulated trial")
    asked = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        versions = [installed(commit, folder) for commit in ["HEAD", *filter(None, [asked.against])]]
        models.simulate_illness_death(600).frame.to_csv(Path(folder, "large.csv"), index=False)
        Path(folder, "plan.toml").write_text(PLAN)
        small = models.simulate(193, 1e-3, seed=1, follow_up=2000, experimental_switching=0.3).frame
        small["pathway"] = np.random.default_rng(0).choice(["a", "b", "c"], len(small))
        small.to_csv(file := Path(folder, "small.csv"), index=False)
        if asked.shiva:
            shutil.copyfile(asked.shiva, file)
        columns = (SHIVA, SHIVA_COVARIATES) if asked.shiva else (SIMULATED, SIMULATED_COVARIATES)
        plan = (asked.plan or Path(folder, "plan.toml")).resolve()
        every = cases(str(plan), str(file), *columns)
        for name in asked.cases or every:
            arguments = every[name].arguments
            if name == "primary":
                compare_without(name, arguments, arguments[:-2], versions[0], asked.rounds)
            elif name == "scenarios":
                longer = [with_scenarios(plan, folder) if word == str(plan) else word for word in arguments]
                compare_without(name, longer, arguments, versions[0], asked.rounds)
            else:
                compare(name, every[name], versions, asked.rounds)


if __name__ == "__main__":
    main()
