"""Reading a plan: each of its keys becomes an option, in `_keys_as_options`.

A plan is TOML with a key for each flag, and a table for any method that has options of its own. It is only data: it
can run no code and name no output.
"""

import codecs
import difflib
import hashlib
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, NoReturn

import eqsolve as eq

from ..messages import Message, listed
from .declared import OPTIONS
from .given import VARIANT, PlainOptions, variant_table
from .option import Kind, Option, Use, Value
from .options_to_plan import PLAN_VERSION, PlanText
from .scenarios import LIFETIME, LIFETIME_KEYS, MAY_BE_OFF, SCENARIO, SCENARIO_KEYS
from .values_as_text import from_plan

_MOST_BYTES = 1_000_000
# No plan needs over three levels, of brackets or of a key's dots. tomllib's memory grows with the square of the dots.
_DEEPEST = 8
# This limits a word outside quotes, since Python refuses to print a number of thousands of digits.
_LONGEST_WORD = 200
# A refusal lists at most so many of a method's keys.
_MOST_KEYS = 30
# TOML's comments and its four kinds of text. One that is left open runs on, so that no part is searched twice.
_COMMENT_OR_TEXT = re.compile(
    r"""
    \#[^\n]*
    | "{3} (?: [^"\\] | \\. | "(?!"") )*+ "{0,5}
    | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
    | " (?: [^"\\\n] | \\. )*+ "?
    | ' [^'\n]*+ '?
    """,
    re.VERBOSE | re.DOTALL,
)
_MOST_NAMED_TABLES = 20
_TABLE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9-]{0,29}")
_BY_KEY = {option.key: option for option in OPTIONS.values()}
_LIFETIME_BY_KEY = {option.key: option for option in LIFETIME_KEYS.values()}
# tomllib's error has no attribute for its line before Python 3.14.
_LINE_OF_ERROR = re.compile(r"\(at line (\d+)")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")


class PlanTables(NamedTuple):
    """The options that a plan's tables may hold, by each method's name."""

    methods: Mapping[str, list[Option]]  # in the method's own table
    variants: Mapping[str, list[Option]]  # in that of a variant of it


class Plan(NamedTuple):
    """A plan that has been read: its text, and the options that it gives."""

    source: PlanText
    options: PlainOptions  # with its paths made relative to the working folder


class _Fault(eq.DataError):
    """A fault in a plan. `read_plan` puts the plan's name in front of it."""


def read_plan(path: Path, tables: PlanTables, reads_file: bool) -> Plan:
    """Read a plan for `analyze`, or without `reads_file` for the demo."""
    try:
        raw = _bytes_of(path)
        text = _decoded(raw)
        _check_nesting(text)
        document = _parsed(text)
        _check_version(document.pop("version", None))
        options = _keys_as_options(document, path.parent, tables, reads_file)
    except _Fault as fault:
        raise eq.DataError(f"In the plan {path}: {fault}") from None
    source = PlanText(text=text.replace("\r\n", "\n"), sha256=hashlib.sha256(raw).hexdigest(), file=str(path))
    return Plan(source=source, options=options)


def require_files(plan: Plan, unless: Collection[str]) -> None:
    """Require that each file that the plan names exists, `unless` a flag of that keyword names another."""
    for keyword, path in plan.options.values.items():
        if OPTIONS[keyword].kind is Kind.PATH and keyword not in unless:
            _require_file(path, f"In the plan {plan.source.file}: `{keyword}`")
    for path in plan.options.life_tables:
        _require_file(path, f"In the plan {plan.source.file}: `life-table`")


def _require_file(path: Path, where: str) -> None:
    if os.path.exists(path):
        return
    if _CONTROL_CHARACTER.search(str(path)):  # such as the tab in "data\trial.csv"
        cause = f"{where} is {str(path)!r}, with a control character."
        raise eq.DataError(Message(cause, "In a path, write / in place of \\."))
    cause = f"{where} leads to {path}, which does not exist."
    raise eq.DataError(Message(cause, "A path is relative to the plan itself, and is written with /."))


