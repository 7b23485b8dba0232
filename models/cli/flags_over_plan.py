"""Laying the flags over a plan, to give the options that are run and a record of where the flags depart from it."""

import dataclasses
from pathlib import Path

import eqsolve as eq

from ..options.declared import OPTIONS
from ..options.given import VARIANT, PlainOptions
from ..options.option import Kind, Use, Value
from ..options.options_to_plan import Override, plan_line
from ..options.plan_to_options import Plan, require_files
from ..options.values_as_text import flag_words
from ..switching import catalogue

# These change no estimate, so a flag that gives one does not depart from the plan.
_NOT_OF_THE_ANALYSIS = {"cache", "memory_budget", "detail", "show_unit"}


def options_to_run(command: str, flags: dict[str, Value], plan: Plan | None) -> tuple[PlainOptions, list[Override]]:
    """Return the options of the flags together with any plan, and the flags that depart from that plan."""
    options = PlainOptions(dict(flags))
    overrides: list[Override] = []
    if plan:
        options, overrides = _overridden(plan.options, flags)
        require_files(plan, unless=flags)
    if command == "demo":
        options.values.setdefault("patients", OPTIONS["patients"].default)
    elif "file" not in options.values:
        raise eq.DataError("The trial's file is missing. Name it after the word analyze, or as `file` in a --plan.")
    elif options.values["file"].suffix.lower() == ".toml":
        raise eq.DataError(f"{options.values['file']} looks like a plan, and not a trial. Put --plan in front of it.")
    return options, overrides


def _overridden(plan: PlainOptions, flags: dict[str, Value]) -> tuple[PlainOptions, list[Override]]:
    """Let each flag replace its key, also in the methods' own tables, and any key that says the same in another way."""
    remaining = PlainOptions(dict(plan.values), {method: dict(values) for method, values in plan.own.items()})
    overrides = []
    for keyword in OPTIONS:
        if keyword not in flags:
            continue
        value = flags[keyword]
        replaced = _take_out(remaining, keyword, value)
        if replaced or _is_new(plan, keyword, value):
            overrides.append(Override(flag=" ".join(flag_words(keyword, value)), replaces=replaced))
    own = {method: values for method, values in remaining.own.items() if values}
    return dataclasses.replace(plan, values=remaining.values | flags, own=own), overrides


def _take_out(plan: PlainOptions, keyword: str, value: Value) -> list[str]:
    """Remove from `plan` the keys that a flag replaces, and return the lines of those that it contradicts."""
    if keyword in _NOT_OF_THE_ANALYSIS:
        return []
    lines = []
    for method, values in [(None, plan.values), *plan.own.items()]:
        for name in (keyword, *OPTIONS[keyword].rivals):
            if name not in values or _no_flag_reaches(method, name):
                continue
            planned = values.pop(name)
            if name != keyword or not _same(name, planned, value):
                lines.append(plan_line(name, planned) + (f" in [{method}]" if method else ""))
    return lines


def _no_flag_reaches(method: str | None, keyword: str) -> bool:
    """Say whether a table of a plan keeps this key whatever the flags. A variant is defined by its keys."""
    if method and method.startswith(VARIANT):
        return True
    return any(keyword in one.rules.own_table_only for one in catalogue.CATALOGUE if one.name == method)


def _is_new(plan: PlainOptions, keyword: str, value: Value) -> bool:
    """Say whether a flag adds a choice on which the plan was silent.

    The trial's file is none, since a plan that was written before the data may leave it open.
    """
    option = OPTIONS[keyword]
    if option.use is Use.OUTPUT or keyword in {"file", *_NOT_OF_THE_ANALYSIS}:
        return False
    return keyword not in plan.values and value != option.default


def _same(keyword: str, planned: Value, typed: Value) -> bool:
    if OPTIONS[keyword].kind is Kind.PATH:
        return Path(planned).resolve() == Path(typed).resolve()
    return bool(planned == typed)
