"""Warnings by how much they matter: what undermines the headline, what limits a method, and notes."""

import dataclasses
import re
from collections.abc import Iterable

from ...data.term_labels import term_label
from ...data.trial import Trial
from ...dossier.dossier import Dossier
from ...dossier.headline import Headline
from ...messages import ExtrapolationWarning, Message, listed
from ...sentences import Keyword, Reader
from ...switching.core.result import fails_a_check
from ...switching.core.result_table import MethodRow, ResultTable
from .trial_terms import Times, follow_up_of

HEADLINE = "headline"
METHOD = "method"
NOTE = "note"
_RANKS = (HEADLINE, METHOD, NOTE)
_LEVEL_OF_A_FACTOR = re.compile(r"[\w.]+\[[^][]+\]")
_ASKING_FOR_A_COLUMN = [Keyword("switch_time"), Keyword("progression_time", "Trial"), Keyword("censor_time", "Trial")]


@dataclasses.dataclass
class RankedWarning:
    """A warning as its reader sees it. The fields are also its keys in the JSON."""

    rank: str  # HEADLINE, METHOD or NOTE
    text: str
    methods: list[str] = dataclasses.field(default_factory=list)  # those that gave it; none if it is about the data


def failed_checks(row: MethodRow, about_data: Iterable[str]) -> bool:
    """Say whether a method gave a warning of its own, above a note, about its estimate."""
    return any(fails_a_check(text) for text in row.warnings if text not in about_data)


def ranked_warnings(
    headline: Headline,
    reader: Reader,
    of_figures: Iterable[tuple[str | None, str]] = (),
    caveats: Iterable[str] = (),
    gives_answer: bool = True,
) -> list[RankedWarning]:
    """Return each warning of a comparison once, the weightiest first.

    Args:
        headline: The comparison with its answer.
        reader: The reader for whom they are worded.
        of_figures: The warnings of the report's figures, each after its method. The fits may already hold some.
        caveats: What the checks say against the answer.
        gives_answer: False beside a primary hazard ratio, which the additive methods' warnings cannot undermine.
    """
    table = headline.table
    trial = table.trial
    ranked = [RankedWarning(HEADLINE, _extrapolation(headline))] if gives_answer and headline.extrapolates else []
    ranked += [RankedWarning(_rank(text, HEADLINE), worded(text, trial, reader)) for text in table.warnings]
    ranked += _at_most(_of_methods(headline, reader), HEADLINE if gives_answer else METHOD)
    ranked += [RankedWarning(HEADLINE, worded(text, trial, reader)) for text in caveats]
    ranked += _of_models(headline, reader)
    ranked += _at_most(_of_summaries(headline, reader, of_figures), HEADLINE if gives_answer else NOTE)
    return _in_order(ranked)


def _at_most(warnings: list[RankedWarning], rank: str) -> list[RankedWarning]:
    return [dataclasses.replace(one, rank=rank) if one.rank == HEADLINE else one for one in warnings]


def ranked_with_primary(
    dossier: Dossier,
    headline: Headline,
    reader: Reader,
    of_figures: Iterable[tuple[str | None, str]] = (),
    caveats: Iterable[str] = (),
) -> list[RankedWarning]:
    """Return the comparison's warnings and, if there is a primary method, those of the hazard ratios among them."""
    ranked = ranked_warnings(headline, reader, of_figures, caveats, gives_answer=dossier.primary is None)
    if not (dossier.ratios and headline.table.options["primary"]):
        return ranked
    of_study_report = dossier.primary.warnings if dossier.primary else []
    ranked += [RankedWarning(NOTE, worded(text, headline.table.trial, reader)) for text in of_study_report]
    return _in_order(ranked_ratio_warnings(dossier.ratios, headline.table.warnings, reader) + ranked)


def ranked_ratio_warnings(table: ResultTable, about_data: list[str], reader: Reader) -> list[RankedWarning]:
    """Return the warnings of the hazard ratios. Only those of a primary one can undermine the answer."""
    shared = [text for text in table.warnings if text not in about_data]
    ranked = [
        RankedWarning(_rank(text, METHOD), f"In the hazard ratios: {worded(text, table.trial, reader)}")
        for text in shared
    ]
    for row in table.in_order_of_reading():
        for text in _own_messages(row, [*about_data, *shared]):
            rank = HEADLINE if row.about.is_primary and _undermines(text, row) else _rank(text, METHOD)
            ranked.append(RankedWarning(rank, worded(text, table.trial, reader), [row.method]))
    return _in_order(ranked)


def worded(message: str, trial: Trial, reader: Reader) -> str:
    """Word a message for its reader, with terms under their labels. If it asks for a column, name the likely ones."""
    sentences = [_LEVEL_OF_A_FACTOR.sub(lambda term: term_label(trial, term[0]), reader.words(message))]
    for keyword in _ASKING_FOR_A_COLUMN:
        if keyword.name not in trial.source.options and keyword in _as_message(message).keywords:
            sentences.append(trial.columns.likely(keyword.name, trial.reserved))
    return " ".join(sentences).rstrip()


