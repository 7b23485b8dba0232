"""The four simple analyses. Nothing is estimated before Cox's model, so its own interval holds."""

import numpy as np

from ...arrays import HostArray
from ..assumptions import check_survival_to_the_switch, check_switches_ignore_progression
from ..counted_rows import CountedRows
from .outcome import Inference, Outcome, fit_outcome
from .parts import Adjusted, Parts
from .setting import Setting


def treatment_policy(setting: Setting) -> Parts:
    return cox_parts(setting, fit_outcome(setting, setting.time, setting.event))


def per_protocol(setting: Setting) -> Parts:
    check_survival_to_the_switch(setting.follow_up)
    return cox_parts(setting, fit_outcome(setting, setting.time, setting.event, kept=~setting.switched))


def censor_at_switch(setting: Setting) -> Parts:
    check_switches_ignore_progression(setting.follow_up)
    time = np.minimum(setting.time, setting.switch)
    return cox_parts(setting, fit_outcome(setting, time, setting.event & ~setting.switched))


def as_treated(setting: Setting) -> Parts:
    check_switches_ignore_progression(setting.follow_up)
    outcome = fit_outcome(setting, setting.time, setting.event, changes=setting.follow_up.switches)
    return cox_parts(setting, outcome, treatment=np.array(setting.trial.arms)[outcome.treated * 1])


def cox_parts(setting: Setting, outcome: Outcome, **further: HostArray) -> Parts:
    """Cox's model as it stands. `further` are columns for the adjusted data set."""
    return Parts(
        setting=setting,
        log_hr=outcome.log_hr,
        inference=Inference(se=outcome.model_se, kind="model"),
        adjusted=Adjusted(patient=outcome.patient, rows=outcome.rows, treated=outcome.treated, further=further),
        adjustment=CountedRows(setting.follow_up, outcome.rows, outcome.treated, setting.stratum),
        estimates=outcome.fit,
        model_se=outcome.model_se,
    )
