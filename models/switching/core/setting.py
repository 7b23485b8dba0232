"""What every method starts from. Each is run in one way, as `run(setting, **keywords)`, and returns a `Result`."""

import copy
import functools
import inspect
from collections.abc import Callable

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, HostArray, Ints
from ...data.analysed_trial import for_covariates, with_subsequent_as_switch, with_subsequent_from
from ...data.arms import ARMS
from ...data.trial import Trial
from ...messages import DataWarning, collected, warn
from ...options.declared import DEFAULT_REPLICATES
from ...options.given import GivenOptions
from ...options.option import Value
from ...sentences import Sentence
from ...survival.risk_sets import layout
from .bootstrap import BootstrapScheme, Resampling, bootstrap_scheme
from .method import NOBODY_SWITCHED, CannotRun, Method, Scale
from .observed_follow_up import ObservedFollowUp
from .result import Result

FEW_SWITCHERS = 5
_LEAST_PER_LEVEL = 10


class Setting:
    """The patients of one table as arrays, with the options that hold for all its methods.

    Attributes:
        method: The method that is being fitted.
        warnings: Those about the data and the options.
        time, event: Each patient's end of follow-up, cut off at the horizon, and whether it ends in a death.
        experimental: Whether each patient was randomised to the experimental arm.
        switched: Whether each patient switched by the horizon.
        switch: The time of each patient's first switch; infinite for none.
        progression: Its time, or infinity if it is not seen by the end of follow-up. None if the trial lacks it.
        efron: Whether the outcome model takes ties by Efron's method, and not by Breslow's.
        stratum, x, names, spread: After `prepare_outcome_model`, each patient's stratum, and the standardised
            covariates with their names and standard deviations.
    """

    method: Method
    default_replicates = DEFAULT_REPLICATES
    fits_companion = True  # whether a recensored hazard ratio is also fitted without recensoring

    def __init__(self, follow_up: ObservedFollowUp, options: GivenOptions, warnings: list[str] | None = None) -> None:
        self.follow_up = follow_up
        self.options = options
        self.warnings = [] if warnings is None else warnings
        self.trial = follow_up.trial
        self.device = follow_up.device
        self.n = self.trial.n
        self.covariates = options["covariates"]
        self.strata = list(options.given.get("strata", ()))
        self.efron = options["ties"] == "efron"
        self.level = options["level"]
        self.seed = options["seed"]
        self.time = follow_up.time
        self.event = follow_up.event
        self.experimental = ~follow_up.control
        self.switch = follow_up.switches[:, 0]
        self.switched = np.isfinite(self.switch)
        # A long bootstrap would spend more on padded rows than their shared programs save.
        is_long = any(replicates > DEFAULT_REPLICATES for replicates in filter(None, options.everywhere("bootstrap")))
        self.least_lengths = layout.LeastLengths() if is_long else follow_up.least_lengths
        self.cut_off = None
        if self.trial.cut_off is not None:
            self.cut_off = np.minimum(self.trial.cut_off, options["horizon"] or np.inf)
        self.progression = None
        if self.trial.progression is not None:
            self.progression = np.where(self.trial.progression <= self.time, self.trial.progression, np.inf)

    def prepare_outcome_model(self) -> None:
        """Check and code the strata and the covariates, once for all the hazard ratios of a table."""
        self.follow_up.require_one_process("A hazard ratio")
        groups = [self.trial.columns.groups(name) for name in self.strata]
        self.stratum: Ints | None = None
        if groups:
            _, stratum = np.unique(np.column_stack(groups), axis=0, return_inverse=True)
            self.stratum = stratum.ravel()
        x, self.names = self.follow_up.covariates(self.covariates, self.stratum)
        self.x = standardised(x)
        self.spread = spread_of(x)

    def fit(self, method: Method, **changes: Value) -> Result:
        """Run a method with the options that it takes, but for any `changes`."""
        own = self._as_varied_by(method)
        own.method = method
        return method.run(own, **method.keywords(self.options) | changes)

    def _as_varied_by(self, method: Method) -> "Setting":
        """Return a copy for one method, since others run meanwhile. A variant may change what the rest share."""
        differences = method.differences(self.options)
        shared = {name: value for name, value in differences.items() if name in method.scale.shared_options}
        if not shared and "subsequent_time" not in differences:
            return copy.copy(self)
        trial = self.trial
        options = self.options.changed(**shared)
        if "subsequent_time" in differences:
            with collected([], show=False):  # The trial keeps them.
                trial = copy.copy(with_subsequent_from(trial, differences["subsequent_time"] or None))
            # The note on which methods adjust for that therapy is not true of one that is for a variant alone.
            trial.warnings = [text for text in trial.warnings if getattr(text, "subject", "") != "subsequent_time"]
        warnings = list(dict.fromkeys([*self.warnings, *trial.warnings]))
        with collected(warnings, show=False):
            varied = Setting(follow_up_for(trial, options), options, warnings)
            if method.scale is Scale.HAZARD_RATIO:
                varied.prepare_outcome_model()
        varied.fits_companion = self.fits_companion
        return varied

    def with_subsequent_as_switch(self) -> "Setting":
        """Return the setting of a hazard ratio that adjusts for a subsequent therapy too."""
        if self.trial.subsequent is None:
            return self
        with collected([], show=False):  # This setting has given the same warnings.
            follow_up = follow_up_for(with_subsequent_as_switch(self.trial), self.options)
            other = Setting(follow_up, self.options, self.warnings)
            other.prepare_outcome_model()
        other.method = self.method
        other.fits_companion = self.fits_companion
        return other

    def resampling(self, bootstrap: int | None) -> Resampling | None:
        """Return what the option `bootstrap` asks for: the default number for None, and nothing for 0."""
        if bootstrap == 0:
            return None
        replicates = bootstrap or self.default_replicates
        return Resampling(replicates=replicates, seed=self.seed, by_default=bootstrap is None)

    def in_arm(self, arm: str) -> Flags:
        return self.experimental == (arm == "experimental")

    def switching_arms(self) -> list[str]:
        """Return the arms that a method must adjust, and warn of those with few switchers."""
        counts = {arm: int(self.switched[self.in_arm(arm)].sum()) for arm in ARMS}
        if not any(counts.values()):
            raise CannotRun(NOBODY_SWITCHED)
        for arm, count in counts.items():
            stayed = int(self.in_arm(arm).sum()) - count
            if count and min(count, stayed) < FEW_SWITCHERS:
                warn(
                    f"In the {arm} arm {count} patients switched and {stayed} did not, which is too few to model.",
                    subject="switchers",
                    remedy=("Prefer RPSFTM.", Sentence("See also {Trial.switch_control_only}.")),
                    severity="serious",
                )
        return [arm for arm, count in counts.items() if count]

    def recensoring_times(self, recensor: bool) -> Floats:
        """Return each patient's cut-off, or infinity without recensoring."""
        if recensor and self.cut_off is None:
            warn(
                "There is no recensoring, since the trial has no column of cut-offs. That can bias the result.",
                DataWarning,
                subject="recensoring",
                remedy=Sentence("Name that column with {Trial.censor_time}."),
            )
        return self.cut_off if recensor and self.cut_off is not None else np.full(self.n, np.inf)

    @functools.cached_property
    def bootstrap_scheme(self) -> BootstrapScheme:
        """The way in which every bootstrap of this table draws patients."""
        return bootstrap_scheme(self.experimental, self.stratum)

    def strata_effects(self, model: str) -> Floats:
        """Return the strata as main effects for a `model`, which cannot bear a term for every few patients."""
        effects = [np.empty((self.n, 0))]
        for name in self.strata:
            level = self.trial.columns.groups(name)
            levels = int(level.max()) + 1
            if levels * _LEAST_PER_LEVEL <= self.n:
                effects.append(level[:, None] == np.arange(1, levels))
                continue
            warn(
                f"Column {name!r} has {levels} levels for {self.n} patients, too many for a term each in the {model}. "
                "It is left out of that model, and still stratifies the outcome's.",
                subject=name,
                remedy="If it predicts both switching and death, give what it stands for as covariates.",
                severity="note",
            )
        return np.column_stack(effects)

    def table(self, patient: Ints, **columns: HostArray) -> pd.DataFrame:
        """Return an adjusted data set: the patients' ids and arms, `columns`, and then their covariates and strata."""
        source = self.trial.columns
        named = source.frame[source.used_by(self.covariates, self.strata)].iloc[patient].reset_index(drop=True)
        arm = np.array(self.trial.arms)[self.experimental[patient].astype(int)]
        own = {"id": source.patient_ids()[patient], "arm": arm}
        table = pd.DataFrame(own | columns)
        clashes = {name: f"{name}_covariate" for name in named if name in table}
        return pd.concat([table, named.rename(columns=clashes)], axis=1)


