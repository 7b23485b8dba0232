"""The options beyond the paper: their checks, what is said of them, and the weights and subgroups that they need."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Array, Flags
from ....data.covariates.design import Covariates, Design
from ....messages import Message, PositivityWarning, warn
from ....options.declared import RELATIVE, check
from ....sentences import Sentence
from ....survival.risk_sets import layout
from ....survival.rows import thin
from ...core.dropout import dropped_out
from ...core.observed_follow_up import ObservedFollowUp
from ...core.sensitivity import gain_in_words
from .terms.cohort_data import CohortData, on_control
from .terms.dropout_weights import dropout_weights

EVERYONE = "all"  # the name of the subgroup that is the whole trial

_MOST_VALUES = 5  # a modifier with more is split at its median
_LARGE_WEIGHT = 10.0  # for dropout, above which there is a warning
_LEAST_CONTRAST = 1e-12  # a smaller one is only rounding
_QUANTILES = {"min": 0, "q1": 0.25, "median": 0.5, "q3": 0.75, "max": 1}


@dataclasses.dataclass(frozen=True)
class Extensions:
    """The arguments of `sncstm` that have these names, and that its docstring explains."""

    time_weights: str | None = None
    switcher_gain: float | str = 1.0
    direct_effect: float = 0.0
    modifiers: Covariates = None
    dropout_weights: bool = False
    confounders: Covariates = None

    def __post_init__(self) -> None:
        check(time_weights=self.time_weights, dropout_weights=self.dropout_weights)
        check(switcher_gain=self.switcher_gain, direct_effect=self.direct_effect)
        if self.confounders and not self.dropout_weights:
            raise eq.DataError(
                Message(
                    "The SNCSTM uses time-varying confounders only to model dropout.",
                    Sentence("Add {option.dropout_weights}, or leave them out."),
                )
            )

    @property
    def departs(self) -> bool:
        """Whether the switchers' gain or the direct effect differs from the paper's assumption."""
        return self.switcher_gain != 1 or self.direct_effect != 0

    @property
    def is_relative(self) -> bool:
        """Whether the switchers' gain is their relative risk, which is estimated."""
        return self.switcher_gain == RELATIVE

    def sentences(self) -> list[str]:
        """Say how the analysis differs from the paper's."""
        said = []
        if self.time_weights:
            said.append(
                "Deaths are weighted by the arms' contrast in treatment, so the p-value is a weighted log-rank test's, "
                "and no longer the treatment policy's."
            )
        if self.switcher_gain != 1:
            said.append(gain_in_words(self.switcher_gain))
        if self.direct_effect != 0:
            said.append(
                f"The control arm is assumed to add {self.direct_effect:.3g} to the hazard whatever is taken. The "
                "estimate, its p-value and its curves leave that direct effect out."
            )
        if self.dropout_weights:
            said.append(
                "Patients are weighted for dropout, which may then depend on the arm, progression and switching. The "
                "p-value is no longer the treatment policy's."
            )
        return said


def contrast_weights(data: CohortData, w: Array) -> Array:
    """Return q: by how much the share on control treatment is larger in the control arm, or 0 where an arm is empty."""
    sets = data.sets
    D = on_control(sets, data.Z)
    staying = [] if data.dropout is None else [dropout_weights(data.dropout, data.Z, w)]
    by_patient = w[:, None] * jnp.stack([data.Z, 1 - data.Z], axis=1)
    by_arm = jnp.broadcast_to(by_patient[:, None], (*D.shape, 2))  # (patients, spells, arms)
    sums = sets.at_risk(jnp.stack([by_arm, by_arm * D[..., None]], axis=2), *staying)
    at_risk, treated = sums.swapaxes(0, 1)  # each is (slots, arms)
    shares = sets.ratio(treated, at_risk)
    contrast = shares[:, 0] - shares[:, 1]
    return jnp.where((at_risk > 0).all(axis=1) & (contrast > _LEAST_CONTRAST), contrast, 0.0)


def _weights_at(data: CohortData, w: Array) -> Array:
    """Return every patient's dropout weight in the slots `at`."""
    assert data.dropout is not None
    return jax.vmap(dropout_weights(data.dropout, data.Z, w).at)(jnp.asarray(data.at))


def weight_spread(follow_up: ObservedFollowUp, data: CohortData) -> pd.DataFrame:
    """Tabulate the dropout weights of those at risk, over the event times, by arm. Extreme ones get a warning."""
    patients = len(follow_up.time)
    times = thin(follow_up.event_times, patients)
    weights = np.ones((len(times), patients))
    if data.dropout is not None:
        asked = dataclasses.replace(data, at=layout.padded_points(np.searchsorted(follow_up.event_times, times)))
        weights = eq.evaluate(_weights_at, asked, pad=True, **follow_up.sampling)[: len(times), :patients]
    at_risk = (follow_up.time >= times[:, None]) & (follow_up.weights > 0)
    left = dropped_out(follow_up)
    rows = {}
    for arm, members in follow_up.arms._asdict().items():
        own = weights[at_risk & members]
        spread = np.quantile(own, list(_QUANTILES.values())) if len(own) else np.full(len(_QUANTILES), np.nan)
        rows[arm] = [left[members].sum(), *spread]
        largest = spread[-1]
        if largest > _LARGE_WEIGHT:
            warn(
                Sentence(
                    "The largest dropout weight in the {} arm is {:.3g}: a few who stayed stand in for many who "
                    "left, and the interval may be too narrow.",
                    arm,
                    largest,
                ),
                PositivityWarning,
                subject="dropout weights",
                remedy=Sentence("Try an earlier {option.horizon}, or fewer covariates."),
            )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["dropouts", *_QUANTILES]).rename_axis("arm")


def modifier_design(follow_up: ObservedFollowUp, modifiers: Covariates) -> Design | None:
    """Return the modifiers' design, or None if there are none. Refuse a level whose effect cannot be estimated."""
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
    """Mark everyone, and then the patients at each level of each modifier.

    A number with many values is split at its median. Without `with_halves`, one with more than two is left out.
    """
    columns = follow_up.trial.columns
    counted = follow_up.weights > 0
    groups = {EVERYONE: counted}
    for name in columns.used_by(modifiers):
        values = columns.values(name)
        if isinstance(values, pd.Categorical):
            groups |= {f"{name}={level}": counted & (values.codes == k) for k, level in enumerate(values.categories)}
        elif len(distinct := np.unique(values[counted])) <= (_MOST_VALUES if with_halves else 2):
            groups |= {f"{name}={value:.10g}": counted & (values == value) for value in distinct}
        elif with_halves:
            # Ties can put the median at the largest value, which would leave the upper half empty.
            middle = min(np.quantile(values[counted], 0.5, method="lower"), distinct[-2])
            groups |= {f"{name}<={middle:.10g}": counted & (values <= middle)}
            groups |= {f"{name}>{middle:.10g}": counted & (values > middle)}
    return groups
