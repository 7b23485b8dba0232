"""Draws docs/methods.png: each method's estimates over the first trials of the simulation study's default setting."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from simulation_settings import BETA, COVARIATES

import eqsolve as eq
from eqsolve import models

TRIALS, DAY, LIMITS = 500, 900, (0.7, 2.6)
BLUE, GREY = "#0072B2", "#555555"
METHODS = {
    "treatment-policy": "Treatment policy (another question)",
    "per-protocol": "Per-protocol",
    "censor-at-switch": "Censoring at the switch",
    "as-treated": "As treated",
    "ipcw-baseline": "IPCW, baseline covariates",
    "ipcw-progression": "IPCW, with progression",
    "ipcw-time-since-progression": "IPCW, with time since progression",
    "ying": "Ying and Tchetgen Tchetgen's recursion",
    "sncstm": "SNCSTM, doubly robust",
}


def estimates(seed):
    return models.compare(models.simulate(seed=seed), COVARIATES, methods=list(METHODS)).summary()["beta"][
        list(METHODS)
    ]


def draw(ratios):
    figure, random = Figure(figsize=(8, 3.9), layout="constrained"), np.random.default_rng(0)
    ax = figure.subplots()
    for k, (method, own) in enumerate(zip(METHODS, ratios.T, strict=True)):
        colour = BLUE if method == "sncstm" else GREY
        ax.plot(own, k + random.uniform(-0.28, 0.28, len(own)), ".", color=colour, alpha=0.25, markersize=3)
        ax.plot(np.nanquantile(own, [0.25, 0.75]), [k, k], color="black", linewidth=2)
        ax.plot(np.nanmedian(own), k, "o", color="white", markeredgecolor="black")
    truth = np.exp(BETA * DAY)
    ax.axvline(truth, color="#D55E00", linewidth=1.5)
    ax.text(truth, -0.65, "The truth, had nobody switched", color="#B34700", ha="center", va="bottom")
    ax.set(xscale="log", xlim=LIMITS, ylim=(len(METHODS) - 0.5, -0.6))
    ax.set_xlabel(f"Survival ratio at {DAY} days in {TRIALS} simulated trials, with median and quartiles", loc="right")
    ax.set_xticks([0.8, 1, 1.25, 1.5, 2, 2.5], ["0.8", "1", "1.25", "1.5", "2", "2.5"])
    ax.set_xticks([], minor=True)
    ax.set_yticks(range(len(METHODS)), METHODS.values())
    ax.get_yticklabels()[-1].set(color=BLUE, fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    ratios = np.exp(DAY * np.array([estimates(seed) for seed in eq.progress(range(TRIALS), "Trials")]))
    print(f"Off the plot, or without a result: {np.sum(~((LIMITS[0] < ratios) & (ratios < LIMITS[1])), axis=0)}")
    draw(ratios).savefig(Path(__file__).parent.parent / "docs" / "methods.png", dpi=110, metadata={"Software": None})
