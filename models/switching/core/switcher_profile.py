"""Compare those who switched with those who could have and did not, at baseline and at progression. Nothing is fitted.

The terms, and the rule for who could have switched, also serve the balance under a method's weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Ints
from ...data.analysed_trial import time_varying
from ...data.arms import ARMS
from ...data.covariates.design import Covariates
from ...data.history import VaryingConfounders
from ...data.trial import Trial
from ...messages import collected
from .assumptions import are_many
from .observed_follow_up import ObservedFollowUp

BASELINE = "baseline"
AT_PROGRESSION = "progression"
PATIENTS = "patients"
TIME_TO_PROGRESSION = "time to progression"
_COLUMNS = ["switched", "stayed", "standardised_difference", "kind"]
_Cells = tuple[float, float, float, str]


class Characteristic(NamedTuple):
    """One term by which patients are compared.

    Attributes:
        values: Each patient's value.
        kind: "share" for an indicator, "time" for a time in the trial's unit, and otherwise "mean".
    """

    values: Floats
    kind: str

    @classmethod
    def of(cls, values: Floats) -> "Characteristic":
        """Return a share if the values are all 0 or 1, and otherwise a mean."""
        return cls(np.asarray(values, dtype=float), "share" if np.isin(values, (0, 1)).all() else "mean")

    def mean(self, members: Flags) -> float:
        """Return the mean among these patients, which is NaN if there are none."""
        return float(self.values[members].mean()) if members.any() else np.nan

    def variance(self, members: Flags) -> float:
        """Return the variance among these patients: p (1 − p) for a share, and otherwise the sample's."""
        lost = 0 if self.kind == "share" else 1
        values = self.values[members]
        if len(values) <= lost:
            return np.nan
        # Rounding would give equal values a tiny variance, and so a standardised difference that means nothing.
        return float(values.var(ddof=lost)) if np.ptp(values) else 0.0


def switcher_profile(
    follow_up: ObservedFollowUp, covariates: Covariates, confounders: Covariates, strata: Sequence[str] = ()
) -> pd.DataFrame:
    """Return each term's mean among those who `switched` and those who `stayed`, by `arm`, `when` and `term`.

    Those who stayed are the arm's patients who progressed, were followed after it, and never switched. At baseline they
    are all who never switched, if the trial lacks progression or over a tenth of the arm's switches came before it:
    then anyone could have switched. The rows at progression leave out those who had already switched.

    A formula stands for the columns that it reads. `strata` are further columns, which are factors even if numbers.
    """
    switched = np.isfinite(follow_up.switches[:, 0])
    progressed = progressed_unswitched(follow_up)
    at_baseline = baseline_terms(follow_up.trial, covariates, confounders, strata)
    at_progression = progression_terms(follow_up, confounders)
    rows: dict[tuple[str, str, str], _Cells] = {}
    for arm, in_arm in zip(ARMS, follow_up.arms, strict=True):
        switchers = in_arm & switched
        if not switchers.any():
            continue
        stayers = in_arm & ~switched
        later = switchers & progressed
        anyone_could = are_many(int(np.sum(switchers & ~later)), int(switchers.sum()))
        blocks = {BASELINE: _compared(at_baseline, switchers, stayers if anyone_could else stayers & progressed)}
        if later.any():
            blocks[AT_PROGRESSION] = _compared(at_progression, later, stayers & progressed)
        rows |= {(arm, when, term): row for when, block in blocks.items() for term, row in block}
    index = pd.MultiIndex.from_tuples(list(rows), names=["arm", "when", "term"])
    return pd.DataFrame(list(rows.values()), index, _COLUMNS)


def progressed_unswitched(follow_up: ObservedFollowUp) -> Flags:
    """Mark those who progressed on their assigned treatment, and then switched or were followed further."""
    progression = follow_up.trial.progression
    if progression is None:
        return np.zeros(len(follow_up.time), bool)
    switch = follow_up.switches[:, 0]
    return np.where(np.isfinite(switch), progression <= switch, progression < follow_up.time)


