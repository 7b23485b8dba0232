"""A dossier as plain text: the answer, every method, and any details."""

import math
from collections.abc import Sequence

from ..dossier.dossier import Dossier
from ..dossier.headline import Headline
from ..dossier.recipe import Recipe
from ..options.level import percent
from ..sentences import Keyword, Reader, Sentence
from ..switching.core.method import HYPOTHETICAL, LIFETIME
from ..switching.core.result import Detail
from ..switching.core.result_table import ResultTable
from .words import ratios, results, rounding, summary, tails, wording
from .words.findings import findings
from .words.ranking import HEADLINE, METHOD, NOTE, failed_checks, ranked_warnings
from .words.tables import sweep_table
from .words.terminal import aligned, bulleted, paragraph, titled

_TITLES = {
    "cumulative_effect": "B(t) and the survival ratio exp(B(t)); the band is simultaneous",
    "survival": "survival without switching",
    "restricted_mean": "restricted mean survival to the horizon, without switching",
    "subgroups": "survival ratios, standardised over each subgroup",
    "subgroup_survival": "survival without switching, by subgroup",
    "dropout_weights": "dropout weights of those at risk",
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
_SHOWN_WITHOUT_CURVES = {"dropout_weights"}


def to_text(dossier: Dossier, recipe: Recipe, reader: Reader) -> str:
    headline, table = dossier.headline, dossier.headline.table
    warnings = ranked_warnings(headline, reader, findings=findings(dossier))
    lines = [paragraph(summary.of_the_plan(recipe)), ""] if recipe.plan else []
    lines += [*_arms(table, reader), "", paragraph(summary.lead(headline))]
    if reading := summary.reading(headline):
        lines.append(paragraph(" ".join(reading)))
    lines += _clinical_table(headline)
    lines += bulleted("Caveats", warnings, HEADLINE)
    lines += _listed("Tipping points and ranges", summary.tipping_points(headline, reader))
    lines += _methods(headline, reader)
    lines += bulleted("What limits a method", warnings, METHOD)
    lines += bulleted("Notes", warnings, NOTE)
    lines += _details(table, dossier.shows_curves)
    lines += _own_tables(table, dossier.shows_curves)
    for title, sweep, leads in summary.sweeps(headline):
        lines += titled(f"Sensitivity: {title}", sweep_table(sweep, wording.Times(table.trial.time_unit)))
        lines += [] if leads else [paragraph(reader.words(sentence)) for sentence in sweep.sentences.values()]
    if dossier.ratios:
        lines += ratios.as_text(dossier.ratios, table.warnings, reader)
        lines += ratios.curves_as_text(dossier.ratios) if dossier.shows_curves else []
    if dossier.extrapolations:
        lines += tails.as_text(dossier.extrapolations, reader)
    lines += _listed("Options that not every method uses", summary.reach_of_options(dossier, reader))
    return "\n".join(lines)


def _listed(title: str, texts: list[str]) -> list[str]:
    return ["", title, *(paragraph(text, "- ") for text in texts)] if texts else []


def _title(key: str) -> str:
    return _TITLES.get(key, key.replace("_", " "))


def _arms(table: ResultTable, reader: Reader) -> list[str]:
    trial = table.trial
    lines = [
        f"{arm.capitalize()} arm {label!r}: {counts['patients']:.0f} patients, {counts['events']:.0f} events, "
        f"{counts['switched']:.0f} switched"
        for (arm, counts), label in zip(trial.summary().iterrows(), trial.arms, strict=True)
    ]
    return lines if trial.time_unit else [*lines, reader.words(wording.NO_UNIT)]


def _clinical_table(headline: Headline) -> list[str]:
    rows: list[Sequence[str] | str] = []
    for block in summary.blocks(headline):
        rows.append(block.title)
        for name, *cells in block.rows:
            rows.append([f"  {name}", *cells] if len(cells) > 1 else paragraph(f"{name}: {cells[0]}", "  "))
    titles = wording.arm_titles(headline.table.trial)
    header = [f"With {percent(headline.table.level)} intervals", titles.experimental, titles.control]
    lines = ["", *aligned([[*header, "Difference, or ratio"], *rows])] if rows else []
    return [*lines, paragraph(summary.range_of_models(headline))] if headline.models else lines


def _methods(headline: Headline, reader: Reader) -> list[str]:
    table = headline.table
    trial, scale, interval = table.trial, results.beta_scale(table), f"{percent(table.level)} interval"
    title = f"Every method at {wording.Times(trial.time_unit).at(table.horizon)}, from {wording.follow_up_of(table)}"
    titles = [f"{title}: an extrapolation" if headline.extrapolates else title]
    if headline.extrapolates and headline.time:
        advice = Sentence("(For this table at the supported time, give {} {:.12g}.)", Keyword("horizon"), headline.time)
        titles.append(reader.words(advice))
    rows: list[Sequence[str] | str] = []
    for estimand, group in wording.grouped_rows(table).items():
        if estimand == LIFETIME:
            rows += [""] if rows else []
            rows.append(["method", "time ratio", interval, "p", "psi", "", "checks"])
        elif not rows:
            rows.append(["method", "survival ratio", interval, "p", "beta", "s.e.", "checks"])
        rows.append(wording.estimands(trial)[estimand])
        for row in group:
            cells = [row.status]
            if row.estimate:
                cells = [*results.ratio_cells(row.estimate), *results.parameter_cells(row.estimate, scale)[:2]]
                cells.append("failed" if failed_checks(row, table.warnings) else "")
            rows.append([f"  {row.method}", *cells])
        if estimand == HYPOTHETICAL and (truth := trial.true_beta) is not None:
            ratio = rounding.fixed(math.exp(truth * table.horizon), 2)
            rows.append(["  true value", ratio, "", "", rounding.plain(truth * scale)])
    meanings = [*results.ratio_meanings(table), *results.parameter_meanings(table, "beta", "psi")]
    return ["", *titles, *aligned(rows), *(["", paragraph(" ".join(meanings))] if meanings else [])]


def _details(table: ResultTable, shows_curves: bool) -> list[str]:
    rows = table.every_row() if shows_curves else list(table.extensions.values())
    details = {row.about.wording.curves_title: row.detail for row in rows if row.detail}
    if not details:
        return []
    follow_up, times = table.follow_up, wording.Times(table.trial.time_unit)
    opening = f"The curves are from {wording.follow_up_of(table)}, with {percent(table.level)} intervals."
    if follow_up.supported_until < table.horizon:
        opening += f" After {times.at(follow_up.supported_until)} they are extrapolations."
    lines = ["", opening]
    for name, detail in details.items():
        for key, one in detail.tables.items():
            lines += titled(f"{name}: {_title(key)}", one, _SHOWN.get(key))
        lines += _tests(name, detail, times.at(follow_up.time.max()), times)
    return lines


def _tests(name: str, detail: Detail, end: str, times: wording.Times) -> list[str]:
    ranges = {f"up to {end}": detail.p_values}
    if detail.reliable and detail.reliable.is_cut:
        ranges[f"before {times.at(detail.reliable.until)}, while it is reliable"] = detail.reliable.p_values
    tests = [
        f"{name}: {_title(key)} {span}, {rounding.p_equals(p)}"
        for span, p_values in ranges.items()
        for key, p in p_values.items()
    ]
    return ["", *tests] if tests else []


def _own_tables(table: ResultTable, shows_curves: bool) -> list[str]:
    lines = []
    for row in table.rows.values():
        for key, one in row.tables.items():
            if shows_curves or key in _SHOWN_WITHOUT_CURVES:
                lines += titled(f"{row.method}: {_title(key)}", one)
    return lines
