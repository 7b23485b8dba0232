"""Which methods a table runs: those named, a plan's variants, the primary one, the user's own, and any extensions."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias, cast

import eqsolve as eq

from ..data.trial import Trial
from ..messages import listed, require_choice
from ..options.given import GivenOptions, variant_table
from .catalogue import EXTENSIONS, by_name, named, on_scale
from .core.method import Family, Method, Scale
from .methods.own.own_method import OwnMethod
from .methods.sncstm.exposure.exposures import are_several

# A standard method's name, or a user's own method; and what `methods` takes.
Choice: TypeAlias = str | OwnMethod
Choices: TypeAlias = str | Sequence[Choice]


def methods_of(scale: Scale, trial: Trial, options: GivenOptions, choices: Choices | None) -> list[Method]:
    """Return the named methods, or else the usual ones for this trial, each before its variants.

    The primary method is among them whether or not it is named. The user's own follow, and then any extensions.
    """
    names, own = (None, []) if choices is None else _names_and_own(scale, choices)
    planned = [method for method in planned_methods(options) if method.scale is scale]
    if names is None:
        chosen = [method for method in on_scale(scale).values() if method.is_default(trial)]
    else:
        chosen = named(scale, names) if names or not (own or planned_methods(options)) else []
    if scale is Scale.ADDITIVE:
        chosen = [method for method in chosen if not _is_superseded(method, options)]
    by_own_name = {method.name: method for method in [*chosen, *planned]}
    order = list(on_scale(scale))
    rows = sorted(by_own_name.values(), key=lambda one: (order.index(one.own_table), one.variant_of is not None))
    rows = [_as_it_treats_subsequent(method, trial, options) for method in rows]
    return [*rows, *own, *(method for method in extensions_for(options) if method.scale is scale)]


def own_method(choice: object) -> Method | None:
    """Return the method if it is a user's own, and None for a name. Refuse a function that is not marked as one."""
    if isinstance(choice, OwnMethod):
        return choice.as_method()
    if callable(choice):
        name = getattr(choice, "__name__", type(choice).__name__)
        raise eq.DataError(f"The function {name} is no method yet. Mark it with @models.adjustment.")
    return None


def _names_and_own(scale: Scale, choices: Choices) -> tuple[list[str], list[Method]]:
    """Part the names of standard methods from the user's own methods, which keep their order."""
    names = []
    own: dict[object, Method] = {}
    for choice in [choices] if isinstance(choices, str) else choices:
        if method := own_method(choice):
            own[choice] = method
        else:
            names.append(cast(str, choice))
    own_names = [method.name for method in own.values()]
    if own and scale is not Scale.HAZARD_RATIO:
        raise eq.DataError(
            f"Your own adjustment gives a hazard ratio. Pass {listed(own_names)} to models.hazard_ratios."
        )
    if repeated := {name for name in own_names if own_names.count(name) > 1}:
        raise eq.DataError(
            f"Several of your adjustments are called {listed(sorted(repeated))}. Give each its own name, as in "
            "models.adjustment(name=...)."
        )
    return names, list(own.values())


def _is_superseded(method: Method, options: GivenOptions) -> bool:
    """Say whether an additive row gives way to its hazard ratio: beside a primary method, a name has one result."""
    return options["primary"] is not None and options["hazard_ratios"] and method.name in on_scale(Scale.HAZARD_RATIO)


def _as_it_treats_subsequent(method: Method, trial: Trial, options: GivenOptions) -> Method:
    """Where only some variants are told of a subsequent therapy, say of the other methods that they ignore it."""
    is_of_variants = trial.subsequent is None and any(options.everywhere("subsequent_time"))
    if is_of_variants and not method.differences(options).get("subsequent_time"):
        return dataclasses.replace(method, adjusts_for_subsequent=False)
    return method


def planned_methods(options: GivenOptions) -> list[Method]:
    """Return the variants and the primary method, which run whatever `methods` names."""
    methods = {name: _variant(name, options) for name in options.variants}
    if primary := primary_of(options):
        methods[primary.name] = primary
    return list(methods.values())


def primary_of(options: GivenOptions, own: Sequence[Method] = ()) -> Method | None:
    """Return the method or the variant that `primary` names, which may be among the user's `own`."""
    name = options["primary"]
    if name is None:
        return None
    methods = by_name() | {method.name: method for method in own}
    require_choice("method or variant for primary", name, [*methods, *options.variants])
    return as_primary(_variant(name, options) if name in options.variants else methods[name])


def as_primary(method: Method) -> Method:
    """Return a method marked as primary. If it assumes a gain for those who switch, that is swept."""
    sweeps_gain = method.family is Family.LIFETIME and "switcher_gain" in method.own_options
    return dataclasses.replace(method, is_primary=True, is_swept=method.is_swept or sweeps_gain)


def extensions_for(options: GivenOptions) -> list[Method]:
    """Return the further fits that the given options add to a table."""
    asked = set(options.given)
    if are_several(options.own.get("sncstm", {}).get("exposure", options["exposure"])):
        asked.add("instruments")  # Without any, that fit says what it lacks.
    return [method for method in EXTENSIONS if method.extension and method.extension.added_by in asked]


def _variant(name: str, options: GivenOptions) -> Method:
    method = by_name()[options.variants[name]]
    wording = method.wording
    ignores_subsequent = options.own.get(variant_table(name), {}).get("subsequent_time") == ""
    return dataclasses.replace(
        method,
        name=name,
        variant_of=method.name,
        title=f"{method.title}, {name}",
        adjusts_for_subsequent=method.adjusts_for_subsequent and not ignores_subsequent,
        lead=None,
        wording=dataclasses.replace(
            wording,
            in_a_sentence=f"{wording.in_a_sentence} (the variant {name})",
            curves_title=wording.curves_title and f"{wording.curves_title}, {name}",
        ),
    )
