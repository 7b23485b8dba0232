"""What is declared of a method."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import eqsolve as eq

from ..data.trial import Trial
from ..sentences import Sentence
from .choices import Options
from .follow_up import FollowUp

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

    @property
    def columns(self) -> list[str]:
        """The figures in its table."""
        if self is Scale.ADDITIVE:
            return ["beta", "se", "lower", "upper", "p", "horizon", "survival_ratio", "ratio_lower", "ratio_upper"]
        by_arm = ["control_events", "experimental_events", "control_median", "experimental_median"]
        return ["hr", "lower", "upper", "p", "interval", *by_arm, "hr_without_recensoring", "psi", "experimental_psi"]

    @property
    def shared_options(self) -> set[str]:
        """Those that all its methods use, through what they start from."""
        return set() if self is Scale.ADDITIVE else {"covariates", "strata", "ties"}


class CannotRun(eq.DataError):
    """The trial lacks what a method needs, so its row is skipped. Any other error of ours makes a failed row."""


class Alternative(NamedTuple):
    """One of the models that a method's answer is shown under."""

    name: str
    title: str
    changes: dict[str, Any]  # to the method's arguments
    test_of_constancy: Callable[[Any], float | None] = lambda fit: None  # its p-value, from the fit


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """One row of a table. Only the first six attributes must be given.

    Attributes:
        assumes: For a hazard ratio, what it assumes beyond proportional hazards and uninformative dropout.
        assumes_otherwise: From its arguments, what it assumes in the place of that, if they change it.
        shares: An assumption that it has in common with other methods, which the report states once.
        run: On the additive scale, `run(trial, ...)` gives a `Result`. For a hazard ratio, `run(setting, ...)` gives
            its `Parts`, and may take `resampling`. Its further arguments are the options that the method uses.
        adjusts_for_subsequent: Whether it treats a subsequent therapy as a switch.
        shows_follow_up: Whether the outputs show its adjusted follow-up, as they do every hazard ratio's.
        family: Methods with one number share compiled code, and so run in turn. Lower numbers start first.
        is_default: Whether it runs on a trial without being named.
        as_published: The arguments that the option of that name stands for.
        leaves: Options that reach it only from its own table of a plan.
        ignores: Options that it accepts, and that change nothing.
        idle: From its arguments, those that the others leave without an effect.
        narrowed: From the arguments that it is offered, those that apply together.
        lead: Its place among the methods that can lead the summary, of which the lowest does.
        in_a_sentence: Its name in the summary's sentences.
        untestable: What the summary says that it rests on.
        alternatives: From its follow-up and arguments, the models under which the summary shows its answer.
        sweep: If its fit has `sensitivity()`, what is swept. Of methods with one such name, the first result is.
        curves: If --curves shows its details, their title.
        beside: For a fit that is no row, the method that it extends; and `added_by`, the option that asks for it.
    """

    name: str
    scale: Scale
    title: str
    estimand: str
    assumes: str
    run: Callable[..., Any]
    assumes_otherwise: Callable[[dict[str, Any]], str] = lambda keywords: ""
    shares: str = ""
    adjusts_for_subsequent: bool = False
    shows_follow_up: bool = False
    family: int = 99
    is_default: Callable[[Trial], bool] = lambda trial: True
    as_published: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False)
    leaves: tuple[str, ...] = ()
    ignores: tuple[str, ...] = ()
    idle: Callable[[dict[str, Any]], set[str]] = lambda keywords: set()
    narrowed: Callable[[dict[str, Any]], dict[str, Any]] = dict
    lead: int | None = None
    in_a_sentence: str = ""
    untestable: str = ""
    alternatives: Callable[[FollowUp, dict[str, Any]], list[Alternative]] = lambda follow_up, keywords: []
    sweep: str = ""
    curves: str = ""
    beside: str = ""
    added_by: str = ""

    def __post_init__(self) -> None:
        if self.scale is Scale.HAZARD_RATIO:
            object.__setattr__(self, "shows_follow_up", True)

    @functools.cached_property
    def own_options(self) -> list[str]:
        """The arguments of `run` after the first, but for those that the entry fixes."""
        _, *names = inspect.signature(self.run).parameters
        fixed = self.run.keywords if isinstance(self.run, functools.partial) else {}
        return ["bootstrap" if name == "resampling" else name for name in names if name not in fixed]

    def keywords(self, options: Options) -> dict[str, Any]:
        """The arguments that it is run with."""
        published = self.as_published if options["as_published"] else {}
        shared = {name: value for name, value in options.given.items() if name not in self.leaves}
        offered = published | shared | options.own.get(self.beside or self.name, {})
        return self.narrowed({name: value for name, value in offered.items() if name in self.own_options})

    def assumptions(self, options: Options) -> str:
        return self.assumes_otherwise(self.keywords(options)) or self.assumes

    def uses(self, options: Options) -> set[str]:
        """Which of the options can change its result."""
        keywords = self.keywords(options)
        used = {*keywords, *self.scale.shared_options}
        if self.as_published:
            used.add("as_published")
        if self.sweep:
            used.add("sensitivity")
        return used - set(self.ignores) - self.idle(keywords)

    @property
    def gives_survival_ratio(self) -> bool:
        """Then its result is at a time, which the data may not support."""
        return self.scale is Scale.ADDITIVE and self.estimand != LIFETIME

    @property
    def subsequent_therapy(self) -> str:
        return "treated as a switch" if self.adjusts_for_subsequent else "part of the treatment"

    @property
    def needs_stayers(self) -> bool:
        """The others compare the randomised arms over all of the follow-up, however few stay on their treatment."""
        return self.estimand not in (POLICY, LIFETIME)
