"""Which patients a bootstrap draws together, and its replicates. The rule for small strata is our own."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array, Devices, Flags, Floats, Ints
from ...messages import warn

_MOST_VARIANCE_LOST = 0.05  # Patients are drawn within cells only if that loses no more than this share.
_ENOUGH_STRATA = 25  # Whole strata are drawn only if the trial is at least so many times as large as the largest.
_MOST_FAILED = 0.05  # If a larger share of the replicates fails, the warning is serious.
_FEWEST_REPLICATES = 2  # A standard deviation takes so many.

_Data = TypeVar("_Data")


class Draws(NamedTuple):
    """A bootstrap's number of `replicates`, and the `seed` that decides whom each draws."""

    replicates: int
    seed: int


class Resampling(NamedTuple):
    """The bootstrap that a method is offered.

    Attributes:
        replicates: How many it has.
        seed: The seed that decides whom each draws.
        by_default: Whether nobody asked for it, so that a method with a sound interval of its own does without.
    """

    replicates: int
    seed: int
    by_default: bool = False


class BootstrapScheme(NamedTuple):
    """The way in which a bootstrap draws patients.

    Attributes:
        classes: Each patient's class. Patients are drawn within their classes.
        first_of_stratum: Where whole strata are drawn, the first patient of each patient's stratum.
        note: What the user is told, if the strata are too small to draw within.
    """

    classes: Ints
    first_of_stratum: Ints | None = None
    note: str | None = None

    @property
    def takes_whole_strata(self) -> bool:
        return self.first_of_stratum is not None


def bootstrap_scheme(experimental: Flags, stratum: Ints | None) -> BootstrapScheme:
    """Draw within the cells of arm and stratum, unless those are too small.

    Drawing within a cell loses one patient's share of the variance: for matched pairs, all of it.
    """
    arm = experimental.astype(int)
    if stratum is None:
        return BootstrapScheme(arm)
    cells = arm + 2 * stratum
    if len(np.unique(cells)) <= _MOST_VARIANCE_LOST * len(cells):
        return BootstrapScheme(cells)
    _, sizes = np.unique(stratum, return_counts=True)
    cause = f"The {len(sizes)} strata are too small to draw patients within them, so the bootstrap draws"
    if len(cells) / sizes.max() < _ENOUGH_STRATA:
        return BootstrapScheme(arm, note=f"{cause} within each arm. That can make the interval somewhat too wide.")
    return in_whole_groups(stratum)._replace(note=f"{cause} whole strata.")


def in_whole_groups(group: Ints) -> BootstrapScheme:
    """Return the scheme that draws whole groups.

    A group's first patient is drawn for all of it. Each of the others is alone in a class, and so drawn once.
    """
    _, first = np.unique(group, return_index=True)
    classes = np.arange(len(group))
    classes[first] = -1
    return BootstrapScheme(classes, first[group])


def resampled(
    analysis: Callable[[_Data, Array], Array],
    data: _Data,
    scheme: BootstrapScheme,
    replicates: int,
    seed: int,
    device: Devices,
) -> Floats:
    """Return the analysis of each replicate. One seed draws the same patients for every analysis."""
    if scheme.note:
        warn(scheme.note, subject="small strata", severity="note")
    resample = functools.partial(eq.resample, strata=scheme.classes, seed=seed, pad=True, device=device)
    found: Floats
    if scheme.takes_whole_strata:
        found = resample(functools.partial(_on_whole_strata, analysis), (data, scheme.first_of_stratum), replicates)
    else:
        found = resample(analysis, data, replicates)
    return found


def counts_of(scheme: BootstrapScheme, replicates: int, seed: int, device: Devices) -> Ints:
    """Return how often each replicate draws each patient, as (replicates, patients)."""
    patients = len(scheme.classes)
    padded = resampled(_counts, np.zeros(patients), scheme, replicates, seed, device)
    return np.asarray(padded[:, :patients], np.int16)


def _counts(data: AnyArray, w: Array) -> Array:
    return w.astype(np.int16)


def _on_whole_strata(analysis: Callable[[_Data, Array], Array], data: tuple[_Data, AnyArray], w: Array) -> Array:
    """Give each patient the count of the stratum's first. The padding, whose weight is 0, keeps that weight."""
    own_data, first_of_stratum = data
    return analysis(own_data, w[first_of_stratum] * (w > 0))


def warn_of_failures(failed: int, replicates: int, subject: str = "bootstrap") -> None:
    """Warn of failed replicates, or raise if too few are left."""
    if replicates - failed < _FEWEST_REPLICATES:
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
