"""A comparison as plain text."""

import math
import textwrap

import pandas as pd

from ..switching.comparison import Comparison
from ..switching.methods import HYPOTHETICAL, LIFETIME
from ..switching.sncstm.fit import SncstmFit
from ..switching.weighting.ipcw import IpcwFit
from . import wording
from .details import Detail, dropout_spreads

_WIDTH = 112
_COLUMNS = [11, 10, 24, 13, 18, 9]
_FITS = {
    "ying": "The recursion",
    "sncstm": "SNCSTM with a constant effect",
    "effect": "SNCSTM with a time-varying effect",
    "modifiers": "SNCSTM with modifiers",
}
_TITLES = {
    "parameters": "parameters",
    "cumulative_effect": "B(t) and the survival ratio exp(B(t)); the band is simultaneous",
    "survival": "survival without switching",
    "restricted_mean": "restricted mean survival to the horizon, without switching",
    "subgroups": "survival ratios, standardised over each subgroup",
    "subgroup_survival": "survival without switching, by subgroup",
    "interaction_p": "test of no interaction",
    "no_effect_p": "test of no effect",
    "constancy_p": "test of a constant effect",
}
_CURVES = [f"{arm}{end}" for arm in ("experimental", "control") for end in ("", "_lower", "_upper")]
_SHOWN = {
    "cumulative_effect": ["B", "se", "band_lower", "band_upper", "ratio", "ratio_lower", "ratio_upper"],
    "survival": _CURVES,
    "subgroup_survival": _CURVES,
}


def to_text(comparison: Comparison, details: dict[str, Detail], weights: bool) -> str:
    """The table, what it means, any details and the warnings."""
    trial, lines = comparison.trial, []
    for (arm, counts), label in zip(trial.summary().iterrows(), trial.arms, strict=True):
        lines.append(
            f"{arm.capitalize()} arm {label!r}: {counts['patients']:.0f} patients, {counts['events']:.0f} events, "
            f"{counts['switched']:.0f} switched"
        )
    lines.append("")
    for k, (estimand, rows) in enumerate(wording.grouped_rows(comparison).items()):
        if k == 0 or estimand == LIFETIME:
            lines += [""] * (k > 0) + [_line("method", wording.header(estimand))]
        lines.append(wording.estimands(trial)[estimand])
        for row in rows:
            lines.append(
                _line("  " + row.method, wording.cells(row))
                if row.fit
                else f"  {row.method:<28}{row.status}: see the notes"
            )
        if estimand == HYPOTHETICAL and (truth := trial.true_beta) is not None:
            lines.append(
                _line(
                    "  true value",
                    [f"{truth:.3e}", "", "", wording.ratio(math.exp(truth * comparison.horizon)), "", ""],
                )
            )
    sentences = wording.meaning(comparison)
    if isinstance(fit := comparison.record.fit_or_none("sncstm"), SncstmFit):
        root, one_step = ("none" if value is None else f"{value:.3e}" for value in (fit.root, fit.one_step))
        sentences.append(f"The SNCSTM's root is {root}, and its one-step estimate {one_step}.")
    lines += ["", *(textwrap.fill(sentence, _WIDTH) for sentence in sentences)]
    for name, detail in details.items():
        for key, table in detail.tables.items():
            lines += _titled(f"{_FITS[name]}: {_TITLES[key]}", table[_SHOWN.get(key, table.columns)])
        lines += [""] * bool(detail.p_values) + [
            f"{_FITS[name]}: {_TITLES[key]}, p {wording.p_value(p)}" for key, p in detail.p_values.items()
        ]
    for fit in comparison.record.fits(IpcwFit) if weights else ():
        lines += _titled(f"{fit.method}: switch models", fit.switch_models) + _titled(
            f"{fit.method}: weights", fit.weight_summary
        )
    for name, table in dropout_spreads(comparison).items():
        lines += _titled(f"{name}: dropout weights of those at risk", table)
    for name, sweep in comparison.sensitivity.items():
        lines += _titled(f"{name}: sensitivity", sweep.summary().drop(columns="notes").rename(index=wording.label))
        lines += [textwrap.fill(sentence, _WIDTH) for sentence in sweep.sentences.values()]
    if notes := comparison.record.notes():
        lines += ["", "Warnings and notes"]
        lines += [
            textwrap.fill(note, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
            for note in notes
        ]
    return "\n".join(lines)


def _line(name: str, cells: list[str]) -> str:
    return (
        f"{name:<29}" + "".join(f" {cell:>{width - 1}}" for cell, width in zip(cells, _COLUMNS, strict=True))
    ).rstrip()


def _titled(title: str, table: pd.DataFrame) -> list[str]:
    return ["", title, table.to_string(float_format="{:.4g}".format, na_rep="")]
