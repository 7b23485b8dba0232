"""Risk sets inside an equation: the vocabulary in which every survival model here is written."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import AnyArray, Array, Floats, Ints, Shared, record
from ...data.times.ties import NOISE
from ...files.table import Table
from ...messages import own_options
from ..rows import RowOptions, Rows, read_strata
from . import time_grid
from .range_sums import Intervals
from .tiles import Tile, Tiling, members
from .varying_weights import Arrays, SeparableWeight, VaryingWeight, Weight, product


class _Source(NamedTuple):
    """What `RiskSets.of` read, from which its rows can be put on another grid. `labels` is the table's index."""

    rows: Rows
    stratum: Ints | None
    exact: bool
    labels: pd.Index


@record
class RiskSets:
    """Rows of follow-up on a grid of times. Make them with `RiskSets.of`, and pass them in an equation's data.

    The grid has a slot for each time of each stratum, and is padded with slots in which nobody is at risk.
    The methods work inside an equation. They can be differentiated in every array that they are given, so
    multiply the rows' values by the case weights `w`. Columns in another order than the table's are refused, and so
    are slots of another grid.

    Attributes:
        event: For each row, 1 if it ends in the event.
        times: For each slot, the time at which it ends.
        widths: For each slot, the time since the previous one of its stratum; 0 for padding.
        stratum: For each slot, the number of its stratum, by sorted labels; -1 for padding.
        row_stratum: For each row, the same number. None without strata.
    """

    # Row r is at risk in the slots first[r] ≤ j < last[r], and its event is in the last of them. With a second
    # axis, these are the successive spells of a unit.
    first: AnyArray
    last: AnyArray
    event: AnyArray
    times: Shared[AnyArray]
    widths: Shared[AnyArray]
    stratum: Shared[AnyArray]
    # Whether `first` may be above 0, as with late entry or strata.
    late: bool = dataclasses.field(default=True, metadata={"static": True})
    # Each unit's pool, and how many pools there are. The units of one pool are alike in all that a regression or a
    # varying weight reads of them.
    pool: AnyArray | None = None
    pools: int = dataclasses.field(default=0, metadata={"static": True})
    # Whether the sets were made inside an equation and are used once, so that a matrix of rows × slots would not
    # repay building it. Each row is then at risk from the first slot of its stratum.
    fleeting: bool = dataclasses.field(default=False, metadata={"static": True})
    row_stratum: AnyArray | None = None
    # The engine compares the table's index with those of the other data. As a field it would reach compiled code.
    index: ClassVar[pd.Index | None] = None
    _source: ClassVar[_Source | None] = None

    @classmethod
    @own_options
    def of(
        cls,
        frame: pd.DataFrame,
        time: str = "time",
        event: str = "event",
        *,
        start: str | None = None,
        strata: str | list[str] | None = None,
        exact: bool = False,
        event_value: object = None,
        censored: str | None = None,
        origin: str | None = None,
        date_order: str | None = None,
    ) -> "RiskSets":
        """Return the risk sets of a table's rows, at its event times.

        Args:
            frame: One row for each patient, or (start, stop] rows. For the latter, solve with `cluster=`.
            time: The column with the end of each row.
            event: The column that says whether the row ends in the event.
            start: The column with the start of each row, for late entry or several rows a patient.
            strata: Columns whose combinations each get risk sets of their own.
            exact: Give a slot to every time at which a row starts or ends, so that integrals over time are exact.
            event_value: As for `kaplan_meier`, and so are the next three.
            censored: A column that marks censoring, in place of `event`.
            origin: The dates that count as day 1.
            date_order: The order of day and month.
        """
        table = Table.of(frame)
        options = RowOptions(
            time, event, start, event_value=event_value, censored=censored, origin=origin, date_order=date_order
        )
        rows = Rows.read(table, options)
        source = _Source(rows, read_strata(table, strata), exact, labels=table.frame.index.copy(deep=True))
        return cls._from(source, time_grid.on_own_times(rows, source.stratum, exact))

    @classmethod
    def on_one_grid(cls, *sets: "RiskSets", times: ArrayLike = ()) -> tuple["RiskSets", ...]:
        """Return the same risk sets, each with every slot that any of them has, so that they combine slot by slot.

        Args:
            *sets: From `RiskSets.of`, on the same rows and with the same strata.
            times: Further times to give a slot in every stratum, such as the end of an integral.
        """
        sources = [source for one in sets if (source := getattr(one, "_source", None))]
        if not sets or len(sources) < len(sets):
            raise eq.DataError("on_one_grid takes risk sets as RiskSets.of gives them, outside any equation.")
        stratum = sources[0].stratum
        if not all(np.array_equal(one.stratum, stratum) for one in sources):
            raise eq.DataError(
                "Risk sets with different strata cannot share a grid. Give them the same, or look one up at the "
                "other's times with at_time."
            )
        further: Floats = np.asarray(pd.to_numeric(np.ravel(times), errors="coerce"), np.float64)
        if not np.all(np.isfinite(further) & (further >= 0)):
            raise eq.DataError(f"The further times of a grid must be finite numbers of 0 or more, not {times!r}.")
        tables, further = time_grid.with_merged_times([one.rows for one in sources], further)
        on_grid = time_grid.on_shared_times(tables, stratum, [one.exact for one in sources], further)
        return tuple(map(cls._from, sources, on_grid))

    @classmethod
    def _from(cls, source: _Source, on_grid: time_grid.RowsOnGrid) -> "RiskSets":
        sets = cls(*on_grid, row_stratum=source.stratum)
        object.__setattr__(sets, "index", source.labels)
        object.__setattr__(sets, "_source", source)
        return sets

    def at_risk(self, values: ArrayLike, *weights: Weight) -> Array:
        """Sum the rows' `values` over those at risk in each slot, times any `weights` that vary in time."""
        values = self._by_row(values)
        separable, varying = self._product(weights)
        columns = values.reshape(*self._spells, -1)
        if separable:
            # Each term of the weight gets columns of its own, which the slots' factors combine after the sum.
            columns = _by_spell(separable.by_row, self._spells)[..., None] * columns[:, :, None]
            columns = columns.reshape(*self._spells, -1)
        if varying:
            sums = self._varying_sums(columns, varying)
        else:
            sums = self._intervals.spread(columns.reshape(self.event.size, -1))
        if separable:
            sums = jnp.einsum("jm,jmc->jc", separable.by_slot, sums.reshape(*separable.by_slot.shape, -1))
        return self._on_grid(sums.reshape(len(self.times), *values.shape[self.event.ndim :]))

    def at_events(self, values: ArrayLike, *weights: Weight) -> Array:
        """Sum the rows' `values` over those whose event is in each slot, times any `weights` that vary in time."""
        values = self._by_row(values)
        separable, _ = self._product(weights)
        event = jnp.reshape(self.event, self._spells)
        slot = self._died_in
        factor = event
        if separable:
            by_slot = separable.by_slot[slot][:, None]
            factor *= (_by_spell(separable.by_row, self._spells) * by_slot).sum(axis=2)
        for weight in self._marked(weights):
            if isinstance(weight, VaryingWeight):
                factor *= weight.at_slots(slot)[:, None]
        by_spell = jnp.where(event[..., None] > 0, factor[..., None] * values.reshape(*self._spells, -1), 0.0)
        by_unit = by_spell.sum(axis=1)
        sums = Intervals(slot, slot + 1, len(self.times), late=True, fleeting=self.fleeting).at_last(by_unit)
        return self._on_grid(sums.reshape(len(self.times), *values.shape[self.event.ndim :]))

    def log_at_risk(self, w: Array, log_risk: AnyArray) -> Array:
        """Return log Σ w exp(log_risk) over those at risk in each slot, without overflow; 0 where there are none."""
        return self._on_grid(self._intervals.log_spread(self._by_row(w).ravel(), self._by_row(log_risk).ravel()))

    def integral(self, increments: AnyArray, *weights: Weight) -> Array:
        """Sum the slots' `increments` over each row's time at risk, times any `weights` that vary in time."""
        increments = self._by_slot(increments)
        separable, varying = self._product(weights)
        columns = increments
        if separable:
            columns = separable.by_slot[:, :, None] * increments.reshape(len(increments), 1, -1)
        sums = self._varying_integrals(columns, varying) if varying else self._intervals.collect(columns)
        if separable:
            sums = jnp.einsum("rm,rmc->rc", separable.by_row.reshape(self.event.size, -1), sums)
        return sums.reshape(*self.event.shape, *increments.shape[1:])

    def at_time(
        self,
        by_slot: Array,
        times: ArrayLike,
        *,
        before: bool = False,
        stratum: ArrayLike | None = None,
        initial: AnyArray | float = 0.0,
    ) -> Array:
        """Return a step function's value at each of `times`: that of the last slot which has ended by then.

        Args:
            by_slot: Its value from each slot on, such as a cumulative hazard.
            times: Any times, in an array of any shape.
            before: Give the value just before each time, which leaves out a step at that time.
            stratum: With strata, the number of each time's, or one for all. One that is no stratum's gives NaN.
            initial: The value before the first slot, such as 1 for a survival curve.
        """
        if stratum is None and self.row_stratum is not None:
            raise eq.DataError(
                "These risk sets have strata, each with a step function of its own. Say which with stratum=: "
                "sets.row_stratum for each row's, or a number."
            )
        if isinstance(stratum, str):
            raise eq.DataError(f"stratum={stratum!r} is a label. Give its number from 0, in the labels' sorted order.")
        strata = 0 if stratum is None or self.row_stratum is None else stratum
        times, strata = jnp.broadcast_arrays(_in_float64(times), _in_float64(strata))
        slot = self._latest_slot(times, strata.astype(int), before)
        values = self._by_slot(by_slot)[slot]
        values = jnp.where(_along(slot >= 0, values), values, initial)
        last_stratum = 0 if self.row_stratum is None else jnp.max(self.row_stratum)
        is_unknown = jnp.isnan(times) | (strata > last_stratum) | (strata % 1 != 0)
        return jnp.where(_along(is_unknown, values), jnp.nan, values)

    def at_exit(self, by_slot: Array) -> Array:
        """Return for each row the value of the last slot in which it is at risk; 0 if there is none."""
        values = self._by_slot(by_slot)[self.last - 1]
        return jnp.where(_along(self.last > self.first, values), values, 0.0)

    def cumulative(self, increments: Array) -> Array:
        """Sum the increments of each slot's stratum, up to and including that slot."""
        increments = self._by_slot(increments)
        slot = jnp.arange(len(self.times))
        if not self.late:
            return jnp.cumsum(increments, axis=0)
        begins = jax.lax.cummax(jnp.where(jnp.diff(self.stratum, prepend=0) > 0, slot, 0))
        return self._on_grid(Intervals(begins, slot + 1, len(slot), late=True).collect(increments))

    @staticmethod
    def ratio(numerator: Array, denominator: Array) -> Array:
        """Return a ratio of each slot's sums, and 0 where the denominator is 0, as in an empty risk set."""
        inverse = jnp.where(denominator != 0, 1 / jnp.where(denominator != 0, denominator, 1.0), 0.0)
        return numerator * _along(inverse, numerator)

    def varying(self, function: Callable[[Arrays, Arrays], Array], by_row: Arrays, by_slot: Arrays) -> VaryingWeight:
        """Return a weight that changes over time: `function(row, slot)`, of one row of `by_row` and one of `by_slot`.

        Both are arrays or tuples of arrays. It must be finite even where the row is not at risk. A sum with it
        costs rows × slots in time, but not in memory.
        """
        return VaryingWeight(function, by_row, jax.tree.map(self._by_slot, by_slot))

    def separable(self, by_row: Array, by_slot: Array) -> SeparableWeight:
        """Return the weight `by_row[r] @ by_slot[j]`. A sum with it costs only rows + slots."""
        return SeparableWeight(self._by_row(by_row), self._by_slot(by_slot))

    def regress(
        self,
        residual: Callable[[Array, Arrays, Array], Array],
        x: AnyArray,
        y: Arrays,
        w: ArrayLike,
        *weights: Weight,
        start: Array | None = None,
        name: str = "regression",
    ) -> eq.Root:
        """Find in each slot the γ for which Σ w · weights · x · residual(x'γ, y, dN) over those at risk is 0.

        Args:
            residual: Of one row: its linear predictor, its part of `y`, and 1 if its event is in this slot.
            x: The design, with a row for each row.
            y: An array or a tuple of arrays with a row for each row, or None.
            w: The case weights.
            *weights: Any that vary in time.
            start: A first guess, (slots, columns); by default 0.
            name: What messages call it.

        Returns:
            An `eq.Root` with a row for each slot. Aliased and separated directions are taken in the limit, and
            marked in `dropped`; so is every column where nobody is at risk.
        """
        case_weights = self.separable(self._by_row(w)[..., None], jnp.ones((len(self.times), 1)))
        separable, varying = self._product([case_weights, *weights])
        assert separable
        tiling = self._tiling(width=x.shape[1] ** 2)
        design, units = tiling.of_units((x, (y, self._died_in, varying and varying.by_row)))

        def of_block(slots: Array, tiles: Tile, by_slot: tuple[Array, Array, Arrays]) -> eq.Root:
            guess, of_separable, of_varying = by_slot

            def weighted(predictor: Array, tile: tuple[Tile, Arrays]) -> Array:
                spells, (y, died_in, by_row) = tile
                dN = jnp.where(died_in[:, None] == slots, 1.0, 0.0)
                weight = spells.mixed(slots, of_separable) * (varying.on_tile(by_row, of_varying) if varying else 1.0)
                return weight * jax.vmap(jax.vmap(residual, in_axes=(0, None, 0)))(predictor, y, dN)

            return eq.regressions(weighted, design, (tiles, units), guess, singular="limit", name=name)

        start = jnp.zeros((len(self.times), x.shape[1])) if start is None else start
        by_slot = start, separable.by_slot, varying and varying.by_slot
        found: eq.Root = tiling.map(of_block, _by_spell(separable.by_row, self._spells), by_slot)
        return found._replace(value=self._on_grid(found.value))

    def processes(self, *values: ArrayLike) -> Callable[[Array], tuple[Array, ...]]:
        """Return a function of the slot j, for a recursion. It gives each row's dN, then Y times each of `values`."""
        first = self.first.reshape(self._spells).T
        last = self.last.reshape(self._spells).T
        by_spell = [self._by_row(one).reshape(self._spells).T for one in values]
        died_in = self._died_in

        def at(j: Array) -> tuple[Array, ...]:
            at_risk = [(begin <= j) & (j < end) for begin, end in zip(first, last, strict=True)]
            products = []
            for spells in by_spell:
                terms = (jnp.where(is_at_risk, spell, 0.0) for is_at_risk, spell in zip(at_risk, spells, strict=True))
                products.append(functools.reduce(jnp.add, terms))
            return jnp.where(j == died_in, 1.0, 0.0), *products

        return at

    def scan(self, step: Callable[[Arrays, Array], tuple[Arrays, Arrays]], state: Arrays = None) -> Arrays:
        """Run `eq.sweep` over the slots j, for a recursion, and return the outputs of `step(state, j)`, stacked."""
        return jax.tree.map(self._on_grid, eq.sweep(step, state, jnp.arange(len(self.times)), width=len(self.event)))

    @property
    def _spells(self) -> tuple[int, int]:
        """The shape (units, spells of each)."""
        return len(self.event), self.event.size // len(self.event)

    @property
    def _died_in(self) -> Array:
        """The slot of each unit's event, or -1."""
        return jnp.where(self.event > 0, self.last - 1, -1).reshape(self._spells).max(axis=1)

    @property
    def _intervals(self) -> Intervals:
        stratum = self.stratum if self.fleeting and self.late else None
        return Intervals(self.first.ravel(), self.last.ravel(), len(self.times), self.late, self.fleeting, stratum)

    def _latest_slot(self, times: Array, strata: Array, before: bool) -> Array:
        """Return the last slot of each stratum that has ended by each time, or strictly `before` it; or else -1."""
        # A time that differs from a slot's only by floating-point noise is that slot's.
        nudged = times * (1 + (-NOISE if before else NOISE) * jnp.sign(times))
        ordered = jnp.sort(self.times)
        span = len(self.times) + 1
        # A key is a stratum and the rank of a time in one number. The slots are in its order, with the padding last.
        keys = self.stratum * span + jnp.searchsorted(ordered, self.times, "right")
        keys = jnp.where(self.stratum < 0, jnp.iinfo(keys.dtype).max, keys)
        wanted = strata * span + jnp.searchsorted(ordered, nudged, "left" if before else "right")
        slot = jnp.searchsorted(keys, wanted, "right") - 1
        return jnp.where(jnp.asarray(self.stratum)[slot] == strata, slot, -1)

    def _tiling(self, width: int, by_pool: bool = True) -> Tiling:
        first = self.first.reshape(self._spells)
        last = self.last.reshape(self._spells)
        if not by_pool:
            return Tiling(first, last, len(self.times), pool=None, pools=0, width=width)
        return Tiling(first, last, len(self.times), self.pool, self.pools, width)

    def _varying_sums(self, columns: Array, varying: VaryingWeight) -> Array:
        """Sum `columns`, (units, spells, columns), over those at risk in each slot, times the weight."""
        tiling = self._tiling(width=columns.shape[2])
        units = tiling.of_units(varying.by_row)

        def of_block(slots: Array, tiles: Tile, by_slot: Arrays) -> Array:
            def of_tile(tile: tuple[Tile, Arrays]) -> Array:
                spells, by_row = tile
                return spells.summed(slots, varying.on_tile(by_row, by_slot))

            return tiling.total(of_tile, (tiles, units))

        return tiling.map(of_block, columns, varying.by_slot)

    def _varying_integrals(self, columns: Array, varying: VaryingWeight) -> Array:
        """Sum `columns`, which has a row for each slot, over each row's time at risk, times the weight."""
        tiling = self._tiling(width=columns.size // len(columns), by_pool=False)
        flat = columns.reshape(len(columns), -1)
        sums = tiling.by_spell(varying.on_tile, varying.by_row, varying.by_slot, flat)
        return sums.reshape(self.event.size, *columns.shape[1:])

    def _by_row(self, values: ArrayLike) -> Array:
        """Return `values` with the shape of the rows, or refuse them. A single number stands for every row."""
        values = _in_float64(values)
        if values.ndim == 0:
            return jnp.broadcast_to(values, self.event.shape)
        if values.shape[: self.event.ndim] != self.event.shape:
            raise eq.ShapeError(
                f"Got values of shape {values.shape} for {len(self.event)} rows. Pass arrays with a row for each "
                "in the equation's data, beside the risk sets, so that they are padded alike."
            )
        return values

    def _by_slot(self, values: ArrayLike) -> Array:
        """Return `values`, checked to have a row for each slot and marked as being on this grid."""
        if np.shape(values)[:1] != self.times.shape:
            raise eq.ShapeError(
                f"Got shape {np.shape(values)} for {len(self.times)} slots. Give a row for each of `times`."
            )
        return self._on_grid(_in_float64(values))

    def _on_grid(self, values: Array) -> Array:
        return eq.on_grid(values, self.times, self.widths, self.stratum)

    def _product(self, weights: Sequence[Weight]) -> tuple[SeparableWeight | None, VaryingWeight | None]:
        return product(self._marked(weights))

    def _marked(self, weights: Sequence[Weight]) -> list[Weight]:
        """Mark the weights as being on this grid, so that any made by risk sets with other slots are refused."""
        if not all(isinstance(one, SeparableWeight | VaryingWeight) for one in weights):
            raise eq.ShapeError(
                "A weight here comes from `varying` or `separable`. Multiply by one that is fixed in time, such as w."
            )
        return [one._replace(by_slot=jax.tree.map(self._on_grid, one.by_slot)) for one in weights]


def _in_float64(values: ArrayLike) -> Array:
    if jnp.result_type(float) != np.float64:
        raise eq.DataError("Risk sets compute in float64. Use them inside an equation, eq.statistic or eq.evaluate.")
    return jnp.asarray(values, np.float64)


def _by_spell(values: Array, spells: tuple[int, int]) -> Array:
    return values.reshape(*spells, -1)


def _along(leading: AnyArray, values: Array) -> AnyArray:
    """Return `leading` with the further axes of `values`, so that the two broadcast."""
    return leading.reshape(*leading.shape, *[1] * (values.ndim - leading.ndim))


def least_squares(gram: Array, moment: Array, name: str) -> tuple[Array, Array]:
    """Return each slot's solution of gram · a = moment, and whether aliased columns were dropped there."""

    def solve(_: None, slot: tuple[Array, Array]) -> tuple[None, tuple[Array, Array]]:
        own_gram, own_moment = slot
        start = jnp.zeros(moment.shape[1])
        found = eq.root(
            lambda a: own_moment - own_gram @ a, start, singular="limit", full_output=True, linear=True, name=name
        )
        return None, (found.value, found.dropped.any())

    return eq.sweep(solve, None, (gram, moment), width=gram[0].size, batch=1024)


def by_pool(sets: RiskSets, summed: Array, alike: AnyArray) -> tuple[RiskSets, Array, AnyArray]:
    """Return one unit for each pool of equal follow-up: its risk sets, its total of `summed`, its row of `alike`."""
    if sets.pool is None:
        return sets, summed, alike
    member = members(sets.pool, sets.pools)
    rows = {name: getattr(sets, name)[member] for name in ("first", "last", "event")}
    pooled = dataclasses.replace(sets, **rows, pool=None, pools=0)
    return pooled, jax.ops.segment_sum(summed, sets.pool, sets.pools), alike[member]
