"""The shape of the code: what may import what, and what is public."""

import ast
import graphlib
import re
import tomllib

import pytest
from support import ROOT

import eqsolve as eq
from eqsolve import models

# The layers within a folder, lowest first. A layer is a folder or a file; "" stands for the files that are not named.
LAYERS = {
    "eqsolve": ["", "_runtime", "_declare", "_solvers", "_guards", "_inference", "_study", "_api", "__init__"],
    "models": ["", "options", "files", "data", "survival", "regression", "switching", "dossier", "report", "cli"],
    "models/files": ["", "formats"],
    "models/switching": ["", "core", "summaries", "methods", "catalogue", "chosen_methods", "run", "api"],
    "models/report": ["words", "plots", "", "docx", "report_files", "api"],
}
SWITCHING = ROOT / "models" / "switching"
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


def within(folder):
    return [path for path in SOURCES if path.is_relative_to(folder)]


def part_of(folder, path):
    """The name of the folder's own file or subfolder that holds a path."""
    return path.relative_to(folder).with_suffix("").parts[0]


def upward_imports(folder, layers):
    def layer(path):
        name = part_of(folder, path)
        return layers.index(name if name in layers or path.parent != folder else "")

    sources = [path for path in within(folder) if path != ROOT / "models" / "__init__.py"]
    pairs = [(path, other) for path in sources for other in imports(path) if other.is_relative_to(folder)]
    return [(path, other) for path, other in pairs if layer(other) > layer(path)]


@pytest.mark.parametrize("folder", LAYERS)
def test_a_layer_imports_only_from_those_below_it(folder):
    assert not upward_imports(ROOT / folder, LAYERS[folder])


def test_an_import_from_a_higher_layer_is_noticed():
    assert upward_imports(SWITCHING, ["", "core", "methods", "summaries", "catalogue", "chosen_methods", "run", "api"])


def test_no_family_of_methods_imports_another():
    methods = SWITCHING / "methods"
    for path in within(methods):
        families = {part_of(methods, other) for other in imports(path) if other.is_relative_to(methods)}
        assert families <= {part_of(methods, path)}, path


def test_writing_an_output_imports_no_estimator():
    report = ROOT / "models" / "report"
    for path in set(within(report)) - set(within(report / "api")):
        for other in imports(path):
            assert part_of(ROOT / "models", other) not in ("survival", "regression"), (path, other)
            assert not other.is_relative_to(SWITCHING) or part_of(SWITCHING, other) == "core", (path, other)


def test_writing_an_output_takes_only_records_from_the_dossier():
    report = ROOT / "models" / "report"
    for path in set(within(report)) - set(within(report / "api")):
        for node in ast.walk(SOURCES[path]):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("dossier"):
                assert all(alias.name[0].isupper() for alias in node.names), path


def test_only_survival_pads():
    for path in within(SWITCHING):
        assert "padding" not in {other.stem for other in imports(path)}, path
        assert not re.search(r"with_padded_slots|with_padded_rows|eq\.bucket", path.read_text()), path


def test_nothing_outside_a_method_asks_a_results_class_or_reaches_through_its_record():
    outside = [SWITCHING / "catalogue.py", SWITCHING / "run.py"]
    outside += [path for folder in ("dossier", "report", "cli") for path in (ROOT / "models" / folder).rglob("*.*")]
    outside += [path for path in within(SWITCHING / "api") if path.stem != "tables"]  # whose own `record` is a table
    for path in [path for path in outside if path.suffix in (".py", ".html")]:
        assert not re.search(r"\.record\b|isinstance\(.*(Fit|Analysis|HazardRatio)\b", path.read_text()), path


def test_every_folder_is_installed():
    packages = [path.parent.relative_to(ROOT) for path in SOURCES if path.stem == "__init__"]
    assert {path.parent.relative_to(ROOT) for path in SOURCES} == set(packages)
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {".".join(path.parts) for path in packages} == {
        name.replace("eqsolve.models", "models") for name in declared
    }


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
