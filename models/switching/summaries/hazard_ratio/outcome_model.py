"""Cox's model for an adjusted data set, and the intervals around its hazard ratio.

The model is fitted in two ways. `fit_outcome` takes times that are known on the host, and gives the engine's full
result. `log_hazard_ratio` and `wald_statistic` take times that depend on ψ, within a search or a bootstrap replicate.
"""

import dataclasses
from typing import NamedTuple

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

# Within a search or a replicate, a fit that needs more evaluations than this fails, and is NaN.
_MOST_STEPS = 50


class Inference(NamedTuple):
    """What the interval and the p-value of a log hazard ratio rest on.

    Attributes:
        se: The standard error.
        kind: How it was found: "model", "robust", "test-based", "bootstrap", "too narrow" or "none".
        df: The degrees of freedom of Student's t; infinite for the normal distribution.
        draws: The bootstrap's log hazard ratios, with NaN for those that failed; or None.
        p: The p-value, where it is not that of the interval's own test.
    """

    se: float
    kind: str
    df: float = np.inf
    draws: Floats | None = None
    p: float | None = None


class OutcomeFit(NamedTuple):
    """Cox's model, with the follow-up that it was fitted to.

    Attributes:
        patient: The number of each row's patient.
        rows: The (start, stop] rows.
        treated: Whether each row is on the experimental treatment.
        fit: The engine's result. Its first parameter is the treatment's, and the rest are the covariates'.
    """

    patient: Ints
    rows: Rows
    treated: Flags
    fit: eq.Fit

    @property
    def log_hr(self) -> float:
        """The treatment's log hazard ratio."""
        return float(self.fit.params[0])

    @property
    def model_se(self) -> float:
        """The standard error of `log_hr`, from the model's own information."""
        return float(model_based_se(self.fit)[0])


def outcome_cox_data(setting: Setting, rows: Rows, treated: Flags) -> CoxData:
    """Return the data of Cox's model for spells whose `cluster` is their patient, and which have `weights`."""
    patient = np.asarray(rows.cluster)
    x = np.column_stack([treated, setting.x[patient]])
    stratum = None if setting.stratum is None else setting.stratum[patient]
    # Those left out are never at risk, so that the equation is right without the fit's weights too.
    counted = dataclasses.replace(rows, stop=np.where(rows.counted, rows.stop, np.asarray(rows.start)))
    offset = np.zeros(len(x))
    return cox_data(counted, stratum, x, offset, setting.efron, least=max(setting.n, setting.least_lengths.patients))


def fit_outcome(
    setting: Setting, time: Floats, event: Flags, *, kept: Flags | None = None, changes: Floats | None = None
) -> OutcomeFit:
    """Fit Cox's model to each patient's `time` and `event`, with the setting's covariates and strata.

    Only the patients who are `kept` count. Treatment is as assigned, but for the times in `changes`. Every analysis
    has a row for each spell that a patient could have, so that all share one program.
    """
    return fit_rows(setting, *spells_of(setting.follow_up, time, event, kept, changes))


def fit_rows(setting: Setting, rows: Rows, treated: Flags) -> OutcomeFit:
    """Fit Cox's model to weighted rows whose `cluster` is their patient. A row of weight 0 must have no event."""
    if len(set(treated[rows.event])) < 2:
        raise eq.NoRootError("One treatment is left without any event, so the hazard ratio is 0 or infinite.")
    patient = np.asarray(rows.cluster)
    weights = np.asarray(rows.weights)
    names = ["treatment", *setting.names]
    fit = eq.solve(
        cox_equation,
        outcome_cox_data(setting, rows, treated),
        np.zeros(len(names)),
        names=names,
        solver=eq.Newton(singular="limit"),
        weights=weights,
        cluster=patient,
        device=setting.device,
    )
    if "treatment" in fit.dropped:
        raise eq.NoRootError("The treatment's effect diverges, or cannot be told from the covariates and strata.")
    return OutcomeFit(patient=patient, rows=rows, treated=treated, fit=fit)


@record
class OutcomeData:
    """The outcome model with one row for each patient, less the times, which a search or a replicate supplies.

    Attributes:
        x: The arm as ±0.5, followed by the covariates.
        stratum: Each patient's stratum, or None.
        efron: 1 for Efron's ties and 0 for Breslow's. As a number it is data, so both share one program.
    """

    x: AnyArray
    stratum: AnyArray | None
    efron: float

    @classmethod
    def of(cls, setting: Setting) -> "OutcomeData":
        """Return the setting's model, with ties as a replicate takes them."""
        x = np.column_stack([setting.experimental - 0.5, setting.x])
        return cls(x=x, stratum=setting.stratum, efron=float(efron_in_replicates(setting)))


def efron_in_replicates(setting: Setting) -> bool:
    """Say whether a replicate takes ties by Efron's method.

    It does not where whole strata are drawn. The deaths of a stratum that is drawn twice are not tied, though Efron's
    method would take them to be.
    """
    return setting.efron and not setting.bootstrap_scheme.takes_whole_strata


def _cox_root(time: Array, event: Array, data: OutcomeData, w: Array) -> eq.Root:
    """Fit the model, with the weights as frequencies. It is NaN if the arm's coefficient diverges, or a time is NaN."""
    sets = ranked(time, event, data.stratum)
    offset = jnp.zeros(len(w))
    ties = counted_ties(sets.at_events(w), len(w), data.efron)
    cox = CoxData(sets, data.x, offset, ties)
    start = jnp.zeros(data.x.shape[1])
    found: eq.Root = eq.root(
        lambda beta: cox_equation(beta, cox, w), start, singular="limit", full_output=True, max_steps=_MOST_STEPS
    )
    # The times are NaN in a replicate that has no ψ.
    has_failed = found.dropped[0] | jnp.isnan(time).any()
    return found._replace(value=jnp.where(has_failed, jnp.nan, found.value))


def log_hazard_ratio(time: Array, event: Array, data: OutcomeData, w: Array) -> Array:
    """Return the arm's coefficient."""
    log_hr: Array = _cox_root(time, event, data, w).value[0]
    return log_hr


def wald_statistic(time: Array, event: Array, data: OutcomeData, w: Array) -> Array:
    """Return the arm's coefficient over the model's own standard error."""
    found = _cox_root(time, event, data, w)
    statistic: Array = found.value[0] / jnp.sqrt(-found.inverse_jacobian[0, 0])
    return statistic


def bootstrap_inference(draws: Floats) -> Inference:
    """Return the inference from the replicates' log hazard ratios, and warn of those that failed."""
    finite = draws[np.isfinite(draws)]
    warn_of_failures(len(draws) - len(finite), len(draws))
    return Inference(se=float(finite.std(ddof=1)), kind="bootstrap", df=len(finite) - 1, draws=draws)
