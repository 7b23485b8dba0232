"""A dossier as plain text for a terminal: the answer, every method, and any details."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import pandas as pd

from ..dossier.dossier import Dossier, Subgroups
from ..dossier.extrapolation import Extrapolations
from ..dossier.headline import Headline
from ..dossier.recipe import Recipe
from ..dossier.scenarios import Scenarios
from ..options.level import percent
from ..sentences import Keyword, Reader, Sentence
from ..switching.core.method import HYPOTHETICAL, LIFETIME
from ..switching.core.result import Detail
from ..switching.core.result_table import MethodRow, ResultTable
from .words import (
    answer_section,
    hazard_ratio_section,
    lifetime_section,
    methods_section,
    primary_section,
    rounding,
    sensitivity_section,
    subgroups_section,
    tails_section,
)
from .words.answer_section import RowGroup
from .words.caveats import caveats_from_checks
from .words.trial_terms import NO_UNIT, Times, arm_titles, differences, estimands, follow_up_of
from .words.warning_ranks import (
    HEADLINE,
    METHOD,
    NOTE,
    RankedWarning,
    failed_checks,
    ranked_ratio_warnings,
    ranked_with_primary,
)

# A row of a table is its cells, or a string that stands as a line of its own.
_TextRow: TypeAlias = Sequence[str] | str

_WIDTH = 112
_MOST_EXTRAPOLATIONS_IN_FULL = 3
_TITLES = {
    "cumulative_effect": "B(t) and the survival ratio exp(B(t)); the band is simultaneous",
    "survival": "survival without switching",
    "restricted_mean": "restricted mean survival to the horizon, without switching",
    "subgroups": "survival ratios, standardised over each subgroup",
    "subgroup_survival": "survival without switching, by subgroup",
    "dropout_weights": "dropout weights of those at risk",
    "exposures": "the hazard that each adds {per_unit}, with its score interval",
    "adjusted_survival": "survival, restricted means and medians without switching",
    "equality_p": "test that the effects are equal",
    "agreement_p": "test that the instruments agree",
    "interaction_p": "test of no interaction",
    "no_effect_p": "test of no effect",
    "constancy_p": "test of a constant effect",
}
_CURVE_COLUMNS = [f"{arm}{end}" for arm in ("experimental", "control") for end in ("", "_lower", "_upper")]
_COLUMNS_SHOWN = {
    "cumulative_effect": ["B", "se", "band_lower", "band_upper", "ratio", "ratio_lower", "ratio_upper"],
    "survival": _CURVE_COLUMNS,
    "subgroup_survival": _CURVE_COLUMNS,
}
_SHOWN_WITHOUT_CURVES = {"dropout_weights"}


def to_text(dossier: Dossier, recipe: Recipe, reader: Reader) -> str:
    """Return all that the command prints. Each part below is a list of lines, and is empty if it has nothing to say."""
    headline = dossier.headline
    table = headline.table
    warnings = ranked_with_primary(dossier, headline, reader, caveats=caveats_from_checks(dossier))
    has_primary = table.options["primary"] is not None
    of_ratios = []
    if dossier.ratios and not has_primary:
        of_ratios = _not_yet_stated(ranked_ratio_warnings(dossier.ratios, table.warnings, reader), warnings)
    lines = [_paragraph(answer_section.adherence_to_plan(recipe)), ""] if recipe.plan else []
    lines += [*_arms(table, reader), "", *_answer(dossier)]
    lines += _warnings("Caveats", warnings, HEADLINE)
    lines += _bulleted(
        "Tipping points and ranges", sensitivity_section.tipping_points(headline, dossier.ratios, reader)
    )
    lines += _beside_the_primary(dossier) if has_primary else _every_method(headline, reader)
    lines += _warnings("What limits a method", warnings, METHOD)
    lines += _warnings("Notes", warnings, NOTE)
    if dossier.subgroups:
        lines += _subgroups(dossier.subgroups, reader)
    lines += _details(table, dossier.shows_curves)
    lines += _own_tables(table, dossier.shows_curves)
    lines += _sweeps(dossier, reader)
    if dossier.ratios and not has_primary:
        lines += _hazard_ratios(dossier.ratios, table, of_ratios)
    if dossier.ratios and dossier.shows_curves:
        lines += _adjusted_curves(dossier.ratios)
    if dossier.extrapolations:
        lines += _extrapolations(dossier.extrapolations, reader)
    if dossier.scenarios:
        lines += _scenarios(dossier.scenarios, reader)
    reach = answer_section.reach_of_options(dossier, reader, recipe.implied)
    lines += _bulleted("Options that not every method uses", reach)
    return "\n".join(lines)


def _not_yet_stated(of_ratios: list[RankedWarning], stated: list[RankedWarning]) -> list[RankedWarning]:
    """Return the hazard ratios' own warnings. One that an additive method has too gains their names there."""
    by_text = {one.text: one for one in stated if one.methods and one.rank != HEADLINE}
    for one in of_ratios:
        if one.text in by_text:
            by_text[one.text].methods.append(f"the hazard ratio of {', '.join(one.methods)}")
    return [one for one in of_ratios if one.text not in by_text]


