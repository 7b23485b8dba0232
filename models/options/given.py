"""The options that were given for one analysis, whether by keywords, flags or a plan."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import eqsolve as eq

from ..messages import Message, message_of
from .declared import OPTIONS
from .option import Value
from .seeds import settled

BASELINE_COLUMNS = ("covariates", "arm_covariates", "hazard_covariates", "modifiers", "strata", "first_stage")
_OFF_IF_EMPTY = ("covariates", "modifiers", "strata", "confounders", "dropout_weights", "sensitivity")


@dataclasses.dataclass(frozen=True)
class GivenOptions:
    """By their keywords, as Python's functions take them. `options["level"]` falls back on the default.

    Attributes:
        given: Those for every method that takes them.
        own: By a method's name, those for it alone.
    """

    given: dict[str, Any]
    own: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, given: dict[str, Any], own: dict[str, dict[str, Any]] | None = None) -> "GivenOptions":
        """Checked, and safe from a caller who goes on to change a list."""
        for name, value in given.items():
            OPTIONS[name].check_kind(value)
        kept = {name: _copied(value) for name, value in given.items() if not _is_off(name, value)}
        if isinstance(kept.get("strata"), str):
            kept["strata"] = [kept["strata"]]
        if "seed" in kept:
            kept["seed"] = settled(kept["seed"])
        _check(kept)
        for method, values in (own or {}).items():
            with in_table_of(method):
                _check(values)
        return cls(kept, own or {})

    @classmethod
    def of_call(cls, function: Callable[..., Any], arguments: dict[str, Any]) -> "GivenOptions":
        """Those arguments of a public function that are options, and are not at its defaults."""
        parameters = inspect.signature(function).parameters
        named = {name: arguments[name] for name in parameters if name in OPTIONS}
        return cls.of({name: value for name, value in named.items() if not _same(value, parameters[name].default)})

    def __getitem__(self, keyword: str) -> Any:
        return self.given.get(keyword, OPTIONS[keyword].default)

    def changed(self, **values: Any) -> "GivenOptions":
        return dataclasses.replace(self, given=self.given | values)

    def without(self, *keywords: str) -> "GivenOptions":
        return dataclasses.replace(self, given={k: value for k, value in self.given.items() if k not in keywords})

    def everywhere(self, *keywords: str) -> list[Any]:
        """Each value that these options have, for all methods or for one."""
        return [values[name] for values in (self.given, *self.own.values()) for name in keywords if name in values]

    def baseline_columns(self) -> list[Value]:
        return self.everywhere(*BASELINE_COLUMNS)


@contextlib.contextmanager
def in_table_of(method: str) -> Iterator[None]:
    """Have a refusal name that method's table of the plan."""
    try:
        yield
    except eq.DataError as error:
        raise eq.DataError(Message(f"In [{method}]:", message_of(error))) from None


def _check(values: dict[str, Any]) -> None:
    for name, value in values.items():
        is_users_model = name == "hazard" and not isinstance(value, str | None)  # the SNCSTM checks that
        if not is_users_model:
            OPTIONS[name].check(str(value) if name == "start" else value)


def _is_off(name: str, value: Any) -> bool:
    return name in _OFF_IF_EMPTY and not (len(value) if hasattr(value, "__len__") else value)


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, list | np.ndarray) else value


def _same(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str | int | float) and value == default)


@dataclasses.dataclass(frozen=True)
class Settings:
    """Options as plain data, by their keywords: text, numbers, lists of either, and paths.

    Attributes:
        own: By a method's name, those for it alone.
    """

    values: dict[str, Any]
    own: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
