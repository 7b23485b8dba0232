"""The reader of the command's output and of the report."""

import dataclasses

from ..sentences import Keyword, Reader
from ..switching.options import OPTIONS, Use, key_of
from .wording import Times


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommandUser(Reader):
    """Sees flags or a plan's keys, times with their unit, and no advice that needs Python.

    Attributes:
        reads_file: False in the demo, which has no options for reading one.
        flags: With a plan, the options that were given as flags. The others are then named by their keys.
    """

    unit: str | None = None
    reads_file: bool = True
    flags: frozenset[str] | None = None
    writes_python = False

    def can_give(self, keyword: Keyword) -> bool:
        return keyword.name in OPTIONS and (self.reads_file or OPTIONS[keyword.name].use is not Use.READING)

    def option(self, keyword: Keyword) -> str:
        key = key_of(keyword.name)
        use = OPTIONS[keyword.name].use if keyword.name in OPTIONS else None
        if self.flags is None:
            return f"a plan's `{key}`" if use is Use.OWN else f"--{key}"
        return f"--{key}" if keyword.name in self.flags or use in (Use.CODE, Use.OUTPUT) else f"`{key}`"

    def time(self, value: float) -> str:
        return Times(self.unit).at(value)

    def duration(self, value: float) -> str:
        return Times(self.unit).span(value)
