"""Placing rows of follow-up on a grid of slots, on the host. Each function gives the fields of `RiskSets`."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Flags, Floats, HostArray, Ints
from ...data.times.clock import merge_close
from ...files.table import Table
from ..rows import Rows
from .padding import SMALL_CELLS, TINY_CELLS, padded, padded_slots

# Summing by pool has its own cost, which a smaller reduction does not repay.
_MOST_POOLS_PER_UNIT = 0.2
_FEW_POOLS = 16


class Placed(NamedTuple):
    first: Ints
    last: Ints
    event: Floats
    times: Floats
    widths: Floats
    stratum: Ints
    late: bool
    pool: Ints | None = None
    pools: int = 0


def on_grid(first: Ints, last: Ints, event: Flags, times: Floats, late: bool = True) -> Placed:
    """Rows whose slots are known, in a single stratum."""
    widths = np.diff(times, prepend=0.0)
    return Placed(first, last, event * 1.0, *_padded_grid(times, widths, np.zeros(len(times), int)), late)


def _padded_grid(times: Floats, widths: Floats, stratum: Ints, slots: int = 0) -> tuple[Floats, Floats, Ints]:
    return padded_slots(times, None, slots), padded_slots(widths, 0.0, slots), padded_slots(stratum, -1, slots)


def at_times(rows: Rows, times: Floats) -> Placed:
    """Rows on slots that end at `times`, which must hold every event time."""
    last = np.searchsorted(times, rows.stop, "right")
    first = np.zeros_like(last) if rows.start is None else np.searchsorted(times, rows.start, "right")
    return on_grid(first, last, rows.event, times, late=bool(first.any()))


def placed(rows: Rows, stratum: Ints | None, exact: bool) -> Placed:
    """Rows on their event times, or if `exact` on all their times. The strata's slots follow one another."""
    return placed_together([rows], stratum, [exact], np.zeros(0))[0]


def placed_together(tables: list[Rows], stratum: Ints | None, exact: list[bool], further: Floats) -> list[Placed]:
    """Each table on the slots that any of them needs, and on the `further` times. They have the same strata."""
    if stratum is None:
        own = [rows.grid() if is_exact else rows.event_times for rows, is_exact in zip(tables, exact, strict=True)]
        times = np.unique(np.concatenate([*own, further]))
        return [at_times(rows, times) for rows in tables]
    # A key is a stratum and the rank of a time in one number, so that sorting orders both.
    every = np.unique(np.concatenate([rows.grid(further) for rows in tables]))
    span = len(every) + 1

    def key(times: HostArray | None, stratum: Ints = stratum) -> Ints:
        return stratum * span + (0 if times is None else np.searchsorted(every, times, "right"))

    needed = [key(further, np.unique(stratum)[:, None]).ravel()]
    for rows, is_exact in zip(tables, exact, strict=True):
        start, stop = key(rows.start), key(rows.stop)
        needed += [stop, start[start % span > 0]] if is_exact else [stop[rows.event]]
    keys = np.unique(np.concatenate(needed))
    times, strata = every[keys % span - 1], keys // span
    widths = np.where(np.diff(strata, prepend=-1) > 0, times, np.diff(times, prepend=0.0))

    def on_keys(rows: Rows) -> Placed:
        first, last = (np.searchsorted(keys, key(edge), "right") for edge in (rows.start, rows.stop))
        return Placed(first, last, rows.event * 1.0, *_padded_grid(times, widths, strata), True)

    return [on_keys(rows) for rows in tables]


def with_merged_times(tables: list[Rows], further: Floats) -> tuple[list[Rows], Floats]:
    """Times of different tables that differ only by floating-point noise are made equal."""
    starts = [np.zeros(0) if rows.start is None else rows.start for rows in tables]
    *merged, further = merge_close(*starts, *(rows.stop for rows in tables), further)
    changed = [
        dataclasses.replace(rows, start=None if rows.start is None else start, stop=stop)
        for rows, start, stop in zip(tables, merged, merged[len(tables) :], strict=False)
    ]
    return changed, further


def in_spells(changes: Ints, end: Ints, event: Flags, times: Floats) -> Placed:
    """Units at risk in the slots before `end`, with a new spell from each of the slots `changes`, (units, changes)."""
    first = np.column_stack([np.zeros_like(end), changes])
    last = np.minimum(np.column_stack([changes, end]), end[:, None])
    return on_grid(first, last, event[:, None] & (last == end[:, None]) & (last > first), times)


def with_padded_rows(sets: Placed, room: int = 0) -> Placed:
    """For rows that are not the engine's units, which it would pad itself."""
    first, last, event = (padded(by_row, 0, room) for by_row in (sets.first, sets.last, sets.event))
    return sets._replace(first=first, last=last, event=event)


def with_room(sets: Placed, slots: int) -> Placed:
    """With at least so many slots, so that analyses of one trial share compiled code."""
    times, widths, stratum = _padded_grid(sets.times, sets.widths, sets.stratum, slots)
    return sets._replace(times=times, widths=widths, stratum=stratum)


def pools_of(alike: HostArray, slots: int) -> tuple[Ints | None, int]:
    """Number the units with equal rows of `alike`, if that pays; and a padded count of those pools."""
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
    """One of each kind of row of `alike`, and how many there are of it; or every row, if pooling does not pay."""
    pool = pools_of(alike, times)[0]
    if pool is None:
        return np.arange(len(alike)), np.ones(len(alike))
    return np.unique(pool, return_index=True)[1], np.bincount(pool) * 1.0


def tied_events(slot: Ints, efron: bool, room: int = 0) -> tuple[Ints, Floats, Floats]:
    """For the k-th of d events in one slot: the slot, k / d under Efron's rule, and 1 / d, which is 0 for padding."""
    slot = np.sort(slot)
    tied = np.bincount(slot)[slot]
    earlier = np.arange(len(slot)) - np.searchsorted(slot, slot)
    return padded(slot, None, room), padded(efron * earlier / tied, None, room), padded(1 / tied, 0.0, room)


def slots_until(grid: Floats, times: Floats) -> Ints:
    """How many slots have ended by each of `times`, padded."""
    return padded(np.searchsorted(grid, times, "right"))


def read_strata(table: Table, names: str | list[str] | None) -> Ints | None:
    """Each row's stratum, numbered in the order of the labels."""
    if not names:
        return None
    levels = []
    for name in [names] if isinstance(names, str) else names:
        table.require(name, "Give every row its stratum.")
        levels.append(table.numbers(name) if table.column(name).is_numeric else table.labels(name)[0])
    return np.unique(np.column_stack(levels), axis=0, return_inverse=True)[1].ravel()


def read_groups(table: Table, name: str) -> tuple[Ints, list[str]]:
    """Each row's group, and the groups' labels. Numbers are in the order of their values."""
    table.require(name, "Give every row its group.")
    if not table.column(name).is_numeric:
        return table.labels(name)
    values, group = np.unique(table.numbers(name), return_inverse=True)
    return group, [f"{value:.15g}" for value in values]
