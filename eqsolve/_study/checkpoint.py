"""Keeps a study's replicates in a file of JSON lines, from which a later call goes on.

The first line says which study it is, and each further line is a replicate. docs/studies.md has the format, which
every later release must read. A line holds what the analyses returned and no verdict, so the truth may change.
"""

import functools
import hashlib
import inspect
import json
import math
import os
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from .._errors import DataError, InferenceWarning, listed, warn
from .replicates import DIED, EXECUTOR_FAILED, AnalysisOutcome, Replicate, Simulator
from .scenarios import Job, ScenarioName, Scenarios, in_scenario

Plain: TypeAlias = Any  # what JSON holds

_FORMAT = "eqsolve study"
_VERSION = 1
_LONGEST_SHOWN = 200  # characters of a scenario's keywords, in an error
_DIGEST_LENGTH = 16


class Checkpoint:
    """The file of one study. Nothing is written to a file that is not known to be that."""

    def __init__(self, path: str | os.PathLike[str], seed: int, simulate: Simulator, scenarios: Scenarios) -> None:
        if not isinstance(path, str | os.PathLike):
            raise DataError(f'checkpoint={path!r} is no path. Give one such as "study.jsonl".')
        self._path = Path(path).expanduser().absolute()
        self._name = f"The checkpoint {os.fspath(path)}"
        self._scenarios = scenarios
        self._names = {_plain(name): name for name in scenarios}  # by the form in which they are written
        self._header = _header(seed, simulate, scenarios)
        self._has_header = False

    def resume(self) -> dict[Job, Replicate]:
        """Return the replicates in the file, and make it ready for more."""
        try:
            content = self._path.read_bytes() if self._path.exists() else b""
            lines = self._whole_lines(content)
            replicates = self._replicates(lines)
            size = sum(map(len, lines))
            if size < len(content):
                os.truncate(self._path, size)
        except OSError as error:
            raise DataError(f"{self._name} cannot be used: {error.strerror}. Give another path.") from error
        self._has_header = bool(lines)
        return replicates

    def check_writable(self) -> None:
        """Refuse a path that takes no replicate, before the work on one begins."""
        try:
            self._path.open("ab").close()
        except OSError as error:
            raise DataError(f"{self._name} cannot be written: {error.strerror}. Give another path.") from error

    def keep(self, job: Job, replicate: Replicate) -> None:
        """Append a replicate, unless it failed by a fault that a later call may not have."""
        if any(one.is_unreadable or one.error.startswith((DIED, EXECUTOR_FAILED)) for one in replicate.values()):
            return
        results = [_written(name, outcome) for name, outcome in replicate.items()]
        line = _line({"scenario": _plain(job.scenario), "seed": job.seed, "results": results})
        # The header waits for the first replicate, so that a study which is refused at once leaves the file free.
        with self._path.open("ab") as file:
            file.write(line if self._has_header else _line(self._header) + line)
        self._has_header = True

    def _whole_lines(self, content: bytes) -> list[bytes]:
        """Return the lines of a file of this study, without a last one that was cut off."""
        if _line(self._header).startswith(content):  # it is empty, or ends within our own header
            return []
        lines = content.splitlines(keepends=True)
        self._check_header(_parsed(lines[0]))
        if not lines[-1].endswith(b"\n") or _parsed(lines[-1]) is None:
            return lines[:-1]
        return lines

    def _check_header(self, header: Plain) -> None:
        """Refuse a file that is not of this study."""
        if not (isinstance(header, dict) and header.get("format") == _FORMAT):
            raise DataError(f"{self._name} is some other kind of file, and is left as it is. Give another path.")
        if header.get("version") != _VERSION:
            raise DataError(
                f"{self._name} has version {header.get('version')} of the format, and this eqsolve reads version "
                f"{_VERSION}. Upgrade eqsolve, or give another path."
            )
        try:
            difference = _difference(header, self._header)
            edited = _edited(header, self._header)
        except (KeyError, TypeError, AttributeError):
            raise DataError(f"{self._name} is damaged in its first line. Give another path.") from None
        if difference:
            raise DataError(f"{self._name} {difference}. Call the study as it was, or give another path.")
        if edited:
            warn(
                f"{self._name} was begun with other code for {listed(edited)}. Its replicates are used as they are.",
                InferenceWarning,
                subject="checkpoint",
                remedy="If that change can alter a result, delete the file.",
                severity="serious",
            )

    def _replicates(self, lines: list[bytes]) -> dict[Job, Replicate]:
        found: dict[Job, Replicate] = {}
        for number, line in enumerate(lines[1:], start=2):
            if line == lines[0] or line.isspace():  # two calls at once have each written the header
                continue
            try:
                found.setdefault(*self._replicate(json.loads(line)))
            except (KeyError, TypeError, ValueError, AttributeError):
                raise DataError(
                    f"{self._name} is damaged in line {number}. Delete that line, and its replicate is run again."
                ) from None
        return found

    def _replicate(self, record: Plain) -> tuple[Job, Replicate]:
        job = Job(self._names[record["scenario"]], int(record["seed"]))
        analyses = list(self._scenarios[job.scenario].analyses)
        if [result["analysis"] for result in record["results"]] != list(map(str, analyses)):
            raise ValueError("The line has other analyses.")
        return job, dict(zip(analyses, map(_read, record["results"]), strict=True))


