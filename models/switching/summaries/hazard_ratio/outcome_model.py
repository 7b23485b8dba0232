"""Cox's model for an adjusted data set, and the intervals around its hazard ratio."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Flags, Floats, Ints, record
from ....survival.partial_likelihood import CoxData, cox_data, cox_equation, model_based_se
from ....survival.risk_sets.ranked_sets import counted_ties, ranked
from ....survival.rows import Rows
from ...core.bootstrap import warn_of_failures
from ...core.counted_rows import spells_of
from ...core.setting import Setting


class Inference(NamedTuple):
    """For the log hazard ratio."""

    se: float
    kind: str  # "model", "robust", "test-based", "bootstrap", or "too narrow"
    df: float = np.inf
    draws: Floats | None = None  # NaN for those that failed
    p: float | None = None  # where it is not that of the interval's own test


class OutcomeFit(NamedTuple):
    """Follow-up by (start, stop] rows, and its fit."""

    patient: Ints
    rows: Rows
    treated: Flags
    fit: eq.Fit

    @property
    def log_hr(self) -> float:
        return float(self.fit.params[0])

    @property
    def model_se(self) -> float:
        return float(model_based_se(self.fit)[0])


def fit_outcome(
    setting: Setting, time: Floats, event: Flags, *, kept: Flags | None = None, changes: Floats | None = None
) -> OutcomeFit:
    """Treatment is as assigned, but for `changes`. All analyses have a row for each spell, and share a program."""
    rows, treated = spells_of(setting.follow_up, time, event, kept, changes)
    start, stop, patient, weights = map(np.asarray, (rows.start, rows.stop, rows.cluster, rows.weights))
    if len(set(treated[rows.event])) < 2:
        raise eq.NoRootError("One treatment is left without any event, so the hazard ratio is 0 or infinite.")
    x = np.column_stack([treated, setting.x[patient]])
    stratum = None if setting.stratum is None else setting.stratum[patient]
    # Those left out are never at risk, so that the equation is right without the fit's weights too.
    counted = dataclasses.replace(rows, stop=np.where(weights > 0, stop, start))
    data = cox_data(
        counted, stratum, x, np.zeros(len(x)), setting.efron, least=max(setting.n, setting.least_lengths.patients)
    )
    options: dict[str, Any] = {"solver": eq.Newton(singular="limit"), "weights": weights, "cluster": patient}
    names = ["treatment", *setting.names]
    fit = eq.solve(cox_equation, data, np.zeros(len(names)), names=names, device=setting.device, **options)
    if "treatment" in fit.dropped:
        raise eq.NoRootError("The treatment's effect diverges, or cannot be told from the covariates and strata.")
    return OutcomeFit(patient=patient, rows=rows, treated=treated, fit=fit)


@record
class OutcomeData:
    """The same model by patient, for within a replicate."""

    x: AnyArray  # the arm, then the covariates
    stratum: AnyArray | None
    efron: float

    @classmethod
    def of(cls, setting: Setting) -> "OutcomeData":
        x = np.column_stack([setting.experimental - 0.5, setting.x])
        return cls(x=x, stratum=setting.stratum, efron=float(efron_in_replicates(setting)))


def efron_in_replicates(setting: Setting) -> bool:
    """The deaths of a stratum that is drawn twice are not tied, though Efron's method would take them to be."""
    return setting.efron and not setting.drawing.takes_whole_strata


def _cox_root(time: Array, event: Array, data: OutcomeData, w: Array) -> eq.Root:
    """NaN if the arm's coefficient diverges. The weights are frequencies."""
    sets = ranked(time, event, data.stratum)
    cox = CoxData(sets, data.x, jnp.zeros(len(w)), counted_ties(sets.at_events(w), len(w), data.efron))
    start = jnp.zeros(data.x.shape[1])
    found: eq.Root = eq.root(
        lambda beta: cox_equation(beta, cox, w), start, singular="limit", full_output=True, max_steps=50
    )
    return found._replace(value=jnp.where(found.dropped[0] | jnp.isnan(time).any(), jnp.nan, found.value))


def log_hazard_ratio(time: Array, event: Array, data: OutcomeData, w: Array) -> Array:
    log_hr: Array = _cox_root(time, event, data, w).value[0]
    return log_hr


def wald_statistic(time: Array, event: Array, data: OutcomeData, w: Array) -> Array:
    """For the arm, with the model's own standard error."""
    found = _cox_root(time, event, data, w)
    statistic: Array = found.value[0] / jnp.sqrt(-found.inverse_jacobian[0, 0])
    return statistic


def bootstrap_inference(draws: Floats) -> Inference:
    good = draws[np.isfinite(draws)]
    warn_of_failures(len(draws) - len(good), len(draws))
    return Inference(se=float(good.std(ddof=1)), kind="bootstrap", df=len(good) - 1, draws=draws)
