"""The tables and the two pictures of the nine worlds, for simulation_page.py."""

import numpy as np
from eqsolve.models.switching.catalogue import on_scale
from eqsolve.models.switching.core.method import Scale
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from studying import lacking, markdown_table
from worlds import WORLDS
from worlds_study import ADDITIVE

HOLDS, FAILS = 0.92, 0.85  # coverages
BLUE, GREY, RED = "#0072B2", "#555555", "#D55E00"
GROUPS = {
    "The SNCSTM's difference in survival": {
        "curves: paper": "The paper's curves",
        "curves: constant": "Corrected, a constant effect",
        "curves: two-pieces": "Corrected, two pieces",
        "curves: relative-gain": "Corrected, the relative gain",
        "curves: together": "The three intervals together",
    },
    "Survival ratios": {f"additive: {name}": method.title for name, method in ADDITIVE.items()},
    "Hazard ratios": {f"ratio: {name}": method.title for name, method in on_scale(Scale.HAZARD_RATIO).items()},
}
IN_README = {
    "ratio: treatment-policy": "Treatment policy (another question)",
    "ratio: censor-at-switch": "Censoring at the switch",
    "ratio: ipcw-cox": "IPCW, with Cox's model",
    "ratio: ipcw-reset": "IPCW, with the clock reset",
    "curves: paper": "SNCSTM, the paper's curves",
    "curves: constant": "Corrected, a constant effect",
    "curves: two-pieces": "Corrected, two pieces",
    "curves: relative-gain": "Corrected, the relative gain",
}
README_WORLDS = {"additive": "A world that suits the SNCSTM", "latimer": "One that does not: Latimer's design"}


def coverages(results, method):
    """By world, where it has a result."""
    found = {name: results[name]["methods"][method]["coverage"] for name in WORLDS}
    return {name: share for name, share in found.items() if share is not None}


def by_group(header, cells_of):
    rows = []
    for title, methods in GROUPS.items():
        rows.append([f"**{title}**", *[""] * len(header)])
        rows += [[name, *cells_of(method)] for method, name in methods.items()]
    return markdown_table(["", *header], rows)


def verdicts(results):
    def cells(method):
        shares = coverages(results, method)
        holding = sum(share >= HOLDS for share in shares.values())
        failing = [WORLDS[name].title for name, share in shares.items() if share < FAILS]
        return [f"{holding} of {len(shares)}", "; ".join(failing) if len(failing) < 5 else f"{len(failing)} worlds"]

    return by_group(["holds in", "fails in"], cells)


def by_world(results, cell):
    header = [world.title for world in WORLDS.values()]
    return by_group(header, lambda method: [cell(results[name], results[name]["methods"][method]) for name in WORLDS])


def coverage(world, found):
    return "" if found["coverage"] is None else f"{100 * found['coverage']:.1f}{lacking(found['failures'])}"


def bias(world, found):
    if found["differences"] < world["trials"] / 2:
        return ""
    figures = f"{100 * found['difference_bias']:+.1f} ± {100 * found['difference_sd']:.1f}"
    return figures + lacking(world["trials"] - found["differences"])


def truths(results):
    rows = []
    for name, world in WORLDS.items():
        truth, risk = results[name]["truth"], results[name]["methods"]["curves: relative-gain"]["switcher_risk"]
        survival = f"{100 * truth['experimental']:.1f}, {100 * truth['control']:.1f}"
        ratios = [f"{np.exp(truth['log_hr']):.2f}", "" if risk is None else f"{risk:.1f}"]
        rows.append([world.title, results[name]["trials"], f"{world.day:g}", survival, *ratios])
    return markdown_table(["world", "trials", "day", "true survival, %", "true hazard ratio", "switchers' risk"], rows)


def control_coverage(results):
    methods = {method: name for method, name in next(iter(GROUPS.values())).items() if method != "curves: together"}
    rows = []
    for method, name in methods.items():
        shares = [results[world]["methods"][method]["control_covered"] for world in WORLDS]
        rows.append([name, *("" if share is None else f"{100 * share:.1f}" for share in shares)])
    return markdown_table(["", *(world.title for world in WORLDS.values())], rows)


def tables(results):
    return {
        "verdicts": verdicts(results),
        "truths": truths(results),
        "coverage": by_world(results, coverage),
        "control coverage": control_coverage(results),
        "bias": by_world(results, bias),
    }


def draw_coverage(results):
    figure = Figure(figsize=(8.6, 8.4), layout="constrained")
    axes = figure.subplots(len(GROUPS), sharex=True, height_ratios=[len(methods) for methods in GROUPS.values()])
    colours, limits = ListedColormap(["#F0A06E", "#FBE9C6", "#BFDDF0"]), BoundaryNorm([0, FAILS, HOLDS, 1.01], 3)
    for ax, (title, methods) in zip(axes, GROUPS.items(), strict=True):
        shares = np.array([[coverages(results, method).get(name, np.nan) for name in WORLDS] for method in methods])
        ax.pcolormesh(np.ma.masked_invalid(shares), cmap=colours, norm=limits, edgecolor="white")
        for (row, column), share in np.ndenumerate(shares):
            text = "" if np.isnan(share) else f"{np.floor(100 * share + 1e-9):.0f}"
            ax.text(column + 0.5, row + 0.5, text, ha="center", va="center", weight="bold" if share < FAILS else None)
        ax.set_yticks(np.arange(len(methods)) + 0.5, methods.values())
        ax.set_title(title, loc="left", fontsize="medium", weight="bold")
        ax.invert_yaxis()
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
    titles = [world.title for world in WORLDS.values()]
    axes[-1].set_xticks(np.arange(len(WORLDS)) + 0.5, titles, rotation=35, ha="right", rotation_mode="anchor")
    figure.suptitle("How often the 95% interval covers the truth, in percent (rounded down)")
    return figure


def draw_two_worlds(results):
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    axes = figure.subplots(1, len(README_WORLDS), sharey=True)
    for ax, (name, title) in zip(axes, README_WORLDS.items(), strict=True):
        for k, method in enumerate(IN_README):
            lowest, low, median, high, highest = 100 * np.array(
                results[name]["methods"][method]["difference_quantiles"]
            )
            colour = BLUE if method.startswith("curves") else GREY
            ax.plot([lowest, highest], [k, k], color=colour, linewidth=1)
            ax.plot([low, high], [k, k], color=colour, linewidth=5, solid_capstyle="butt")
            ax.plot(median, k, "o", color="white", markeredgecolor="black")
        truth = 100 * (results[name]["truth"]["experimental"] - results[name]["truth"]["control"])
        ax.axvline(truth, color=RED, linewidth=1.5)
        ax.text(truth, -0.6, "The truth", color="#B34700", ha="center", va="bottom")
        ax.set_title(title, pad=18, fontsize="medium", weight="bold")
        ax.set_xlabel(f"Difference in survival at {WORLDS[name].day:g} days, in points")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(range(len(IN_README)), IN_README.values())
    axes[0].set_ylim(len(IN_README) - 0.5, -0.6)
    figure.supxlabel(
        "Estimates in simulated trials: the median, the middle half, and the middle 90%", fontsize="medium"
    )
    return figure
