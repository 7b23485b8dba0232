"""Which methods use which of the options that were given, so that none is ignored in silence."""

from collections.abc import Sequence

import eqsolve as eq

from ..messages import Message, warn
from ..sentences import Keyword, Sentence, joined
from .choices import Options
from .method import Method, Scale
from .options import OPTIONS, Use, key_of

# These change no row. They add a fit or a sweep, which says what it is of.
ADDING_OUTPUT = {"effect", "modifiers", "sensitivity"}


def users(options: Options, methods: Sequence[Method]) -> dict[str, list[Method]]:
    """For each option that was given for all methods, those that take it from there."""

    def takes(method: Method, keyword: str) -> bool:
        has_own = keyword in options.own.get(method.beside or method.name, {}) and keyword in method.own_options
        return keyword in method.uses(options) and not has_own

    given = [keyword for keyword, option in OPTIONS.items() if keyword in options.given and option.use is not Use.TABLE]
    return {keyword: [method for method in methods if takes(method, keyword)] for keyword in given}


def partly_used(options: Options, methods: Sequence[Method]) -> list[str]:
    """A sentence for each option that some of the methods use, and others do not."""
    sentences: list[str] = []
    for keyword, using in users(options, methods).items():
        if 0 < len(using) < len(methods) and keyword not in ADDING_OUTPUT:
            sentences.append(Sentence("{} applies only to {}.", Keyword(keyword), _in_words(using, methods)))
    for name, values in options.own.items():
        sentences.append(f"The plan gives {name} its own {', '.join(f'`{key_of(one)}`' for one in values)}.")
    return sentences


def _in_words(using: list[Method], methods: Sequence[Method]) -> str:
    additive = ", ".join(method.name for method in using if method.scale is Scale.ADDITIVE)
    ratios = [method.name for method in using if method.scale is Scale.HAZARD_RATIO]
    if len(ratios) == sum(method.scale is Scale.HAZARD_RATIO for method in methods) > 0:
        of_ratios = "every hazard ratio"
    else:
        of_ratios = f"the hazard ratio{'s' * (len(ratios) > 1)} of {', '.join(ratios)}" if ratios else ""
    return ", and to ".join(filter(None, [additive, of_ratios]))


def refuse_unused_questions(options: Options, methods: Sequence[Method]) -> None:
    """Without such an option, the table would answer another question than was asked."""
    for keyword in options.given:
        if OPTIONS[keyword].changes_the_question and not any(keyword in one.uses(options) for one in methods):
            cause = Sentence("No chosen method uses {}.", Keyword(keyword))
            raise eq.DataError(Message(cause, Sentence("Add sncstm to {option.methods}.")))


def note_unused(options: Options, methods: Sequence[Method]) -> None:
    for keyword, using in users(options, methods).items():
        if not using:
            cause = Sentence("No chosen method uses {}, so it changes nothing.", Keyword(keyword))
            warn(cause, subject=keyword, severity="note")
    for sentence in unused_in_own_tables(options, methods):
        warn(joined([sentence, "It changes nothing."]), subject="plan", severity="note")


def unused_in_own_tables(options: Options, methods: Sequence[Method]) -> list[str]:
    """A sentence for each key in a method's own table that reaches no chosen method."""
    sentences: list[str] = []
    for name, values in options.own.items():
        used = {keyword for method in methods if method.name == name for keyword in method.uses(options)}
        for keyword in values:
            if keyword not in used:
                sentences.append(f"No chosen method uses `{key_of(keyword)}` in [{name}].")
    return sentences
