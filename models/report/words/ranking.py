"""Warnings by how much they matter: what undermines the headline, what limits a method, and notes."""

import dataclasses
from collections.abc import Iterable

from ...data.trial import Trial
from ...dossier.headline import Headline
from ...messages import ExtrapolationWarning, Message
from ...sentences import Keyword, Reader
from ...switching.core.result_table import ResultTable, Row
from .wording import Times, follow_up_of

HEADLINE, METHOD, NOTE = "headline", "method", "note"
_ABOUT_CURVES = {"survival curve", "restricted mean"}
_ASKING_FOR_A_COLUMN = [Keyword("switch_time"), Keyword("progression_time", "Trial"), Keyword("censor_time", "Trial")]


@dataclasses.dataclass
class Ranked:
    rank: str
    text: str
    methods: list[str] = dataclasses.field(default_factory=list)  # none for one about the data


def _as_message(text: str) -> Message:
    return text if isinstance(text, Message) else Message(text)


def failed_checks(row: Row, about_data: Iterable[str]) -> bool:
    """Whether a method gave a warning of its own, above a note, about its estimate."""
    return any(fails_a_check(text) for text in row.warnings if text not in about_data)


def fails_a_check(text: str) -> bool:
    message = _as_message(text)
    if message.kind in (None, ExtrapolationWarning) or message.subject in _ABOUT_CURVES:
        return False
    return message.severity != NOTE


def _is_extrapolation(text: str) -> bool:
    return _as_message(text).kind is ExtrapolationWarning


def _rank(text: str, unless_a_note: str) -> str:
    return NOTE if _as_message(text).severity == NOTE else unless_a_note


def _code(text: str) -> tuple[str, str]:
    return _as_message(text).code


def ranked_warnings(
    headline: Headline, reader: Reader, further: Iterable[tuple[str | None, str]] = (), findings: Iterable[str] = ()
) -> list[Ranked]:
    """Each once. `further` are those of the figures, with their methods, of which the fits may already hold some.

    `findings` are those of the checks.
    """
    table, trial = headline.table, headline.table.trial
    found = [Ranked(HEADLINE, _extrapolation(headline))] if headline.extrapolates else []
    found += [Ranked(_rank(text, HEADLINE), worded(text, trial, reader)) for text in table.warnings]
    found += _of_methods(headline, reader)
    found += [Ranked(HEADLINE, worded(text, trial, reader)) for text in findings]
    found += _of_models(headline, reader)
    known = {*table.grouped_notes(), *headline.supported.grouped_notes()}
    codes = set(map(_code, known))
    for text in headline.warnings:
        if _rank(text, HEADLINE) == HEADLINE and text not in known:
            found.append(Ranked(HEADLINE, worded(text, trial, reader)))
        elif _code(text) not in codes:
            found.append(Ranked(NOTE, worded(text, trial, reader), [headline.method] if headline.method else []))
    codes |= set(map(_code, headline.warnings))
    further = [*further, *((headline.method, text) for text in headline.notes)]
    for (method, code), text in {(method, _code(text)): text for method, text in further}.items():
        if code not in codes and not _is_extrapolation(text):
            rank = _rank(text, METHOD) if method else NOTE
            found.append(Ranked(rank, worded(text, trial, reader), [method] if method else []))
    return _in_order(found)


def ranked_ratio_warnings(table: ResultTable, about_data: list[str], reader: Reader) -> list[Ranked]:
    """Those of the hazard ratios, of which none touches the headline."""
    found = [
        Ranked(_rank(text, METHOD), worded(text, table.trial, reader), [row.method])
        for row in table.rows.values()
        for text in _own(row, about_data)
    ]
    return _in_order(found)


def worded(message: str, trial: Trial, reader: Reader) -> str:
    """Where it asks for a column, with the likely ones."""
    sentences = [reader.words(message)]
    for keyword in _ASKING_FOR_A_COLUMN:
        if keyword.name not in trial.source.options and keyword in _as_message(message).keywords:
            sentences.append(trial.columns.likely(keyword.name, trial.reserved))
    return " ".join(sentences).rstrip()


def _extrapolation(headline: Headline) -> str:
    follow_up, times = headline.table.follow_up, Times(headline.table.trial.time_unit)
    if headline.time >= headline.table.trial.time.max():
        cause = "follow-up has ended"
    elif headline.lacks_stayers:
        cause = f"fewer than {follow_up.shortest_support.stayers}"
    else:
        cause = "one arm is no longer followed"
    return (
        f"The data support no result after {times.at(headline.time)}: from then on, {cause}. Figures at "
        f"{times.at(follow_up.horizon)} are extrapolations, which rest on the model and not on the data."
    )


def _of_methods(headline: Headline, reader: Reader) -> list[Ranked]:
    table, supported = headline.table, headline.supported
    found = []
    for row in table.every_row():
        refit = headline.refit.rows.get(row.method) if headline.refit else None
        late = {_code(text): text for text in _own(row, table.warnings)}
        early = {_code(text): text for text in _own(refit, table.warnings)} if refit else late
        for code in early | late:
            leads = row.method == headline.method and code in early and _undermines(early[code], refit or row)
            # One that both follow-ups give, but for its figures, stands once.
            text = early[code] if leads or code not in late else late[code]
            words = worded(text, table.trial, reader)
            if refit and not leads and early.get(code) != late.get(code):
                likewise = f", and likewise with {follow_up_of(supported)}" if code in early and code in late else ""
                words += f" (With {follow_up_of(table if code in late else supported)}{likewise}.)"
            found.append(Ranked(HEADLINE if leads else _rank(text, METHOD), words, [row.method]))
    return found


def _of_models(headline: Headline, reader: Reader) -> list[Ranked]:
    return [
        Ranked(METHOD, f"{reader.words(model.title)}: {worded(text, headline.table.trial, reader)}", [headline.method])
        for model in headline.models
        for text in model.warnings
        if headline.method and fails_a_check(text)
    ]


def _undermines(text: str, row: Row) -> bool:
    return text == row.reason or fails_a_check(text)


def _own(row: Row, about_data: list[str]) -> list[str]:
    return [text for text in row.messages if text not in about_data and not _is_extrapolation(text)]


def _in_order(found: list[Ranked]) -> list[Ranked]:
    """The weightiest first, with the methods that share a text together."""
    merged: dict[str, Ranked] = {}
    for one in sorted(found, key=lambda one: (HEADLINE, METHOD, NOTE).index(one.rank)):
        if merged.setdefault(one.text, one) is not one:
            merged[one.text].methods += one.methods
    return list(merged.values())
