"""Models built on the engine: treatment switching, survival and everyday regression."""

import importlib as _importlib
import typing as _typing

__all__ = [
    "AalenFit",
    "AftFit",
    "Analysis",
    "BuildUp",
    "CarryOver",
    "Cohort",
    "Comparison",
    "CoxFit",
    "CrossFitted",
    "DataWarning",
    "Effect",
    "ExtrapolationWarning",
    "GainBy",
    "HazardRatio",
    "HazardRatios",
    "IpcwFit",
    "LogRank",
    "ModelWarning",
    "ParametricFits",
    "Piecewise",
    "PooledLogisticFit",
    "PositivityWarning",
    "RiskSets",
    "RpsftmFit",
    "Sensitivity",
    "SncstmFit",
    "Spline",
    "Trial",
    "WearOff",
    "YingFit",
    "aalen",
    "aalen_johansen",
    "additive",
    "adjusted_survival",
    "aft",
    "compare",
    "cox",
    "extrapolate",
    "hazard_ratio",
    "hazard_ratios",
    "ipcw",
    "kaplan_meier",
    "log_rank",
    "plots",
    "pooled_logistic",
    "regression",
    "rpsftm",
    "simulate",
    "simulate_illness_death",
    "simulate_lifetimes",
    "sncstm",
    "survival_summary",
    "write_csv",
    "write_report",
    "write_workbook",
    "ying",
]

if _typing.TYPE_CHECKING:
    from . import regression
    from .data.simulate.accelerated_lifetimes import simulate_lifetimes
    from .data.simulate.additive_hazards import simulate
    from .data.simulate.illness_death import simulate_illness_death
    from .data.trial import Trial
    from .messages import DataWarning, ExtrapolationWarning, ModelWarning, PositivityWarning
    from .outputs import plots
    from .outputs.report import write_report
    from .outputs.workbook import write_workbook
    from .report.files import write_csv
    from .survival.aalen import AalenFit, aalen
    from .survival.accelerated import AftFit, aft
    from .survival.cox import CoxFit, cox
    from .survival.curves import aalen_johansen, kaplan_meier
    from .survival.discrete import PooledLogisticFit, pooled_logistic
    from .survival.log_rank import LogRank, log_rank
    from .survival.risk_sets.sets import RiskSets
    from .survival.summaries import survival_summary
    from .switching.additive import additive
    from .switching.adjusted import adjusted_survival, extrapolate
    from .switching.analysis import Analysis
    from .switching.compare import compare
    from .switching.comparison import Comparison, HazardRatios
    from .switching.hazard_ratios import hazard_ratio, hazard_ratios
    from .switching.lifetime.rpsftm import RpsftmFit, rpsftm
    from .switching.ratios.result import HazardRatio
    from .switching.sensitivity import Sensitivity
    from .switching.sncstm.cohort import Cohort
    from .switching.sncstm.effects import Effect, Piecewise, Spline
    from .switching.sncstm.estimator import sncstm
    from .switching.sncstm.exposures import BuildUp, CarryOver, GainBy, WearOff
    from .switching.sncstm.fit import SncstmFit
    from .switching.sncstm.learned import CrossFitted
    from .switching.sncstm.ying import YingFit, ying
    from .switching.tails.fits import ParametricFits
    from .switching.weighting.ipcw import IpcwFit, ipcw
else:
    _SUBMODULES = {"regression": "regression", "plots": "outputs.plots"}
    _HOMES = {
        "data.simulate.accelerated_lifetimes": "simulate_lifetimes",
        "data.simulate.additive_hazards": "simulate",
        "data.simulate.illness_death": "simulate_illness_death",
        "data.trial": "Trial",
        "messages": "DataWarning ExtrapolationWarning ModelWarning PositivityWarning",
        "outputs.report": "write_report",
        "outputs.workbook": "write_workbook",
        "report.files": "write_csv",
        "survival.aalen": "AalenFit aalen",
        "survival.accelerated": "AftFit aft",
        "survival.cox": "CoxFit cox",
        "survival.curves": "aalen_johansen kaplan_meier",
        "survival.discrete": "PooledLogisticFit pooled_logistic",
        "survival.log_rank": "LogRank log_rank",
        "survival.risk_sets.sets": "RiskSets",
        "survival.summaries": "survival_summary",
        "switching.additive": "additive",
        "switching.adjusted": "adjusted_survival extrapolate",
        "switching.analysis": "Analysis",
        "switching.compare": "compare",
        "switching.comparison": "Comparison HazardRatios",
        "switching.hazard_ratios": "hazard_ratio hazard_ratios",
        "switching.lifetime.rpsftm": "RpsftmFit rpsftm",
        "switching.ratios.result": "HazardRatio",
        "switching.sensitivity": "Sensitivity",
        "switching.sncstm.cohort": "Cohort",
        "switching.sncstm.effects": "Effect Piecewise Spline",
        "switching.sncstm.estimator": "sncstm",
        "switching.sncstm.exposures": "BuildUp CarryOver GainBy WearOff",
        "switching.sncstm.fit": "SncstmFit",
        "switching.sncstm.learned": "CrossFitted",
        "switching.sncstm.ying": "YingFit ying",
        "switching.tails.fits": "ParametricFits",
        "switching.weighting.ipcw": "IpcwFit ipcw",
    }

    def __getattr__(name: str) -> object:
        # Loaded on first use, so that a command pays only for what it runs.
        if name in _SUBMODULES:
            return _importlib.import_module("." + _SUBMODULES[name], __name__)
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(_importlib.import_module("." + home, __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
