"""What every hazard-ratio method starts from."""

import functools

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, HostArray, Ints
from ...data.arms import ARMS
from ...data.selection import with_subsequent_as_switch
from ...data.trial import Trial
from ...messages import DataWarning, collected, warn
from ...sentences import Sentence
from ...survival.risk_sets import layout
from ..choices import Options, follow_up_for
from ..drawing import Drawing, drawing
from ..method import NOBODY_SWITCHED, CannotRun
from ..options import DEFAULT_REPLICATES

FEW_SWITCHERS = 5
_LEAST_PER_LEVEL = 10


class Setting:
    """A trial's patients with their covariates and strata, and the conventions that all the methods share."""

    def __init__(self, trial: Trial, options: Options) -> None:
        self._options, horizon = options, options["horizon"]
        self.follow_up = follow_up = follow_up_for(trial, options)
        follow_up.require_one_process("A hazard ratio")
        self.trial, self.device, self.n = follow_up.trial, follow_up.device, follow_up.trial.n
        self.covariates = options["covariates"]
        self.strata = list(options.given.get("strata", ()))
        self.efron = options["ties"] == "efron"
        self.level, self.seed = options["level"], options["seed"]
        self.time, self.event, self.experimental = follow_up.time, follow_up.event, ~follow_up.control
        self.switch = follow_up.switches[:, 0]
        self.switched = np.isfinite(self.switch)
        # A long bootstrap would spend more on idle rows than their shared programs save.
        is_long = any(replicates > DEFAULT_REPLICATES for replicates in filter(None, options.everywhere("bootstrap")))
        self.room = layout.Room() if is_long else follow_up.room
        self.cut_off = None if self.trial.cut_off is None else np.minimum(self.trial.cut_off, horizon or np.inf)
        self.progression = None
        if self.trial.progression is not None:
            self.progression = np.where(self.trial.progression <= self.time, self.trial.progression, np.inf)
        groups = [self.trial.columns.groups(name) for name in self.strata]
        self.stratum: Ints | None = None
        if groups:
            self.stratum = np.unique(np.column_stack(groups), axis=0, return_inverse=True)[1].ravel()
        x, self.names = follow_up.covariates(self.covariates, self.stratum)
        self.x, self.spread = standardised(x), spread_of(x)

    def with_subsequent_as_switch(self) -> "Setting":
        if self.trial.subsequent is None:
            return self
        with collected([], show=False):  # this one has given them
            return Setting(with_subsequent_as_switch(self.trial), self._options)

    def in_arm(self, arm: str) -> Flags:
        return self.experimental == (arm == "experimental")

    def switching_arms(self) -> list[str]:
        """The arms that a method must adjust. It warns of those with few switchers."""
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
        """Each patient's cut-off; or infinity, without recensoring."""
        if recensor and self.cut_off is None:
            warn(
                "There is no recensoring, since the trial has no column of cut-offs. That can bias the result.",
                DataWarning,
                subject="recensoring",
                remedy=Sentence("Name that column with {Trial.censor_time}."),
            )
        return self.cut_off if recensor and self.cut_off is not None else np.full(self.n, np.inf)

    @functools.cached_property
    def drawing(self) -> Drawing:
        return drawing(self.experimental, self.stratum)

    def strata_effects(self, model: str) -> Floats:
        """The strata as main effects in a parametric `model`, which cannot bear a term for every few patients."""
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
        """An adjusted data set: the patients' ids and arms, `columns`, and then their covariates and strata."""
        source = self.trial.columns
        named = source.frame[source.used_by(self.covariates, self.strata)].iloc[patient].reset_index(drop=True)
        own = {"id": source.patient_ids()[patient], "arm": np.array(self.trial.arms)[self.experimental[patient] * 1]}
        table = pd.DataFrame(own | columns)
        clashes = {name: f"{name}_covariate" for name in named if name in table}
        return pd.concat([table, named.rename(columns=clashes)], axis=1)


def spread_of(x: Floats) -> Floats:
    """Each column's standard deviation, or 1 for one that is constant."""
    spread = x.std(axis=0)
    return np.where(spread > 0, spread, 1.0)


def standardised(x: Floats) -> Floats:
    return (x - x.mean(axis=0)) / spread_of(x)
