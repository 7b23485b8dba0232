"""The coefficients of the models for the switch, as a table."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ....arrays import Flags
from ....data.analysed_trial import time_varying
from ....data.covariates.design import Covariates
from ...core.setting import Setting, spread_of
from .switch_models import Coefficients


@dataclasses.dataclass(frozen=True, kw_only=True)
class Model:
    arm: str
    part: str  # such as "denominator"
    wanted: Flags  # the columns that the method asks for
    columns: Flags  # those of them that vary among the eligible rows
    only_progressed: bool = False  # then the coefficient of progression, the last but one, is infinite


class Term(NamedTuple):
    name: str  # empty for one that is not shown
    scale: float = 1.0  # what its column was divided by


class Described(NamedTuple):
    models: Sequence[Model]
    terms: Sequence[Term]


def covariate_terms(setting: Setting) -> list[Term]:
    return list(map(Term, setting.names, setting.spread))


def confounder_terms(setting: Setting, confounders: Covariates) -> list[Term]:
    if not confounders:
        return []
    model = time_varying(setting.trial, confounders).design
    return list(map(Term, model.names, spread_of(model.matrix)))


def coefficient_table(described: Described, fits: Coefficients) -> pd.DataFrame:
    """With the models' own standard errors. A coefficient that diverges is ±inf, and one without an estimate NaN."""
    names, scale = zip(*described.terms, strict=True)
    table = {}
    for model, *fit in zip(described.models, *fits, strict=True):
        value, variance, dropped = (one[: len(names)] for one in fit)
        coefficient = np.where(model.columns, np.where(dropped, np.copysign(np.inf, value), value / scale), np.nan)
        if model.only_progressed:
            coefficient[-2] = np.inf
        se = np.sqrt(np.where(np.isfinite(coefficient), variance, np.nan)) / scale
        for k in np.flatnonzero(model.wanted & (np.array(names) != "")):
            table[model.arm, model.part, names[k]] = coefficient[k], se[k]
    index = pd.MultiIndex.from_tuples(list(table), names=["arm", "part", "term"])
    frame = pd.DataFrame(list(table.values()), index, ["coef", "se"], dtype=float)
    return frame.assign(p=2 * special.ndtr(-np.abs(frame["coef"] / frame["se"])))
