"""The shape of the code: what may import what, and what is public."""

import ast
import graphlib
import re

from support import ROOT

import eqsolve as eq
from eqsolve import models

ENGINE = ["", "_runtime", "_declare", "_solvers", "_guards", "_inference", "_study"]
LAYERS = ["", "files", "data", "survival", "regression", "switching", "report", "outputs", "cli"]
SOURCES = {
    path: ast.parse(path.read_text()) for folder in ("eqsolve", "models") for path in (ROOT / folder).rglob("*.py")
}


def imports(path):
    """The project's files that a file imports by a relative name."""
    for node in ast.walk(SOURCES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for target in [base, *(base / alias.name for alias in node.names)]:
                yield from {target.with_suffix(".py")} & SOURCES.keys()


def test_imports_form_no_cycle():
    assert len(list(graphlib.TopologicalSorter({path: set(imports(path)) for path in SOURCES}).static_order())) == len(
        SOURCES
    )


def test_imports_point_against_the_flow_of_data():
    def layer(path):
        package, *folders, _ = path.relative_to(ROOT).parts
        return package, (ENGINE if package == "eqsolve" else LAYERS).index(folders[0] if folders else "")

    for path in SOURCES.keys() - {
        ROOT / "models" / "__init__.py",
        ROOT / "eqsolve" / "_api.py",
        ROOT / "eqsolve" / "__init__.py",
    }:
        assert all(layer(other)[0] == layer(path)[0] and layer(other) <= layer(path) for other in imports(path)), path


def test_no_family_of_methods_imports_another():
    families = [ROOT / "models" / "switching" / name for name in ("sncstm", "weighting", "lifetime")]
    for path in [path for path in SOURCES if path.parent in families]:
        assert {other.parent for other in imports(path)} & set(families) <= {path.parent}, path


SWITCHING = ROOT / "models" / "switching"
# What the methods are written with, and the records that the report reads. None of these fits anything.
RECORDS = "option options level choices method follow_up result milestone sensitivity table usage answer"
RECORDS += " drawing adjustment seeds"
FOR_METHODS = "analysis dropout split_rows observed diagnostics counted_rows arm_curves curve_summaries"
FOR_METHODS += " assumptions"
ABOVE_METHODS = (
    "catalogue runner comparison compare hazard_ratios adjusted headline under_models unswitched_curves page dossier"
)
ABOVE_METHODS += " ratio_details extrapolating"


def place_in_switching(path):
    """Records, then what methods share, the hazard ratios' frame, the methods, and all that runs them."""
    if path.parent != SWITCHING:
        return 2 if path.parent.name == "ratios" else 3
    places = {0: RECORDS, 1: FOR_METHODS, 4: ABOVE_METHODS}
    return next((place for place, names in places.items() if path.stem in names.split()), 3)


def test_the_order_within_switching():
    for path in [path for path in SOURCES if path.is_relative_to(SWITCHING)]:
        for other in [other for other in imports(path) if other.is_relative_to(SWITCHING)]:
            assert place_in_switching(other) <= place_in_switching(path), (path, other)


def test_the_report_imports_no_estimator():
    for path in (ROOT / "models" / "report").glob("*.py"):
        for other in imports(path):
            assert other.parent.name not in ("survival", "regression"), (path, other)
            assert not other.is_relative_to(SWITCHING) or place_in_switching(other) == 0, (path, other)


def test_only_survival_pads():
    for path in [path for path in SOURCES if path.is_relative_to(SWITCHING)]:
        assert "padding" not in {other.stem for other in imports(path)}, path
        assert not re.search(r"with_room|with_padded_rows|eq\.bucket", path.read_text()), path


def test_nothing_outside_a_method_asks_a_results_class_or_reaches_through_its_record():
    outside = [SWITCHING / f"{name}.py" for name in ABOVE_METHODS.split() if name != "comparison"]
    outside += [path for folder in ("report", "outputs", "cli") for path in (ROOT / "models" / folder).rglob("*.*")]
    for path in [path for path in outside if path.suffix in (".py", ".html")]:
        assert not re.search(r"\.record\b|isinstance\(.*(Fit|Analysis|HazardRatio)\b", path.read_text()), path


def test_models_use_only_the_engines_public_names():
    for path, tree in SOURCES.items():
        for node in ast.walk(tree) if path.is_relative_to(ROOT / "models") else ():
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "eq":
                assert node.attr in [*eq.__all__, "__version__"], path
            if isinstance(node, ast.ImportFrom):
                assert not (node.module or "").startswith(("eqsolve", "scipy.optimize")), path


def test_every_public_name_exists_and_is_documented():
    for package in (eq, models, models.regression, models.plots):
        assert all(getattr(package, name).__doc__ for name in package.__all__)
    for name in eq.__all__ + models.__all__:
        if name.endswith(("Error", "Warning")):
            assert issubclass(getattr(eq, name, None) or getattr(models, name), eq.EqsolveError | eq.EqsolveWarning)
