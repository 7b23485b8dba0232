"""Moving code changes no number that the command writes. These are our own, so they do not show that one is right."""

import json
import re

import numpy as np
import outputs
import pytest
import surface
from eqsolve.models.cli.main import app
from support import ROOT, small_frame
from typer.testing import CliRunner

pytestmark = pytest.mark.slow
PINNED = [json.loads(line) for line in (ROOT / "tests" / "pinned_numbers.jsonl").read_text("utf-8").splitlines()]
PLANNED = 'primary = "rpsftm"\nsubgroups = ["refractory"]\n[variant.other]\nmethod = "rpsftm"\nrecensor = false\n'


@pytest.mark.parametrize("trial", outputs.TRIALS)
def test_every_number_in_the_json_and_the_tables(trial):
    now = outputs.numbers_of(trial)
    pinned = {name: values for one, name, values in PINNED if one == trial}
    assert len(pinned) > 500
    assert not pinned.keys() - now.keys()
    for name, values in pinned.items():
        np.testing.assert_allclose(now[name], values, rtol=1e-5, atol=1e-10, err_msg=name)


def keys_of_the_other_options(folder):
    frame = small_frame()
    frame.loc[0, "age"] = np.nan
    frame.assign(next=frame["progression_time"].where(frame["id"] % 5 == 0)).to_csv(folder / "trial.csv", index=False)
    (folder / "plan.toml").write_text(
        'version = 1\nfile = "trial.csv"\nlevel = 0.9\ntest = "cox"\nbootstrap = 0\n' + PLANNED
    )
    flags = f"{outputs.COLUMNS} --subsequent-time next --level 0.95 --methods rpsftm --hazard-ratios --json"
    flags += " --covariates refractory,age --extrapolate 3650 --distributions exponential --complete-cases"
    result = CliRunner().invoke(app, ["analyze", "--plan", str(folder / "plan.toml"), *flags.split()])
    return [path for path, _ in outputs.entries(json.loads(result.stdout))]


def keys_of_exposures_and_scenarios(folder):
    frame = small_frame().assign(early=lambda frame: 1 * (frame["progression_time"] < 300))
    frame.assign(late=1 * (frame["progression_time"] > 500)).to_csv(folder / "trial.csv", index=False)
    lifetime = '[lifetime]\nmethod = "sncstm"\ndistribution = "exponential"\n'
    (folder / "plan.toml").write_text('version = 1\nfile = "trial.csv"\n' + lifetime)
    flags = f"{outputs.COLUMNS} --methods sncstm --covariates age --exposure by-progression --instruments early,late"
    flags += " --extrapolate 3650 --distributions exponential --json"
    result = CliRunner().invoke(app, ["analyze", "--plan", str(folder / "plan.toml"), *flags.split()])
    return [path for path, _ in outputs.entries(json.loads(result.stdout))]


@pytest.mark.usefixtures("quiet")
def test_the_manual_has_a_row_for_each_key_and_for_no_other(tmp_path):
    """It stands here, where the outputs are at hand."""
    paths = [*surface.json_keys(), *keys_of_the_other_options(tmp_path), *keys_of_exposures_and_scenarios(tmp_path)]
    written = {re.sub(r"\[.*", "", path.rpartition(".")[2]) for path in paths}
    cells = " ".join(re.findall(r"^\| (.*?) \|", (ROOT / "docs" / "json.md").read_text(), re.MULTILINE))
    keys = re.findall(r"`(.*?)`", cells)
    assert written == {key.replace("<arm>", arm) for key in keys for arm in ("control", "experimental")}
