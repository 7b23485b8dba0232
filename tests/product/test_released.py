"""A program written against a release keeps working: all that tests/released/ records is still there."""

import json

import pytest
import surface
from support import ROOT, small_frame

pytestmark = [
    pytest.mark.usefixtures("quiet"),
    pytest.mark.parametrize(
        "released",
        [pytest.param(json.loads(path.read_text()), id=path.stem) for path in sorted(ROOT.glob("tests/released/*"))],
    ),
]
# Only eqsolve makes these, from parts that were never public.
NOT_MADE_BY_USERS = {"eq.Estimates", "eq.Fit", "models.AalenFit", "models.Analysis", "models.Comparison"}
NOT_MADE_BY_USERS |= {"models.CoxFit", "models.IpcwFit", "models.RpsftmFit", "models.SncstmFit", "models.YingFit"}


def test_names_and_arguments(released):
    now = surface.callables()
    assert not released["callables"].keys() - now.keys()
    for name in released["callables"].keys() - NOT_MADE_BY_USERS:
        old, new = released["callables"][name], now[name]
        # An argument that was required may have gained a default.
        was_required = {one.removesuffix(" required"): one for one in old if one.endswith(" required")}
        new = [was_required.get(" ".join(one.split()[:2]), one) for one in new]
        positional = [argument for argument in old if "POSITIONAL" in argument]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert all("VAR_" in argument or "required" not in argument for argument in set(new) - set(old)), name


@pytest.mark.slow
def test_attributes(released):
    now = surface.attributes(small_frame())
    assert not {f"{kind}.{name}" for kind, names in released["attributes"].items() for name in {*names} - {*now[kind]}}


def test_flags(released):
    assert not {*released["flags"]} - {*surface.flags()}


@pytest.mark.slow
def test_json_keys(released):
    assert not {*released["json"]} - {*surface.json_keys()}


@pytest.mark.slow
def test_table_columns(released):
    assert not {*released.get("tables", [])} - {*surface.table_columns()}
