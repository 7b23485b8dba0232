"""Subsequent therapy, which is neither arm's treatment."""

import numpy as np

from ..arrays import Flags, Floats
from ..messages import DataWarning, warn


def earlier_of(switches: Floats, subsequent: Floats) -> Floats:
    """Each patient's switches, or else the start of a subsequent therapy that comes before them."""
    alone = np.full_like(switches, np.inf)
    alone[:, 0] = subsequent
    return np.where((subsequent < switches[:, 0])[:, None], alone, switches)


def note_subsequent_therapy(name: str, subsequent: Floats, in_control: Flags) -> None:
    started = np.isfinite(subsequent)
    warn(
        f"{np.sum(started & in_control)} control and {np.sum(started & ~in_control)} experimental patients started a "
        f"subsequent therapy ({name!r}). The weighting and two-stage methods, per-protocol and censoring treat it as "
        "a switch. The SNCSTM, RPSFTM and the others cannot adjust for it, and take it as part of the treatment.",
        DataWarning,
        subject="subsequent_time",
        severity="note",
    )
