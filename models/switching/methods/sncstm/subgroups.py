"""The modifiers of an effect, and the subgroups that they define."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Flags
from ....data.covariates.design import Covariates, Design
from ...core.observed_follow_up import ObservedFollowUp

EVERYONE = "all"
_MOST_VALUES = 5


def modifier_design(follow_up: ObservedFollowUp, modifiers: Covariates) -> Design | None:
    """None if there are none."""
    if not follow_up.trial.columns.used_by(modifiers):
        return None
    design = follow_up.trial.columns.design(modifiers).require_full_rank()
    for name, members in subgroups_of(follow_up, modifiers, with_halves=False).items():
        if len(set(follow_up.control[members])) < 2 or not follow_up.event[members].any():
            raise eq.DataError(
                f"The subgroup {name} lacks an arm or has no events, so its effect cannot be estimated. Join it "
                "with another level."
            )
    return design


def subgroups_of(follow_up: ObservedFollowUp, modifiers: Covariates, with_halves: bool = True) -> dict[str, Flags]:
    """Everyone, then each modifier's levels. A number with many values is split at its median."""
    columns, counted = follow_up.trial.columns, follow_up.weights > 0
    groups = {EVERYONE: counted}
    for name in columns.used_by(modifiers):
        values = columns.values(name)
        if isinstance(values, pd.Categorical):
            groups |= {f"{name}={level}": counted & (values.codes == k) for k, level in enumerate(values.categories)}
        elif len(distinct := np.unique(values[counted])) <= (_MOST_VALUES if with_halves else 2):
            groups |= {f"{name}={value:.10g}": counted & (values == value) for value in distinct}
        elif with_halves:
            middle = min(np.quantile(values[counted], 0.5, method="lower"), distinct[-2])
            groups |= {f"{name}<={middle:.10g}": counted & (values <= middle)}
            groups |= {f"{name}>{middle:.10g}": counted & (values > middle)}
    return groups
