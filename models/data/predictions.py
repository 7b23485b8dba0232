"""Checks that a fitted formula means for new rows what it meant for the fitted ones."""

import copy
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import HostArray
from ..files.cells import tidy
from ..files.table import Table
from ..messages import listed
from .covariates import Covariate


def check_factors(spec: Any, fitted: dict[str, Covariate], values: dict[str, Covariate], new: Table) -> None:
    """Refuse a level that the fit has not seen, and a term such as `I(age - age.mean())` that reads other rows."""
    before, now = pd.DataFrame(fitted), pd.DataFrame(values)
    computed = {factor.expr for term in spec.formula for factor in term.factors if factor.eval_method.value == "python"}
    for expression in sorted(computed):
        old, alone = _evaluate(expression, spec, before), _evaluate(expression, spec, now)
        # The same rows again, as when only the treatment is set, may use their mean.
        if not _alike(old, alone):
            together = _evaluate(expression, spec, pd.concat([before, now], ignore_index=True))
            if not _alike(together, np.vstack([old, alone])):
                raise eq.DataError(
                    f"The term {expression!r} depends on all the rows, so for new ones it would not be the term that "
                    "was fitted. Use center() or scale(), which keep the fit's mean, or make it a column first."
                )
        levels = spec.encoder_state.get(expression, (None, {}))[1].get("categories")
        if levels is not None and (unseen := ~pd.Series(alone[:, 0]).isin(list(levels)).to_numpy()).any():
            found = listed(map(tidy, dict.fromkeys(alone[unseen, 0])))
            raise eq.DataError(
                f"The term {expression!r} has a level that the fit has not seen in {new.where(unseen)}: {found}. Use "
                f"{listed(map(tidy, levels))}."
            )


def _evaluate(expression: str, spec: Any, frame: pd.DataFrame) -> HostArray:
    """A term's values before they are coded, with a column for each of its parts."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    names = {**TRANSFORMS, **dict(frame.items())}
    try:
        with np.errstate(all="ignore"):
            found = stateful_eval(expression, names, {}, copy.deepcopy(spec.transform_state), spec)
    except Exception as error:  # the user's own Python, which can raise anything
        raise eq.DataError(f"The term {expression!r} cannot be evaluated for these rows: {error}") from error
    if isinstance(found, dict):
        return np.column_stack([part for name, part in found.items() if not str(name).startswith("__")])
    return np.asarray(found).reshape(len(frame), -1)


def _alike(one: HostArray, other: HostArray) -> bool:
    if one.shape != other.shape:
        return False
    if one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-12, atol=1e-14, equal_nan=True)
    return np.array_equal(one, other)
