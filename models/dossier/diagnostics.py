"""The checks that the paper recommends with an analysis: who is left on control treatment, and who drops out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..data.covariates.design import Covariates, independent_columns
from ..messages import collected, message_of
from ..sentences import Sentence
from ..survival.cox import cox
from ..survival.kaplan_meier import point_curves
from ..survival.log_rank import log_rank
from ..survival.rows import thin
from ..switching.core.dropout import DropoutRows
from ..switching.core.observed_follow_up import ObservedFollowUp

# Dropout is modelled only if so many patients dropped out for each of the arm and the baseline covariates.
_DROPOUTS_PER_TERM = 2


class Dropout(NamedTuple):
    """How many patients dropped out, and what predicts that."""

    patients: int
    model: pd.DataFrame | str  # Cox's model, or the reason why there is none
    p_values: dict[str, float]  # of its terms for the arm, progression and switching


def control_states(follow_up: ObservedFollowUp) -> pd.DataFrame:
    """Return the shares of the control arm still on its treatment, switched, and dead before a switch.

    They are Aalen and Johansen's estimates, by time.
    """
    control = follow_up.control
    switch = follow_up.switches[:, 0]
    switched = np.isfinite(switch)
    end = np.minimum(switch, follow_up.time)
    causes = np.column_stack([switched, follow_up.event & ~switched])
    times = thin(np.union1d(end[control], 0.0), units=1)
    incidence = point_curves(
        end, switched | follow_up.event, times, control, causes, follow_up.device
    )  # times × causes
    by_switch, by_death = incidence.T
    columns = {"on_control": 1 - incidence.sum(axis=1), "switched": by_switch, "died_on_control": by_death}
    return pd.DataFrame(columns, index=pd.Index(times, name="time"))


def dropout(follow_up: ObservedFollowUp, covariates: Covariates) -> Dropout:
    """Count those who dropped out, and fit Cox's model for dropout on the arm, the covariates and the later events."""
    rows = DropoutRows(follow_up, None)
    count = int(rows.left.sum())
    at_risk = rows.last > rows.first
    with collected([], show=False):
        baseline, names = follow_up.covariates(covariates)
        if count < _DROPOUTS_PER_TERM * (len(names) + 1):
            return Dropout(count, "Too few patients dropped out to test what predicts it.", {})
        matrix = np.column_stack([follow_up.control[rows.patient], baseline[rows.patient], rows.x])[at_risk]
        kept = independent_columns(matrix)
        terms = np.array(["control arm", *names, *rows.names])[kept]
        # Only the terms other than the baseline covariates have their p-values reported, so only they are named here.
        tested = np.array(["control arm", *[""] * len(names), *rows.names])[kept]

        design = pd.DataFrame(matrix[:, kept]).add_prefix("x")
        periods = {"start": rows.first, "time": rows.last, "event": rows.event, "id": rows.patient}
        table = design.assign(**{name: values[at_risk] for name, values in periods.items()})
        try:
            model = cox(table, list(design), start="start", id="id", device=follow_up.device).summary()
            # Wald's test has no p-value for an infinite coefficient, as when dropout only ever follows progression.
            for column in design.columns[(tested != "") & np.isinf(model["estimate"])]:
                model.loc[column, "p"] = log_rank(table, column, start="start", device=follow_up.device).p
        except eq.EqsolveError as error:
            return Dropout(count, Sentence("The model for dropout failed. {}", message_of(error)), {})
    p_values = {str(term): p for term, p in zip(tested, model["p"], strict=True) if term and p >= 0}  # not NaN
    return Dropout(count, model.set_axis(terms), p_values)
