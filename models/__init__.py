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
    from .data.simulate import simulate
    from .data.simulate_illness_death import simulate_illness_death
    from .data.simulate_lifetimes import simulate_lifetimes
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
    from .survival.risk_sets import RiskSets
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
        "data.simulate": "simulate",
        "data.trial": "Trial",
        "messages": "DataWarning ExtrapolationWarning ModelWarning PositivityWarning",
        "report.files": "write_csv",
        "outputs.report": "write_report",
        "outputs.workbook": "write_workbook",
        "survival.aalen": "AalenFit aalen",
        "survival.accelerated": "AftFit aft",
        "survival.discrete": "PooledLogisticFit pooled_logistic",
        "data.simulate_illness_death": "simulate_illness_death",
        "data.simulate_lifetimes": "simulate_lifetimes",
        "survival.log_rank": "LogRank log_rank",
        "survival.summaries": "survival_summary",
        "switching.ratios.result": "HazardRatio",
        "switching.hazard_ratios": "hazard_ratio hazard_ratios",
        "survival.cox": "CoxFit cox",
        "survival.curves": "aalen_johansen kaplan_meier",
        "survival.risk_sets": "RiskSets",
        "switching.additive": "additive",
        "switching.adjusted": "adjusted_survival extrapolate",
        "switching.tails.fits": "ParametricFits",
        "switching.analysis": "Analysis",
        "switching.sncstm.cohort": "Cohort",
        "switching.compare": "compare",
        "switching.comparison": "Comparison HazardRatios",
        "switching.sncstm.effects": "Effect Piecewise Spline",
        "switching.weighting.ipcw": "IpcwFit ipcw",
        "switching.lifetime.rpsftm": "RpsftmFit rpsftm",
        "switching.sncstm.estimator": "sncstm",
        "switching.sncstm.exposures": "BuildUp CarryOver GainBy WearOff",
        "switching.sensitivity": "Sensitivity",
        "switching.sncstm.learned": "CrossFitted",
        "switching.sncstm.fit": "SncstmFit",
        "switching.sncstm.ying": "YingFit ying",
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
