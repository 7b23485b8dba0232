"""Exposures: the share of control treatment's effect that acts on a patient at a time. This is our own addition."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import Array
from .....messages import Message, listed
from .....options.declared import RPSFTM_EXPOSURES
from .....sentences import Duration, InPython, Sentence

# What an exposure is told of a patient: numbers, arrays or labels, according to the column.
ValuesByName: TypeAlias = Mapping[str, Any]
# exposure(t, patient), which returns one number.
ExposureFunction: TypeAlias = Callable[[Array, ValuesByName], Any]

# What `exposure=` takes: one exposure, several by name, or the text of a ready-made one.
ExposureOption: TypeAlias = ExposureFunction | Mapping[str, ExposureFunction | str] | str

BY_PROGRESSION = "by-progression"
_MOST_NAMES_LISTED = 12


@dataclasses.dataclass(frozen=True)
class ReadyMade:
    """One of our own exposures. It has one field, which follows its `word` in a flag or a plan."""

    word: ClassVar[str]

    @property
    def text(self) -> str:
        """The exposure as a flag or a plan gives it."""
        (value,) = dataclasses.astuple(self)
        return f"{self.word}:{value if isinstance(value, str) else format(value, '.15g')}"

    @property
    def in_words(self) -> str:
        """A sentence that says what the exposure assumes."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _OverTime(ReadyMade):
    """A ready-made exposure whose one field is a length of time."""

    def __post_init__(self) -> None:
        ((name, value),) = dataclasses.asdict(self).items()
        if not (_is_number(value) and 0 <= value < np.inf):
            raise eq.DataError(f"The exposure {self.word} needs a {name} of 0 or more, not {value!r}.")
        object.__setattr__(self, name, float(value))


@dataclasses.dataclass(frozen=True)
class CarryOver(_OverTime):
    """After a switch, the old treatment's effect fades and the new one's takes its place, by half in each `half_life`.

    A control patient's exposure is then 0.5 ** (time since the switch / half_life).
    """

    half_life: float
    word = "carry-over"

    def __call__(self, t: Array, patient: ValuesByName) -> Array:
        return _gradually(t, patient, lambda since: 1 - jnp.exp2(-_share(since, self.half_life)))

    @property
    def in_words(self) -> str:
        template = "After a switch the old treatment's effect is assumed to carry over, with a half-life of {}."
        return Sentence(template, Duration(self.half_life))


@dataclasses.dataclass(frozen=True)
class BuildUp(_OverTime):
    """After a switch, the new treatment's effect builds up in a straight line, and is whole after `duration`."""

    duration: float
    word = "build-up"

    def __call__(self, t: Array, patient: ValuesByName) -> Array:
        return _gradually(t, patient, lambda since: jnp.minimum(_share(since, self.duration), 1.0))

    @property
    def in_words(self) -> str:
        template = "After a switch the new treatment's effect is assumed to build up over {}."
        return Sentence(template, Duration(self.duration))


@dataclasses.dataclass(frozen=True)
class WearOff(_OverTime):
    """A switch acts at once, and what it changed then fades in a straight line, to nothing after `duration`."""

    duration: float
    word = "wear-off"

    def __call__(self, t: Array, patient: ValuesByName) -> Array:
        switches = patient["switch_times"]
        latest = jnp.max(jnp.where(switches <= t, switches, 0.0))
        left = jnp.maximum(1 - _share(t - latest, self.duration), 0.0)
        return jnp.abs(patient["control"] - _has_switched(t, patient) * left)

    @property
    def in_words(self) -> str:
        template = "A switch is assumed to act at once, and its effect to wear off over {}."
        return Sentence(template, Duration(self.duration))


@dataclasses.dataclass(frozen=True)
class GainBy(ReadyMade):
    """Each control patient who switches gains the share of the effect that stands in `column`.

    It is `switcher_gain` with a value for each patient. The others' cells may be empty.
    """

    column: str
    word = "gain-by"

    def __post_init__(self) -> None:
        if not (isinstance(self.column, str) and self.column):
            raise eq.DataError(f"The exposure {self.word} needs the name of a column, not {self.column!r}.")

    def __call__(self, t: Array, patient: ValuesByName) -> Array:
        after = jnp.where(patient["control"] == 1, 1 - patient[self.column], 1.0)
        return jnp.where(_has_switched(t, patient), after, patient["control"])

    @property
    def in_words(self) -> str:
        return f"Control patients who switch are assumed to gain the share of the effect in the column {self.column!r}."


_BY_WORD: dict[str, Any] = {kind.word: kind for kind in (CarryOver, BuildUp, WearOff, GainBy)}


def _has_switched(t: Array, patient: ValuesByName) -> Array:
    """Say whether the patient is off the assigned treatment at `t`. Each switch undoes the last."""
    return jnp.sum(patient["switch_times"] <= t) % 2 == 1


def _on_control(t: Array, patient: ValuesByName) -> Array:
    return jnp.abs(patient["control"] - _has_switched(t, patient))


