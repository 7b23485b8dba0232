"""What is declared of a method."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import eqsolve as eq

from ..data.trial import Trial
from ..sentences import Sentence

POLICY = "treatment-policy"
NAIVE = "naive"
HYPOTHETICAL = "hypothetical"
LIFETIME = "hypothetical-lifetime"
ESTIMANDS = {
    POLICY: "Treatment policy: the effect of being assigned, switches included",
    NAIVE: "Naive analyses: prone to selection bias",
    HYPOTHETICAL: "Hypothetical: the effect {supposition}",
    LIFETIME: "Hypothetical, on the scale of lifetime",
}


NEEDS_PROGRESSION = Sentence("It needs the time of progression. Name that column with {Trial.progression_time}.")
NOBODY_SWITCHED = "Nobody switched, so there is nothing to adjust: use the treatment-policy analysis."


class Scale(enum.Enum):
    ADDITIVE = "additive"  # the table of `compare`
    HAZARD_RATIO = "hazard ratio"  # that of `hazard_ratios`


class CannotRun(eq.DataError):
    """The trial lacks what a method needs, so its row is skipped. Any other error of ours makes a failed row."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """One row of a table.

    Attributes:
        assumes: For a hazard ratio, what it assumes beyond proportional hazards and uninformative dropout.
        run: On the additive scale, `run(trial, options)` gives the fit. For a hazard ratio,
            `run(setting, efron, resampling)` gives its `Parts`, and the keyword-only arguments are its own options.
        family: Methods with one number share compiled code, and so run in turn. Lower numbers start first.
        is_default: Whether it runs on a trial without being named.
        in_a_sentence: Its name in the summary, if it can lead one.
        untestable: What that summary says that it rests on.
    """

    name: str
    scale: Scale
    title: str
    estimand: str
    assumes: str
    run: Callable[..., Any]
    family: int = 99
    is_default: Callable[[Trial], bool] = lambda trial: True
    in_a_sentence: str = ""
    untestable: str = ""