def _answer(dossier: Dossier) -> list[str]:
    """Lay out the answer's sentences, and its table."""
    headline = dossier.headline
    if dossier.primary and dossier.ratios:
        lead = primary_section.lead(dossier.primary, dossier.ratios)
        reading = primary_section.reading(dossier.primary, dossier.ratios)
        groups = primary_section.row_groups(dossier.primary, dossier.ratios)
        closing = ""
    else:
        lead = answer_section.lead(headline)
        reading = answer_section.reading(headline)
        groups = answer_section.row_groups(headline)
        closing = answer_section.range_of_models(headline)
    lines = [_paragraph(lead), "", _paragraph(" ".join(reading))] if reading else [_paragraph(lead)]
    lines += _clinical_table(groups, headline.table)
    return [*lines, _paragraph(closing)] if closing else lines


def _beside_the_primary(dossier: Dossier) -> list[str]:
    """Lay out the primary method, its variants and the other methods as one table."""
    rows = [*primary_section.in_full(dossier), *primary_section.others(dossier)]
    if len(rows) == 1:
        return []
    lines = ["", *_aligned_frame(primary_section.table_of(rows), corner="Every method"), ""]
    for table in dossier.tables:
        lines += _variants(table)
    return [*lines, _paragraph(primary_section.meanings(dossier))]


def _subgroups(subgroups: Subgroups, reader: Reader) -> list[str]:
    lines = ["", _paragraph(f"Subgroups. {subgroups_section.opening(subgroups)}")]
    lines += _aligned_frame(subgroups_section.table_of(subgroups))
    return [*lines, *map(_bullet, subgroups_section.notes(subgroups, reader))]


def _arms(table: ResultTable, reader: Reader) -> list[str]:
    trial = table.trial
    lines = [
        f"{arm.capitalize()} arm {label!r}: {counts['patients']:.0f} patients, {counts['events']:.0f} events, "
        f"{counts['switched']:.0f} switched"
        for (arm, counts), label in zip(trial.summary().iterrows(), trial.arms, strict=True)
    ]
    return lines if trial.time_unit else [*lines, reader.words(NO_UNIT)]


def _clinical_table(groups: list[RowGroup], table: ResultTable) -> list[str]:
    """Lay out the answer's table of survival, means and medians."""
    rows: list[_TextRow] = []
    for group in groups:
        rows.append(group.title)
        for name, *cells in group.rows:
            is_a_reason = len(cells) == 1
            rows.append(_paragraph(f"{name}: {cells[0]}", indent="  ") if is_a_reason else [f"  {name}", *cells])
    titles = arm_titles(table.trial)
    header = [f"With {percent(table.level)} intervals", titles.experimental, titles.control]
    return ["", *_aligned([[*header, "Difference, or ratio"], *rows])] if rows else []


def _every_method(headline: Headline, reader: Reader) -> list[str]:
    """Lay out the comparison at the horizon, with its title and the meanings of its columns."""
    table = headline.table
    title = f"Every method at {Times.of(table.trial).at(table.horizon)}, from {follow_up_of(table)}"
    lines = ["", f"{title}: an extrapolation" if headline.extrapolates else title]
    if headline.extrapolates and headline.time:
        advice = Sentence("(For this table at the supported time, give {} {:.12g}.)", Keyword("horizon"), headline.time)
        lines.append(reader.words(advice))
    lines += _aligned(_method_rows(table))
    lines += _variants(table)
    meanings = [*methods_section.ratio_meanings(table), *methods_section.parameter_meanings(table, "beta", "psi")]
    if meanings:
        lines += ["", _paragraph(" ".join(meanings))]
    return lines


def _method_rows(table: ResultTable) -> list[_TextRow]:
    """Return the rows by estimand. The survival ratios share a header, and the time ratios have their own."""
    scale = methods_section.beta_scale(table)
    interval = f"{percent(table.level)} interval"
    rows: list[_TextRow] = []
    for estimand, group in methods_section.grouped_rows(table).items():
        if estimand == LIFETIME:
            if rows:
                rows.append("")
            rows.append(["method", "time ratio", interval, "p", "psi", "", "checks"])
        elif not rows:
            rows.append(["method", "survival ratio", interval, "p", "beta", "s.e.", "checks"])
        rows.append(estimands(table.trial)[estimand])
        for row in group:
            cells = [row.status]
            if row.estimate:
                parameter = methods_section.parameter_cells(row.estimate, scale)
                cells = [*methods_section.ratio_cells(row.estimate), parameter.value, parameter.se, _checks(row, table)]
            rows.append([f"  {row.method}", *cells])
        if estimand == HYPOTHETICAL and (truth := table.trial.true_beta) is not None:
            ratio = rounding.fixed(math.exp(truth * table.horizon), places=2)
            rows.append(["  true value", ratio, "", "", rounding.plain(truth * scale)])
    return rows


