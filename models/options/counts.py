"""Counts and seeds that arrive as floats, as every plain number from R does. The engine has the same for its own."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

import eqsolve as eq

from .declared import OPTIONS

Public = TypeVar("Public", bound=Callable[..., Any])


def whole_counts(public: Public) -> Public:
    """Let a function or a class take a whole float for each argument that is declared an `int`."""
    if isinstance(public, type):
        public.__init__ = whole_counts(public.__init__)  # type: ignore[misc]
        return public
    parameters = inspect.signature(public).parameters
    counts = [name for name, one in parameters.items() if one.annotation in (int, int | None)]
    places = {name: k for k, (name, one) in enumerate(parameters.items()) if one.kind is not one.KEYWORD_ONLY}

    @functools.wraps(public)
    def called(*arguments: Any, **keywords: Any) -> Any:
        by_place = list(arguments)
        for name in counts:
            place = places.get(name, len(by_place))
            if name in keywords:
                keywords[name] = _as_count(name, keywords[name])
            elif place < len(by_place):
                by_place[place] = _as_count(name, by_place[place])
        return public(*by_place, **keywords)

    return cast(Public, called)


def _as_count(name: str, value: object) -> object:
    if not isinstance(value, float | np.floating):
        return value
    if value.is_integer():
        return int(value)
    if name in OPTIONS:
        OPTIONS[name].check(value)  # An option's own refusal says more.
    raise eq.DataError(f"{name} must be a whole number, not {value}.")
