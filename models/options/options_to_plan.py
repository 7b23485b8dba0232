"""Writing a plan: each option becomes a key. The record of a flag that departs from a plan is here too."""

import hashlib
import json
import os
import re
from typing import NamedTuple

from .declared import OPTIONS
from .given import PlainOptions, method_of_table
from .option import Kind, Use, Value, key_of
from .values_as_text import as_text, code_flags

PLAN_VERSION = 1
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


class PlanText(NamedTuple):
    """The text of a plan, with its checksum and the file that it was read from or is to be written to."""

    text: str
    sha256: str  # of the file's bytes
    file: str | None = None


class Override(NamedTuple):
    """A flag that departs from the plan."""

    flag: str  # as typed
    replaces: list[str]  # the plan's lines; none if it was silent

    def __str__(self) -> str:
        if self.replaces:
            return f"{self.flag} in place of {' and '.join(self.replaces)}"
        return f"{self.flag} is not in the plan"


def plan_text(options: PlainOptions, file: str | None = None) -> PlanText:
    """Write the options as TOML. If the plan has a `file`, its paths are made relative to that."""
    lines = [f"version = {PLAN_VERSION}"]
    for keyword, option in OPTIONS.items():
        if keyword not in options.values:
            continue
        value = options.values[keyword]
        if option.use is not Use.OUTPUT and not option.runs_code(value):
            lines.append(plan_line(keyword, _relative(value, file) if option.kind is Kind.PATH else value))
    for flag in code_flags(options):
        lines.append(f"# A plan runs no code, so add this flag: {_escaped(flag)}")
    for table, values in options.own.items():
        lines += ["", f"[{table}]"]
        if (method := method_of_table(table, options.variants)) != table:
            lines.append(plan_line("method", method))
        lines += [plan_line(keyword, value) for keyword, value in values.items()]
    for table, values in options.lifetime.items():
        lines += ["", f"[{table}]"]
        for keyword, value in values.items():
            lines.append(plan_line(keyword, _relative(value, file) if isinstance(value, os.PathLike) else value))
    text = "\n".join(lines) + "\n"
    return PlanText(text=text, sha256=hashlib.sha256(text.encode(errors="replace")).hexdigest(), file=file)


def plan_line(keyword: str, value: Value) -> str:
    is_turned_off = keyword == "subsequent_time" and value == ""  # as a variant may have it
    return f"{key_of(keyword)} = {_toml(False if is_turned_off else value)}"


def _relative(path: os.PathLike[str] | str, plan: str | None) -> str:
    """Write a path as seen from the plan's file, with forward slashes, which every system reads."""
    written = os.fspath(path)
    if plan is not None:
        try:
            written = os.path.relpath(_through_links(written), os.path.dirname(_through_links(plan)))
        except ValueError:  # on another drive
            written = os.path.abspath(written)
    return written.replace(os.sep, "/")


def _through_links(path: str) -> str:
    """Resolve the links in a path's folder, since ".." leads from a linked folder to the parent of its target."""
    return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))


def _toml(value: Value) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return as_text(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        pairs = [f"{_toml_key(name)} = {_toml(one)}" for name, one in value.items()]
        return f"{{ {', '.join(pairs)} }}"
    return _quoted(str(value))


def _toml_key(name: str) -> str:
    return name if _BARE_KEY.fullmatch(name) else _quoted(name)


def _quoted(text: str) -> str:
    """Write text in TOML's quotes. Its escapes are JSON's, with one more for DEL."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _escaped(text: str) -> str:
    """Escape text as if in quotes, so that a line break in it cannot end a comment."""
    return _quoted(text)[1:-1]
