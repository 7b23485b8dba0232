"""The checks that the paper recommends beside an analysis."""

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


class Dropout(NamedTuple):
    patients: int
    model: pd.DataFrame | str  # Cox's, or the reason why there is none
    p_values: dict[str, float]  # of its terms for the arm, progression and switching


def control_states(follow_up: ObservedFollowUp) -> pd.DataFrame:
    """The control arm's shares still on control treatment, switched, and dead before a switch (Aalen-Johansen)."""
    arm = follow_up.control
    switched, end = np.isfinite(follow_up.switches[:, 0]), np.minimum(follow_up.switches[:, 0], follow_up.time)
    causes = np.column_stack([switched, follow_up.event & ~switched])
    times = thin(np.union1d(end[arm], 0.0), 1)
    left = point_curves(end, switched | follow_up.event, times, arm, causes, follow_up.device)
    columns = {"on_control": 1 - left.sum(axis=1), "switched": left[:, 0], "died_on_control": left[:, 1]}
    return pd.DataFrame(columns, index=pd.Index(times, name="time"))


def dropout(follow_up: ObservedFollowUp, covariates: Covariates) -> Dropout:
    """How many dropped out, and Cox's model for that or the reason why there is none."""
    rows = DropoutRows(follow_up, None)
    count, at_risk = int(rows.left.sum()), rows.last > rows.first
    with collected([], show=False):
        baseline, names = follow_up.covariates(covariates)
        if count < 2 * (len(names) + 1):
            return Dropout(count, "Too few patients dropped out to model it.", {})
        matrix = np.column_stack([follow_up.control[rows.patient], baseline[rows.patient], rows.x])[at_risk]
        kept = independent_columns(matrix)
        frame = pd.DataFrame(matrix[:, kept]).add_prefix("x")
        periods = {"start": rows.first, "time": rows.last, "event": rows.event, "id": rows.patient}
        table = frame.assign(**{name: values[at_risk] for name, values in periods.items()})
        of_trial = np.array(["control arm", *[""] * len(names), *rows.names])[kept]
        try:
            model = cox(table, list(frame), start="start", id="id", device=follow_up.device).summary()
            # Wald's test has no p-value for an infinite coefficient, as when dropout only ever follows progression.
            for column in frame.columns[(of_trial != "") & np.isinf(model["estimate"])]:
                model.loc[column, "p"] = log_rank(table, column, start="start", device=follow_up.device).p
        except eq.EqsolveError as error:
            return Dropout(count, Sentence("The model for dropout failed. {}", message_of(error)), {})
    p_values = {str(name): p for name, p in zip(of_trial, model["p"], strict=True) if name and p >= 0}
    return Dropout(count, model.set_axis(np.array(["control arm", *names, *rows.names])[kept]), p_values)
