"""`compare`, which runs the paper's whole table on the additive scale in one call."""

import dataclasses
from collections.abc import Sequence

import eqsolve as eq

from ...arrays import Devices, Solver
from ...data.covariates.design import Covariates
from ...data.trial import Trial
from ...messages import collected
from ...options.declared import USUAL_LEVEL, declared_options
from ...options.given import GivenOptions
from ...options.option import Value
from ..core.method import Scale
from ..core.option_usage import note_unused, refuse_unused_questions
from ..methods.sncstm.exposure.exposures import ExposureOption
from ..methods.sncstm.terms.hazards import HazardModel
from ..run import requested, run_table
from .tables import Comparison


class _ByDefault:
    """The default of an argument whose value depends on the other options."""

    def __repr__(self) -> str:
        return "default"


BY_DEFAULT: Value = _ByDefault()


@declared_options
def compare(
    trial: Trial,
    covariates: Covariates = None,
    *,
    as_published: bool = False,
    methods: Sequence[str] | None = None,
    horizon: float | None = None,
    solver: Solver | None = None,
    hazard: HazardModel = BY_DEFAULT,
    variance: str | None = None,
    arm_covariates: Covariates = None,
    hazard_covariates: Covariates = None,
    effect: Value = None,
    start: Value = "recursion",
    confounders: Covariates = None,
    truncate: float | None = None,
    recensor: bool = True,
    device: Devices = None,
    time_weights: str | None = None,
    switcher_gain: float | str | None = None,
    direct_effect: float | None = None,
    modifiers: Covariates = None,
    dropout_weights: bool = False,
    sensitivity: bool = False,
    level: float = USUAL_LEVEL,
    exposure: ExposureOption | None = None,
    instruments: Covariates = None,
) -> Comparison:
    """Run every method on the same patients. One that cannot run or fails gets a row that says why.

    An option that none of the chosen methods uses gives a warning, or an error if it goes beyond the paper.

    Args:
        trial: The trial. RPSFTM is included when it has a `censor_time`.
        covariates: Baseline covariates, for the SNCSTM and IPCW.
        as_published: The paper's choices: the one-step estimate, the plug-in variance, the monotone Aalen
            hazard, IPCW outcome models with the arm alone, and its tests for the treatment policy and the
            recursion. `solver`, `hazard` and `variance` still override them.
        methods: Which rows to run; by default all.
        horizon: As for `sncstm`.
        solver: As for `sncstm`.
        hazard: As for `sncstm`.
        variance: As for `sncstm` and `ipcw`.
        arm_covariates: As for `sncstm`.
        hazard_covariates: As for `sncstm`.
        effect: Also fit the SNCSTM with this effect, as `time_varying`. The rows keep the constant one.
        start: `"recursion"` or `"adjusted-recursion"`, as for `sncstm`.
        confounders: As for `ipcw`, and with `dropout_weights` for `sncstm`.
        truncate: As for `ipcw`.
        recensor: As for `rpsftm`.
        device: As for `eq.solve`.
        time_weights: As for `sncstm`, in its rows alone.
        switcher_gain: As for `sncstm` and `rpsftm`. `"relative"` is for the first alone.
        direct_effect: As for `sncstm`.
        modifiers: Also fit the SNCSTM with these modifiers, and any `effect`, as `modified`.
        dropout_weights: As for `sncstm`.
        sensitivity: Also sweep the assumptions of the SNCSTM and RPSFTM over their default grids.
        level: As for `sncstm`. The report follows it.
        exposure: As for `sncstm`, in its rows alone. Several leave the rows as they are.
        instruments: Also fit the SNCSTM with several exposures and these instruments, as `by_exposure`.

    Examples:
        >>> trial = models.simulate(120, 1e-3, seed=2, round_to=30)
        >>> table = models.compare(trial, ["refractory", "age"], methods=["treatment-policy", "sncstm"])
        >>> print(table.summary()[["survival_ratio", "p"]].round(3))
                          survival_ratio      p
        method
        treatment-policy           1.553  0.010
        sncstm                     1.972  0.019
    """
    options = GivenOptions.of_call(compare, locals())
    request = requested(Scale.ADDITIVE, trial, options, methods)
    refuse_unused_questions(options, request.methods)
    with collected(request.warnings):
        note_unused(options, request.methods, trial)
    # A report fits again, perhaps much later, and must then find the user's functions as they are now.
    frozen = {name: eq.frozen(options[name]) for name in ("hazard", "effect", "exposure") if name in options.given}
    table = run_table(request, show=True)
    return Comparison(dataclasses.replace(table, options=options.changed(**frozen)))
