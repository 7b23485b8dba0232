"""How the units were sampled (weights, frequencies and clusters), and what that does to their scores."""

import dataclasses
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .._types import Floats, HostArray, PyTree
from .blockwise import ceiling_quotient
from .missing_integers import with_gaps
from .placement import gather
from .platforms import first_local

# What `weights=`, `counts=` and `cluster=` take: None, a column's name, or anything that gives a value for each unit.
Column: TypeAlias = Any

# The scores sum to the total times its degree in the weights, so this many times the total is not yet a drift.
_MOST_DEGREE = 4
_ROUNDING = 1e-6  # of the sum of the scores' sizes
_ENOUGH_FOR_A_SIZE = 1000  # rows, from which the scores' mean size is judged


@dataclasses.dataclass(frozen=True, eq=False)
class SamplingDesign:
    """The sampling design, which turns derivatives in the weights into independent rows: of units, or of clusters."""

    own_weights: Floats  # this process's weights times its counts
    uncounted: Floats  # this process's weights alone
    factor: Floats | None  # by which a unit's derivative in its weight is multiplied to give its score; None for 1
    cluster: HostArray | None  # each unit's cluster, numbered from 0
    copies: Floats  # how many independent observations each row stands for
    observations: float  # the sum of the counts of the units with positive weight
    unit_labels: pd.Index | range  # the data's index, or the positions if they have none
    device: tuple[str, int]  # the platform and number of the device for small work on the results

    @classmethod
    def of(
        cls,
        data: PyTree,
        units: int,
        weights: Column,
        counts: Column,
        cluster: Column,
        devices: list[jax.Device],
        index: pd.Index | None,
    ) -> "SamplingDesign":
        """Check the weights, counts and clusters of this process's units, and join them to those of the others."""
        own_weights = _weights("weights", weights, data, units)
        own_counts = _weights("counts", counts, data, units)
        if np.any(own_counts % 1):
            raise DataError(
                f"counts are frequencies, but rows {listed(np.flatnonzero(own_counts % 1))} are not whole "
                "numbers. For sampling weights use weights=."
            )
        factor, _ = gather(own_weights, devices)
        all_counts, _ = gather(own_counts, devices)
        copies = np.where(factor > 0, all_counts, 0.0)
        observations = float(copies.sum())
        codes = None
        if cluster is not None:
            labels, _ = gather(cluster_labels(cluster, data, units), devices)
            codes, _ = pd.factorize(labels)
            # The copies of a unit lie in one cluster, so they multiply its score. Each cluster is one observation.
            factor = factor * copies
            copies = (np.bincount(codes, copies) > 0).astype(float)
        if copies.sum() < 2:
            kind = "units" if cluster is None else "clusters"
            raise DataError(f"A variance needs at least 2 {kind} with positive weight; there are {copies.sum():g}.")
        local = first_local(devices)
        return cls(
            own_weights=own_weights * own_counts,
            uncounted=own_weights,
            factor=None if np.all(factor == 1) else factor,
            cluster=codes,
            copies=copies,
            observations=observations,
            unit_labels=index if index is not None and len(index) == len(factor) else range(len(factor)),
            device=(local.platform, local.id),
        )

    @property
    def n(self) -> int:
        """The number of independent units or clusters."""
        return int(self.copies.sum())

    def rows(self, by_weight: Floats) -> Floats:
        """Return each row's score, from the derivatives in the units' weights."""
        if self.factor is not None:
            factor = self.factor.reshape(-1, *[1] * (by_weight.ndim - 1))
            # A unit of weight 0 may have any values, and so a derivative of NaN.
            by_weight = factor * np.where(factor > 0, by_weight, 0.0)
        if self.cluster is None:
            return by_weight
        columns = by_weight.reshape(len(by_weight), -1).T
        sums: HostArray = np.stack([np.bincount(self.cluster, column) for column in columns], axis=1)
        return sums.reshape(-1, *by_weight.shape[1:])

    def drift(self, rows: Floats, total: Floats | float = 0.0) -> Floats:
        """Return the mean of each column of scores, or 0 where rounding or what is left of the `total` explains it.

        A term without weights, such as a penalty, moves every score alike. The number of units is fixed, so that
        adds no variance.
        """
        sums = self.copies @ rows
        stride = ceiling_quotient(len(rows), _ENOUGH_FOR_A_SIZE)
        sizes = self.n * np.abs(rows[::stride]).mean(axis=0)
        explained = _MOST_DEGREE * np.abs(total) + _ROUNDING * sizes
        return np.where(np.abs(sums) > explained, sums / self.n, 0.0)

    def without_drift(self, rows: Floats, total: Floats | float = 0.0) -> Floats:
        """Return the scores less their `drift`."""
        drift = self.drift(rows, total)
        return rows - drift if drift.any() else rows

    def expand(self, rows: Floats) -> Floats:
        """Scale the rows, so that their cross-product counts each one as often as it was seen."""
        return rows if np.all(self.copies == 1) else np.sqrt(self.copies)[:, None] * rows

    def centre(self, rows: Floats) -> Floats:
        """Centre and scale the rows, so that their cross-product is n times the covariance with divisor n − 1."""
        return self.expand(rows - self.copies @ rows / self.n) * np.sqrt(self.n / (self.n - 1))

    def same_units(self, other: "SamplingDesign") -> bool:
        """Say whether two fits' rows can be the same units or clusters."""
        if len(self.copies) != len(other.copies) or not np.array_equal(self.cluster, other.cluster):  # type: ignore[arg-type]
            return False
        are_labelled = not isinstance(self.unit_labels, range) and not isinstance(other.unit_labels, range)
        if are_labelled and not pd.Index(self.unit_labels).equals(pd.Index(other.unit_labels)):
            return False
        both = (self.copies > 0) & (other.copies > 0)
        return np.array_equal(self.copies[both], other.copies[both])


def cluster_labels(cluster: Column, data: PyTree, units: int) -> HostArray:
    """Return each unit's cluster label, and refuse any that is missing."""
    labels = _column("cluster", cluster, data, units)
    if pd.isna(labels).any():
        raise DataError(f"cluster is missing in rows {listed(np.flatnonzero(pd.isna(labels)))}. Label them.")
    return labels


def _column(name: str, value: Column, data: PyTree, units: int) -> HostArray:
    """Return the argument `name` as an array with one value for each unit."""
    if isinstance(value, str):
        if not isinstance(data, dict | pd.DataFrame) or value not in data:
            raise DataError(f"{name}={value!r} is not a column of the data. Name one, or pass an array.")
        value = data[value]
    if isinstance(value, list) or np.ma.is_masked(value):
        value = pd.Series(value.tolist() if np.ma.is_masked(value) else value)
    column = np.asarray(value)
    if column.shape != (units,):
        raise DataError(f"{name} has shape {column.shape}, but there are {units} units. Give one value for each.")
    return with_gaps(column, name) if column.dtype.kind == "i" else column


def _weights(name: str, value: Column, data: PyTree, units: int) -> Floats:
    """Return the argument `name` as finite numbers of 0 or more. None stands for ones."""
    if value is None:
        return np.ones(units)
    column = pd.to_numeric(_column(name, value, data, units), errors="coerce").astype(np.float64)
    bad = ~(np.isfinite(column) & (column >= 0))
    if bad.any():
        raise DataError(
            f"{name} must be finite numbers of 0 or more, but are not in rows {listed(np.flatnonzero(bad))}."
        )
    return column
