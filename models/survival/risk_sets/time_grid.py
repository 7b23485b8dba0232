"""Put rows of follow-up on a grid of slots, on the host, to give the fields of `RiskSets`."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Flags, Floats, HostArray, Ints
from ...data.times.ties import merge_close
from ..rows import Rows
from .padding import SMALL_CELLS, TINY_CELLS, padded, padded_slots

# Summing by pool has its own cost, which a smaller reduction does not repay.
_MOST_POOLS_PER_UNIT = 0.2
_FEW_POOLS = 16


class RowsOnGrid(NamedTuple):
    """Rows on a padded grid of slots. These are the first fields of `RiskSets`, in order, where each is described."""

    first: Ints
    last: Ints
    event: Floats
    times: Floats
    widths: Floats
    stratum: Ints
    late: bool
    pool: Ints | None = None
    pools: int = 0


def on_grid(first: Ints, last: Ints, event: Flags, times: Floats, late: bool = True) -> RowsOnGrid:
    """Return rows whose slots are known, in a single stratum."""
    widths = np.diff(times, prepend=0.0)
    stratum = np.zeros(len(times), int)
    return with_padded_slots(RowsOnGrid(first, last, event.astype(float), times, widths, stratum, late))


def at_times(rows: Rows, times: Floats) -> RowsOnGrid:
    """Put rows on slots that end at `times`, which must hold every event time."""
    last = np.searchsorted(times, rows.stop, "right")
    first = np.zeros_like(last) if rows.start is None else np.searchsorted(times, rows.start, "right")
    return on_grid(first, last, rows.event, times, late=bool(first.any()))


def on_own_times(rows: Rows, stratum: Ints | None, exact: bool) -> RowsOnGrid:
    """Put rows on their event times, or if `exact` on all their times. The strata's slots follow one another."""
    (alone,) = on_shared_times([rows], stratum, [exact], further=np.zeros(0))
    return alone


def on_shared_times(tables: list[Rows], stratum: Ints | None, exact: list[bool], further: Floats) -> list[RowsOnGrid]:
    """Put each table on the slots that any of them needs, and on the `further` times. They have the same strata."""
    if stratum is None:
        own = [rows.grid() if is_exact else rows.event_times for rows, is_exact in zip(tables, exact, strict=True)]
        times = np.unique(np.concatenate([*own, further]))
        return [at_times(rows, times) for rows in tables]
    every = np.unique(np.concatenate([rows.grid(further) for rows in tables]))
    span = len(every) + 1

    def key(times: HostArray | None, stratum: Ints = stratum) -> Ints:
        """Return a stratum and the rank of a time in one number, so that sorting orders both. No start has rank 0."""
        return stratum * span + (0 if times is None else np.searchsorted(every, times, "right"))

    needed = [key(further, np.unique(stratum)[:, None]).ravel()]
    for rows, is_exact in zip(tables, exact, strict=True):
        start = key(rows.start)
        stop = key(rows.stop)
        needed += [stop, start[start % span > 0]] if is_exact else [stop[rows.event]]
    keys = np.unique(np.concatenate(needed))
    times = every[keys % span - 1]
    strata = keys // span
    begins_stratum = np.diff(strata, prepend=-1) > 0
    widths = np.where(begins_stratum, times, np.diff(times, prepend=0.0))

    def on_keys(rows: Rows) -> RowsOnGrid:
        first = np.searchsorted(keys, key(rows.start), "right")
        last = np.searchsorted(keys, key(rows.stop), "right")
        return with_padded_slots(RowsOnGrid(first, last, rows.event.astype(float), times, widths, strata, late=True))

    return [on_keys(rows) for rows in tables]


def with_merged_times(tables: list[Rows], further: Floats) -> tuple[list[Rows], Floats]:
    """Make equal those times of different tables, and `further` ones, that differ only by floating-point noise."""
    starts = [np.zeros(0) if rows.start is None else rows.start for rows in tables]
    *merged, further = merge_close(*starts, *(rows.stop for rows in tables), further)
    changed = []
    for rows, start, stop in zip(tables, merged[: len(tables)], merged[len(tables) :], strict=True):
        changed.append(dataclasses.replace(rows, start=None if rows.start is None else start, stop=stop))
    return changed, further


def in_spells(changes: Ints, end: Ints, event: Flags, times: Floats) -> RowsOnGrid:
    """Return units at risk in the slots before `end`, with a new spell from each of `changes`, (units, changes)."""
    first = np.column_stack([np.zeros_like(end), changes])
    last = np.minimum(np.column_stack([changes, end]), end[:, None])
    is_final = (last == end[:, None]) & (last > first)
    return on_grid(first, last, event[:, None] & is_final, times)


def with_padded_rows(sets: RowsOnGrid, least: int = 0) -> RowsOnGrid:
    """Add rows that are never at risk, where the rows are not the engine's units, which it would pad itself."""
    return sets._replace(
        first=padded(sets.first, fill=0, least=least),
        last=padded(sets.last, fill=0, least=least),
        event=padded(sets.event, fill=0, least=least),
    )


def with_padded_slots(sets: RowsOnGrid, least: int = 0) -> RowsOnGrid:
    """Add slots in which nobody is at risk, to at least so many in all. They have no width and no stratum."""
    return sets._replace(
        times=padded_slots(sets.times, least=least),
        widths=padded_slots(sets.widths, fill=0.0, least=least),
        stratum=padded_slots(sets.stratum, fill=-1, least=least),
    )


def pools_of(alike: HostArray, slots: int) -> tuple[Ints | None, int]:
    """Return each unit's pool of equal rows of `alike`, and a padded count of the pools; (None, 0) unless that pays."""
    cells = len(alike) * slots
    if cells <= TINY_CELLS:
        return None, 0
    # A small problem pools only into one shape, so that its sets of covariates go on sharing compiled code.
    most = _FEW_POOLS if cells <= SMALL_CELLS else _MOST_POOLS_PER_UNIT * len(alike)
    pool = np.zeros(len(alike), np.int64)
    for column in alike.T:
        codes, values = pd.factorize(column)
        pool, distinct = pd.factorize(pool * len(values) + codes)
        if len(distinct) > most:
            return None, 0
    return pool, eq.bucket(max(len(distinct), _FEW_POOLS))


def distinct_rows(alike: HostArray, times: int) -> tuple[Ints, Floats]:
    """Return one of each kind of row of `alike`, and how many there are of it; or every row, unless pooling pays."""
    pool, _ = pools_of(alike, times)
    if pool is None:
        return np.arange(len(alike)), np.ones(len(alike))
    _, first_member = np.unique(pool, return_index=True)
    return first_member, np.bincount(pool).astype(float)


def tied_events(slot: Ints, efron: bool, least: int = 0) -> tuple[Ints, Floats, Floats]:
    """Return the fields of `Ties` for events in these slots, padded to at least so many."""
    slot = np.sort(slot)
    tied = np.bincount(slot)[slot]
    earlier = np.arange(len(slot)) - np.searchsorted(slot, slot)
    share = earlier / tied if efron else np.zeros(len(slot))
    return padded(slot, least=least), padded(share, least=least), padded(1 / tied, fill=0.0, least=least)


def slots_until(grid: Floats, times: Floats) -> Ints:
    """Return how many slots have ended by each of `times`, padded."""
    return padded(np.searchsorted(grid, times, "right"))
