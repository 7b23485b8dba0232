"""The reader of the command's output and of the report."""

import dataclasses

from ...options.declared import OPTIONS
from ...options.option import Use, key_of
from ...options.scenarios import LIFETIME_KEYS
from ...sentences import Keyword, Reader
from .trial_terms import Times

# The command's own ways to give a keyword of Python.
_STAND_INS = {"covariates": "formula", "hazard": "learner", "effect": "knots"}
_WITHOUT_UNIT = Times()


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommandUser(Reader):
    """A reader who sees flags or a plan's keys, times with their unit, and no advice that needs Python.

    Attributes:
        times: How times are shown, once the trial is known.
        reads_file: False in the demo, which has no options for reading one.
        flags: With a plan, the options that were given as flags. The others are then named by their keys.
        given: The options that the user gave in either way.
    """

    times: Times = _WITHOUT_UNIT
    reads_file: bool = True
    flags: frozenset[str] | None = None
    given: frozenset[str] = frozenset()
    writes_python = False

    def can_give(self, keyword: Keyword) -> bool:
        if keyword.name not in OPTIONS:
            return keyword.name in LIFETIME_KEYS
        return self.reads_file or OPTIONS[keyword.name].use is not Use.READING

    def option(self, keyword: Keyword) -> str:
        """Name an option as this user gave it, or could give it."""
        stand_in = _STAND_INS.get(keyword.name, keyword.name)
        name = stand_in if stand_in in self.given and keyword.name not in self.given else keyword.name
        key = key_of(name)
        use = OPTIONS[name].use if name in OPTIONS else None
        if self.flags is None:
            return f"a plan's `{key}`" if use is Use.OWN else f"--{key}"
        return f"--{key}" if name in self.flags or use in (Use.CODE, Use.OUTPUT) else f"`{key}`"

    def time(self, value: float) -> str:
        return self.times.at(value)

    def duration(self, value: float) -> str:
        return self.times.span(value)
