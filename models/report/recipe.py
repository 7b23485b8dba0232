"""How an analysis was asked for, and how to ask for it again: as a command, and as a plan."""

import csv
import dataclasses
import hashlib
import io
import json
import os
import re
import shlex
from typing import Any, NamedTuple

from ..switching.option import Kind, Use, key_of
from ..switching.options import OPTIONS

PLAN_VERSION = 1
SAVED_AS = "trial.csv"
_LINE = 88
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


@dataclasses.dataclass(frozen=True)
class Settings:
    """Options as plain data, by their keywords: text, numbers, lists of either, and paths.

    Attributes:
        own: By a method's name, those for it alone.
    """

    values: dict[str, Any]
    own: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """All that the outputs say of how they were asked for.

    Attributes:
        command: The one that repeats the analysis.
        as_run: The analysis as a plan.
        plan: The plan that was read, if one was.
        python_only: The choices that no flag or key can say, in words.
    """

    command: str
    as_run: PlanText
    plan: PlanText | None = None
    overrides: list[Override] = dataclasses.field(default_factory=list)
    python_only: dict[str, str] = dataclasses.field(default_factory=dict)
    is_demo: bool = False


def command_line(name: str, flags: dict[str, Any]) -> str:
    lines = [f"eqsolve {name}"]
    for words in (words for keyword in OPTIONS if keyword in flags for words in flag_words(keyword, flags[keyword])):
        if len(lines[-1]) + len(words) > _LINE and words.startswith("--"):
            lines.append("   ")
        lines[-1] += " " + words
    return " \\\n".join(lines)


def flag_words(keyword: str, value: Any) -> list[str]:
    """The flag with its value, as often as it must be given."""
    kind, key = OPTIONS[keyword].kind, key_of(keyword)
    if kind is Kind.SWITCH:
        return [f"--{key}" if value else f"--no-{key}"]
    if keyword == "file":
        path = os.fspath(value)
        return [shlex.quote(f"./{path}" if path.startswith("-") else path)]
    if kind is Kind.SUBSET:
        texts = [_with_commas([f"{column}={one}" for one in kept]) for column, kept in value.items()]
    else:
        texts = [_with_commas(value) if isinstance(value, list) else as_text(value)]
    return [f"--{key} {shlex.quote(text)}" for text in texts]


def as_text(value: Any) -> str:
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def _with_commas(values: list[Any]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(map(as_text, values))
    return line.getvalue()


def code_flags(settings: Settings) -> list[str]:
    given = {name: value for name, value in settings.values.items() if OPTIONS[name].runs_code(value)}
    return [words for name, value in given.items() for words in flag_words(name, value)]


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