def _refuse(cause: str, *remedies: str) -> NoReturn:
    raise _Fault(Message(cause, *remedies))


def _bytes_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise eq.DataError(f"The plan {path} cannot be read: {error.strerror}. Check its path.") from None
    if len(raw) > _MOST_BYTES:
        _refuse("It is far too long for a plan.", "Give --plan the TOML file, and not the trial's.")
    return raw


def _decoded(raw: bytes) -> str:
    """Decode UTF-8 or UTF-16, since Notepad may save a plan with the byte-order mark of either."""
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        _refuse(f"Line {line} is not UTF-8.", "Save the plan with that encoding.")


def _check_nesting(text: str) -> None:
    """Refuse what would exhaust the parser, before it starts."""
    # Comments and text are blanked out, but keep their line breaks so that the lines keep their numbers.
    bare = _COMMENT_OR_TEXT.sub(lambda found: "\n" * found[0].count("\n"), text)
    depth = 0
    for number, line in enumerate(bare.split("\n"), 1):
        for bracket in re.findall(r"[][{}]", line):
            depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
            if depth > _DEEPEST:
                _refuse(f"Its brackets are nested too deeply, in line {number}.", "No key takes a list of lists.")
        for part in re.split(r"[][{}=,]", line):
            if part.count(".") > _DEEPEST:
                _refuse(f"Line {number} has a key with too many dots.", "Write key = value, with text in quotes.")
            if max(map(len, part.split()), default=0) > _LONGEST_WORD:
                _refuse(f"Line {number} has a key or a number that is far too long.", "Put text in quotes.")


