"""The reader of the command's output and of the report."""

import dataclasses

from ..sentences import Keyword, Reader
from .wording import Times


@dataclasses.dataclass(frozen=True)
class CommandUser(Reader):
    """Sees flags, times with their `unit`, and no advice that needs Python."""

    unit: str | None = None
    writes_python = False

    def can_give(self, keyword: Keyword) -> bool:
        return self.keywords is None or keyword.name in self.keywords

    def option(self, keyword: Keyword) -> str:
        return "--" + keyword.name.replace("_", "-")

    def time(self, value: float) -> str:
        return Times(self.unit).at(value)

    def duration(self, value: float) -> str:
        return Times(self.unit).span(value)
