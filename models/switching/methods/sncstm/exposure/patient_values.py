"""What an exposure is told of a patient."""

import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import AnyArray, Array, Floats, HostArray
from .....data.trial import Trial
from .....files.cells import label_key
from .....messages import Message, listed, message_of
from .....sentences import Keyword, Sentence
from .exposures import ExposureFunction

SWITCH_TIMES = ("switch_time", "switch_times")
# What happens during follow-up, and so cannot act before its time.
LATER_TIMES = (*SWITCH_TIMES, "progression_time", "subsequent_time")
OF_THE_TRIAL = ("control", *LATER_TIMES)

_MOST_LABELS_LISTED = 20


class Label:
    """A patient's cell in a column of text, which can only be compared with a label."""

    def __init__(self, name: str, code: AnyArray, levels: tuple[str, ...]) -> None:
        self._name = name
        self._code = code
        self._levels = levels

    def __eq__(self, label: object) -> Array:  # type: ignore[override]
        keys = [label_key(level) for level in self._levels]
        if label_key(label) not in keys:
            labels = listed(map(repr, self._levels), _MOST_LABELS_LISTED)
            raise eq.DataError(f"The exposure looks for {label!r} in the column {self._name!r}. Use one of {labels}.")
        return jnp.equal(self._code, keys.index(label_key(label)))

    def __ne__(self, label: object) -> Array:  # type: ignore[override]
        return ~(self == label)

    def __repr__(self) -> str:
        return f"the text column {self._name!r}"

    def _refuse(self, *_: object) -> NoReturn:
        raise eq.DataError(
            f"The exposure takes the column {self._name!r} for numbers, but it holds labels. Compare it with one, as "
            f"in patient[{self._name!r}] == {self._levels[0]!r}, or store it as numbers."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __bool__ = _refuse


class PatientValues(Mapping[str, Any]):
    """One patient's values. `look_up` gives one, with its column's labels if that holds text."""

    def __init__(self, look_up: Callable[[str], tuple[AnyArray, tuple[str, ...]]]) -> None:
        self._look_up = look_up

    def __getitem__(self, name: str) -> Any:
        value, levels = self._look_up(name)
        return Label(name, value, levels) if levels else value

    def __iter__(self) -> Iterator[str]:
        raise eq.DataError('An exposure cannot list the columns. Look each up by its name, as in patient["dose"].')

    def __len__(self) -> int:
        return len(list(self))


class ColumnsRead:
    """The columns that an exposure reads, which one trace of it shows.

    Attributes:
        values: For each name, every patient's number; NaN for an empty cell.
        levels: For each column of text, the labels that its numbers stand for.
    """

    def __init__(self, exposure: ExposureFunction, trial: Trial) -> None:
        self.values: dict[str, Floats] = {}
        self.levels: dict[str, tuple[str, ...]] = {}
        self._trial = trial

        def traced(t: Array, zero: Array) -> Array:
            return exposure(t, PatientValues(lambda name: self._noted(name, zero)))

        try:
            with jax.enable_x64():
                jax.eval_shape(traced, 1.0, 0.0)
        except eq.EqsolveError:
            raise
        except (TypeError, ValueError, LookupError, AttributeError):  # the engine meets it again, and explains it
            return
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            raise eq.DataError(
                f"The exposure failed in {frame.filename}, line {frame.lineno}, with {type(error).__name__}: {error}. "
                "Correct it."
            ) from error

    def _noted(self, name: str, zero: Array) -> tuple[Array, tuple[str, ...]]:
        """Note that a column is read. Return a stand-in for one patient's value, and the column's labels."""
        if name not in self.values:
            found = _of_the_trial(self._trial, name) if name in OF_THE_TRIAL else _column(self._trial, name)
            if isinstance(found, pd.Categorical):
                self.levels[name] = tuple(found.categories)
                found = found.codes
            self.values[name] = np.asarray(found, np.float64)
        return jnp.broadcast_to(zero, self.values[name].shape[1:]), self.levels.get(name, ())


def _of_the_trial(trial: Trial, name: str) -> HostArray:
    """Return every patient's value of one of the names in `OF_THE_TRIAL`."""
    switches = trial.switches if trial.switches.shape[1] else np.full((trial.n, 1), np.inf)
    known = {
        "control": trial.in_control,
        "switch_time": switches[:, 0],
        "switch_times": switches,
        "progression_time": trial.progression,
        "subsequent_time": trial.subsequent,
    }
    values = known[name]
    if values is None:
        remedy = Sentence("Name its column with {}.", Keyword(name, "Trial"))
        raise eq.DataError(Message(f"The exposure reads {name!r}, which this trial lacks.", remedy))
    return values


def _column(trial: Trial, name: str) -> HostArray | pd.Categorical:
    """Return one of the table's other columns, with its empty cells."""
    try:
        own_name = trial.columns.own_name(str(name))
    except eq.DataError as error:
        raise eq.DataError(Message(f"The exposure reads {name!r}.", message_of(error))) from None
    if own_name in trial.reserved:
        raise eq.DataError(
            f"The exposure reads the column {own_name!r}, which has a role in the trial. It may read the other "
            f"columns, and {listed(map(repr, OF_THE_TRIAL))}, but neither the id nor the outcome."
        )
    return trial.columns.with_gaps(own_name)
