"""Warn of robust standard errors that cannot be trusted, since a level has no events or a single patient.

The sandwich learns a level's variance from its residuals, and such a level has none. Levels are found in the model's
columns and not by their labels, so that a reference level, a 0/1 column and a cell of an interaction count too.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, Ints
from ..data.covariates.design import independent_columns, varying_within
from ..files.table import Table
from ..messages import listed, warn
from .rows import Rows, thin

# In an orthonormal basis, lengths and their squares are at most 1. Below these they are only rounding.
_NIL = 1e-6
_NIL_SQUARED = 1e-12
_ALIASED = 1e-12  # A singular value of columns of length 1 is 0 below this.
_LEAST_INVOLVEMENT = 1e-5  # A coefficient is involved if it moves by this share of the most that it could.
_SAMPLE = 2000  # The quick test of rank reads at most so many rows.
_REMEDY = "Merge that level with another, or leave the term out."


def warn_of_thin_levels(
    table: Table,
    x: Floats,
    names: Sequence[str],
    counted: Flags,
    outcomes: Mapping[str, Flags],
    cluster: Ints | None,
    unit: str,
    stratum: Ints | None = None,
) -> None:
    """Warn of each level that lacks one of the `outcomes`, and of each that has a single patient.

    Args:
        table: The table, by which the rows are named.
        x: The model's columns.
        names: Their names.
        counted: The rows that the fit reads.
        outcomes: The rows of each kind that every level needs, by the words for a level that has none.
        cluster: The number of each row's patient; None if each row is one.
        unit: What the warning calls a patient.
        stratum: Each row's stratum, which has a constant of its own that is not among the columns.
    """
    rows = np.flatnonzero(counted)
    x = x[counted]
    patient = np.arange(len(rows)) if cluster is None else pd.factorize(cluster[counted])[0]
    reported = np.zeros(len(rows), bool)

    def report(found: Flags, moved: Flags, fault: str) -> None:
        if moved.any():
            subject = listed(dict.fromkeys(np.array(names)[moved]))
            where = table.where(np.isin(np.arange(len(table)), rows[found]))
            cause = f"{subject}: a level has {fault}, in {where}, so the standard error is not to be trusted."
            warn(cause, eq.InferenceWarning, subject=subject, remedy=_REMEDY)

    for fault, marked in outcomes.items():
        # Within strata the events of a matched study are all alike, so one constant stands for them all.
        whole = x if stratum is None else np.column_stack([x, np.ones(len(x))])
        apart, moved = set_apart(whole, marked[counted])
        report(apart, moved[: len(names)], fault)
        reported |= apart
    alone, moved = _held_by_one(x, patient, None if stratum is None else stratum[counted], reported)
    report(alone, moved, f"only one {unit}")


def warn_of_thin_follow_up(
    table: Table, rows: Rows, x: Floats, names: Sequence[str], counted: Flags, stratum: Ints | None = None
) -> None:
    """Warn of the thin levels of a survival model, each of which needs events."""
    unit = "patient" if rows.cluster is None else "patient or cluster"
    warn_of_thin_levels(table, x, names, counted, {"no events": rows.event}, rows.cluster, unit, stratum)


def set_apart(x: Floats, marked: Flags) -> tuple[Flags, Flags]:
    """Mark the rows that a change of coefficients can move while the `marked` rows stay, and those coefficients."""
    if _identify_all(x, marked, stratum=None):
        return np.zeros(len(x), bool), np.zeros(x.shape[1], bool)
    basis, to_coefficients = _orthonormal(x)
    sizes, directions = np.linalg.eigh(basis[marked].T @ basis[marked])
    free = directions[:, sizes < _NIL_SQUARED]
    return np.linalg.norm(basis @ free, axis=1) > _NIL, _involved(to_coefficients, free)


def _held_by_one(x: Floats, patient: Ints, stratum: Ints | None, passed_over: Flags) -> tuple[Flags, Flags]:
    """Mark the rows of the patients without whom some coefficients would not be identified, and those coefficients.

    A patient whose rows are all `passed_over` has been warned of already.
    """
    alone = np.zeros(len(x), bool)
    moved = np.zeros(x.shape[1], bool)
    # If each half of the patients identifies every coefficient, then any one patient can be spared.
    if all(_identify_all(x, patient % 2 == half, stratum) for half in (0, 1)):
        return alone, moved
    if stratum is not None:
        x = x - pd.DataFrame(x).groupby(stratum).transform("mean").to_numpy()
    basis, to_coefficients = _orthonormal(x)
    # Without a patient, the cross-product of the basis loses that of the rows of `lost` which the patient owns.
    lost = basis
    owner = patient
    if stratum is not None:
        shift, whose = _shifts_of_means(basis, patient, stratum)
        lost = np.vstack([basis, shift])
        owner = np.append(patient, whose)
    # Only a patient with a leverage of 1 or more can hold the whole of a direction.
    leverage = np.bincount(owner, np.sum(lost**2, axis=1))
    for one in np.flatnonzero(leverage > 1 - _NIL):
        _, shares, directions = np.linalg.svd(lost[owner == one], full_matrices=False)
        if shares[0] > 1 - _NIL_SQUARED and not passed_over[patient == one].all():
            alone |= patient == one
            moved |= _involved(to_coefficients, directions[shares > 1 - _NIL_SQUARED].T)
    return alone, moved


def _identify_all(x: Floats, marked: Flags, stratum: Ints | None) -> bool:
    """Say whether a sample of the marked rows has full rank, which spares most data sets the rest."""
    rows = thin(np.flatnonzero(marked), units=1, most=_SAMPLE)
    if stratum is None:
        return bool(independent_columns(x[rows], intercept=False).all())
    return bool(varying_within(x[rows], stratum[rows]).all())


def _shifts_of_means(centred: Floats, patient: Ints, stratum: Ints) -> tuple[Floats, Ints]:
    """Return the scaled move of a stratum's mean without each patient's part of it, and that patient."""
    span = stratum.max() + 1
    keys, part, size = np.unique(patient * span + stratum, return_inverse=True, return_counts=True)
    sums = pd.DataFrame(centred).groupby(part).sum().to_numpy()
    others = np.bincount(stratum)[keys % span] - size
    return sums / np.sqrt(np.maximum(others, 1))[:, None], keys // span


def _orthonormal(x: Floats) -> tuple[Floats, Floats]:
    """Return a basis of the columns' span, and its coefficients in the columns when each has length 1."""
    lengths = np.linalg.norm(x, axis=0)
    basis, sizes, rotation = np.linalg.svd(x / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    kept = sizes > _ALIASED
    return basis[:, kept], rotation[kept].T / sizes[kept]


def _involved(to_coefficients: Floats, directions: Floats) -> Flags:
    """Mark the coefficients that change along these directions of the basis."""
    movement = np.linalg.norm(to_coefficients @ directions, axis=1)
    return movement > _LEAST_INVOLVEMENT * np.linalg.norm(to_coefficients, axis=1)
