"""Which tables the command makes, with which methods."""

from collections.abc import Collection
from typing import NamedTuple

import eqsolve as eq

from ..data.trial import Trial
from ..messages import Message, collected
from ..sentences import Keyword, Sentence
from ..switching.catalogue import on_scale
from ..switching.choices import Options
from ..switching.method import POLICY, Method, Scale
from ..switching.options import OPTIONS, Panel, Use
from ..switching.runner import Request, requested
from ..switching.usage import note_unused, refuse_unused_questions, unused_in_own_tables


class Names(NamedTuple):
    """None stands for a table's usual methods."""

    additive: list[str] | None
    ratios: list[str] | None


def names_of(options: Options, flags: Collection[str]) -> Names:
    """One list chooses from both tables. `flags` are the options that were given as flags."""
    additive, ratios = on_scale(Scale.ADDITIVE), on_scale(Scale.HAZARD_RATIO)
    names = options["methods"]
    of_ratios_alone = [name for name in names or () if name in ratios and name not in additive]
    if not options["hazard_ratios"]:
        _refuse_what_needs_ratios(options, of_ratios_alone, flags)
    if names is None:
        return Names(additive=None, ratios=None)
    chosen = [name for name in names if name not in of_ratios_alone]
    if options.given.keys() & {"effect", "modifiers"}:
        chosen.append("sncstm")
    if names and not chosen:
        chosen.append(POLICY)
    return Names(additive=chosen, ratios=[name for name in names if name in ratios] or None)


def _refuse_what_needs_ratios(options: Options, methods: list[str], flags: Collection[str]) -> None:
    """What a plan says of them may be left over, once a flag has turned them off."""
    given = {name for name in options.given if "hazard_ratios" not in flags or name in flags}
    remedy = Sentence("Add {option.hazard_ratios}.")
    for name, option in OPTIONS.items():
        if name in given and option.panel is Panel.RATIOS and option.use is Use.METHODS:
            raise eq.DataError(Message(Sentence("{} is for the hazard ratios.", Keyword(name)), remedy))
    if methods and "methods" in given:
        raise eq.DataError(Message(f"The method {methods[0]} gives a hazard ratio.", remedy))


def requests_for(trial: Trial, options: Options, names: Names) -> tuple[Request, Request | None]:
    """The additive table's, and any hazard ratios'. Both get the same complete cases."""
    additive = requested(Scale.ADDITIVE, trial, options, names.additive)
    ratios = None
    if options["hazard_ratios"]:
        ratios = requested(Scale.HAZARD_RATIO, additive.follow_up.trial, options, names.ratios)
    return additive, ratios


def account_for(options: Options, additive: Request, ratios: Request | None, flags: Collection[str]) -> None:
    """Refuse, or note among the warnings, each of the user's options that no method of either table uses."""
    methods = [*additive.methods, *(ratios.methods if ratios else ())]
    if {"methods", "hazard_ratios"} & set(flags):  # then parts of a plan may rightly be left without a method
        refuse_unused_questions(options.without(*options.given.keys() - set(flags)), methods)
    else:
        refuse_unused_questions(options, methods)
        _refuse_unused_tables(options, methods)
    with collected(additive.warnings):
        note_unused(options, methods)


def _refuse_unused_tables(options: Options, methods: list[Method]) -> None:
    for cause in unused_in_own_tables(options, methods):
        remedy = Sentence("See {option.methods} and {option.hazard_ratios}, and what it needs; or remove the key.")
        raise eq.DataError(Message(cause, remedy))
