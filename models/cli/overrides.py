"""Laying the flags over a plan, and keeping count of where they depart from it."""

from pathlib import Path
from typing import Any

from ..options.declared import OPTIONS
from ..options.given import Settings
from ..options.option import Kind, Use
from ..options.plan_writing import Override, plan_line
from ..options.text import flag_words
from ..switching import catalogue

_NOT_OF_THE_ANALYSIS = {"cache", "memory_budget"}


def overridden(plan: Settings, flags: dict[str, Any]) -> tuple[Settings, list[Override]]:
    """A flag replaces its key, also in the methods' own tables, and any key that says the same in another way."""
    settings = Settings(dict(plan.values), {method: dict(values) for method, values in plan.own.items()})
    overrides = []
    for keyword in [keyword for keyword in OPTIONS if keyword in flags]:
        value = flags[keyword]
        replaced = _take_out(settings, keyword, value)
        if replaced or _is_new(plan, keyword, value):
            overrides.append(Override(flag=" ".join(flag_words(keyword, value)), replaces=replaced))
    kept = {method: values for method, values in settings.own.items() if values}
    return Settings(settings.values | flags, kept), overrides


def _take_out(settings: Settings, keyword: str, value: Any) -> list[str]:
    """The lines that a flag contradicts."""
    if keyword in _NOT_OF_THE_ANALYSIS:
        return []
    lines = []
    for method, values in [(None, settings.values), *settings.own.items()]:
        for name in [name for name in (keyword, *OPTIONS[keyword].rivals) if name in values]:
            if any(name in one.rules.own_table_only for one in catalogue.CATALOGUE if one.name == method):
                continue  # no flag reaches that method
            planned = values.pop(name)
            if name != keyword or not _same(name, planned, value):
                lines.append(plan_line(name, planned) + (f" in [{method}]" if method else ""))
    return lines


def _is_new(plan: Settings, keyword: str, value: Any) -> bool:
    """A plan that was written before the data may leave their file open."""
    option = OPTIONS[keyword]
    if option.use is Use.OUTPUT or keyword in {"file", *_NOT_OF_THE_ANALYSIS}:
        return False
    return keyword not in plan.values and value != option.default


def _same(keyword: str, planned: Any, typed: Any) -> bool:
    if OPTIONS[keyword].kind is Kind.PATH:
        return Path(planned).resolve() == Path(typed).resolve()
    return bool(planned == typed)