def _extrapolation(headline: Headline) -> str:
    """Return the one warning of extrapolation, which stands for those of all the methods."""
    follow_up = headline.table.follow_up
    times = Times.of(headline.table.trial)
    methods = [method for method in headline.table.methods if method.gives_survival_ratio and not method.extension]
    if headline.time >= headline.table.trial.time.max():
        cause = "follow-up has ended"
    elif headline.lacks_stayers:
        cause = f"fewer than {follow_up.shortest_support.stayers}"
        methods = [method for method in methods if method.needs_stayers]
    else:
        cause = "one arm is no longer followed"
    names = listed([method.name for method in methods], most=len(methods))
    return (
        f"The data support no survival ratio by {names} after {times.at(headline.time)}: from then on, {cause}. Those "
        f"at {times.at(follow_up.horizon)} are extrapolations, which rest on the model and not on the data."
    )


def _of_methods(headline: Headline, reader: Reader) -> list[RankedWarning]:
    """Rank each method's own warnings, from its fit to the horizon (late) and any to the supported time (early).

    A warning that both fits give, but for its figures, stands once.
    """
    table = headline.table
    ranked = []
    for row in table.every_row():
        refit = headline.refit.rows.get(row.method) if headline.refit else None
        late = {_code(text): text for text in _own_messages(row, table.warnings)}
        early = {_code(text): text for text in _own_messages(refit, table.warnings)} if refit else late
        for code in early | late:
            # The answer is from the early fit, so only that fit's warnings can undermine it.
            leads = row.method == headline.method and code in early and _undermines(early[code], refit or row)
            text = early[code] if leads or code not in late else late[code]
            words = worded(text, table.trial, reader)
            if refit and not leads and early.get(code) != late.get(code):
                words += _which_follow_up(headline, is_early=code in early, is_late=code in late)
            ranked.append(RankedWarning(HEADLINE if leads else _rank(text, METHOD), words, [row.method]))
    return ranked


def _which_follow_up(headline: Headline, *, is_early: bool, is_late: bool) -> str:
    """Say which of a method's two fits gave a warning."""
    early = follow_up_of(headline.supported)
    late = follow_up_of(headline.table)
    if is_early and is_late:
        return f" (With {late}, and likewise with {early}.)"
    return f" (With {late if is_late else early}.)"


def _of_models(headline: Headline, reader: Reader) -> list[RankedWarning]:
    """Rank the failed checks of the alternative models, as limits of the leading method."""
    ranked = []
    for model in headline.models:
        for text in model.warnings:
            if headline.method and fails_a_check(text):
                words = f"{reader.words(model.title)}: {worded(text, headline.table.trial, reader)}"
                ranked.append(RankedWarning(METHOD, words, [headline.method]))
    return ranked


def _of_summaries(
    headline: Headline, reader: Reader, of_figures: Iterable[tuple[str | None, str]]
) -> list[RankedWarning]:
    """Rank the warnings of the headline's figures and of the report's, without those that the fits have given."""
    trial = headline.table.trial
    given = {*headline.table.grouped_notes(), *headline.supported.grouped_notes()}
    codes = set(map(_code, given))
    leader = [headline.method] if headline.method else []
    ranked = []
    for text in headline.warnings:
        if _rank(text, HEADLINE) == HEADLINE and text not in given:
            ranked.append(RankedWarning(HEADLINE, worded(text, trial, reader)))
        elif _code(text) not in codes:
            ranked.append(RankedWarning(NOTE, worded(text, trial, reader), list(leader)))
    codes |= set(map(_code, headline.warnings))

    further = [*of_figures, *((headline.method, text) for text in headline.notes)]
    distinct = {(method, _code(text)): text for method, text in further}
    for (method, code), text in distinct.items():
        if code not in codes and not _is_extrapolation(text):
            rank = _rank(text, METHOD) if method else NOTE
            ranked.append(RankedWarning(rank, worded(text, trial, reader), [method] if method else []))
    return ranked


def _in_order(warnings: list[RankedWarning]) -> list[RankedWarning]:
    """Put the weightiest first, and join the methods that share a text."""
    merged: dict[str, RankedWarning] = {}
    for warning in sorted(warnings, key=lambda one: _RANKS.index(one.rank)):
        if warning.text in merged:
            merged[warning.text].methods += warning.methods
        else:
            merged[warning.text] = warning
    return list(merged.values())


def _undermines(text: str, row: MethodRow) -> bool:
    return text == row.reason or fails_a_check(text)


def _own_messages(row: MethodRow, about_data: list[str]) -> list[str]:
    return [text for text in row.messages if text not in about_data and not _is_extrapolation(text)]


def _as_message(text: str) -> Message:
    return text if isinstance(text, Message) else Message(text)


def _is_extrapolation(text: str) -> bool:
    return _as_message(text).kind is ExtrapolationWarning


def _rank(text: str, unless_a_note: str) -> str:
    return NOTE if _as_message(text).severity == NOTE else unless_a_note


def _code(text: str) -> tuple[str, str]:
    """Return what identifies a warning, whatever its figures."""
    return _as_message(text).code