def baseline_terms(
    trial: Trial, covariates: Covariates, confounders: Covariates, strata: Sequence[str]
) -> dict[str, Characteristic]:
    """Return the terms at baseline, with every level of a factor. Without progression the confounders are here too."""
    columns = trial.columns
    of_strata = columns.used_by(list(strata))
    terms: dict[str, Characteristic] = {}
    with collected([], show=False):  # The analyses give the warnings about these columns.
        for name in columns.used_by(covariates, of_strata):
            values = columns.values(name)
            if name in of_strata:
                terms |= {term: Characteristic.of(member) for term, member in stratum_levels(trial, name).items()}
            elif isinstance(values, pd.Categorical):
                for code, level in enumerate(values.categories):
                    terms[f"{name}[{level}]"] = Characteristic.of(values.codes == code)
            else:
                terms[str(name)] = Characteristic.of(values)
    if trial.progression is None:
        return terms | _confounder_terms(trial, confounders, np.zeros(trial.n))
    return terms


def progression_terms(follow_up: ObservedFollowUp, confounders: Covariates) -> dict[str, Characteristic]:
    """Return the time to progression, and the confounders then. They mean nothing for those who did not progress."""
    trial = follow_up.trial
    if trial.progression is None:
        return {}
    time = np.fmin(trial.progression, follow_up.time)
    return {TIME_TO_PROGRESSION: Characteristic(time, "time")} | _confounder_terms(trial, confounders, time)


def stratum_levels(trial: Trial, name: str) -> dict[str, Floats]:
    """Return an indicator for each level of a column of strata, by its term's name, in the order of the levels."""
    columns = trial.columns
    group = columns.groups(name)
    with collected([], show=False):  # The column is read only for its labels.
        values = columns.values(name)
    indicators = {}
    for code, row in zip(*np.unique(group, return_index=True), strict=True):
        level = values[row] if isinstance(values, pd.Categorical) else f"{values[row]:.15g}"
        indicators[f"{columns.own_name(name)}[{level}]"] = (group == code).astype(float)
    return indicators


def standardised_difference(difference: float, variance: float) -> float:
    """Return a difference in standard deviations. It is NaN where the term does not vary."""
    return float(difference / np.sqrt(variance)) if variance > 0 else np.nan


def _compared(terms: dict[str, Characteristic], switchers: Flags, stayers: Flags) -> list[tuple[str, _Cells]]:
    """Return the rows of one arm at one moment, each with its term. The first has the numbers of patients."""
    rows = [(PATIENTS, (float(switchers.sum()), float(stayers.sum()), np.nan, "count"))]
    for name, term in terms.items():
        switched = term.mean(switchers)
        stayed = term.mean(stayers)
        variance = (term.variance(switchers) + term.variance(stayers)) / 2
        rows.append((name, (switched, stayed, standardised_difference(switched - stayed, variance), term.kind)))
    return rows


def _confounder_terms(trial: Trial, confounders: Covariates, times: Floats) -> dict[str, Characteristic]:
    """Return the confounders as they stood at each patient's own time. A value from that very time counts."""
    if not confounders:
        return {}
    terms = {}
    for one in [confounders] if isinstance(confounders, str) else [[name] for name in confounders]:
        history = _with_every_level(trial, one)
        latest = _latest_rows(history, times)
        for name, values in zip(history.design.names, history.design.matrix.T, strict=True):
            # The whole history decides the kind, since a score may happen to be only 0 or 1 at these times.
            terms[name] = Characteristic(values[latest], Characteristic.of(values).kind)
    return terms


def _with_every_level(trial: Trial, confounder: str | list[str]) -> VaryingConfounders:
    """Return the model columns of one confounder, with a factor's first level too; or those of a formula."""
    name = confounder if isinstance(confounder, str) else confounder[0]
    with collected([], show=False):  # The analyses give the warnings about these columns.
        history = time_varying(trial, confounder)
        columns = [term.partition("[")[0] for term in history.design.names if term.endswith("]")]
        is_factor = bool(columns) and all(column.casefold() == name.casefold() for column in columns)
        return time_varying(trial, f"0 + `{columns[0]}`") if is_factor else history


def _latest_rows(history: VaryingConfounders, times: Floats) -> Ints:
    """Return each patient's last row that has begun by their own time."""
    has_begun = history.start <= times[history.patient]
    begun_by_patient = np.bincount(history.patient[has_begun], minlength=len(times))
    return np.searchsorted(history.patient, np.arange(len(times))) + begun_by_patient - 1
