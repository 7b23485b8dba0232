"""What is declared of an option, and the checks of a value against that."""

import dataclasses
import enum
import numbers
from collections.abc import Callable, Collection, Mapping, Set
from typing import Any, TypeAlias

import eqsolve as eq

from ..messages import Message, is_switch, listed
from ..sentences import Keyword, Sentence

# What an option may be given. Its `Kind` narrows that, and is checked when the program runs.
Value: TypeAlias = Any

# A refusal lists at most so many of the choices.
_MOST_CHOICES = 20


class Kind(enum.Enum):
    """What an option takes, in the words for a plan's value of the wrong type."""

    TEXT = 'text in quotes, such as "name"'
    LABEL = "text in quotes, or a number"
    PATH = 'a path in quotes, such as "trial.csv"'
    SWITCH = "true or false, without quotes"
    NUMBER = "a number, without quotes"
    COUNT = "a whole number, without quotes"
    NAMES = 'a list of names, such as ["age", "sex"]'
    CELLS = 'a list of cells, such as ["NA", -99]'
    NUMBERS = "a list of numbers, such as [300, 600]"
    SUBSET = 'columns with the values to keep, such as { ITTFL = "Y" }'


# What each kind takes, in the words for a value from Python of the wrong type.
_IN_PYTHON = {
    Kind.TEXT: "text",
    Kind.SWITCH: "True or False",
    Kind.NUMBER: "a number",
    Kind.COUNT: "a whole number",
    Kind.NAMES: "a name or a list of names",
    Kind.NUMBERS: "a list of numbers",
}


class Panel(enum.StrEnum):
    """The topics of --help, in its order."""

    FILE = "The file"
    COLUMNS = "The columns"
    PATIENTS = "The patients"
    MODEL = "The model"
    BEYOND = "Beyond the paper"
    RATIOS = "Hazard ratios"
    TAILS = "Extrapolation"
    OUTPUT = "The output"
    RUNNING = "Running"


class Use(enum.Enum):
    """What an option is used for, which decides whether it has a flag, a key in a plan, or both."""

    READING = "an argument of Trial or Trial.read"
    SIMULATING = "for the demo's trial"
    TABLE = "holds for a whole table"
    METHODS = "reaches the methods that take it"
    OWN = "has no flag, and stands only in a method's table of a plan"
    CODE = "runs the user's code, and so is no key of a plan"
    OUTPUT = "names an output, and so is no key of a plan"


class Addition(enum.Enum):
    """A part of the command's work that is done only on request."""

    HAZARD_RATIOS = "the table of hazard ratios"
    EXTRAPOLATION = "the distributions that are fitted for the tails"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Option:
    """The declaration of one option.

    Attributes:
        keyword: Its name in Python. Its flag and its key have hyphens.
        kind: The type of its value.
        use: What it is used for.
        help: Its text in --help, where it stands in `panel` and shows its value as `metavar`.
        default: Its default; None where the methods decide, or where it is off.
        choices: Its values, if there are few; `noun` says what one of them is.
        word: A word that an option of numbers takes too.
        rule: Says whether a value can be used; `wants` tells the user which can.
        rivals: Options that say the same in another way. A flag displaces a plan's rivals.
        only_for: The addition without which it means nothing.
        changes_the_question: Whether it is an error, and not a note, if no chosen method uses it.
        may_name_code: Whether its text may also be FILE.py:NAME.
        takes_objects: Whether Python may also give an object, such as a function, which its method then checks.
        only_in_demo: Whether it is an output that only `eqsolve demo` writes.
    """

    keyword: str
    kind: Kind
    use: Use
    help: str
    panel: Panel = Panel.MODEL
    metavar: str | None = None
    default: Value = None
    choices: tuple[Value, ...] = ()
    noun: str = ""
    word: str | None = None
    rule: Callable[[Value], bool] = lambda value: True
    wants: str = ""
    rivals: tuple[str, ...] = ()
    only_for: Addition | None = None
    changes_the_question: bool = False
    may_name_code: bool = False
    takes_objects: bool = False
    only_in_demo: bool = False

    @property
    def key(self) -> str:
        return key_of(self.keyword)

    def runs_code(self, value: Value) -> bool:
        """Say whether the option, with this value, runs a Python file of the user's."""
        return self.use is Use.CODE or (self.may_name_code and isinstance(value, str) and ".py:" in value)

    def check(self, value: Value) -> None:
        """Refuse a value that is of the wrong kind, is not among the choices, or breaks the rule."""
        self.check_kind(value)
        if isinstance(value, str) and value == self.word:
            return
        if self.choices:
            self.check_among(self.choices, value)
        if not self.rule(value):
            raise eq.DataError(Sentence("{} must be {}, not {!r}.", Keyword(self.keyword), self.wants, value))

    def check_kind(self, value: Value) -> None:
        """Refuse a value from Python that is not of the declared kind, as a plan's would be refused."""
        # None is no way to leave out a switch that is on by default, since it would read as off.
        is_left_out = value is None and self.default is not True
        is_word = isinstance(value, str) and value == self.word
        if not (is_left_out or is_word or self.takes_objects or _is_of_kind(value, self.kind)):
            wants = self.wants or _IN_PYTHON[self.kind]
            raise eq.DataError(Sentence("{} must be {}, not {}.", Keyword(self.keyword), wants, listed([repr(value)])))

    def check_among(self, choices: Collection[Value], value: Value) -> None:
        if value not in choices:
            remedy = Sentence(
                "Choose from {} for {}.", listed(map(repr, choices), _MOST_CHOICES), Keyword(self.keyword)
            )
            raise eq.DataError(Message(f"{value!r} is not a known {self.noun}.", remedy))


def _is_of_kind(value: Value, kind: Kind) -> bool:
    if getattr(value, "shape", None) == ():  # NumPy's and JAX's scalars
        value = value.item()
    match kind:
        case Kind.TEXT:
            return isinstance(value, str)
        case Kind.SWITCH:
            return is_switch(value)
        case Kind.NUMBER:
            return isinstance(value, numbers.Real) and value is not True
        case Kind.COUNT:
            return isinstance(value, numbers.Integral) and value is not True
        case Kind.NAMES:  # an iterator would be empty for every method but the first
            return isinstance(value, Collection) and not isinstance(value, bytes)
        case Kind.NUMBERS:
            is_list = isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping | Set)
            return is_list and all(_is_of_kind(one, Kind.NUMBER) for one in value)
    return True


def key_of(keyword: str) -> str:
    """Return an option's key in a plan, which is also its flag without the dashes in front."""
    return keyword.replace("_", "-")
