"""Which tables the command makes, with which methods, and what becomes of the options that none of them uses."""

from collections.abc import Collection
from typing import NamedTuple

import eqsolve as eq

from ..data.trial import Trial
from ..dossier.extrapolation import cycle_for
from ..messages import Message, collected, warn
from ..options.declared import OPTIONS
from ..options.given import GivenOptions, Settings
from ..options.option import Addition, key_of
from ..sentences import Keyword, Sentence
from ..switching.api.adjusted_survival import chosen_distributions
from ..switching.catalogue import on_scale
from ..switching.core.method import POLICY, Method, Scale
from ..switching.core.option_usage import note_unused, refuse_unused_questions, unused_in_own_tables, users
from ..switching.run import TableRequest, extensions_for, methods_of, requested

# Flags that can rightly leave parts of a plan without a method.
_CHOOSING = {"methods", "hazard_ratios", "dropout_weights"}


class Requests(NamedTuple):
    additive: TableRequest
    ratios: TableRequest | None
    settings: Settings  # without what the flags left over from a plan


def requests_for(
    trial: Trial, settings: Settings, options: GivenOptions, flags: Collection[str], implied: dict[str, list[str]]
) -> Requests:
    """Both tables get the same complete cases. `implied` are options that the user did not give."""
    notes: list[str] = []
    with collected(notes):
        if _CHOOSING & set(flags):
            settings, options = _without_left_overs(trial, settings, options, flags)
        methods = _methods(trial, options)
        _refuse_unused(options, methods)
        _check_extrapolation(trial, settings, options, methods)
        if "cycle" in flags and not {"workbook", "write_plan"} & set(flags):
            raise eq.DataError(Sentence("{option.cycle} is for the workbook. Name that with {option.workbook}."))
        note_unused(options, methods, trial)
        _note_added_methods(options)
    names, options = _names(options), options.changed(**implied)
    additive = requested(Scale.ADDITIVE, trial, options, names.additive)
    additive.warnings.extend(notes)
    ratios = None
    if options["hazard_ratios"]:
        ratios = requested(Scale.HAZARD_RATIO, additive.follow_up.trial, options, names.ratios)
    return Requests(additive=additive, ratios=ratios, settings=settings)


class _Names(NamedTuple):
    """None stands for a table's usual methods."""

    additive: list[str] | None
    ratios: list[str] | None


def _names(options: GivenOptions) -> _Names:
    """One list chooses from both tables."""
    names = options["methods"]
    if names is None:
        return _Names(additive=None, ratios=None)
    of_ratios_alone = _of_ratios_alone(options)
    additive = [name for name in names if name not in of_ratios_alone]
    additive += [method.own_table for method in extensions_for(options)]
    ratios = [name for name in names if name in on_scale(Scale.HAZARD_RATIO)]
    return _Names(additive=additive or ([POLICY] if names else []), ratios=ratios or None)


def _of_ratios_alone(options: GivenOptions) -> list[str]:
    additive, ratios = on_scale(Scale.ADDITIVE), on_scale(Scale.HAZARD_RATIO)
    return [name for name in options["methods"] or () if name in ratios and name not in additive]


def _methods(trial: Trial, options: GivenOptions) -> list[Method]:
    names = _names(options)
    methods = methods_of(Scale.ADDITIVE, trial, options, names.additive)
    if options["hazard_ratios"]:
        methods += methods_of(Scale.HAZARD_RATIO, trial, options, names.ratios)
    return methods


def _without_left_overs(
    trial: Trial, settings: Settings, options: GivenOptions, flags: Collection[str]
) -> tuple[Settings, GivenOptions]:
    """Drop what the plan alone would be refused for, so that it selects no patients and the written plan runs."""
    methods, values = _methods(trial, options), dict(settings.values)
    if not options["hazard_ratios"] and "methods" not in flags and (dropped := _of_ratios_alone(options)):
        _note_left_out(f"the hazard ratio of {', '.join(dropped)}")
        values["methods"] = [name for name in values["methods"] if name not in dropped] or [POLICY]
        options = options.changed(methods=values["methods"])
    for keyword, using in users(options, methods).items():
        option = OPTIONS[keyword]
        if (
            not using
            and keyword not in flags
            and (option.changes_the_question or option.only_for is Addition.HAZARD_RATIOS)
        ):
            _note_left_out(f"`{option.key}`")
            del values[keyword]
            options = options.without(keyword)
    if "extrapolate" not in flags and not any(method.shows_follow_up for method in methods):
        for keyword in [
            keyword
            for keyword in values
            if OPTIONS[keyword].only_for is Addition.EXTRAPOLATION and keyword not in flags
        ]:
            _note_left_out(f"`{key_of(keyword)}`")
            del values[keyword]
            options = options.without(keyword)
    unused = unused_in_own_tables(options, methods)
    for method, keyword in unused:
        _note_left_out(f"`{key_of(keyword)}` in [{method}]")
    return Settings(values, _without(settings.own, unused)), GivenOptions(options.given, _without(options.own, unused))


def _note_left_out(part: str) -> None:
    warn(
        f"The flags leave no method for {part}, so that part of the plan is left out.", subject="plan", severity="note"
    )


def _without(own: dict[str, dict], unused: list[tuple[str, str]]) -> dict[str, dict]:
    kept = {
        method: {k: value for k, value in values.items() if (method, k) not in unused} for method, values in own.items()
    }
    return {method: values for method, values in kept.items() if values}


def _refuse_unused(options: GivenOptions, methods: list[Method]) -> None:
    if not options["hazard_ratios"]:
        remedy = Sentence("Add {option.hazard_ratios}.")
        for keyword in users(options, methods):
            if OPTIONS[keyword].only_for is Addition.HAZARD_RATIOS:
                raise eq.DataError(Message(Sentence("{} is for the hazard ratios.", Keyword(keyword)), remedy))
        for name in _of_ratios_alone(options):
            raise eq.DataError(Message(f"The method {name} gives a hazard ratio.", remedy))
    refuse_unused_questions(options, methods)
    for method, keyword in unused_in_own_tables(options, methods):
        remedy = Sentence("Check {option.methods}, {option.hazard_ratios} and its other options, or remove the key.")
        raise eq.DataError(Message(f"No chosen method uses `{key_of(keyword)}` in [{method}].", remedy))


def _check_extrapolation(trial: Trial, settings: Settings, options: GivenOptions, methods: list[Method]) -> None:
    if options["extrapolate"] is None:
        for keyword in [keyword for keyword in settings.values if OPTIONS[keyword].only_for is Addition.EXTRAPOLATION]:
            cause = Sentence("{} is for an extrapolation.", Keyword(keyword))
            raise eq.DataError(Message(cause, Sentence("Give the model's horizon with {option.extrapolate}.")))
        return
    if not any(method.shows_follow_up for method in methods):
        cause = Sentence("No chosen method has adjusted follow-up for {option.extrapolate}.")
        raise eq.DataError(Message(cause, Sentence("Add {option.hazard_ratios}, or sncstm to {option.methods}.")))
    chosen_distributions(options["distributions"])
    cycle_for(options["extrapolate"], options["cycle"], trial.time_unit)


def _note_added_methods(options: GivenOptions) -> None:
    for method in extensions_for(options):
        assert method.extension
        extended, keyword = method.extension
        if options["methods"] is not None and extended not in options["methods"]:
            cause = Sentence("{} extends {}, which was added to the methods.", Keyword(keyword), extended)
            warn(cause, subject=keyword, severity="note")
