"""Draws docs/forest.png from the simulated trial of `eqsolve demo`."""

from pathlib import Path

from matplotlib.figure import Figure

from eqsolve import models

figure = Figure(figsize=(7.5, 3.1), layout="constrained")
models.plots.forest(models.compare(models.simulate(), ["refractory", "lines", "male", "age"]), figure.subplots())
figure.savefig(Path(__file__).parent.parent / "docs" / "forest.png", dpi=100, metadata={"Software": None})
