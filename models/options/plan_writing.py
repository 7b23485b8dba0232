"""Writing an analysis as a plan, and the lines of a plan that a flag departs from."""

import hashlib
import json
import os
import re
from typing import Any, NamedTuple

from .declared import OPTIONS
from .given import Settings
from .option import Kind, Use, key_of
from .text import as_text, code_flags

PLAN_VERSION = 1
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


class PlanText(NamedTuple):
    text: str
    sha256: str  # of the file's bytes
    file: str | None = None


class Override(NamedTuple):
    """A flag that departs from the plan."""

    flag: str  # as typed
    replaces: list[str]  # the plan's lines; none if it was silent

    def __str__(self) -> str:
        return f"{self.flag} " + (
            f"in place of {' and '.join(self.replaces)}" if self.replaces else "is not in the plan"
        )


def plan_text(settings: Settings, file: str | None = None) -> PlanText:
    """The settings as TOML. With a `file`, its paths are relative to that."""
    lines = [f"version = {PLAN_VERSION}"]
    for keyword, option in OPTIONS.items():
        value: Any = settings.values.get(keyword)
        if keyword in settings.values and option.use is not Use.OUTPUT and not option.runs_code(value):
            lines.append(plan_line(keyword, _relative(value, file) if option.kind is Kind.PATH else value))
    lines += [f"# A plan runs no code, so add this flag: {_quoted(words)[1:-1]}" for words in code_flags(settings)]
    for method, values in settings.own.items():
        lines += ["", f"[{method}]", *(plan_line(keyword, value) for keyword, value in values.items())]
    text = "\n".join(lines) + "\n"
    return PlanText(text=text, sha256=hashlib.sha256(text.encode(errors="replace")).hexdigest(), file=file)


def plan_line(keyword: str, value: Any) -> str:
    return f"{key_of(keyword)} = {_toml(value)}"


def _relative(path: os.PathLike[str] | str, plan: str | None) -> str:
    """With forward slashes, which every system reads."""
    written = os.fspath(path)
    if plan is not None:
        try:
            written = os.path.relpath(_through_links(written), os.path.dirname(_through_links(plan)))
        except ValueError:  # on another drive
            written = os.path.abspath(written)
    return written.replace(os.sep, "/")


def _through_links(path: str) -> str:
    """In its real folder, since ".." leaves a linked folder by its real parent."""
    return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))


def _toml(value: Any) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return as_text(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        pairs = [
            f"{name if _BARE_KEY.fullmatch(name) else _quoted(name)} = {_toml(one)}" for name, one in value.items()
        ]
        return f"{{ {', '.join(pairs)} }}"
    return _quoted(str(value))


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's, which also has one for DEL."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