def on_the_trial(function: Callable[..., Result], **fixed: Value) -> Callable[..., Result]:
    """Make a method's `run` from a public function that takes a trial. Its options are all but the `fixed` ones."""

    def run(setting: Setting, **keywords: Value) -> Result:
        return function(setting.trial, **fixed | keywords)

    signature = inspect.signature(function)
    free = [parameter for parameter in signature.parameters.values() if parameter.name not in fixed]
    run.__signature__ = signature.replace(parameters=free)  # type: ignore[attr-defined]
    return run


def spread_of(x: Floats) -> Floats:
    """Return each column's standard deviation, or 1 for one that is constant."""
    spread = x.std(axis=0)
    return np.where(spread > 0, spread, 1.0)


def standardised(x: Floats) -> Floats:
    return (x - x.mean(axis=0)) / spread_of(x)


def follow_up_for(trial: Trial, options: GivenOptions) -> ObservedFollowUp:
    """Return a table's follow-up. Under complete cases it has the patients who have all that any method needs."""
    first, *further = options.everywhere("confounders") or [None]
    kept = trial
    for confounders in further:
        kept = for_covariates(kept, confounders=confounders)
    columns = options.baseline_columns()
    return ObservedFollowUp(
        kept, options["horizon"], *columns, confounders=first, device=options["device"], randomised=trial
    )
