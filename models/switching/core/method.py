"""What is declared of a method. Whatever the rest of the code must know of one stands here, and is never inferred."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import eqsolve as eq

from ...data.trial import Trial
from ...options.given import GivenOptions, variant_table
from ...options.option import Value
from ...sentences import Sentence
from .observed_follow_up import ObservedFollowUp
from .result import Result

# The options that a method is run with, by their keywords.
Keywords: TypeAlias = dict[str, Value]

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
_LAST_QUEUE = 99


class Scale(enum.Enum):
    """The scale of a method's estimate, which decides its table."""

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
        """The options that all its methods use through their `Setting`."""
        return set() if self is Scale.ADDITIVE else {"covariates", "strata", "ties"}


class Family(enum.Enum):
    """How a method deals with the switches."""

    SIMPLE = "ignores them, or leaves out what follows them"
    LIFETIME = "stretches or shrinks lifetimes"
    WEIGHTING = "reweights those who have not switched"
    SNCSTM = "removes an additive effect, by the doubly robust equation"
    RECURSION = "removes an additive effect, from one death to the next"
    OWN = "is a function of the user's"


class CannotRun(eq.DataError):
    """The trial lacks what a method needs, so its row is skipped. Any other error of ours makes a failed row."""


class Alternative(NamedTuple):
    """One of the models that a method's answer is shown under.

    Attributes:
        name: Its short name.
        title: Its name in a table.
        changes: The changes that it makes to the method's keywords.
        test_of_constancy: Gives the p-value for a constant effect against this model, from the method's own fit.
    """

    name: str
    title: str
    changes: Keywords
    test_of_constancy: Callable[[Any], float | None] = lambda fit: None


class Extension(NamedTuple):
    """What makes a method a further fit of another, and no row of the table."""

    of: str  # the name of that other method
    added_by: str  # the option that asks for it


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wording:
    """How the outputs speak of a method, besides its title and its assumptions.

    Attributes:
        in_a_sentence: Its name in the summary's sentences.
        untestable: What the summary says that it rests on.
        shared_assumption: One that it has in common with other methods, which the report states once.
        assumes_otherwise: Gives its assumptions under keywords that change them, and otherwise nothing.
        curves_title: The title of its details, if --curves shows any.
    """

    in_a_sentence: str = ""
    untestable: str = ""
    shared_assumption: str = ""
    assumes_otherwise: Callable[[Keywords], str] = lambda keywords: ""
    curves_title: str = ""


