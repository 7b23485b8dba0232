"""Several exposures, each with its coefficient, and the instruments that tell them apart. This is our own addition.

The hazard that treatment adds is Σ β_k D_k(t), in the place of β D(t). One randomisation gives one equation. Each
further one multiplies the centred arm by an instrument: a baseline column that changes how the exposures divide.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

import eqsolve as eq

from .....arrays import Floats, Ints
from .....data.covariates.design import Covariates, Design, independent_columns
from .....messages import Message, listed, warn
from .....sentences import Sentence
from ....core.observed_follow_up import ObservedFollowUp
from .exposure_table import ExposureTable, exposure_contrast, kinds_of, require_few_cells, tabulated, without_switches
from .exposures import ExposureFunction

_FEW_EARLY_SWITCHERS = 0.1  # as a share of all who switched


@dataclasses.dataclass(frozen=True, eq=False)
class SeveralExposures:
    """The exposures at every event time, for each kind of patient.

    Attributes:
        functions: The exposures, by name.
        read: The names that any of them looks up.
        kind: Each patient's row of the two tables.
        values: The exposures, as (kinds, event times, exposures).
        unswitched: The same had the patient never switched, and all else been as it was.
    """

    functions: Mapping[str, ExposureFunction]
    read: list[str]
    kind: Ints
    values: Floats
    unswitched: Floats

    @classmethod
    def of(cls, functions: Mapping[str, ExposureFunction], follow_up: ObservedFollowUp) -> "SeveralExposures":
        """Evaluate and check each exposure."""
        tables = [tabulated(function, follow_up) for function in functions.values()]
        as_taken = [(table.kind, table.values) for table in tables]
        unswitched = [without_switches(function, follow_up) for function in functions.values()]
        kind, first = kinds_of(np.column_stack([rows for rows, _ in [*as_taken, *unswitched]]).astype(float))
        require_few_cells(len(first) * len(functions), len(follow_up.event_times))
        return cls(
            functions=functions,
            read=list(dict.fromkeys(name for table in tables for name in table.read)),
            kind=kind,
            values=np.stack([values[rows[first]] for rows, values in as_taken], axis=2),
            unswitched=np.stack([values[rows[first]] for rows, values in unswitched], axis=2),
        )

    def on(self, follow_up: ObservedFollowUp) -> "SeveralExposures":
        """Return the same exposures at another follow-up's times."""
        return self.of(self.functions, follow_up)

    def combined(self, matrix: Floats) -> "SeveralExposures":
        """Return the exposures whose coefficients, times `matrix`, are these exposures' own."""
        return dataclasses.replace(self, values=self.values @ matrix, unswitched=self.unswitched @ matrix)

    def time_exposed(self, follow_up: ObservedFollowUp) -> Floats:
        """Return how long each patient was at risk under each exposure, as (patients, exposures)."""
        times = follow_up.event_times
        so_far = np.cumsum(self.values * np.diff(times, prepend=0.0)[:, None], axis=1)
        seen = np.searchsorted(times, follow_up.time, "right")
        return np.where(seen[:, None] > 0, so_far[self.kind, seen - 1], 0.0)


def require_no_instruments(instruments: Covariates) -> None:
    """Refuse instruments beside one effect."""
    if instruments is not None and len(instruments):
        cause = Sentence("{option.instruments} tells several exposures apart.")
        raise eq.DataError(Message(cause, Sentence('Name those with {option.exposure}, such as "by-progression".')))


def instrument_design(follow_up: ObservedFollowUp, instruments: Covariates, exposures: int) -> Design:
    """Return the instruments' design, or refuse one that gives fewer equations than there are exposures."""
    design = follow_up.trial.columns.design(instruments).require_full_rank()
    if 1 + len(design.names) < exposures:
        cause = (
            f"There are {exposures} exposures, and the arm and the instruments give {1 + len(design.names)} of the "
            f"{exposures} equations that they need."
        )
        remedy = "Give {option.instruments} baseline columns that change how the exposures divide, such as a predictor"
        raise eq.DataError(Message(cause, Sentence(remedy + " of early progression.")))
    return design


def check_exposures(exposures: SeveralExposures, follow_up: ObservedFollowUp) -> None:
    """Refuse exposures that no instrument could tell apart, and warn of a history that a switch may have changed."""
    names = np.array(list(exposures.functions))
    times = exposures.time_exposed(follow_up)[follow_up.weights > 0]
    if not (is_own := independent_columns(times)).all():
        cause = f"The exposure {listed(map(repr, names[~is_own].tolist()))} is never there, or follows from the others."
        raise eq.DataError(Message(cause, "Leave it out."))
    first, *_ = exposures.functions.values()
    total = ExposureTable(first, exposures.read, exposures.kind, exposures.values.sum(axis=2))
    exposure_contrast(total, follow_up, name=" + ".join(names))
    if "progression_time" in exposures.read:
        _warn_of_early_switches(follow_up)


def _warn_of_early_switches(follow_up: ObservedFollowUp) -> None:
    switch = follow_up.switches[:, 0]
    switchers = np.isfinite(switch) & (follow_up.weights > 0)
    assert follow_up.trial.progression is not None
    early = switchers & (switch < follow_up.trial.progression)
    if early.any():
        rows = follow_up.trial.columns.where(early)
        warn(
            f"{early.sum()} of {switchers.sum()} switchers had not progressed, in {rows}. "
            "The exposures read progression, and the curves take it as it was, though the switch may have changed it.",
            subject="survival curve",
            remedy="If treatment delays progression, do not rely on the curves.",
            severity="caution" if early.sum() > _FEW_EARLY_SWITCHERS * switchers.sum() else "note",
        )
