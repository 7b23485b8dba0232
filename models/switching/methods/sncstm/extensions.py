"""The options that go beyond the paper: their checks, what is said of them, and the weights that they need."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Array
from ....data.covariates.design import Covariates
from ....messages import Message, PositivityWarning, warn
from ....options.declared import RELATIVE, check
from ....sentences import Sentence
from ....survival.risk_sets import layout
from ....survival.rows import thin
from ...core.dropout import dropped_out
from ...core.observed_follow_up import ObservedFollowUp
from ...core.sensitivity import gain_in_words
from .cohort_data import CohortData, on_control
from .dropout_weights import dropout_weights

_LARGE_WEIGHT = 10.0
_LEAST_CONTRAST = 1e-12


@dataclasses.dataclass(frozen=True)
class Extensions:
    """The arguments of `sncstm` with these names."""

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
        return self.switcher_gain != 1 or self.direct_effect != 0

    @property
    def is_relative(self) -> bool:
        return self.switcher_gain == RELATIVE

    def sentences(self) -> list[str]:
        """How the analysis differs from the paper's."""
        said = {
            "Deaths are weighted by the arms' contrast in treatment, so the p-value is a weighted log-rank test's, "
            "and no longer the treatment policy's.": self.time_weights,
            gain_in_words(self.switcher_gain): self.switcher_gain != 1,
            f"The control arm is assumed to add {self.direct_effect:.3g} to the hazard whatever is taken. The "
            "estimate, its p-value and its curves leave that direct effect out.": self.direct_effect != 0,
            "Patients are weighted for dropout, which may then depend on the arm, progression and switching. The "
            "p-value is no longer the treatment policy's.": self.dropout_weights,
        }
        return [sentence for sentence, is_on in said.items() if is_on]


def contrast_weights(data: CohortData, w: Array) -> Array:
    """q: by how much the share on control treatment is larger in the control arm, or 0 where an arm is empty."""
    sets, D = data.sets, on_control(data.sets, data.Z)
    staying = [] if data.dropout is None else [dropout_weights(data.dropout, data.Z, w)]
    by_arm = jnp.broadcast_to((w[:, None] * jnp.stack([data.Z, 1 - data.Z], axis=1))[:, None], (*D.shape, 2))
    at_risk, treated = sets.at_risk(jnp.stack([by_arm, by_arm * D[..., None]], axis=2), *staying).swapaxes(0, 1)
    shares = sets.ratio(treated, at_risk)
    contrast = shares[:, 0] - shares[:, 1]
    return jnp.where((at_risk > 0).all(axis=1) & (contrast > _LEAST_CONTRAST), contrast, 0.0)


def _weights_at(data: CohortData, w: Array) -> Array:
    """Every patient's dropout weight in the slots `at`."""
    assert data.dropout is not None
    return jax.vmap(dropout_weights(data.dropout, data.Z, w).at)(jnp.asarray(data.at))


def weight_spread(follow_up: ObservedFollowUp, data: CohortData) -> pd.DataFrame:
    """The dropout weights of those at risk, over the event times, by arm. Extreme ones get a warning."""
    times = thin(follow_up.event_times, len(follow_up.time))
    weights = np.ones((len(times), len(follow_up.time)))
    if data.dropout is not None:
        asked = dataclasses.replace(data, at=layout.padded_points(np.searchsorted(follow_up.event_times, times)))
        weights = eq.evaluate(_weights_at, asked, pad=True, **follow_up.sampling)[: len(times), : weights.shape[1]]
    at_risk, left, rows = (follow_up.time >= times[:, None]) & (follow_up.weights > 0), dropped_out(follow_up), {}
    for arm, members in follow_up.arms._asdict().items():
        own = weights[at_risk & members]
        spread = np.quantile(own, [0, 0.25, 0.5, 0.75, 1]) if len(own) else np.full(5, np.nan)
        rows[arm] = [left[members].sum(), *spread]
        if spread[-1] > _LARGE_WEIGHT:
            warn(
                Sentence(
                    "The largest dropout weight in the {} arm is {:.3g}: a few who stayed stand in for many who "
                    "left, and the interval may be too narrow.",
                    arm,
                    spread[-1],
                ),
                PositivityWarning,
                subject="dropout weights",
                remedy=Sentence("Try an earlier {option.horizon}, or fewer covariates."),
            )
    columns = ["dropouts", "min", "q1", "median", "q3", "max"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("arm")
