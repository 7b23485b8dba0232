"""How the units were sampled: weights, frequencies and clusters."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .._types import Floats, HostArray, PyTree
from .devices import first_local, gather

_LEFT_OF_A_TOTAL = 4  # the scores sum to the total times its degree in the weights
_ROUNDING, _ENOUGH_FOR_A_SIZE = 1e-6, 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Sampling:
    """Turns derivatives in the weights into independent rows: one for each unit, or for each cluster."""

    own_weights: Floats  # this process's w
    uncounted: Floats  # the same without the counts
    factor: Floats | None  # what one row's score is of the derivative in w; None for 1
    cluster: HostArray | None
    copies: Floats  # how many independent observations each row stands for
    observations: float
    unit_labels: Any
    device: tuple[str, int]  # the platform and number of the one for small work on the results

    @classmethod
    def of(
        cls,
        data: PyTree,
        units: int,
        weights: Any,
        counts: Any,
        cluster: Any,
        devices: list[jax.Device],
        index: pd.Index | None,
    ) -> "Sampling":
        own_weights, own_counts = (
            _weights("weights", weights, data, units),
            _weights("counts", counts, data, units),
        )
        if np.any(own_counts % 1):
            raise DataError(
                f"counts are frequencies, but rows {listed(np.flatnonzero(own_counts % 1))} are not whole "
                "numbers. For sampling weights use weights=."
            )
        factor, copies = gather(own_weights, devices)[0], gather(own_counts, devices)[0]
        copies = copies * (factor > 0)
        observations, codes = float(copies.sum()), None
        if cluster is not None:
            codes = pd.factorize(gather(cluster_labels(cluster, data, units), devices)[0])[0]
            factor, copies = factor * copies, (np.bincount(codes, copies) > 0).astype(float)
        if copies.sum() < 2:
            kind = "units" if cluster is None else "clusters"
            raise DataError(f"A variance needs at least 2 {kind} with positive weight; there are {copies.sum():g}.")
        names = index if index is not None and len(index) == len(factor) else range(len(factor))
        local = first_local(devices)
        return cls(
            own_weights * own_counts,
            own_weights,
            None if np.all(factor == 1) else factor,
            codes,
            copies,
            observations,
            names,
            (local.platform, local.id),
        )

    @property
    def n(self) -> int:
        """The number of independent units or clusters."""
        return int(self.copies.sum())

    def rows(self, by_weight: Floats) -> Floats:
        """Each row's score, from the derivatives in the units' weights."""
        if self.factor is not None:
            factor = self.factor.reshape(-1, *[1] * (by_weight.ndim - 1))
            by_weight = factor * np.where(factor > 0, by_weight, 0.0)
        if self.cluster is None:
            return by_weight
        columns = by_weight.reshape(len(by_weight), -1).T
        sums: HostArray = np.stack([np.bincount(self.cluster, column) for column in columns], axis=1)
        return sums.reshape(-1, *by_weight.shape[1:])

    def drift(self, rows: Floats, total: Floats | float = 0.0) -> Floats:
        """The mean of each column of scores, or 0 where rounding or what is left of the `total` explains it.

        A term without weights, such as a penalty, moves every score alike. The number of units is fixed, so that
        adds no variance.
        """
        sums, some = self.copies @ rows, rows[:: -(-len(rows) // _ENOUGH_FOR_A_SIZE)]
        sizes = self.n * np.abs(some).mean(axis=0)
        return np.where(np.abs(sums) > _LEFT_OF_A_TOTAL * np.abs(total) + _ROUNDING * sizes, sums / self.n, 0.0)

    def without_drift(self, rows: Floats, total: Floats | float = 0.0) -> Floats:
        drift = self.drift(rows, total)
        return rows - drift if drift.any() else rows

    def expand(self, rows: Floats) -> Floats:
        """Rows whose cross-product counts each one as often as it was seen."""
        return rows if np.all(self.copies == 1) else np.sqrt(self.copies)[:, None] * rows

    def centre(self, rows: Floats) -> Floats:
        """Rows whose cross-product is n times the covariance with divisor n − 1."""
        return self.expand(rows - self.copies @ rows / self.n) * np.sqrt(self.n / (self.n - 1))

    def same_units(self, other: "Sampling") -> bool:
        """Whether two fits' rows can be the same units or clusters."""
        if len(self.copies) != len(other.copies) or not np.array_equal(self.cluster, other.cluster):  # type: ignore[arg-type]
            return False
        if not pd.Index(self.unit_labels).equals(pd.Index(other.unit_labels)) and not any(
            isinstance(labels, range) for labels in (self.unit_labels, other.unit_labels)
        ):
            return False
        both = (self.copies > 0) & (other.copies > 0)
        return np.array_equal(self.copies[both], other.copies[both])


def cluster_labels(cluster: Any, data: PyTree, units: int) -> HostArray:
    labels = _column("cluster", cluster, data, units)
    if pd.isna(labels).any():
        raise DataError(f"cluster is missing in rows {listed(np.flatnonzero(pd.isna(labels)))}. Label them.")
    return labels


def _column(name: str, value: Any, data: PyTree, units: int) -> HostArray:
    if isinstance(value, str):
        if not isinstance(data, dict | pd.DataFrame) or value not in data:
            raise DataError(f"{name}={value!r} is not a column of the data. Name one, or pass an array.")
        value = data[value]
    if isinstance(value, list) or np.ma.is_masked(value):
        value = pd.Series(value.tolist() if np.ma.is_masked(value) else value)
    column = np.asarray(value)
    if column.shape != (units,):
        raise DataError(f"{name} has shape {column.shape}, but there are {units} units. Give one value for each.")
    return column


def _weights(name: str, value: Any, data: PyTree, units: int) -> Floats:
    if value is None:
        return np.ones(units)
    column = pd.to_numeric(_column(name, value, data, units), errors="coerce").astype(np.float64)
    bad = ~(np.isfinite(column) & (column >= 0))
    if bad.any():
        raise DataError(
            f"{name} must be finite numbers of 0 or more, but are not in rows {listed(np.flatnonzero(bad))}."
        )
    return column