def before_progression(t: Array, patient: ValuesByName) -> Array:
    """Return 1 on control treatment before progression, and otherwise 0."""
    return _on_control(t, patient) * (t < patient["progression_time"])


def after_progression(t: Array, patient: ValuesByName) -> Array:
    """Return 1 on control treatment from progression on, and otherwise 0."""
    return _on_control(t, patient) * (t >= patient["progression_time"])


def _share(since: Array, length: float) -> Array:
    """Return `since` as a share of `length`. A length of 0 has always passed."""
    return since / length if length else jnp.full_like(since, jnp.inf)


def _gradually(t: Array, patient: ValuesByName, reached: Callable[[Array], Array]) -> Array:
    """Move the exposure towards the other treatment's with each switch, by the share `reached(time since it)`."""
    switches = patient["switch_times"]
    directions = (-1.0) ** np.arange(len(switches))
    moved = jnp.where(switches <= t, reached(t - switches), 0.0) @ directions
    return jnp.abs(patient["control"] - moved)


def are_several(exposure: object) -> bool:
    """Say whether `exposure` names exposures that have a coefficient each."""
    return isinstance(exposure, Mapping) or (isinstance(exposure, str) and exposure == BY_PROGRESSION)


def as_functions(exposure: ExposureOption) -> dict[str, ExposureFunction]:
    """Return the functions of several exposures, by name."""
    if not isinstance(exposure, Mapping):
        return {"before progression": before_progression, "after progression": after_progression}
    if not exposure or not all(isinstance(name, str) for name in exposure):
        raise eq.DataError('Give each exposure a name, as in exposure={"before": first, "after": second}.')
    return {name: as_function(one) for name, one in exposure.items()}


def as_function(exposure: ExposureOption) -> ExposureFunction:
    """Return the exposure's function, given that or the text of a ready-made one."""
    if callable(exposure) and not isinstance(exposure, type):
        function: ExposureFunction = exposure
        return function
    text = exposure if isinstance(exposure, str) else ""
    word, _, value = text.partition(":")
    if word not in _BY_WORD:
        raise eq.DataError(_unknown(exposure))
    try:
        argument = value.strip() if _BY_WORD[word] is GainBy else float(value)
    except ValueError:
        raise eq.DataError(f"The exposure {word} needs a length of time, as in {word}:60, not {exposure!r}.") from None
    function = _BY_WORD[word](argument)
    return function


def _unknown(exposure: object) -> Message:
    cause = f"{exposure!r} is not an exposure of the SNCSTM."
    if isinstance(exposure, str) and exposure in RPSFTM_EXPOSURES:
        return Message(cause, "It is one of RPSFTM's. In a plan, put it below the line [rpsftm] or [ipe].")
    choices = "carry-over:T, build-up:T, wear-off:T, gain-by:COLUMN, by-progression"
    remedy = Sentence("Give {option.exposure} one of {}, or a function of the time and the patient.", choices)
    return Message(cause, remedy, InPython("Several go in a dict, by name."))


def values_of(exposure: ExposureFunction) -> dict[str, float]:
    """Return the numbers that a sweep can vary: a dataclass's fields, or a function's arguments with a default."""
    if dataclasses.is_dataclass(exposure):
        values = {field.name: getattr(exposure, field.name) for field in dataclasses.fields(exposure) if field.init}
    else:
        try:
            values = {name: one.default for name, one in inspect.signature(exposure).parameters.items()}
        except ValueError:
            values = {}
    return {name: float(value) for name, value in values.items() if _is_number(value)}


def with_value(exposure: ExposureFunction, name: str, value: float) -> ExposureFunction:
    """Return the exposure with another value for one of those numbers."""
    if dataclasses.is_dataclass(exposure):
        return dataclasses.replace(exposure, **{name: value})  # type: ignore[type-var]
    return functools.partial(exposure, **{name: value})


def described(exposure: ExposureOption) -> str:
    """Name an exposure briefly: by a ready-made one's text, or by a function's name with its values."""
    if isinstance(exposure, Mapping):
        return "; ".join(f"{name}: {described(one)}" for name, one in exposure.items())
    if are_several(exposure):
        return BY_PROGRESSION
    function = as_function(exposure)
    if isinstance(function, ReadyMade):
        return function.text
    own = getattr(function, "func", function)
    name = getattr(own, "__name__", type(own).__name__).strip("<>")
    values = ", ".join(f"{key}={value:g}" for key, value in values_of(function).items())
    return f"{name}({values})" if values else name


def in_words(exposure: ExposureFunction, read: list[str]) -> str:
    """Say in a sentence what an exposure assumes. `read` are the names that it looks up."""
    if isinstance(exposure, ReadyMade):
        return exposure.in_words
    reading = f", which reads {listed(read, _MOST_NAMES_LISTED)}" if read else ""
    return (
        f"In place of the treatment taken, the exposure to control treatment is assumed to follow the function "
        f"{described(exposure)}{reading}."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
