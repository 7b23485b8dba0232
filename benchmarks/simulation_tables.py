"""The tables of the SNCSTM's own study, for simulation_page.py."""

import json
from pathlib import Path

import extension_settings
from simulation_settings import SETTINGS
from studying import markdown_table

RESULTS = Path(__file__).with_name("simulation_results.json")
METHODS = [
    "sncstm",
    "one-step",
    "one-step-adjusted",
    "sncstm-unadjusted",
    "ying",
    "ying-adjusted",
    "ipcw-baseline",
    "ipcw-progression",
    "ipcw-time-since-progression",
    "per-protocol",
    "censor-at-switch",
    "as-treated",
    "treatment-policy",
]
CURVES = {
    "piecewise": ["B band", "no effect", "constancy"],
    "survival": ["experimental band", "control band", "restricted mean"],
    "recursion": ["B band", "no effect", "constancy"],
}


def scaled(pair, shift=0.0):
    value, error = (pair[0] - shift) * 1e5, pair[1] * 1e5
    return f"{value:.1f} ({error:.1f})" if max(abs(value), error) < 1e4 else f"{value:.1e} ({error:.0e})"


def share(pair):
    return f"{100 * pair[0]:.1f} ({100 * pair[1]:.1f})" if pair else ""


def tables(results):
    return {"settings": setting_tables(results), "bands": band_tables(results), "options": extension_table()}


def setting_tables(results):
    parts = []
    for name, setting in SETTINGS.items():
        result, rows = results[name], []
        for method in METHODS:
            if found := result["methods"].get(method):
                figures = [scaled(found["estimate"], setting.true_beta), scaled(found["sd"]), scaled(found["se"])]
                rows.append([method, *figures, share(found["covered"]), share(found["rejected"]), found["failures"]])
        spread = result["methods"]["sncstm"]["sd"][0] / result["methods"]["ying"]["sd"][0]
        facts = (
            f"True β {setting.true_beta * 1e5:g}; {result['trials']:,} trials. "
            f"The SNCSTM's s.d. is {spread:.0%} of the recursion's."
        )
        parts += [
            f"#### {setting.title}",
            facts,
            markdown_table(["method", "bias", "s.d.", "mean s.e.", "coverage", "rejects β = 0", "failures"], rows),
        ]
    return "\n\n".join(parts)


def band_tables(results):
    parts = []
    for kind, keys in CURVES.items():
        found = {s.title: results[name]["methods"][f"curves: {kind}"] for name, s in SETTINGS.items() if s.curves}
        rows = [[title, *(share(one.get(key)) for key in keys), one["failures"]] for title, one in found.items()]
        header = [f"{key} covers" if "band" in key or "mean" in key else f"rejects {key}" for key in keys]
        parts += [f"#### {kind.capitalize()}", markdown_table(["setting", *header, "failures"], rows)]
    return "\n\n".join(parts)


def extension_table():
    results, rows = json.loads(extension_settings.RESULTS.read_text()), []
    for name, setting in extension_settings.SETTINGS.items():
        for k, (label, truth) in enumerate(extension_settings.truths(name).items()):
            found = results[name]["methods"][label]
            figures = [scaled(found["estimate"], truth), scaled(found["sd"]), scaled(found["se"])]
            shares = [share(found["covered"]), share(found["rejected"])]
            title = "" if k else f"{setting.title} ({results[name]['trials']:,})"
            rows.append([title, label, *figures, *shares, found["failures"]])
    return markdown_table(
        ["setting (trials)", "analysis", "bias", "s.d.", "mean s.e.", "coverage", "rejects", "failures"], rows
    )
