"""Which tables the command makes, with which methods, and what becomes of the options that none of them uses."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ..data.times.units import shown_unit_length
from ..data.trial import Trial
from ..dossier.extrapolation import cycle_for
from ..dossier.scenario_requests import ScenarioRequests, keys_of_scenarios, scenario_requests
from ..messages import Message, collected, warn
from ..options.declared import OPTIONS
from ..options.given import VARIANT, GivenOptions, PlainOptions, variant_table
from ..options.option import Addition, Value, key_of
from ..options.scenarios import LIFETIME
from ..sentences import Duration, Keyword, Sentence
from ..switching.api.adjusted_survival import chosen_distributions
from ..switching.catalogue import by_name, on_scale
from ..switching.chosen_methods import extensions_for, methods_of, planned_methods
from ..switching.core.by_subgroup import check_subgroups
from ..switching.core.method import POLICY, Method, Scale
from ..switching.core.option_usage import methods_by_option, note_unused, refuse_unused_questions, unused_in_own_tables
from ..switching.run import TableRequest, requested

# Flags that can rightly leave parts of a plan without a method.
_CHOOSING = {"methods", "hazard_ratios", "dropout_weights"}
_EARLY_SHARE = 0.25  # of the follow-up. Few would ask for nothing later.


class TableRequests(NamedTuple):
    """The tables that the command is to fit, with their input checked."""

    additive: TableRequest
    ratios: TableRequest | None
    scenarios: ScenarioRequests | None
    as_run: PlainOptions  # without the parts of a plan that the flags left with no method


def requests_for(
    trial: Trial, plain: PlainOptions, options: GivenOptions, flags: Collection[str], implied: dict[str, list[str]]
) -> TableRequests:
    """Check the options against the chosen methods, and return the request for each table.

    `flags` has the keywords that were typed, and `implied` the options that the demo adds without being asked.
    """
    notes: list[str] = []
    with collected(notes):
        if "methods" in flags:
            plain, options = _without_other_variants(plain, options)
        options = _with_planned_ratios(plain, options)
        if _CHOOSING & set(flags):
            plain, options = _without_unused_plan(trial, plain, options, flags)
        methods = _methods(trial, options)
        _refuse_unused(options, methods)
        _check_extrapolation(trial, plain, options, methods)
        if "cycle" in flags and not {"workbook", "write_plan"} & set(flags):
            raise eq.DataError(Sentence("{option.cycle} is for the workbook. Name that with {option.workbook}."))
        if options["subgroups"] and not any(method.is_primary or method.lead is not None for method in methods):
            raise eq.DataError(Sentence("{option.subgroups} needs a method to repeat. Name it with {option.primary}."))
        if _CHOOSING & set(flags):
            plain = _without_unused_scenarios(plain, options, methods)
        note_unused(options, methods, trial)
        _note_added_methods(options)
        _warn_of_times_in_the_unit_shown(trial, options)
    names = _method_names(options)
    options = options.changed(**implied)
    additive = requested(Scale.ADDITIVE, trial, options, names.additive)
    additive.warnings.extend(notes)
    if options["subgroups"]:
        check_subgroups(additive.follow_up.trial, options["subgroups"])
    ratios = None
    if options["hazard_ratios"]:
        # This table starts from the trial of the first, so that both have the same complete cases.
        ratios = requested(Scale.HAZARD_RATIO, additive.follow_up.trial, options, names.ratios)
    scenarios = scenario_requests(plain.lifetime, additive.setting, methods) if plain.lifetime else None
    return TableRequests(additive=additive, ratios=ratios, scenarios=scenarios, as_run=plain)


def _without_other_variants(plain: PlainOptions, options: GivenOptions) -> tuple[PlainOptions, GivenOptions]:
    """Drop, with a note, each variant for which --methods names neither it nor its method. A primary one stays."""
    chosen = {*options["methods"], options["primary"]}
    variants = {name: method for name, method in options.variants.items() if chosen & {name, method}}
    dropped = [variant_table(name) for name in options.variants if name not in variants]
    for table in dropped:
        _note_left_out(f"[{table}]")

    def kept(own: dict[str, dict[str, Value]]) -> dict[str, dict[str, Value]]:
        return {table: values for table, values in own.items() if table not in dropped}

    plain = dataclasses.replace(plain, own=kept(plain.own), variants=variants)
    return plain, GivenOptions(options.given, kept(options.own), variants)


def _with_planned_ratios(plain: PlainOptions, options: GivenOptions) -> GivenOptions:
    """Turn on the hazard ratios, if the primary method or a variant gives one."""
    for method in planned_methods(options):
        if method.scale is Scale.HAZARD_RATIO:
            if plain.values.get("hazard_ratios") is False:
                cause = Sentence("{} gives a hazard ratio, but {option.hazard_ratios} is turned off.", method.name)
                raise eq.DataError(Message(cause, "Leave that out, or remove the variant or the primary method."))
            return options.changed(hazard_ratios=True)
    return options


class _MethodNames(NamedTuple):
    """The names of each table's methods. None stands for its usual ones."""

    additive: list[str] | None
    ratios: list[str] | None


