"""Errors and warnings, and the wording that they share."""

import contextlib
import contextvars
import inspect
import traceback
import warnings
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import TYPE_CHECKING

from ._code_pages import spell_out_on_standard_streams
from ._user_lines import describe_line, users_line

if TYPE_CHECKING:
    import pandas as pd


class EqsolveError(Exception):
    """Base of every error that eqsolve raises.

    Attributes:
        trace: For a failed solve, a DataFrame with one row for each point tried. Otherwise None.
        subject: The name of the inner equation that failed, if one did.
        remedies: The advice that ends its text, by the argument of `solve` that it would change.
    """

    trace: "pd.DataFrame | None" = None
    subject = ""

    def __init__(self, *cause: object, **remedies: str) -> None:
        if remedies:
            super().__init__(" ".join(map(str, [*cause, *remedies.values()])))
        else:
            super().__init__(*cause)
        self.remedies = remedies

    @property
    def cause(self) -> str:
        """The error's text without the remedies."""
        return str(self).removesuffix(" ".join(self.remedies.values())).rstrip()


def add_remedy(error: EqsolveError, argument: str, advice: str) -> None:
    """Append advice about one argument of `solve` to an error's remedies, and to its text."""
    cause = error.cause
    error.remedies[argument] = f"{error.remedies.get(argument, '')} {advice}".lstrip()
    error.args = (" ".join([cause, *error.remedies.values()]),)


class DataError(EqsolveError, ValueError):
    """The data or an option cannot be used as given."""


class ShapeError(EqsolveError, ValueError):
    """An equation's output does not match its parameters."""


class NonFiniteError(EqsolveError):
    """A score or its derivative is NaN or infinite."""


class SingularJacobianError(EqsolveError):
    """The equations do not identify every parameter."""


class ConvergenceError(EqsolveError):
    """A solver stopped before it reached a root."""


class NoRootError(ConvergenceError):
    """The search led to no root. From another start there may be one."""


class OutOfMemoryError(EqsolveError, MemoryError):
    """A device has too little memory for a step. A smaller `memory_budget` may help."""


# A function's failure keeps its own class too, so that code which catches that goes on working.
class _TypeFault(DataError, TypeError): ...


class _IndexFault(DataError, IndexError): ...


class _AttributeFault(DataError, AttributeError): ...


class _KeyFault(DataError, KeyError):
    __str__ = DataError.__str__  # KeyError's own would put the text in quotes


_FAULTS = {TypeError: _TypeFault, IndexError: _IndexFault, AttributeError: _AttributeFault, KeyError: _KeyFault}
# A slip in a user's function usually raises one of these.
ORDINARY_ERRORS = (*_FAULTS, ValueError)


def error_in_users_function(error: Exception) -> DataError:
    """Turn an ordinary error in a user's function into a `DataError` that names the user's line."""
    frames = [(frame.filename, frame.lineno or 0) for frame in reversed(traceback.extract_tb(error.__traceback__))]
    line = users_line(frames)
    where = f" at {describe_line(line)}" if line else ""
    cause = f"The function failed{where}, with {type(error).__name__}: {str(error).strip().rstrip('.')}."
    remedy = "Check the shapes, types and names of the start and the data. A per-unit equation gets one row."
    if "integer" in cause and "float64" in cause:
        remedy = "An index must be an integer. A column with missing values is read as floats; fill them in."
    kind = next((ours for theirs, ours in _FAULTS.items() if isinstance(error, theirs)), DataError)
    return kind(f"{cause} {remedy}")


class EqsolveWarning(UserWarning):
    """Base of every warning that eqsolve gives. Its class is its kind, and its text the cause and the remedy.

    Attributes:
        subject: What it is about, such as a column, a parameter or a working model.
        severity: `"note"`, `"caution"`, or `"serious"` for a result that should not be used as it stands.
        remedy: What to do about it; may be empty.
    """

    subject = ""
    severity = "caution"
    remedy = ""

    @property
    def cause(self) -> str:
        """The warning's text without the remedy."""
        return str(self).removesuffix(self.remedy).rstrip()


class LimitWarning(EqsolveWarning):
    """Aliased or diverging directions were dropped from a fit that asked for the limit."""

    severity = "note"


class InferenceWarning(EqsolveWarning):
    """A variance, test or interval needs care."""


class EquationWarning(EqsolveWarning):
    """A guard found a slip in an equation, which makes its estimate or its standard error wrong."""

    severity = "serious"


class PrecisionWarning(EqsolveWarning):
    """Part of a computation is in less than double precision."""


def listed(items: Iterable[object], most: int = 5) -> str:
    """List the first few items, and say how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def choose(name: str, value: object, options: Iterable[object]) -> None:
    """Refuse an option's value unless it is one of `options`."""
    options = list(options)
    if value not in options:
        raise DataError(f"{name}={value!r} is not known. Choose one of {', '.join(map(repr, options))}.")


def check_level(level: float) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not 0 < level < 1:
        raise DataError(f"level={level!r} is not between 0 and 1. For a 95% interval pass level=0.95.")


_collector = contextvars.ContextVar[list[EqsolveWarning] | None]("warnings", default=None)


def warn(
    cause: str | EqsolveWarning,
    category: type[EqsolveWarning] = EqsolveWarning,
    *,
    subject: str = "",
    remedy: str = "",
    severity: str | None = None,
) -> None:
    """Give a warning: to `collect_warnings` if this thread is inside it, and otherwise to Python's `warnings`.

    `cause` is its text, or a warning that was collected earlier. The keywords are as in `EqsolveWarning`.
    """
    spell_out_on_standard_streams()  # a script may have opened its log since the import
    warning = cause
    if isinstance(warning, str):
        warning = category(f"{cause} {remedy}".rstrip())
        warning.subject = subject
        warning.remedy = remedy
        warning.severity = severity or category.severity
    if (collected := _collector.get()) is not None:
        collected.append(warning)
        return
    # The warning points at the innermost call from outside eqsolve, since that is the line which the user can change.
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("eqsolve", "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)


@contextlib.contextmanager
def collect_warnings(into: list[EqsolveWarning]) -> Iterator[None]:
    """Within this context, append this thread's eqsolve warnings to a list, and do not show them."""
    token = _collector.set(into)
    try:
        yield
    finally:
        _collector.reset(token)
