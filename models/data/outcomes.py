"""Reading the arm, the event and the times of a table, each with its checks."""

import numpy as np

import eqsolve as eq

from ..arrays import HostArray
from ..files.table import Table, fold
from ..messages import listed, option


def read_arms(table: Table, arm: str, control: object) -> tuple[HostArray, tuple[str, str]]:
    """Which patients are in the control arm, and the labels of control and experimental."""
    table.refuse(arm, table.missing(arm), "is missing", "Give every patient's randomised arm.")
    level, labels = table.labels(arm)
    if len(labels) != 2:
        counts = np.bincount(level, minlength=len(labels))
        found = listed((f"{label!r} ({count})" for label, count in zip(labels, counts, strict=True)), 6)
        rarest = f" The rarest is in {table.where(level == counts.argmin())}." if len(labels) > 2 else ""
        raise eq.DataError(
            f"Column {table.find(arm)!r} must hold two arms, but holds {len(labels)}: {found}.{rarest} Correct the "
            "labels, or keep the two arms to compare."
        )
    if control is None:
        obvious = [label for label in labels if fold(label) in ("control", "placebo")]
        control = obvious[0] if len(obvious) == 1 else None
    matches = np.zeros(len(table), bool) if control is None else table.equals(arm, control)
    if len(set(level[matches])) != 1:
        fault = "does not show which arm is control" if control is None else f"has no arm {control!r}"
        raise eq.DataError(
            f"Column {table.find(arm)!r} {fault}. Name the control arm, {labels[0]!r} or {labels[1]!r}, with "
            f"{option('control')}."
        )
    which = int(level[matches][0])
    return level == which, (labels[which], labels[1 - which])


def read_events(table: Table, event: str, event_value: object = None, censored: bool = False) -> HostArray:
    """Which rows end in the event. With `censored`, the column is 0 for an event, as ADaM's CNSR is."""
    table.refuse(event, table.missing(event), "is missing", "Say for every row whether it ends in the event.")
    name_it = f"Name the value that marks an event with {option('event_value')}."
    if event_value is not None:
        events = table.equals(event, event_value)
        if not events.any():
            found = listed(map(repr, table.distinct(event)[1]))
            raise eq.DataError(
                f"Column {table.find(event)!r} has no events: it holds {found}, but no {event_value!r}. {name_it}"
            )
    elif censored or fold(event) == "cnsr":
        codes = table.maybe_numbers(event)
        codes = table.flags(event, name_it) if np.isnan(codes).any() else codes
        table.refuse(event, codes < 0, "is negative", "0 marks an event, and any positive value censoring.")
        events = codes == 0
    else:
        events = table.flags(event, name_it)
        marked = fold(table.distinct(event)[1][table.distinct(event)[0][events.argmax()]]) if events.any() else ""
        if "cens" in fold(event) or "alive" in fold(event) or marked.startswith(("cens", "alive")):
            raise eq.DataError(f"Column {table.find(event)!r} may mark censoring, and not events. {name_it}")
    if not events.any():
        raise eq.DataError(f"Column {table.find(event)!r} has no events, so there is nothing to estimate. {name_it}")
    return events


def check_times(table: Table, name: str, times: HostArray, required: bool) -> HostArray:
    """`times`, which were read from the column `name`, once they have passed the checks."""
    if required:
        table.refuse(name, np.isnan(times), "is missing", "Fill in the time, or remove the row.")
        table.refuse(name, np.isinf(times), "is infinite", "Give the time at which follow-up ended.")
    table.refuse(name, times < 0, "is negative", "Times count from the start of follow-up; correct it.")
    return times


def read_weights(table: Table, weights: object) -> HostArray | None:
    """Sampling weights, from a column's name or an array."""
    if weights is None:
        return None
    values = table.numbers(weights) if isinstance(weights, str) else np.array(weights, dtype=np.float64)
    if values.shape != (len(table),):
        raise eq.DataError(
            f"There are {len(table)} rows but {values.size} weights. Give one for each, or name a column."
        )
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise eq.DataError(f"The weights are negative or missing in {table.where(bad)}. Give numbers of 0 or more.")
    return values
