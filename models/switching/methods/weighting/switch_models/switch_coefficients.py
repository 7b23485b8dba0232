"""The coefficients of the models for the switch, and the table that shows them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from .....arrays import AnyArray, Flags
from .....data.analysed_trial import time_varying
from .....data.covariates.design import Covariates
from ....core.setting import Setting, spread_of

# The two terms of progression have these names, and these positions among the columns of a Cox model.
PROGRESSION = "progression"
TIME_SINCE = "time since progression"
PROGRESSION_COLUMN = -2
TIME_SINCE_COLUMN = -1


class SwitchCoefficients(NamedTuple):
    """The fitted coefficients of the models for the switch, each as (models, columns).

    Attributes:
        value: The estimates, on the scale of the design.
        variance: Their model-based variances.
        dropped: Whether each is aliased or diverging.
    """

    value: AnyArray
    variance: AnyArray
    dropped: AnyArray

    @classmethod
    def of(cls, root: eq.Root) -> "SwitchCoefficients":
        """Return the coefficients at the root of a likelihood's score."""
        variance = -root.inverse_jacobian.diagonal(axis1=-2, axis2=-1)
        return cls(value=root.value, variance=variance, dropped=root.dropped)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchModelLabel:
    """What the table needs to know of one model for the switch.

    Attributes:
        arm: The arm in which it is fitted.
        part: Its part in the weight, such as "denominator".
        wanted: The columns that the method asks for.
        columns: Those of them that vary among the rows that the model sees.
        only_progressed: Whether nobody switched before progression, whose coefficient is then infinite.
    """

    arm: str
    part: str
    wanted: Flags
    columns: Flags
    only_progressed: bool = False


class SwitchTerm(NamedTuple):
    """One column of the models for the switch.

    Attributes:
        name: Its name in the table; empty for one that is not shown.
        scale: What the column was divided by.
    """

    name: str
    scale: float = 1.0


HIDDEN_TERM = SwitchTerm("")


class CoefficientLabels(NamedTuple):
    """The labels of `SwitchCoefficients`.

    Attributes:
        models: One for each row.
        terms: One for each of the first columns. Any further columns are not shown.
    """

    models: Sequence[SwitchModelLabel]
    terms: Sequence[SwitchTerm]


def covariate_terms(setting: Setting) -> list[SwitchTerm]:
    """Return the terms of the baseline covariates."""
    return list(map(SwitchTerm, setting.names, setting.spread))


def confounder_terms(setting: Setting, confounders: Covariates) -> list[SwitchTerm]:
    """Return the terms of the confounders, scaled as `Periods` has them."""
    if not confounders:
        return []
    design = time_varying(setting.trial, confounders).design
    return list(map(SwitchTerm, design.names, spread_of(design.matrix)))


def coefficient_table(labels: CoefficientLabels, coefficients: SwitchCoefficients) -> pd.DataFrame:
    """Return the coefficients by arm, part and term, in the data's own units, with model-based standard errors.

    A coefficient that diverges is ±inf, and one without an estimate is NaN.
    """
    names, scale = zip(*labels.terms, strict=True)
    is_named = np.array(names) != ""
    table = {}
    for model, *fit in zip(labels.models, *coefficients, strict=True):
        value, variance, dropped = (values[: len(names)] for values in fit)
        coefficient = np.where(dropped, np.copysign(np.inf, value), value / scale)
        coefficient = np.where(model.columns, coefficient, np.nan)
        if model.only_progressed:
            coefficient[PROGRESSION_COLUMN] = np.inf
        se = np.sqrt(np.where(np.isfinite(coefficient), variance, np.nan)) / scale
        for k in np.flatnonzero(model.wanted & is_named):
            table[model.arm, model.part, names[k]] = (coefficient[k], se[k])
    index = pd.MultiIndex.from_tuples(list(table), names=["arm", "part", "term"])
    frame = pd.DataFrame(list(table.values()), index, ["coef", "se"], dtype=float)
    return frame.assign(p=2 * special.ndtr(-np.abs(frame["coef"] / frame["se"])))
