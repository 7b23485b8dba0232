"""The simulated trial of `eqsolve demo`, and saving it."""

from pathlib import Path

import eqsolve as eq

from ..data.simulate.additive_hazards import simulate
from ..data.trial import Trial
from ..options.declared import OPTIONS, check
from ..options.option import Value
from ..options.values_as_text import file_argument
from ..report.safe_writing import write_whole, writing
from ..shell import shell_command
from .process import say

# The demo adjusts for these, unless the user names others.
COVARIATES = ["refractory", "lines", "male", "age"]
_COLUMN_FLAGS = "--switch-time switch_time --progression-time progression_time --censor-time censor_time"


def simulated(values: dict[str, Value]) -> Trial:
    seed: Value = values.get("seed", OPTIONS["seed"].default)
    check(patients=values["patients"], seed=seed)
    return simulate(values["patients"], seed=seed)


def only_saves(flags: dict[str, Value]) -> bool:
    """Say whether the flags ask for the trial to be saved, and for no analysis."""
    return "save" in flags and flags.keys() <= {"save", "patients", "seed", "cache"}


def save(trial: Trial, path: Path) -> None:
    """Write the trial, and say how to analyse the file as the demo does."""
    if path.suffix.lower() != ".csv":
        raise eq.DataError(f"--save writes CSV, so the name must end in .csv, and {path} does not.")
    content = trial.frame.to_csv(index=False, lineterminator="\n").encode()
    # The manual's examples say trial.csv, which is also a likely name for real data.
    with writing(path):
        is_another = path.exists() and path.read_bytes() != content
    if is_another:
        raise eq.DataError(f"{path} exists and may hold a real trial, so it is not replaced. Choose another name.")
    write_whole(path, content)
    say(f"Wrote {path}, a simulated trial of {trial.n:,} patients. To analyse it:")
    start = ["eqsolve", "analyze", file_argument(path), "--time-unit", "days", "--covariates", ",".join(COVARIATES)]
    say(f"  {shell_command([start, _COLUMN_FLAGS.split()])}")
