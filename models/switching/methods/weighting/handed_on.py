"""Whether those who stay can stand in for those who switch. This check is our own addition to the methods."""

import numpy as np

from ....arrays import Flags, Floats
from ....messages import Advice, PositivityWarning, warn
from ....sentences import Sentence
from .switch_models import TRY_RESET

_LEAST_HANDED_ON = 0.7
_LARGEST_EXPONENT = 300.0


def check_weight_handed_on(
    arm: str, log_weights: Floats, switched: Flags, within_strata: bool = False, instead: Advice = TRY_RESET
) -> float:
    """Σ (W − 1) over those who never switch, for each who does: 1 if they stand in fully, and 0 if none can.

    `log_weights` has a value for each of the arm's patients: at the end of follow-up, and without a numerator.
    """
    gained = np.expm1(np.minimum(log_weights[~switched], _LARGEST_EXPONENT))
    share = float(gained.sum() / switched.sum())
    if share < _LEAST_HANDED_ON:
        remedy = "Prefer a method that needs no weights, such as the SNCSTM or RPSFTM."
        if within_strata:
            remedy = f"Only patients of a switcher's own stratum can stand in, so fewer strata may help. {remedy}"
        warn(
            Sentence(
                "In the {} arm, only {:.0f}% of the switchers' weight is handed on to patients who stayed: too few "
                "like them did. So the weights leave much of the bias of censoring at the switch.",
                arm,
                np.floor(100 * share),
            ),
            PositivityWarning,
            subject="weight handed on",
            remedy=(remedy, instead),
            severity="serious",
        )
    return share
