"""Which methods a table runs: those named, a plan's variants of them, the primary one, and any extensions."""

import dataclasses
from collections.abc import Sequence

from ..data.trial import Trial
from ..messages import require_choice
from ..options.given import GivenOptions, variant_table
from .catalogue import EXTENSIONS, by_name, named, on_scale
from .core.method import Family, Method, Scale


def methods_of(scale: Scale, trial: Trial, options: GivenOptions, names: str | Sequence[str] | None) -> list[Method]:
    """Return the named methods, or else the usual ones for this trial, each before its variants; then any extensions.

    The primary method is among them whether or not it is named.
    """
    planned = [method for method in planned_methods(options) if method.scale is scale]
    if names is None:
        chosen = [method for method in on_scale(scale).values() if method.is_default(trial)]
    else:
        chosen = named(scale, names) if len(names) or not planned_methods(options) else []
    if scale is Scale.ADDITIVE:
        chosen = [method for method in chosen if not _is_superseded(method, options)]
    by_own_name = {method.name: method for method in [*chosen, *planned]}
    order = list(on_scale(scale))
    rows = sorted(by_own_name.values(), key=lambda one: (order.index(one.own_table), one.variant_of is not None))
    rows = [_as_it_treats_subsequent(method, trial, options) for method in rows]
    return [*rows, *(method for method in extensions_for(options) if method.scale is scale)]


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


def primary_of(options: GivenOptions) -> Method | None:
    """Return the method or the variant that `primary` names."""
    name = options["primary"]
    if name is None:
        return None
    require_choice("method or variant for primary", name, [*by_name(), *options.variants])
    return as_primary(_variant(name, options) if name in options.variants else by_name()[name])


def as_primary(method: Method) -> Method:
    """Return a method marked as primary. If it assumes a gain for those who switch, that is swept."""
    sweeps_gain = method.family is Family.LIFETIME and "switcher_gain" in method.own_options
    return dataclasses.replace(method, is_primary=True, is_swept=method.is_swept or sweeps_gain)


def extensions_for(options: GivenOptions) -> list[Method]:
    """Return the further fits that the given options add to a table."""
    return [method for method in EXTENSIONS if method.extension and method.extension.added_by in options.given]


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