def _variants(table: ResultTable) -> list[str]:
    """Say how each variant of a table differs from its method."""
    variants = [method for method in table.methods if method.variant_of]
    return [_bullet(f"{method.name}: {differences(method, table.options)}") for method in variants]


def _checks(row: MethodRow, table: ResultTable) -> str:
    return "failed" if failed_checks(row, table.warnings) else ""


def _details(table: ResultTable, shows_curves: bool) -> list[str]:
    """Lay out the methods' curves and tests. Those of an extension are always shown, since it is there for them."""
    rows = table.every_row() if shows_curves else list(table.extensions.values())
    details = {row.about.wording.curves_title: row.detail for row in rows if row.detail}
    if not details:
        return []
    follow_up = table.follow_up
    times = Times.of(table.trial)
    opening = f"The curves are from {follow_up_of(table)}, with {percent(table.level)} intervals."
    if follow_up.supported_until < table.horizon:
        opening += f" After {times.at(follow_up.supported_until)} they are extrapolations."
    if times.length != 1:
        opening += f" Times are in {times.unit}."
    lines = ["", opening]
    for name, detail in details.items():
        for key, frame in detail.tables.items():
            shown = times.shown(frame, are_times=key == "restricted_mean")
            title = _title(key).format(per_unit=Times(table.trial.time_unit).per(1))
            lines += _titled(f"{name}: {title}", shown, _COLUMNS_SHOWN.get(key))
        lines += _tests(name, detail, follow_up.time.max(), times)
    return lines


def _tests(name: str, detail: Detail, end: float, times: Times) -> list[str]:
    """List a fit's tests up to `end`, and again over the range in which it is reliable, if that is shorter."""
    ranges = {f"up to {times.at(end)}": detail.p_values}
    if detail.reliable and detail.reliable.is_cut:
        ranges[f"before {times.at(detail.reliable.until)}, while it is reliable"] = detail.reliable.p_values
    tests = [
        f"{name}: {_title(key)} {span}, {rounding.p_equals(p)}"
        for span, p_values in ranges.items()
        for key, p in p_values.items()
    ]
    return ["", *tests] if tests else []


def _own_tables(table: ResultTable, shows_curves: bool) -> list[str]:
    """Lay out the tables that each method gives of itself, such as its weights."""
    lines = []
    for row in table.rows.values():
        for key, frame in row.tables.items():
            if (shows_curves or key in _SHOWN_WITHOUT_CURVES) and row.about.is_shown_in_full(table.options):
                lines += _titled(f"{row.method}: {_title(key)}", frame)
    return lines


def _title(key: str) -> str:
    return _TITLES.get(key, key.replace("_", " "))


def _sweeps(dossier: Dossier, reader: Reader) -> list[str]:
    times = Times.of(dossier.headline.table.trial)
    lines = []
    for title, sweep, leads, _ in sensitivity_section.sweeps(dossier.headline, dossier.ratios):
        lines += _titled(f"Sensitivity: {title}", sensitivity_section.sweep_table(sweep, times))
        if not leads:  # the tipping points of one that leads stand with the answer
            lines += [_paragraph(reader.words(sentence)) for sentence in sweep.sentences.values()]
    return lines


def _hazard_ratios(table: ResultTable, comparison: ResultTable, warnings: list[RankedWarning]) -> list[str]:
    """Lay out the hazard ratios, and those of their warnings that have not been shown."""
    rows = [["method", *hazard_ratio_section.header(table), "checks"]]
    for row in table.rows.values():
        cells = [*hazard_ratio_section.cells(row, table), _checks(row, table)] if row.estimate else [row.status]
        rows.append([f"  {row.method}", *cells])
    lines = ["", _paragraph(f"Hazard ratios. {hazard_ratio_section.title(table)}"), *_aligned(rows), *_variants(table)]
    if meanings := hazard_ratio_section.meanings(table, comparison):
        lines += ["", _paragraph(meanings)]
    lines += _warnings("What limits a hazard ratio", warnings, METHOD)
    lines += _warnings("Notes on the hazard ratios", warnings, NOTE)
    return lines


