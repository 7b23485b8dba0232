"""Running methods of either scale, each to a row."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

import eqsolve as eq

from ..messages import message_of
from ..sentences import joined
from .method import CannotRun, Method


@dataclasses.dataclass
class Row:
    """One method's outcome."""

    about: Method
    status: str  # "ok", "skipped" or "failed"
    fit: Any = None
    reason: str | None = None

    @property
    def method(self) -> str:
        return self.about.name

    @property
    def warnings(self) -> list[str]:
        return self.fit.warnings if self.fit else []

    @property
    def notes(self) -> str:
        return self.reason or joined(self.warnings)

    def result(self) -> Any:
        if self.fit is None:
            raise eq.DataError(f"{self.method} has no result ({self.status}). {self.reason}")
        return self.fit


def jobs_for(methods: Sequence[Method], fit: Callable[[Method], Any]) -> list[Callable[[], list[Row]]]:
    """One for each family, for `eq.concurrently`."""

    def in_turn(family: int) -> list[Row]:
        return [_attempt(method, fit) for method in methods if method.family == family]

    families = sorted({method.family for method in methods})
    return [functools.partial(in_turn, family) for family in families]


def by_name(families: Iterable[list[Row]]) -> dict[str, Row]:
    return {row.method: row for family in families for row in family}


def _attempt(method: Method, fit: Callable[[Method], Any]) -> Row:
    try:
        with np.errstate(all="ignore"):
            return Row(method, "ok", fit=fit(method))
    except eq.EqsolveError as error:
        status = "skipped" if isinstance(error, CannotRun) else "failed"
        return Row(method, status, reason=message_of(error))


def grouped_notes(about_data: list[str], rows: Iterable[Row]) -> dict[str, list[str]]:
    """Each distinct warning or reason, with the methods that it concerns; none for one about the data."""
    grouped: dict[str, list[str]] = {text: [] for text in about_data}
    for row in rows:
        for text in [row.reason] if row.reason else row.warnings:
            if text not in about_data:
                grouped.setdefault(text, []).append(row.method)
    return grouped


def notes_in_words(about_data: list[str], rows: Iterable[Row]) -> list[str]:
    grouped = grouped_notes(about_data, rows)
    return [f"{', '.join(methods) or 'Data'}: {text}" for text, methods in grouped.items()]
