"""Warnings by how much they matter: what undermines the headline, what limits a method, and notes."""

import dataclasses
from collections.abc import Iterable

from ..data.trial import Trial
from ..messages import ExtrapolationWarning, Message
from ..sentences import Keyword
from ..switching.headline import Headline
from ..switching.table import Row
from .reader import CommandUser
from .wording import Times, follow_up_of

HEADLINE, METHOD, NOTE = "headline", "method", "note"
_ABOUT_CURVES = {"survival curve", "restricted mean"}
_ASKING_FOR = {"switch_time": None, "progression_time": "Trial", "censor_time": "Trial"}


@dataclasses.dataclass
class Ranked:
    rank: str
    text: str
    methods: list[str] = dataclasses.field(default_factory=list)  # none for one about the data


def failed_checks(row: Row, about_data: Iterable[str]) -> bool:
    """Whether a method gave a warning of its own, above a note, about its estimate."""
    return any(_fails_a_check(text) for text in row.warnings if text not in about_data)


def _fails_a_check(text: str) -> bool:
    if _is_extrapolation(text) or getattr(text, "subject", None) in _ABOUT_CURVES:
        return False
    return getattr(text, "severity", NOTE) != NOTE


def _is_extrapolation(text: str) -> bool:
    return getattr(text, "kind", None) is ExtrapolationWarning


def _is_note(text: str) -> bool:
    return getattr(text, "severity", None) == NOTE


def ranked_warnings(headline: Headline, further: Iterable[str] = ()) -> list[Ranked]:
    """Each once. `further` are those of tables and figures, of which the fits may already hold some."""
    comparison, trial = headline.comparison, headline.comparison.trial
    about_data = comparison.warnings
    found = [Ranked(HEADLINE, _extrapolation(headline))] if headline.extrapolates else []
    found += [Ranked(NOTE if _is_note(text) else HEADLINE, worded(text, trial)) for text in about_data]
    found += _of_methods(headline)
    known = {*about_data, *comparison.record.grouped_notes(), *headline.supported.record.grouped_notes()}
    shapes = set(map(_shape, known))
    for text in headline.warnings:
        if not _is_note(text) and text not in known:
            found.append(Ranked(HEADLINE, worded(text, trial)))
        elif _shape(text) not in shapes:
            found.append(Ranked(NOTE, worded(text, trial), [headline.method] if headline.method else []))
    shapes |= set(map(_shape, headline.warnings))
    found += [
        Ranked(NOTE, worded(one, trial)) for one in further if _shape(one) not in shapes and not _is_extrapolation(one)
    ]
    return _in_order(found)


def ranked_ratio_warnings(rows: Iterable[Row], trial: Trial, about_data: list[str]) -> list[Ranked]:
    """Those of the hazard ratios, of which none touches the headline."""
    found = [
        Ranked(NOTE if _is_note(text) else METHOD, worded(text, trial), [row.method])
        for row in rows
        for text in _own(row, about_data)
    ]
    return _in_order(found)


def worded(message: str, trial: Trial) -> str:
    """With flags and units; and where it asks for a column, with the likely ones."""
    text = CommandUser(unit=trial.time_unit).words(message)
    for part, owner in _ASKING_FOR.items():
        if part not in trial.source.options and Keyword(part, owner) in getattr(message, "keywords", ()):
            text = f"{text} {trial.columns.likely(part, trial.reserved)}".rstrip()
    return text


def _extrapolation(headline: Headline) -> str:
    follow_up, times = headline.comparison.record.follow_up, Times(headline.comparison.trial.time_unit)
    if headline.time >= headline.comparison.trial.time.max():
        cause = "follow-up has ended"
    elif headline.lacks_stayers:
        cause = f"fewer than {follow_up.shortest_support.stayers}"
    else:
        cause = "one arm is no longer followed"
    return (
        f"The data support no result after {times.at(headline.time)}: from then on, {cause}. Figures at "
        f"{times.at(follow_up.horizon)} are extrapolations, which rest on the model and not on the data."
    )


def _of_methods(headline: Headline) -> list[Ranked]:
    comparison, supported = headline.comparison, headline.supported
    found = []
    for row in comparison.record.every_row():
        refit = supported.record.rows.get(row.method) if headline.is_refitted else None
        late = {_shape(text): text for text in _own(row, comparison.warnings)}
        early = {_shape(text): text for text in _own(refit, comparison.warnings)} if refit else late
        for shape in early | late:
            leads = row.method == headline.method and shape in early and _undermines(early[shape], refit or row)
            # One that both follow-ups give, but for its figures, stands once.
            text = early[shape] if leads or shape not in late else late[shape]
            words = worded(text, comparison.trial)
            if refit and not leads and early.get(shape) != late.get(shape):
                words += f" (With {follow_up_of(comparison if shape in late else supported)}"
                words += (
                    f", and likewise with {follow_up_of(supported)}.)" if shape in early and shape in late else ".)"
                )
            found.append(Ranked(HEADLINE if leads else NOTE if _is_note(text) else METHOD, words, [row.method]))
    return found


def _undermines(text: str, row: Row) -> bool:
    return text == row.reason or _fails_a_check(text)


def _own(row: Row, about_data: list[str]) -> list[str]:
    texts = [row.reason] if row.reason else row.warnings
    return [text for text in texts if text not in about_data and not _is_extrapolation(text)]


def _shape(text: str) -> tuple[str, str]:
    return text.code if isinstance(text, Message) else ("", text)


def _in_order(found: list[Ranked]) -> list[Ranked]:
    """The weightiest first, with the methods that share a text together."""
    merged: dict[str, Ranked] = {}
    for one in sorted(found, key=lambda one: (HEADLINE, METHOD, NOTE).index(one.rank)):
        if merged.setdefault(one.text, one) is not one:
            merged[one.text].methods += one.methods
    return list(merged.values())
