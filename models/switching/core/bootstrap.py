"""Which patients a bootstrap draws together, and its replicates. The rule for small strata is our own."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array, Devices, Flags, Floats, Ints
from ...messages import warn

_MOST_VARIANCE_LOST = 0.05
_ENOUGH_STRATA = 25
_MOST_FAILED = 0.05


class Draws(NamedTuple):
    replicates: int
    seed: int


class Resampling(NamedTuple):
    """The bootstrap that a method is offered."""

    replicates: int
    seed: int
    by_default: bool = False  # nobody asked for it, so a method with a sound interval of its own does without


class BootstrapScheme(NamedTuple):
    classes: Ints  # patients are drawn within these
    first_of_stratum: Ints | None = None  # by patient, where whole strata are drawn
    note: str | None = None

    @property
    def takes_whole_strata(self) -> bool:
        return self.first_of_stratum is not None


def bootstrap_scheme(experimental: Flags, stratum: Ints | None) -> BootstrapScheme:
    """Drawing within a cell loses one patient's share of the variance: for matched pairs, all of it."""
    arm = experimental.astype(int)
    if stratum is None:
        return BootstrapScheme(arm)
    cells = arm + 2 * stratum
    if len(np.unique(cells)) <= _MOST_VARIANCE_LOST * len(cells):
        return BootstrapScheme(cells)
    sizes = np.unique(stratum, return_counts=True)[1]
    cause = f"The {len(sizes)} strata are too small to draw patients within them, so the bootstrap draws"
    if len(cells) / sizes.max() < _ENOUGH_STRATA:
        return BootstrapScheme(arm, note=f"{cause} within each arm. That can make the interval somewhat too wide.")
    return in_whole_groups(stratum)._replace(note=f"{cause} whole strata.")


def in_whole_groups(group: Ints) -> BootstrapScheme:
    """A group's first patient is drawn for all of it. Each of the others is alone in a class, and so drawn once."""
    first = np.unique(group, return_index=True)[1]
    classes = np.arange(len(group))
    classes[first] = -1
    return BootstrapScheme(classes, first[group])


def resampled(
    analysis: Callable[[Any, Array], Array],
    data: Any,
    way: BootstrapScheme,
    replicates: int,
    seed: int,
    device: Devices,
) -> Floats:
    """The analysis of each replicate. One seed draws the same patients for every analysis."""
    if way.note:
        warn(way.note, subject="small strata", severity="note")
    if way.takes_whole_strata:
        analysis = functools.partial(_on_whole_strata, analysis)
        data = (data, way.first_of_stratum)
    found: Floats = eq.resample(analysis, data, replicates, strata=way.classes, seed=seed, pad=True, device=device)
    return found


def counts_of(way: BootstrapScheme, replicates: int, seed: int, device: Devices) -> Ints:
    """How often each replicate draws each patient."""
    patients = len(way.classes)
    return np.asarray(resampled(_counts, np.zeros(patients), way, replicates, seed, device)[:, :patients], np.int16)


def _counts(data: Any, w: Array) -> Array:
    return w.astype(np.int16)


def _on_whole_strata(analysis: Callable[[Any, Array], Array], data: tuple[Any, AnyArray], w: Array) -> Array:
    own_data, first_of_stratum = data
    return analysis(own_data, w[first_of_stratum] * (w > 0))


def warn_of_failures(failed: int, replicates: int, subject: str = "bootstrap") -> None:
    if replicates - failed < 2:
        raise eq.ConvergenceError(f"{failed} of {replicates} bootstrap replicates have no estimate.")
    if failed:
        warn(
            f"{failed} of {replicates} bootstrap replicates have no root or no fit, and are left out, which can "
            "make the interval too narrow.",
            eq.InferenceWarning,
            subject=subject,
            severity=severity_of_failures(failed, replicates),
        )


def severity_of_failures(failed: int, replicates: int) -> str:
    return "serious" if failed > _MOST_FAILED * replicates else "note"
