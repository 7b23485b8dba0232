"""How well the weights make those who stayed resemble all who could have switched.

If the model for the switch is right, a patient's final weight without a numerator, taken as 0 after a switch, has the
mean 1 whatever was known at baseline. So the weighted stayers have the whole arm's means. The same holds from
progression on, for those who reach it without a switch and for the part of the weight that they gain from then on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....arrays import Flags, Floats
from ....data.arms import ARMS
from ....data.covariates.design import Covariates
from ...core.observed_follow_up import ObservedFollowUp
from ...core.switcher_profile import (
    Characteristic,
    baseline_terms,
    progressed_unswitched,
    progression_terms,
    standardised_difference,
)


class StayerLogWeights(NamedTuple):
    """Each patient's log weight without a numerator. Only those of the patients who never switch are read.

    Attributes:
        before_progression: Just before progression.
        at_the_end: At the end of follow-up.
    """

    before_progression: Floats
    at_the_end: Floats


def balance_table(
    follow_up: ObservedFollowUp,
    log_weights: StayerLogWeights,
    covariates: Covariates,
    confounders: Covariates,
    strata: Sequence[str],
) -> pd.DataFrame:
    """Return the stayers' means less those of all who could switch, `unweighted` and `weighted`, by `arm` and `term`.

    Both are in standard deviations of all who could switch, so that they differ only by the weights.
    """
    stayed = np.isinf(follow_up.switches[:, 0])
    progressed = progressed_unswitched(follow_up)
    at_baseline = baseline_terms(follow_up.trial, covariates, confounders, strata)
    at_progression = progression_terms(follow_up, confounders)
    since_progression = log_weights.at_the_end - log_weights.before_progression
    rows = {}
    for arm, in_arm in zip(ARMS, follow_up.arms, strict=True):
        if stayed[in_arm].all():
            continue
        for name, term in at_baseline.items():
            rows[arm, name] = _differences(term, in_arm, stayed, log_weights.at_the_end)
        if stayed[in_arm & progressed].all():
            continue
        for name, term in at_progression.items():
            distinct = f"{name} at progression" if name in at_baseline else name
            rows[arm, distinct] = _differences(term, in_arm & progressed, stayed, since_progression)
    index = pd.MultiIndex.from_tuples(list(rows), names=["arm", "term"])
    return pd.DataFrame(list(rows.values()), index, ["unweighted", "weighted"], dtype=float)


def _differences(term: Characteristic, eligible: Flags, stayed: Flags, log_weights: Floats) -> list[float]:
    """Return the standardised difference of the eligible stayers from all who are eligible: plain, and weighted."""
    stayers = eligible & stayed
    if not stayers.any():
        return [np.nan, np.nan]
    weights = np.exp(log_weights[stayers] - log_weights[stayers].max())
    means = [term.mean(stayers), float(np.average(term.values[stayers], weights=weights))]
    return [standardised_difference(mean - term.mean(eligible), term.variance(eligible)) for mean in means]