def _method_names(options: GivenOptions) -> _MethodNames:
    """Divide the one list of `methods` between the two tables."""
    names = options["methods"]
    if names is None:
        return _MethodNames(additive=None, ratios=None)
    planned = planned_methods(options)
    of_ratios_alone = _of_ratios_alone(options)
    additive = [name for name in names if name not in (*of_ratios_alone, *options.variants)]
    additive += [method.own_table for method in extensions_for(options)]
    ratios = [name for name in names if name in on_scale(Scale.HAZARD_RATIO)]
    if names and not additive:  # the summary needs a table, even if only hazard ratios were chosen
        additive = [POLICY]
    has_ratios = ratios or any(method.scale is Scale.HAZARD_RATIO for method in planned)
    return _MethodNames(additive=additive, ratios=ratios if has_ratios else None)


def _of_ratios_alone(options: GivenOptions) -> list[str]:
    """Return the chosen methods that give only a hazard ratio."""
    additive = on_scale(Scale.ADDITIVE)
    ratios = on_scale(Scale.HAZARD_RATIO)
    return [name for name in options["methods"] or () if name in ratios and name not in additive]


def _methods(trial: Trial, options: GivenOptions) -> list[Method]:
    """Return the methods of both tables."""
    names = _method_names(options)
    methods = methods_of(Scale.ADDITIVE, trial, options, names.additive)
    if options["hazard_ratios"]:
        methods += methods_of(Scale.HAZARD_RATIO, trial, options, names.ratios)
    return methods


def _without_unused_plan(
    trial: Trial, plain: PlainOptions, options: GivenOptions, flags: Collection[str]
) -> tuple[PlainOptions, GivenOptions]:
    """Drop, with a note, the parts of a plan that the flags leave with no method.

    Left in, they would be refused, or select complete cases; and a plan that is written from this run would not run.
    """
    methods = _methods(trial, options)
    values = dict(plain.values)
    if not options["hazard_ratios"] and "methods" not in flags and (dropped := _of_ratios_alone(options)):
        _note_left_out(f"the hazard ratio of {', '.join(dropped)}")
        values["methods"] = [name for name in values["methods"] if name not in dropped] or [POLICY]
        options = options.changed(methods=values["methods"])

    unused = []
    for keyword, using in methods_by_option(options, methods).items():
        option = OPTIONS[keyword]
        if not using and (option.changes_the_question or option.only_for is Addition.HAZARD_RATIOS):
            unused.append(keyword)
    if "extrapolate" not in flags and not any(method.shows_follow_up for method in methods):
        unused += _of_extrapolation(values)
    for keyword in unused:
        if keyword not in flags:
            _note_left_out(f"`{key_of(keyword)}`")
            del values[keyword]
            options = options.without(keyword)

    # A variant is defined by its keys, so one of them that has no effect is still refused.
    unused_own = [
        (table, key) for table, key in unused_in_own_tables(options, methods) if not table.startswith(VARIANT)
    ]
    for method, keyword in unused_own:
        _note_left_out(f"`{key_of(keyword)}` in [{method}]")
    plain = dataclasses.replace(plain, values=values, own=_without(plain.own, unused_own))
    return plain, dataclasses.replace(options, own=_without(options.own, unused_own))


def _without_unused_scenarios(plain: PlainOptions, options: GivenOptions, methods: list[Method]) -> PlainOptions:
    """Drop, with a note, each scenario whose method the flags leave out. Without the base case, all of them go."""
    left_out = {*by_name(), *plain.variants} - {method.name for method in methods if method.shows_follow_up}
    scenarios = keys_of_scenarios(plain.lifetime)
    unused = [table for table, keys in scenarios.items() if keys.get("method", options["primary"]) in left_out]
    if unused and unused[0] == next(iter(scenarios)):
        _note_left_out(f"[{LIFETIME}]")
        return dataclasses.replace(plain, lifetime={})
    for table in unused:
        _note_left_out(f"[{table}]")
    return dataclasses.replace(plain, lifetime={one: keys for one, keys in plain.lifetime.items() if one not in unused})


