"""From the plain values of flags or a plan to the arguments of Python's functions. The user's code is loaded here."""

import contextlib
import runpy
from pathlib import Path

import eqsolve as eq

from ..dossier.recipe import SOLVERS
from ..options.declared import OPTIONS
from ..options.given import GivenOptions, PlainOptions, in_table_of, method_of_table
from ..options.option import Kind, Use, Value
from ..sentences import Keyword, Sentence
from ..switching.methods.sncstm.terms.cross_fitted import CrossFitted
from ..switching.methods.sncstm.terms.effects import Effect, Piecewise, Spline
from ..switching.run import check_kind_of_exposure


def reading_keywords(plain: PlainOptions) -> dict[str, Value]:
    """Return the arguments of `Trial.read`, besides the file."""
    keywords = {name: value for name, value in plain.values.items() if OPTIONS[name].use is Use.READING}
    del keywords["file"]
    # A label comes as text. If this one is a number, it is a time.
    with contextlib.suppress(KeyError, ValueError):
        keywords["no_switch"] = float(keywords["no_switch"])
    return keywords


def options_of(plain: PlainOptions) -> GivenOptions:
    """Return the options of the analysis as `compare` and `hazard_ratios` take them."""
    values = {
        name: value
        for name, value in plain.values.items()
        if OPTIONS[name].use in (Use.TABLE, Use.METHODS, Use.CODE) and value != OPTIONS[name].default
    }
    _refuse_both(values, "covariates", "formula")
    _refuse_both(values, "hazard", "learner")
    given = _as_objects(values)
    if "time_weights" in given and given["time_weights"] is None:  # "none" is the default, unlike for `hazard`
        del given["time_weights"]
    if "formula" in given:
        given["covariates"] = given.pop("formula")
    if "learner" in given:
        seed: Value = given.get("seed", OPTIONS["seed"].default)
        given["hazard"] = _load_learner(given.pop("learner"), seed)
    if OPTIONS["exposure"].runs_code(given.get("exposure")):
        given["exposure"] = _load_exposure(given["exposure"])
    check_kind_of_exposure(None, given)
    effect = _effect(knots=given.pop("knots", None), spline=given.pop("spline", False), reference=given.get("effect"))
    if effect is not None:
        given["effect"] = effect
    own = {}
    for table, keys in plain.own.items():
        with in_table_of(table):
            own[table] = _as_objects(keys)
            check_kind_of_exposure(method_of_table(table, plain.variants), keys)
    return GivenOptions.of(given, own, plain.variants)


def _effect(knots: tuple[float, ...] | None, spline: bool, reference: str | None) -> Piecewise | Spline | Effect | None:
    """Return the effect that --knots and --spline ask for, or that --effect refers to."""
    if (spline or knots is not None) and reference is not None:
        raise eq.DataError(Sentence("{option.effect} replaces both {option.knots} and {option.spline}."))
    if spline:
        return Spline(knots)
    if knots is not None:
        return Piecewise(knots)
    return None if reference is None else _load_effect(reference)


def _refuse_both(values: dict[str, Value], one: str, other: str) -> None:
    if one in values and other in values:
        raise eq.DataError(Sentence("Give {} or {}, not both.", Keyword(one), Keyword(other)))


def _as_objects(values: dict[str, Value]) -> dict[str, Value]:
    """Turn lists of numbers into tuples, and words into what they stand for in Python."""
    objects = {name: tuple(one) if OPTIONS[name].kind is Kind.NUMBERS else one for name, one in values.items()}
    for name, value in values.items():
        if by_word := _by_word(name):
            word = "none" if "none" in by_word and value.lower() == "none" else value
            OPTIONS[name].check_among(by_word, word)
            objects[name] = by_word[word]
    return objects


def _by_word(name: str) -> dict[str, Value]:
    """Return what each of the command's words stands for, if the option takes an object or None in Python."""
    if name == "solver":
        return {word: solver() for word, solver in SOLVERS.items()}
    choices = OPTIONS[name].choices
    return {one or "none": one for one in choices} if None in choices else {}


def _load_effect(reference: str) -> Effect:
    path, name, effect = _load("effect", reference, "effects.py:waning")
    if not isinstance(effect, Effect):
        raise eq.DataError(
            f"{path} has no models.Effect named {name!r}. Define {name} = models.Effect(function, start)."
        )
    return effect


def _load_exposure(reference: str) -> Value:
    path, name, exposure = _load("exposure", reference, "exposures.py:by_dose")
    if not callable(exposure) and not isinstance(exposure, dict):
        raise eq.DataError(f"{path} has no function named {name!r}. Define {name}(t, patient), or a dict of such.")
    return exposure


def _load_learner(reference: str, seed: int) -> CrossFitted:
    path, name, learner = _load("learner", reference, "learners.py:splines")
    if isinstance(learner, CrossFitted):
        return learner
    if not callable(learner):
        raise eq.DataError(f"{path} has no function named {name!r}. Define {name}(x, time, event, new_x, times).")
    return CrossFitted(learner, seed=seed)


def _load(flag: str, reference: str, example: str) -> tuple[str, str, object]:
    """Run the user's file of FILE.py:NAME. Return its path, the name, and what it defines by that name or None."""
    path, _, name = reference.rpartition(":")
    if not (path.endswith(".py") and Path(path).is_file()):
        raise eq.DataError(f"--{flag} takes a Python file and a name in it, such as {example}, not {reference!r}.")
    try:
        return path, name, runpy.run_path(path).get(name)
    except Exception as error:
        raise eq.DataError(f"{path} failed with {type(error).__name__}: {error}. Correct it.") from error
