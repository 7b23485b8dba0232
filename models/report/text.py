"""A comparison as plain text: the answer, every method, and any details."""

import math
from collections.abc import Sequence

from ..switching.comparison import Comparison
from ..switching.headline import Headline
from ..switching.method import HYPOTHETICAL, LIFETIME
from ..switching.weighting.ipcw import IpcwFit
from . import results, rounding, summary, wording
from .details import Detail, dropout_spreads, sweep_table
from .ranking import HEADLINE, METHOD, NOTE, failed_checks, ranked_warnings, worded
from .terminal import aligned, bulleted, paragraph, titled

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


def to_text(headline: Headline, details: dict[str, Detail], weights: bool) -> str:
    comparison, warnings = headline.comparison, ranked_warnings(headline)
    lines = [*_arms(comparison), "", paragraph(summary.lead(headline))]
    if reading := summary.reading(headline):
        lines.append(paragraph(" ".join(reading)))
    lines += _clinical_table(headline)
    lines += bulleted("Caveats", warnings, HEADLINE)
    if tipping_points := summary.tipping_points(headline):
        lines += ["", "Tipping points and ranges", *(paragraph(text, "- ") for text in tipping_points)]
    lines += _methods(headline)
    lines += bulleted("What limits a method", warnings, METHOD)
    lines += bulleted("Notes", warnings, NOTE)
    lines += _details(comparison, details, weights)
    times = wording.Times(comparison.trial.time_unit)
    for title, sweep, leads in summary.sweeps(headline):
        lines += titled(f"Sensitivity: {title}", sweep_table(sweep, times))
        lines += (
            [] if leads else [paragraph(worded(sentence, comparison.trial)) for sentence in sweep.sentences.values()]
        )
    return "\n".join(lines)


def _arms(comparison: Comparison) -> list[str]:
    trial = comparison.trial
    lines = [
        f"{arm.capitalize()} arm {label!r}: {counts['patients']:.0f} patients, {counts['events']:.0f} events, "
        f"{counts['switched']:.0f} switched"
        for (arm, counts), label in zip(trial.summary().iterrows(), trial.arms, strict=True)
    ]
    return lines if trial.time_unit else [*lines, wording.NO_UNIT]


def _clinical_table(headline: Headline) -> list[str]:
    rows: list[Sequence[str] | str] = []
    for block in summary.blocks(headline):
        rows += [block.title, *([f"  {name}", *cells] for name, *cells in block.rows)]
    header = ["With 95% intervals", *wording.arm_titles(headline.comparison.trial), "Difference, or ratio"]
    return ["", *aligned([header, *rows])] if rows else []


def _methods(headline: Headline) -> list[str]:
    comparison = headline.comparison
    trial, scale = comparison.trial, results.beta_scale(comparison)
    horizon = wording.Times(trial.time_unit).at(comparison.horizon)
    title = f"Every method at {horizon}, from {wording.follow_up_of(comparison)}"
    titles = [f"{title}: an extrapolation" if headline.extrapolates else title]
    if headline.extrapolates and headline.time:
        titles.append(f"(For this table at the supported time, add --horizon {headline.time:.12g}.)")
    rows: list[Sequence[str] | str] = []
    for estimand, group in wording.grouped_rows(comparison).items():
        if estimand == LIFETIME:
            rows += [""] * bool(rows) + [["method", "time ratio", "95% interval", "p", "psi", "", "checks"]]
        elif not rows:
            rows.append(["method", "survival ratio", "95% interval", "p", "beta", "s.e.", "checks"])
        rows.append(wording.estimands(trial)[estimand])
        for row in group:
            cells = [row.status]
            if row.fit:
                cells = [*results.ratio_cells(results.effect_of(row.fit)), *results.parameter_cells(row.fit, scale)[:2]]
                cells.append("failed" if failed_checks(row, comparison.warnings) else "")
            rows.append([f"  {row.method}", *cells])
        if estimand == HYPOTHETICAL and (truth := trial.true_beta) is not None:
            ratio = rounding.fixed(math.exp(truth * comparison.horizon), 2)
            rows.append(["  true value", ratio, "", "", rounding.plain(truth * scale)])
    meanings = [*results.ratio_meanings(comparison), *results.parameter_meanings(comparison, "beta", "psi")]
    return ["", *titles, *aligned(rows), *(["", paragraph(" ".join(meanings))] if meanings else [])]


def _details(comparison: Comparison, details: dict[str, Detail], weights: bool) -> list[str]:
    follow_up, times, lines = comparison.record.follow_up, wording.Times(comparison.trial.time_unit), []
    if details:
        lines += ["", f"The curves are from {wording.follow_up_of(comparison)}."]
    if details and follow_up.supported_until < comparison.horizon:
        lines[-1] += f" After {times.at(follow_up.supported_until)} they are extrapolations."
    for name, detail in details.items():
        for key, table in detail.tables.items():
            lines += titled(f"{_FITS[name]}: {_TITLES[key]}", table, _SHOWN.get(key))
        ranges = {f"up to {times.at(follow_up.time.max())}": detail.p_values}
        if detail.reliable and detail.reliable.is_cut:
            ranges[f"before {times.at(detail.reliable.until)}, while it is reliable"] = detail.reliable.p_values
        tests = [
            f"{_FITS[name]}: {_TITLES[key]} {span}, {rounding.p_equals(p)}"
            for span, p_values in ranges.items()
            for key, p in p_values.items()
        ]
        lines += ["", *tests] if tests else []
    for fit in comparison.record.fits(IpcwFit) if weights else ():
        lines += titled(f"{fit.method}: switch models", fit.switch_models)
        lines += titled(f"{fit.method}: weights", fit.weight_summary)
    for name, table in dropout_spreads(comparison).items():
        lines += titled(f"{name}: dropout weights of those at risk", table)
    return lines
