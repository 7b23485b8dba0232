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
    "ExposuresFit",
    "ExtrapolationWarning",
    "GainBy",
    "HazardRatio",
    "HazardRatios",
    "IpcwFit",
    "LifetimeModel",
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
    "adjustment",
    "aft",
    "compare",
    "cox",
    "extrapolate",
    "hazard_ratio",
    "hazard_ratios",
    "ipcw",
    "kaplan_meier",
    "lifetime_model",
    "log_rank",
    "plots",
    "pooled_logistic",
    "regression",
    "rpsftm",
    "simulate",
    "simulate_illness_death",
    "simulate_lifetimes",
    "sncstm",
    "subgroups",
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
    from .report.api import plots
    from .report.api.write_report import write_report
    from .report.api.write_workbook import write_workbook
    from .report.csv_writer import write_csv
    from .survival.aalen import AalenFit, aalen
    from .survival.aft import AftFit, aft
    from .survival.cox import CoxFit, cox
    from .survival.kaplan_meier import aalen_johansen, kaplan_meier
    from .survival.log_rank import LogRank, log_rank
    from .survival.pooled_logistic import PooledLogisticFit, pooled_logistic
    from .survival.risk_sets.sets import RiskSets
    from .survival.survival_summary import survival_summary
    from .switching.api.adjusted_survival import adjusted_survival, extrapolate
    from .switching.api.adjustment import adjustment
    from .switching.api.compare import compare
    from .switching.api.hazard_ratios import hazard_ratio, hazard_ratios
    from .switching.api.lifetime_model import lifetime_model
    from .switching.api.subgroups import subgroups
    from .switching.api.tables import Comparison, HazardRatios
    from .switching.core.analysis import Analysis
    from .switching.core.sensitivity import Sensitivity
    from .switching.methods.lifetime.common_effect.rpsftm_time_ratio import RpsftmFit, rpsftm
    from .switching.methods.simple import additive
    from .switching.methods.sncstm.estimator import sncstm
    from .switching.methods.sncstm.exposure.exposures import BuildUp, CarryOver, GainBy, WearOff
    from .switching.methods.sncstm.results.exposures_fit import ExposuresFit
    from .switching.methods.sncstm.results.sncstm_fit import SncstmFit
    from .switching.methods.sncstm.terms.cohort import Cohort
    from .switching.methods.sncstm.terms.cross_fitted import CrossFitted
    from .switching.methods.sncstm.terms.effects import Effect, Piecewise, Spline
    from .switching.methods.sncstm.ying import YingFit, ying
    from .switching.methods.weighting.additive.ipcw import IpcwFit, ipcw
    from .switching.summaries.hazard_ratio.hazard_ratio import HazardRatio
    from .switching.summaries.states.lifetime_model import LifetimeModel
    from .switching.summaries.tails.parametric_fits import ParametricFits
else:
    _SUBMODULES = {"regression": "regression", "plots": "report.api.plots"}
    _HOMES = {
        "data.simulate.accelerated_lifetimes": "simulate_lifetimes",
        "data.simulate.additive_hazards": "simulate",
        "data.simulate.illness_death": "simulate_illness_death",
        "data.trial": "Trial",
        "messages": "DataWarning ExtrapolationWarning ModelWarning PositivityWarning",
        "report.api.write_report": "write_report",
        "report.api.write_workbook": "write_workbook",
        "report.csv_writer": "write_csv",
        "survival.aalen": "AalenFit aalen",
        "survival.aft": "AftFit aft",
        "survival.cox": "CoxFit cox",
        "survival.kaplan_meier": "aalen_johansen kaplan_meier",
        "survival.log_rank": "LogRank log_rank",
        "survival.pooled_logistic": "PooledLogisticFit pooled_logistic",
        "survival.risk_sets.sets": "RiskSets",
        "survival.survival_summary": "survival_summary",
        "switching.api.adjusted_survival": "adjusted_survival extrapolate",
        "switching.api.adjustment": "adjustment",
        "switching.api.compare": "compare",
        "switching.api.hazard_ratios": "hazard_ratio hazard_ratios",
        "switching.api.lifetime_model": "lifetime_model",
        "switching.api.subgroups": "subgroups",
        "switching.api.tables": "Comparison HazardRatios",
        "switching.core.analysis": "Analysis",
        "switching.core.sensitivity": "Sensitivity",
        "switching.methods.lifetime.common_effect.rpsftm_time_ratio": "RpsftmFit rpsftm",
        "switching.methods.simple": "additive",
        "switching.methods.sncstm.estimator": "sncstm",
        "switching.methods.sncstm.exposure.exposures": "BuildUp CarryOver GainBy WearOff",
        "switching.methods.sncstm.results.exposures_fit": "ExposuresFit",
        "switching.methods.sncstm.results.sncstm_fit": "SncstmFit",
        "switching.methods.sncstm.terms.cohort": "Cohort",
        "switching.methods.sncstm.terms.cross_fitted": "CrossFitted",
        "switching.methods.sncstm.terms.effects": "Effect Piecewise Spline",
        "switching.methods.sncstm.ying": "YingFit ying",
        "switching.methods.weighting.additive.ipcw": "IpcwFit ipcw",
        "switching.summaries.hazard_ratio.hazard_ratio": "HazardRatio",
        "switching.summaries.states.lifetime_model": "LifetimeModel",
        "switching.summaries.tails.parametric_fits": "ParametricFits",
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