@dataclasses.dataclass(frozen=True, kw_only=True)
class OptionRules:
    """Where a method departs from the rule that it gets, and uses, each given option that its function takes.

    Attributes:
        as_published: The keywords that the option of that name stands for.
        own_table_only: Options that reach it only from its own table of a plan.
        ignored: Options that it accepts, and that never change its result.
        without_effect: Gives those of its keywords that the others leave without an effect.
        applicable: Gives those of the offered keywords that it is run with.
    """

    as_published: Keywords = dataclasses.field(default_factory=dict, compare=False)
    own_table_only: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    without_effect: Callable[[Keywords], set[str]] = lambda keywords: set()
    applicable: Callable[[Keywords], Keywords] = dict


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """One row of a table. Only the first seven attributes must be given.

    Attributes:
        name: The name by which users choose it.
        scale: The scale of its estimate.
        family: How it deals with the switches.
        title: Its name in a table.
        estimand: What it estimates, as a key of `ESTIMANDS`.
        assumes: Its assumptions; for a hazard ratio, those beyond proportional hazards and uninformative dropout.
        run: `run(setting, **keywords)` gives its result. Its keywords are the options that the method uses.
        adjusts_for_subsequent: Whether it treats a subsequent therapy as a switch.
        is_default: Whether it runs on a trial without being named.
        is_swept: Whether its fit has `sensitivity()`. Of a family's such methods, the first with a result is swept.
        queue: Methods with one number run in turn, since they share some compiled code. Lower numbers start first.
        lead: Its place among the methods that can lead the summary, of which the lowest does.
        alternatives: Gives the models under which the summary shows its answer.
        variant_of: For a plan's variant, the name of its method.
        is_primary: Whether the user has named it to give the answer.
        extension: What makes it a further fit of another method, if it is one.
        wording: How the outputs speak of it.
        rules: Where it departs from the usual treatment of options.
    """

    name: str
    scale: Scale
    family: Family
    title: str
    estimand: str
    assumes: str
    run: Callable[..., Result]
    adjusts_for_subsequent: bool = False
    is_default: Callable[[Trial], bool] = lambda trial: True
    is_swept: bool = False
    queue: int = _LAST_QUEUE
    lead: int | None = None
    alternatives: Callable[[ObservedFollowUp, Keywords], list[Alternative]] = lambda follow_up, keywords: []
    extension: Extension | None = None
    variant_of: str | None = None
    is_primary: bool = False
    wording: Wording = Wording()
    rules: OptionRules = OptionRules()

    @functools.cached_property
    def own_options(self) -> list[str]:
        """The keywords that `run` takes."""
        _setting, *keywords = inspect.signature(self.run).parameters
        return keywords

    @property
    def own_table(self) -> str:
        """The name of the method whose table in a plan it follows."""
        return self.extension.of if self.extension else self.variant_of or self.name

    @property
    def plan_tables(self) -> list[str]:
        """The tables of a plan that hold options for it. A variant's own overrides its method's."""
        return [self.own_table, variant_table(self.name)] if self.variant_of else [self.own_table]

    def own_values(self, options: GivenOptions) -> Keywords:
        """Return the options that those tables give it."""
        return {name: value for table in self.plan_tables for name, value in options.own.get(table, {}).items()}

    def differences(self, options: GivenOptions) -> Keywords:
        """Return the options by which a variant differs from its method."""
        return options.own.get(variant_table(self.name), {}) if self.variant_of else {}

    def is_shown_in_full(self, options: GivenOptions) -> bool:
        """Say whether the outputs have its diagnostics and tails. Beside a primary method, others have just a row."""
        is_asked_for = self.is_primary or self.variant_of is not None or self.extension is not None
        return is_asked_for or options["primary"] is None or options["detail"]

    def keywords(self, options: GivenOptions) -> Keywords:
        """Return the keywords that it is run with."""
        published = self.rules.as_published if options["as_published"] else {}
        shared = {name: value for name, value in options.given.items() if name not in self.rules.own_table_only}
        offered = published | shared | self.own_values(options)
        return self.rules.applicable({name: value for name, value in offered.items() if name in self.own_options})

    def assumptions(self, options: GivenOptions) -> str:
        """Return its assumptions under these options."""
        return self.wording.assumes_otherwise(self.keywords(options)) or self.assumes

    def uses(self, options: GivenOptions) -> set[str]:
        """Return the options that can change its result."""
        keywords = self.keywords(options)
        used = {*keywords, *self.scale.shared_options}
        if self.rules.as_published:
            used.add("as_published")
        if "subsequent_time" in self.differences(options):
            used.add("subsequent_time")
        if self.is_swept:
            used.add("sensitivity")
        return used - set(self.rules.ignored) - self.rules.without_effect(keywords)

    @property
    def gives_survival_ratio(self) -> bool:
        """Whether its result is at a time, which the data may not support."""
        return self.scale is Scale.ADDITIVE and self.estimand != LIFETIME

    @property
    def shows_follow_up(self) -> bool:
        """Whether the outputs show its adjusted curves, and extrapolate them."""
        if self.is_primary or self.variant_of:
            return self.family is not Family.RECURSION
        return self.scale is Scale.HAZARD_RATIO or self.family is Family.SNCSTM

    @property
    def subsequent_therapy(self) -> str:
        """How it treats a subsequent therapy, in words."""
        if self.family is Family.OWN:
            return "left to its function"
        return "treated as a switch" if self.adjusts_for_subsequent else "part of the treatment"

    @property
    def needs_stayers(self) -> bool:
        """Whether it needs patients who stay on their treatment. The others compare the randomised arms throughout."""
        return self.estimand not in (POLICY, LIFETIME)