def _parsed(text: str) -> dict[str, Value]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        lines = text.rstrip().split("\n")
        found = _LINE_OF_ERROR.search(str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        _refuse(f"It is not valid TOML: {error}. Line {number} reads: {listed([line])}.", _likely_slip(line))


def _likely_slip(line: str) -> str:
    """Return the remedy for what is most likely wrong with a line that is not TOML."""
    if "\\" in line:
        return "In a path, write / in place of \\."
    if any(mark in line for mark in "“”‘’"):
        return 'Use straight quotes ("), which a word processor may have curled.'
    return (
        'Write key = value, each key once, with text in quotes, lists as ["a", "b"], and true or false in lower case.'
    )


def _check_version(version: Value) -> None:
    if version is None:
        _refuse("It has no `version`.", f"Start it with the line: version = {PLAN_VERSION}")
    if type(version) is not int or version < 1:
        _refuse(f"`version` must be the whole number {PLAN_VERSION}, without quotes, and not {version!r}.")
    if version > PLAN_VERSION:
        cause = f"Its `version` is {version}, and eqsolve {eq.__version__} reads plans up to version {PLAN_VERSION}."
        _refuse(cause, "Upgrade eqsolve.")


def _keys_as_options(document: dict[str, Value], folder: Path, tables: PlanTables, reads_file: bool) -> PlainOptions:
    """Turn each key into its option's keyword and plain value. A key that names a method holds a table of its own."""
    options = PlainOptions({}, lifetime=_lifetime_tables(document, folder))
    methods = tables.methods
    for key, value in document.items():
        if key in (LIFETIME, SCENARIO):
            continue
        if key == VARIANT:
            _add_variants(options, value, tables.variants)
            continue
        if key in methods:
            options.own[key] = _own_table(key, value, methods[key])
            continue
        option = _shared_option(key, methods, reads_file)
        plain = _plain_value(option, value, f"`{key}`")
        options.values[option.keyword] = folder / plain if option.kind is Kind.PATH else plain
    return options


def _shared_option(key: str, methods: Mapping[str, list[Option]], reads_file: bool) -> Option:
    """Return the option of a key that stands above the methods' tables, or refuse the key."""
    option = _BY_KEY.get(key)
    if option is None:
        _refuse_unknown(key, methods)
    _refuse_if_only_a_flag(option, f"`{key}`")
    if option.use is Use.OWN:
        tables = [f"[{name}]" for name, own in methods.items() if option in own]
        _refuse(f"`{key}` is an option of single methods.", f"Put it below the line {' or '.join(tables)}.")
    if option.use is (Use.SIMULATING if reads_file else Use.READING):
        other_command = "demo" if reads_file else "analyze"
        _refuse(f"`{key}` is for eqsolve {other_command}.", "Run that, or remove the key.")
    return option


def _refuse_unknown(key: str, methods: Iterable[str]) -> NoReturn:
    negated = _BY_KEY.get(key.removeprefix("no-"))
    if negated and negated.kind is Kind.SWITCH:
        _refuse(f"`{key}` is not a key.", f"Write {negated.key} = false.")
    if key in _LIFETIME_BY_KEY and key not in ("method", "distribution"):  # these two are likelier to lack an s
        _refuse(f"`{key}` is a key of the lifetime model.", f"Put it below the line [{LIFETIME}].")
    keys = [option.key for option in OPTIONS.values() if option.use not in (Use.CODE, Use.OUTPUT)]
    remedy = (
        _did_you_mean(key, [*keys, *methods, "version", VARIANT, LIFETIME, SCENARIO])
        or "The keys are the flags of --help, without dashes."
    )
    _refuse(f"`{listed([key])}` is neither a key nor a method.", remedy)


def _refuse_if_only_a_flag(option: Option, where: str) -> None:
    if option.use in (Use.CODE, Use.OUTPUT):
        reason = "runs no code" if option.use is Use.CODE else "names no output and no other plan"
        _refuse(f"{where} cannot stand here, since a plan {reason}.", f"Give it as the flag --{option.key}.")


def _did_you_mean(key: str, known: list[str]) -> str:
    near = difflib.get_close_matches(key.lower().strip("-").replace("_", "-"), known, n=1)
    return f"Did you mean `{near[0]}`?" if near else ""


def _own_table(method: str, table: Value, options: list[Option]) -> dict[str, Value]:
    """Return the plain values of a method's table, by keyword. It may hold only the keys of `options`."""
    if not isinstance(table, dict):
        _refuse(f"`{method}` is a method.", f"To choose it, list it in `methods`. Its options go below [{method}].")
    values = {}
    for key, value in table.items():
        option = _BY_KEY.get(key)
        where = f"`{key}` in [{method}]"
        if option is None or option not in options:
            _refuse_not_own(key, where, options)
        values[option.keyword] = _plain_value(option, value, where)
    return values


def _add_variants(options: PlainOptions, tables: Value, methods: Mapping[str, list[Option]]) -> None:
    """Add each [variant.NAME] table to `options`. `methods` has the options that a variant of each may hold."""
    example = 'Write [variant.NAME], and below it method = "rpsftm" and the keys that differ.'
    _check_named_tables(VARIANT, tables, example)
    for name, table in tables.items():
        # A name becomes part of files' names, which some systems do not tell apart by case.
        if name.lower() in map(str.lower, [*methods, *options.variants]):
            _refuse(f"The variant {name} has the name of a method, or of another variant.", "Give it one of its own.")
        where = variant_table(name)
        keys = dict(table)
        method = keys.pop("method", None)
        if not isinstance(method, str):
            _refuse(f"[{where}] names no `method`.", example)
        if method not in methods:
            remedy = _did_you_mean(method, list(methods)) or f"Choose from {listed(methods, _MOST_KEYS)}."
            _refuse(f"`method` in [{where}] is {listed([repr(method)])}, which is not a method.", remedy)
        if not keys:
            _refuse(f"[{where}] differs in nothing from {method}.", "Add the keys that differ, or remove it.")
        if keys.get("subsequent-time") is False:
            keys["subsequent-time"] = ""
        options.variants[name] = method
        options.own[where] = _own_table(where, keys, methods[method])


def _check_named_tables(kind: str, tables: Value, example: str) -> None:
    """Check the number and the names of the tables [kind.NAME]."""
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        _refuse(f"A {kind} is a table with a name of its own.", example)
    if len(tables) > _MOST_NAMED_TABLES:
        _refuse(f"It has {len(tables)} {kind}s.", f"Keep at most {_MOST_NAMED_TABLES}.")
    for name in tables:
        if not _TABLE_NAME.fullmatch(name):
            remedy = "Use up to 30 letters, digits and hyphens, such as not-recensored."
            _refuse(f"{listed([repr(name)])} cannot be a {kind}'s name.", remedy)


def _lifetime_tables(document: dict[str, Value], folder: Path) -> dict[str, dict[str, Value]]:
    """Return the plain values of [lifetime] and of each [scenario.NAME], or nothing if the plan has neither."""
    if not document.keys() & {LIFETIME, SCENARIO}:
        return {}
    shared = document.get(LIFETIME, {})
    if not isinstance(shared, dict):
        _refuse(f"`{LIFETIME}` is a table.", f"Write [{LIFETIME}], and its keys below that.")
    scenarios = document.get(SCENARIO, {})
    _check_named_tables(SCENARIO, scenarios, "Write [scenario.NAME], and below it the keys that differ.")
    tables = {LIFETIME: shared} | {f"{SCENARIO}.{name}": table for name, table in scenarios.items()}
    return {name: _lifetime_table(name, table, folder) for name, table in tables.items()}


def _lifetime_table(name: str, table: dict[str, Value], folder: Path) -> dict[str, Value]:
    options = LIFETIME_KEYS if name == LIFETIME else SCENARIO_KEYS
    values: dict[str, Value] = {}
    for key, value in table.items():
        where = f"`{key}` in [{name}]"
        option = _LIFETIME_BY_KEY.get(key)
        if option is None:
            keys = [one.key for one in options.values()]
            move = "For the whole analysis, move it above the first line in brackets." if key in _BY_KEY else ""
            _refuse(
                f"{where} is not a key.", _did_you_mean(key, keys), move, f"Its own are {listed(keys, _MOST_KEYS)}."
            )
        if option.keyword not in options:
            _refuse(f"{where} holds for every scenario.", f"Put it below the line [{LIFETIME}].")
        if value is False and option.keyword in MAY_BE_OFF:
            values[option.keyword] = False
            continue
        plain = _plain_value(option, value, where)
        values[option.keyword] = folder / plain if option.kind is Kind.PATH else plain
    return values


def _refuse_not_own(key: str, where: str, options: list[Option]) -> NoReturn:
    keys = [option.key for option in options]
    remedies = [f"Its own are {listed(keys, _MOST_KEYS)}." if keys else "It has none of its own."]
    if option := _BY_KEY.get(key):
        _refuse_if_only_a_flag(option, where)
        if option.use is not Use.OWN:
            remedies.insert(0, "For the whole analysis, move it above the first line in brackets.")
    else:
        remedies.insert(0, _did_you_mean(key, keys))
    _refuse(f"{where} is not an option of that method.", *remedies)


def _plain_value(option: Option, value: Value, where: str) -> Value:
    """Return a key's plain value, or refuse it. `where` names the key for the refusal."""
    plain = from_plan(option, value)
    if plain is None:
        shown = str(value).lower() if isinstance(value, bool) else listed([repr(value)])
        or_word = f', or "{option.word}"' if option.word else ""
        _refuse(f"{where} takes {option.kind.value}{or_word}, and not {shown}.")
    if option.runs_code(plain):
        _refuse(f"{where} names a Python file, but a plan runs no code.", f"Give it as the flag --{option.key}.")
    if option.kind is Kind.PATH and "\0" in plain:
        _refuse(f"{where} is {plain!r}, with a control character that no path can hold.", "Remove that.")
    return plain
