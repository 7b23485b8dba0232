"""Which methods use which of the options that were given, so that none is ignored in silence."""

from collections.abc import Collection, Sequence

import eqsolve as eq

from ...data.trial import Trial
from ...messages import Message, warn
from ...options.declared import OPTIONS
from ...options.given import BASELINE_COLUMNS, VARIANT, GivenOptions
from ...options.option import Use, key_of
from ...sentences import Keyword, Sentence
from .method import Method, Scale
from .result_table import ResultTable

# These change no row. They add a fit or a sweep, which says what it is of.
ADDING_OUTPUT = {"effect", "modifiers", "instruments", "sensitivity"}


def methods_by_option(options: GivenOptions, methods: Sequence[Method]) -> dict[str, list[Method]]:
    """Return, for each option that was given for all methods, the methods that take it from there."""

    def takes(method: Method, keyword: str) -> bool:
        has_own = keyword in method.own_values(options) and keyword in method.own_options
        return keyword in method.uses(options) and not has_own and keyword not in method.differences(options)

    given = [keyword for keyword, option in OPTIONS.items() if keyword in options.given and option.use is not Use.TABLE]
    return {keyword: [method for method in methods if takes(method, keyword)] for keyword in given}


def partly_used(tables: Sequence[ResultTable], unless: Collection[str] = ()) -> list[str]:
    """Return a sentence for each option, but for those of `unless`, that some methods use and others do not."""
    methods = [method for table in tables for method in table.methods]
    by_table = [methods_by_option(table.options, table.methods) for table in tables]
    sentences: list[str] = []
    for keyword in OPTIONS:
        if keyword in ADDING_OUTPUT or keyword in unless:
            continue
        using = [method for found in by_table for method in found.get(keyword, ())]
        if 0 < len(using) < len(methods):
            turning = "Turning off " if OPTIONS[keyword].default is True else ""
            sentences.append(Sentence("{}{} applies only to {}.", turning, Keyword(keyword), _in_words(using, methods)))
    for name, values in tables[0].options.own.items():
        if name.startswith(VARIANT):  # A variant's keys stand with its row.
            continue
        keys = ", ".join(f"`{key_of(keyword)}`" for keyword in values)
        sentences.append(f"The plan gives {name} its own {keys}.")
    return sentences


def _in_words(using: list[Method], methods: Sequence[Method]) -> str:
    """Name the methods `using` an option. The hazard ratios are named only if some of them do not use it."""
    parts = [", ".join(method.name for method in using if method.scale is Scale.ADDITIVE)]
    if ratios := [method.name for method in using if method.scale is Scale.HAZARD_RATIO]:
        are_all = len(ratios) == sum(method.scale is Scale.HAZARD_RATIO for method in methods)
        plural = "s" if len(ratios) > 1 else ""
        parts.append(f"the hazard ratio{plural}" + ("" if are_all else f" of {', '.join(ratios)}"))
    return ", and to ".join(filter(None, parts))


def refuse_unused_questions(options: GivenOptions, methods: Sequence[Method]) -> None:
    """Refuse an option that changes the question if no method uses it, since the table would answer another."""
    for keyword in options.given:
        if OPTIONS[keyword].changes_the_question and not any(keyword in one.uses(options) for one in methods):
            cause = Sentence("No chosen method uses {}.", Keyword(keyword))
            raise eq.DataError(Message(cause, Sentence("Add sncstm to {option.methods}.")))


def note_unused(options: GivenOptions, methods: Sequence[Method], trial: Trial) -> None:
    """Give a note for each option that no chosen method uses."""
    for keyword, using in methods_by_option(options, methods).items():
        if not using:
            selects = trial.complete_cases and keyword in (*BASELINE_COLUMNS, "confounders")
            effect = "only chooses the complete cases" if selects else "changes nothing"
            cause = Sentence("No chosen method uses {}, so it {}.", Keyword(keyword), effect)
            warn(cause, subject=keyword, severity="note")


def unused_in_own_tables(options: GivenOptions, methods: Sequence[Method]) -> list[tuple[str, str]]:
    """Return the method's name and the keyword of each entry in a plan's tables that reaches no chosen method."""
    unused = []
    for name, values in options.own.items():
        used = {keyword for method in methods if name in method.plan_tables for keyword in method.uses(options)}
        unused += [(name, keyword) for keyword in values if keyword not in used]
    return unused
