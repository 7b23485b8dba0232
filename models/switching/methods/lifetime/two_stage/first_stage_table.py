"""The first stage's coefficients as a table, in the covariates' own units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .....arrays import Floats
from .....data.analysed_trial import time_varying
from .....data.covariates.design import Covariates
from .....messages import collected
from ....core.setting import Setting, spread_of
from ....core.switcher_profile import TIME_TO_PROGRESSION, stratum_levels


class FirstStageTerm(NamedTuple):
    """One column of a first stage.

    Attributes:
        name: Its name in the table.
        scale: What the column was divided by.
        per_time: Whether its coefficient is per unit of the trial's time.
    """

    name: str
    scale: float = 1.0
    per_time: bool = False


class FirstStageCovariates(NamedTuple):
    """The options that decide a first stage's covariates.

    Attributes:
        first_stage: Its own baseline covariates, or None for the outcome model's.
        confounders: The columns of the long table.
        time_to_progression: Whether that is a covariate.
    """

    first_stage: Covariates
    confounders: Covariates
    time_to_progression: bool

    def terms(self, setting: Setting) -> list[FirstStageTerm]:
        """Return the terms in the order of the columns that `secondary_baseline` makes."""
        assert setting.progression is not None
        with collected([], show=False):  # The fit has given the same warnings.
            terms = self._baseline_terms(setting) + _strata_terms(setting)
            if self.time_to_progression:
                onset_or_end = np.min([setting.progression, setting.switch, setting.time], axis=0)
                terms.append(FirstStageTerm(TIME_TO_PROGRESSION, float(spread_of(onset_or_end)), per_time=True))
            if self.confounders:
                design = time_varying(setting.trial, self.confounders).design
                terms += map(FirstStageTerm, design.names, spread_of(design.matrix))
        return terms

    def _baseline_terms(self, setting: Setting) -> list[FirstStageTerm]:
        if self.first_stage is None:
            return list(map(FirstStageTerm, setting.names, setting.spread))
        x, names = setting.follow_up.covariates(self.first_stage, setting.stratum)
        return list(map(FirstStageTerm, names, spread_of(x)))


def _strata_terms(setting: Setting) -> list[FirstStageTerm]:
    """Name the strata's main effects. They are in the order of the levels, but lack any column that has too many."""
    levels = (level for name in setting.strata for level in list(stratum_levels(setting.trial, name).items())[1:])
    return [
        FirstStageTerm(next(name for name, indicator in levels if np.array_equal(indicator, effect)))
        for effect in setting.strata_effects("first stage").T
    ]


def first_stage_table(arms: list[str], terms: list[FirstStageTerm], coef: Floats, se: Floats) -> pd.DataFrame:
    """Return `coef`, `se` and `per_time` by `arm` and `term`, from the fit's figures as (arms, terms)."""
    names = [term.name for term in terms]
    scale = np.array([term.scale for term in terms])
    per_time = np.array([term.per_time for term in terms], dtype=bool)
    index = pd.MultiIndex.from_tuples([(arm, name) for arm in arms for name in names], names=["arm", "term"])
    columns = {"coef": (coef / scale).ravel(), "se": (se / scale).ravel(), "per_time": np.tile(per_time, len(arms))}
    return pd.DataFrame(columns, index)