# Which study it is.


def _header(seed: int, simulate: Simulator, scenarios: Scenarios) -> Plain:
    entries = [
        {
            "name": _plain(name),
            "keywords": _plain_keywords(name, scenario.keywords),
            "analyses": list(map(str, scenario.analyses)),
            "code": [_digest(analysis) for analysis in scenario.analyses.values()],
        }
        for name, scenario in scenarios.items()
    ]
    code = {"python": sys.implementation.cache_tag, "code": _digest(simulate)}
    return {"format": _FORMAT, "version": _VERSION, "seed": seed, "scenarios": entries} | code


def _plain_keywords(name: ScenarioName, keywords: Mapping[str, object]) -> Plain:
    found = {}
    for key, value in keywords.items():
        try:
            found[key] = _plain(value)
        except TypeError as error:
            raise DataError(
                f"A checkpoint cannot tell whether `{key}`{in_scenario(name)} has changed, since {error}. Give "
                "numbers, strings, arrays, lists or dicts, and make anything else from them in the simulator."
            ) from None
    return found


def _by_name(header: Plain) -> Plain:
    return {entry["name"]: entry for entry in header["scenarios"]}


def _difference(stored: Plain, wanted: Plain) -> str:
    """Say how the header of a file differs from this study's, as the rest of a sentence. It is empty if they agree."""
    if stored["seed"] != wanted["seed"]:
        return f"is from seed={stored['seed']}, and this study has seed={wanted['seed']}"
    theirs = _by_name(stored)
    ours = _by_name(wanted)
    if theirs.keys() != ours.keys():
        return f"has {_scenarios_in_words(theirs)}, and this study has {_scenarios_in_words(ours)}"
    for name, entry in ours.items():
        for part in ("keywords", "analyses"):
            if theirs[name][part] != entry[part]:
                before, now = (str(one[part])[:_LONGEST_SHOWN] for one in (theirs[name], entry))
                return f"has the {part} {before}{in_scenario(name)}, and this study has {now}"
    return ""


def _scenarios_in_words(by_name: Plain) -> str:
    return "no scenarios" if None in by_name else f"the scenarios {listed(map(repr, by_name), most=20)}"


def _edited(stored: Plain, wanted: Plain) -> list[str]:
    """Return the functions whose own code has changed. That of another version of Python cannot be compared."""
    if stored["python"] != wanted["python"]:
        return []
    edited = ["the simulator"] if stored["code"] != wanted["code"] else []
    ours = _by_name(wanted)
    for entry in stored["scenarios"]:
        now = ours.get(entry["name"], entry)
        digests = zip(now["analyses"], entry["code"], now["code"], strict=False)
        edited += [f"the analysis {name!r}" for name, before, after in digests if before != after]
    return list(dict.fromkeys(edited))


def _digest(function: Callable[..., object]) -> str:
    """Return a digest of a function's own code, which neither comments nor its place in a file change."""
    bound = []
    while isinstance(function, functools.partial):
        # Other values have no spelling that is the same in every process.
        given = [*enumerate(function.args), *sorted(function.keywords.items())]
        bound += [repr(pair) for pair in given if isinstance(pair[1], int | float | str)]
        function = function.func
    function = inspect.unwrap(function)
    code = getattr(function.__init__ if inspect.isclass(function) else function, "__code__", None)
    return hashlib.sha256("".join([_spelled(code), *bound]).encode()).hexdigest()[:_DIGEST_LENGTH]


def _spelled(part: object) -> str:
    """Spell out compiled code or one of its constants, in the same way in every process."""
    if isinstance(part, types.CodeType):
        return repr([part.co_code, part.co_names, *map(_spelled, part.co_consts)])
    if isinstance(part, frozenset):
        return repr(sorted(map(repr, part)))
    return repr(part)


# Plain data.


def _plain(value: object) -> Plain:
    """Return a value as strict JSON holds it, in which NaN and the infinities are "nan", "inf" and "-inf"."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(part) for part in value]
    raise TypeError(f"it holds a {type(value).__name__}")


def _line(record: Plain) -> bytes:
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def _parsed(line: bytes) -> Plain:
    """Return what a line holds, or None if it is not JSON."""
    try:
        return json.loads(line)
    except ValueError:
        return None


def _written(name: str, outcome: AnalysisOutcome) -> Plain:
    """Return an analysis's entry in a line, without the parts that are empty."""
    parts = {
        "figures": _plain(outcome.figures),
        "error": outcome.error,
        "warnings": outcome.warnings,
        "paths": list(outcome.paths),
        "is_array": outcome.is_array,
    }
    return {"analysis": str(name)} | {key: part for key, part in parts.items() if part}


def _read(entry: Plain) -> AnalysisOutcome:
    """Undo `_written`."""
    by_parameter = entry.get("figures", {})
    return AnalysisOutcome(
        figures={name: {key: float(value) for key, value in own.items()} for name, own in by_parameter.items()},
        error=entry.get("error", ""),
        warnings=entry.get("warnings", ""),
        paths=entry.get("paths", ()),
        is_array=entry.get("is_array", False),
    )
