"""Moving code changes no number that the command writes. These are our own, so they do not show that one is right."""

import json

import numpy as np
import outputs
import pytest
from support import ROOT

PINNED = [json.loads(line) for line in (ROOT / "tests" / "pinned_numbers.jsonl").read_text("utf-8").splitlines()]


@pytest.mark.parametrize("trial", outputs.TRIALS)
def test_every_number_in_the_json_and_the_tables(trial):
    now = outputs.numbers_of(trial)
    pinned = {name: values for one, name, values in PINNED if one == trial}
    assert len(pinned) > 500 and not pinned.keys() - now.keys()
    for name, values in pinned.items():
        np.testing.assert_allclose(now[name], values, rtol=1e-5, atol=1e-10, err_msg=name)
