"""All that the command writes for two simulated trials. `python tests/outputs.py FILE` records the numbers."""

import base64
import functools
import json
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from eqsolve.models.cli.main import app
from typer.testing import CliRunner

from eqsolve import models

COLUMNS = "--switch-time switch_time --progression-time progression_time --censor-time censor_time"
EVERYTHING = "--covariates refractory,age --times 200,600 --hazard-ratios --bootstrap 8 --sensitivity"
TRIALS = {
    "both arms switch": (
        {"experimental_switching": 0.2, "control_switching": 0.6},
        f"{EVERYTHING} --knots 400 --modifiers male",
    ),
    "one arm switches": (
        {"seed": 2, "control_switching": 0.6, "dropout": 3e-4},
        f"{EVERYTHING} --strata male --horizon 720 --as-published --dropout-weights",
    ),
}
_LONGEST_IN_FULL = 8


class Output(NamedTuple):
    json: dict
    tables: dict


@functools.cache
def output_of(trial, *more):
    design, flags = TRIALS[trial]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        models.simulate(120, 1e-3, round_to=30.0, **design).frame.to_csv(folder / "trial.csv", index=False)
        words = ["analyze", folder / "trial.csv", *COLUMNS.split(), *flags.split(), "--json", *more]
        words += ["--csv", folder / "table.csv", "--csv-folder", folder / "all"]
        result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        paths = [folder / "table.csv", *sorted(folder.glob("all/*.csv"))]
        tables = {path.relative_to(folder).as_posix(): pd.read_csv(path) for path in paths}
    return Output(json.loads(result.stdout), tables)


def entries(value, path=""):
    """Every key's path and value. A list adds to the path only the method of its item."""
    for item in value if isinstance(value, list) else []:
        method = f"[{item['method']}]" if isinstance(item, dict) and "method" in item else ""
        yield from entries(item, path + method)
        if not isinstance(item, dict | list):
            yield path, item
    for key in value if isinstance(value, dict) else []:
        yield f"{path}.{key}", value[key]
        yield from entries(value[key], f"{path}.{key}")


def text_of_figures(page):
    images = [base64.b64decode(image).decode() for image in re.findall(r"base64,([^\"]*)", page)]
    return " ".join(text for image in images for text in re.findall(r">([^<]*)</text>", image))


def numbers_of(trial):
    return numbers_in(output_of(trial))


def numbers_in(output):
    """By JSON path, and by table and column."""
    found = {}
    for path, value in entries(output.json):
        if isinstance(value, int | float):
            found.setdefault(path, []).append(value)
    for name, table in output.tables.items():
        found |= {f"{name}: {column}": values for column, values in table.select_dtypes("number").items()}
    return {name: _shortened(np.asarray(values, float)) for name, values in found.items()}


def _shortened(values):
    """A long column goes by its counts, and by sums that a change in any value or in their order would move."""
    if len(values) > _LONGEST_IN_FULL:
        finite = np.where(np.isfinite(values), values, 0.0)
        sums = [np.abs(finite).sum(), finite @ np.arange(1, len(values) + 1)]
        values = [len(values), np.isnan(values).sum(), np.isinf(values).sum(), *sums]
    return [float(f"{value:.10g}") for value in values]


if __name__ == "__main__":
    lines = [
        json.dumps([trial, name, values], ensure_ascii=False)
        for trial in TRIALS
        for name, values in numbers_of(trial).items()
    ]
    Path(sys.argv[1]).write_text("\n".join(lines) + "\n", encoding="utf-8")