def _adjusted_curves(table: ResultTable) -> list[str]:
    times = Times.of(table.trial)
    in_unit = "" if times.length == 1 else f", with times in {times.unit}"
    lines = []
    for row in table.rows.values():
        if row.detail:
            shown = times.shown(row.detail.tables["adjusted_survival"])
            lines += _titled(f"{row.about.title}: adjusted survival{in_unit}", shown)
    return lines


def _extrapolations(extrapolations: Extrapolations, reader: Reader) -> list[str]:
    """Lay out the overview of the methods and, if they are few, each one's distributions."""
    methods = extrapolations.found
    is_in_full = len(methods) <= _MOST_EXTRAPOLATIONS_IN_FULL
    lines = ["", _paragraph(f"Extrapolation. {tails_section.opening(extrapolations)} {tails_section.WARNING}")]
    if methods:
        lines += ["", *_aligned_frame(tails_section.overview(extrapolations), corner="From least to greatest")]
    for one in methods:
        notes = tails_section.own_notes(one, extrapolations, reader)
        if is_in_full:
            lines += ["", _paragraph(f"{one.title}. {tails_section.basis(one, extrapolations)}")]
            lines += _aligned_frame(tails_section.means_table(one, extrapolations))
            lines += [_bullet(note) for note in notes]
        else:
            lines += [_bullet(f"{one.method}: {note}") for note in notes]
    lines += map(_bullet, tails_section.shared_notes(extrapolations, reader))
    lines += [_bullet(f"{name}: {reader.words(reason)}") for name, reason in extrapolations.missing.items()]
    if not methods:
        return lines
    if is_in_full:
        return [*lines, "", _paragraph(f"Pairs are in the order of the arms' columns. {tails_section.ABOUT_AIC}")]
    advice = Sentence(
        "For each distribution, see {option.report} or {option.workbook}, or name fewer {option.methods}."
    )
    return [*lines, "", _paragraph(reader.words(advice))]


def _scenarios(scenarios: Scenarios, reader: Reader) -> list[str]:
    """Lay out the lifetime model's means, and what each scenario assumes."""
    lines = ["", _paragraph(f"Lifetime model. {lifetime_section.opening(scenarios)} {lifetime_section.WARNING}"), ""]
    if scenarios.found:
        table = lifetime_section.means_table(scenarios)
        rows: list[_TextRow] = [["", *table.columns]]
        for name, own in table.groupby(level=0, sort=False):
            rows += [name, *([f"  {state}", *cells] for (_, state), cells in own.iterrows())]
        lines += [*_aligned(rows), ""]
    lines += [_bullet(f"{name}: {text}") for name, text in lifetime_section.descriptions(scenarios, reader).items()]
    return lines + _bulleted("Notes on the scenarios", lifetime_section.notes(scenarios, reader))


def _paragraph(text: str, indent: str = "") -> str:
    """Wrap a text after `indent`. A hyphen breaks no line, so that flags and the names of methods stay whole."""
    return textwrap.fill(
        text, _WIDTH, initial_indent=indent, subsequent_indent=" " * len(indent), break_on_hyphens=False
    )


def _bullet(text: str) -> str:
    return _paragraph(text, indent="- ")


def _bulleted(title: str, texts: list[str]) -> list[str]:
    return ["", title, *map(_bullet, texts)] if texts else []


def _warnings(title: str, warnings: Iterable[RankedWarning], rank: str) -> list[str]:
    """List the warnings of one rank, each after the methods that it concerns."""
    of_rank = [one for one in warnings if one.rank == rank]
    return _bulleted(title, [f"{', '.join(one.methods)}: {one.text}" if one.methods else one.text for one in of_rank])


def _aligned(rows: Sequence[_TextRow]) -> list[str]:
    """Make each column as wide as its cells, the first flush left and the others right. A row may end early."""
    with_cells = [row for row in rows if not isinstance(row, str)]
    columns = range(max(map(len, with_cells)))
    widths = [max(len(row[column]) for row in with_cells if column < len(row)) for column in columns]

    def line(row: Sequence[str]) -> str:
        rest = [cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=False)]
        return "   ".join([row[0].ljust(widths[0]), *rest]).rstrip()

    return [row if isinstance(row, str) else line(row) for row in rows]


def _aligned_frame(table: pd.DataFrame, corner: str = "") -> list[str]:
    """Align a table of text, with `corner` above its index."""
    rows = [[f"  {name}", *row] for name, row in table.iterrows()]
    return _aligned([[corner, *table.columns], *rows])


def _titled(title: str, table: pd.DataFrame, columns: list[str] | None = None) -> list[str]:
    """Round a table, and lay out some or all of its columns under a title."""
    return ["", title, rounding.by_standard_error(table)[columns or table.columns].to_string()]
