"""The four simple analyses."""

import numpy as np

from .outcome import Inference, Resampling, fit_outcome
from .result import Adjusted, Parts
from .setting import Setting


def simple(method: str, setting: Setting, efron: bool, resampling: Resampling | None) -> Parts:
    """Nothing is estimated before Cox's model, so its own interval holds and none is resampled."""
    time, event, kept, changes = setting.time, setting.event, None, None
    if method == "per-protocol":
        kept = ~setting.switched
    elif method == "censor-at-switch":
        time, event = np.minimum(time, setting.switch), event & ~setting.switched
    elif method == "as-treated":
        changes = setting.follow_up.switches
    found = fit_outcome(setting, time, event, efron, kept, changes)
    further = {} if changes is None else {"treatment": np.array(setting.trial.arms)[found.treated * 1]}
    adjusted = Adjusted(found.patient, found.rows, found.treated, further)
    return Parts(setting, found.log_hr, Inference(found.model_se, "model"), adjusted, found.fit, found.model_se)