def _of_extrapolation(keywords: Iterable[str]) -> list[str]:
    return [keyword for keyword in keywords if OPTIONS[keyword].only_for is Addition.EXTRAPOLATION]


def _note_left_out(part: str) -> None:
    warn(
        f"The flags leave no method for {part}, so that part of the plan is left out.", subject="plan", severity="note"
    )


def _without(own: dict[str, dict[str, Value]], unused: list[tuple[str, str]]) -> dict[str, dict[str, Value]]:
    """Return the methods' own tables without these pairs of method and keyword. A table that is left empty goes."""
    kept = {}
    for method, values in own.items():
        if used := {keyword: value for keyword, value in values.items() if (method, keyword) not in unused}:
            kept[method] = used
    return kept


def _refuse_unused(options: GivenOptions, methods: list[Method]) -> None:
    """Refuse the first option or method that was asked for and that would have no effect."""
    if not options["hazard_ratios"]:
        remedy = Sentence("Add {option.hazard_ratios}.")
        for keyword in methods_by_option(options, methods):
            if OPTIONS[keyword].only_for is Addition.HAZARD_RATIOS:
                raise eq.DataError(Message(Sentence("{} is for the hazard ratios.", Keyword(keyword)), remedy))
        for name in _of_ratios_alone(options):
            raise eq.DataError(Message(f"The method {name} gives a hazard ratio.", remedy))
    refuse_unused_questions(options, methods)
    for method, keyword in unused_in_own_tables(options, methods):
        remedy = Sentence("Check {option.methods}, {option.hazard_ratios} and its other options, or remove the key.")
        raise eq.DataError(Message(f"No chosen method uses `{key_of(keyword)}` in [{method}].", remedy))


def _check_extrapolation(trial: Trial, plain: PlainOptions, options: GivenOptions, methods: list[Method]) -> None:
    """Refuse now, before any fit, what the extrapolation would refuse after them all."""
    if options["extrapolate"] is None:
        for keyword in _of_extrapolation(plain.values):
            cause = Sentence("{} is for an extrapolation.", Keyword(keyword))
            raise eq.DataError(Message(cause, Sentence("Give the model's horizon with {option.extrapolate}.")))
        return
    if not any(method.shows_follow_up and method.is_shown_in_full(options) for method in methods):
        cause = Sentence("No chosen method has adjusted follow-up for {option.extrapolate}.")
        raise eq.DataError(Message(cause, Sentence("Add {option.hazard_ratios}, or sncstm to {option.methods}.")))
    chosen_distributions(options["distributions"])
    cycle_for(options["extrapolate"], options["cycle"], trial.time_unit)


def _note_added_methods(options: GivenOptions) -> None:
    """Note each method that is run only because an option extends it."""
    for method in extensions_for(options):
        assert method.extension
        extended, keyword = method.extension
        if options["methods"] is not None and extended not in options["methods"]:
            cause = Sentence("{} extends {}, which was added to the methods.", Keyword(keyword), extended)
            warn(cause, subject=keyword, severity="note")


def _warn_of_times_in_the_unit_shown(trial: Trial, options: GivenOptions) -> None:
    """Warn of an option whose times are very early in the data's unit, and would be ordinary in the one shown."""
    length = shown_unit_length(trial.time_unit, trial.show_unit)
    end = trial.time.max()
    for keyword in ("horizon", "times", "extrapolate"):
        value = options[keyword]
        if length <= 1 or value is None or not np.size(value):
            continue
        latest = end if keyword == "extrapolate" else _EARLY_SHARE * end
        would_fit = keyword == "extrapolate" or np.min(value) <= end / length
        if would_fit and np.max(value) < latest:
            first = float(np.min(value))
            cause = Sentence(
                "{} is in {}, as the data are, so its {:g} is {}.",
                Keyword(keyword),
                trial.time_unit,
                first,
                Duration(first),
            )
            warn(cause, subject=keyword, remedy=f"If you meant {trial.show_unit}, multiply by {length:.6g}.")
