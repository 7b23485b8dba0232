"""The options that were given for one analysis, whether by keywords, flags or a plan.

`PlainOptions` holds them as a flag or a plan's key gives them, and `GivenOptions` as the methods take them.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import eqsolve as eq

from ..messages import Message, message_of
from .declared import OPTIONS
from .option import Value
from .seeds import repeatable_seed

VARIANT = "variant"
# These options name columns of baseline covariates.
BASELINE_COLUMNS = (
    "covariates",
    "arm_covariates",
    "hazard_covariates",
    "modifiers",
    "instruments",
    "strata",
    "first_stage",
)
# These count as not given if they are empty or false.
_OFF_IF_EMPTY = (
    "covariates",
    "modifiers",
    "instruments",
    "strata",
    "confounders",
    "dropout_weights",
    "sensitivity",
    "subgroups",
)


@dataclasses.dataclass(frozen=True)
class PlainOptions:
    """Options as plain data: text, numbers, lists of either, and paths. The file and the outputs are among them.

    Attributes:
        values: The options for the whole analysis, by keyword.
        own: By the name of a plan's table, the options for one method or one variant.
        variants: By each variant's name, its method.
        lifetime: By the name of a plan's table, the keys of [lifetime] and then those of each scenario.
    """

    values: dict[str, Value]
    own: dict[str, dict[str, Value]] = dataclasses.field(default_factory=dict)
    variants: dict[str, str] = dataclasses.field(default_factory=dict)
    lifetime: dict[str, dict[str, Value]] = dataclasses.field(default_factory=dict)

    @property
    def life_tables(self) -> list[Path]:
        """The files of the life tables, each once."""
        return list(dict.fromkeys(keys["life_table"] for keys in self.lifetime.values() if keys.get("life_table")))


@dataclasses.dataclass(frozen=True)
class GivenOptions:
    """Options as Python's functions take them. `options["level"]` falls back on the default.

    Attributes:
        given: The options for every method that takes them, by keyword.
        own: By the name of a plan's table, the options for one method or one variant.
        variants: By each variant's name, its method.
    """

    given: dict[str, Value]
    own: dict[str, dict[str, Value]] = dataclasses.field(default_factory=dict)
    variants: dict[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        given: dict[str, Value],
        own: dict[str, dict[str, Value]] | None = None,
        variants: dict[str, str] | None = None,
    ) -> "GivenOptions":
        """Check the options, and copy any list or array, which the caller may go on to change."""
        for name, value in given.items():
            OPTIONS[name].check_kind(value)
        kept = {name: _copied(value) for name, value in given.items() if not _is_off(name, value)}
        if isinstance(kept.get("strata"), str):
            kept["strata"] = [kept["strata"]]
        if "seed" in kept:
            kept["seed"] = repeatable_seed(kept["seed"])
        _check(kept)
        for method, values in (own or {}).items():
            with in_table_of(method):
                _check(values)
        return cls(kept, own or {}, variants or {})

    @classmethod
    def of_call(cls, function: Callable[..., object], arguments: dict[str, Value]) -> "GivenOptions":
        """Take those arguments of a public function that are options, and are not at the function's defaults."""
        parameters = inspect.signature(function).parameters
        named = {name: arguments[name] for name in parameters if name in OPTIONS}
        return cls.of(
            {name: value for name, value in named.items() if not _is_default(value, parameters[name].default)}
        )

    def __getitem__(self, keyword: str) -> Value:
        return self.given.get(keyword, OPTIONS[keyword].default)

    def changed(self, **values: Value) -> "GivenOptions":
        return dataclasses.replace(self, given=self.given | values)

    def without(self, *keywords: str) -> "GivenOptions":
        kept = {keyword: value for keyword, value in self.given.items() if keyword not in keywords}
        return dataclasses.replace(self, given=kept)

    def everywhere(self, *keywords: str) -> list[Value]:
        """Return each value that these options have, for all methods or for one."""
        return [values[name] for values in (self.given, *self.own.values()) for name in keywords if name in values]

    def baseline_columns(self) -> list[Value]:
        """Return the value of each option that names baseline covariates."""
        return self.everywhere(*BASELINE_COLUMNS)


def variant_table(name: str) -> str:
    """Return the name of a variant's table in a plan."""
    return f"{VARIANT}.{name}"


def method_of_table(table: str, variants: dict[str, str]) -> str:
    """Return the method whose options a plan's table holds, be it that method's own or a variant's."""
    return next((method for name, method in variants.items() if variant_table(name) == table), table)


@contextlib.contextmanager
def in_table_of(method: str) -> Iterator[None]:
    """Have a refusal name that method's table of the plan."""
    try:
        yield
    except eq.DataError as error:
        raise eq.DataError(Message(f"In [{method}]:", message_of(error))) from None


def _check(values: dict[str, Value]) -> None:
    for name, value in values.items():
        is_users_model = name == "hazard" and not isinstance(value, str | None)  # the SNCSTM checks that
        if not is_users_model:
            OPTIONS[name].check(str(value) if name == "start" else value)


def _is_off(name: str, value: Value) -> bool:
    if name not in _OFF_IF_EMPTY:
        return False
    return len(value) == 0 if hasattr(value, "__len__") else not value  # an array has no truth value


def _copied(value: Value) -> Value:
    return value.copy() if isinstance(value, list | np.ndarray) else value


def _is_default(value: Value, default: Value) -> bool:
    return value is default or (isinstance(value, str | int | float) and value == default)
