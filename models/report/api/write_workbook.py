"""The workbook of an extrapolation that was made in Python."""

from collections.abc import Mapping, Sequence

import eqsolve as eq

from ...arrays import Floats
from ...data.analysed_trial import is_same_trial
from ...dossier.extrapolation import Extrapolations, cycle_for, cycle_times, extrapolation_of
from ...dossier.scenarios import Scenarios, scenario_of
from ...files.formats.any_format import FilePath
from ...messages import collected
from ...options.declared import declared_options
from ...sentences import Reader
from ...switching.summaries.states.lifetime_model import LifetimeModel, checked_horizon
from ...switching.summaries.tails.parametric_fits import ParametricFits
from ..safe_writing import try_workbook, write_whole
from ..workbook_writer import to_workbook


@declared_options
def write_workbook(
    tails: ParametricFits | Sequence[ParametricFits],
    path: FilePath,
    time: float,
    cycle: float | None = None,
    *,
    scenarios: Mapping[str, LifetimeModel] | None = None,
) -> None:
    """Write what a spreadsheet model needs: parameters and formulas, the joint covariance, draws, and curves by cycle.

    Args:
        tails: The result of `extrapolate`; or several, for different methods on one trial.
        path: The .xlsx file. It is replaced whole, or not at all.
        time: The model's horizon.
        cycle: The length of its cycle. By default a week where times are in days or weeks, a month where they are in
            months or years, and otherwise a round number.
        scenarios: Results of `lifetime_model` on that trial, by name, with the base case first. They add their means,
            their states by cycle, and their joint draws.
    """
    by_method = list(tails) if isinstance(tails, Sequence) else [tails]
    _require_one_analysis(by_method)
    try_workbook(path)
    checked_horizon(time)
    trial = by_method[0].adjustment.follow_up.trial
    cycle = cycle_for(time, cycle, trial.time_unit)
    cycles = cycle_times(time, cycle)
    with collected([], show=False):  # the warnings are in the workbook
        found = [extrapolation_of(one.apart(), one.method, time, cycles=cycles) for one in by_method]
    whole = Extrapolations(trial=trial, time=time, cycle=cycle, found=found, missing={}, about_data=trial.warnings)
    modelled = None if scenarios is None else _scenarios(scenarios, whole, cycles)
    write_whole(path, to_workbook(whole, modelled, Reader()))


def _scenarios(models: Mapping[str, LifetimeModel], whole: Extrapolations, cycles: Floats) -> Scenarios:
    if not (isinstance(models, Mapping) and models and all(isinstance(one, LifetimeModel) for one in models.values())):
        raise eq.DataError('scenarios needs results of models.lifetime_model by name, as in {"base": model}.')
    for name, model in models.items():
        if not is_same_trial(model.trial, whole.trial) or model.level != whole.found[0].level:
            raise eq.DataError(
                f"The scenario {name!r} is of another trial or confidence level. Give it its own workbook."
            )
    found = [scenario_of(str(name), model, whole.time, cycles, is_drawn=False) for name, model in models.items()]
    return Scenarios(
        trial=whole.trial, time=whole.time, base_case=found[0].name, found=found, missing={}, about_data=[]
    )


def _require_one_analysis(tails: list[ParametricFits]) -> None:
    """Refuse results that cannot share a workbook: they must be of different methods, on one trial, at one level."""
    if not tails or not all(isinstance(one, ParametricFits) for one in tails):
        raise eq.DataError("The workbook needs the result of models.extrapolate, or a list of them.")
    if len({one.method for one in tails}) < len(tails):
        raise eq.DataError("Two of these are of one method, and could not be told apart. Give each its own workbook.")
    if len({one.level for one in tails}) > 1:
        raise eq.DataError("These have different confidence levels. Fit them at one, or give each its own workbook.")
    trials = [one.adjustment.follow_up.trial for one in tails]
    if not all(is_same_trial(one, trials[0]) for one in trials):
        raise eq.DataError("These are from different trials. Give each its own workbook.")
