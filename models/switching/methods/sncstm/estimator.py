"""The doubly robust estimator of the structural nested cumulative survival time model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Devices, Floats, Solver
from ....data.covariates.design import Covariates, Design, basis, independent_columns
from ....data.sampling_weights import GivenWeights, RowValues
from ....data.trial import Trial
from ....messages import Message, collected, warn
from ....options.declared import USUAL_LEVEL, check, declared_options
from ....sentences import Keyword, Sentence
from ...core.assumptions import check_dropout_ignores_progression
from ...core.observed_follow_up import ObservedFollowUp
from ...core.result import DEPARTURE
from .exposure.exposure_table import ExposureTable, tabulated
from .exposure.exposures import ExposureOption, are_several, as_function, as_functions, in_words
from .exposure.several import SeveralExposures, check_exposures, instrument_design, require_no_instruments
from .exposure.strength import strength_of, warn_if_weak
from .extensions import Extensions, modifier_design
from .recursion import start_from_recursion
from .results.exposures_fit import ExposuresFit
from .results.sncstm_fit import SncstmFit
from .root_search import one_step_first, root_first, root_of_exposures
from .smoothing import smoothed
from .specification import Specification
from .terms.cohort_data import Departure
from .terms.cross_fitted import CrossFitted, learned_increments
from .terms.effects import Effect, EffectOption, FirstGuess, Piecewise, Spline, Theta, bind_effect, constant
from .terms.hazards import HazardModel, check_hazard


@declared_options
def sncstm(
    trial: Trial,
    covariates: Covariates = None,
    *,
    hazard: HazardModel = "aalen",
    variance: str = "full",
    solver: Solver | None = None,
    horizon: float | None = None,
    arm_covariates: Covariates = None,
    hazard_covariates: Covariates = None,
    effect: EffectOption = None,
    start: str | FirstGuess = "recursion",
    weights: GivenWeights = None,
    cluster: RowValues | None = None,
    device: Devices = None,
    time_weights: str | None = None,
    switcher_gain: float | str = 1.0,
    direct_effect: float = 0.0,
    modifiers: Covariates = None,
    dropout_weights: bool = False,
    confounders: Covariates = None,
    level: float = USUAL_LEVEL,
    exposure: ExposureOption | None = None,
    instruments: Covariates = None,
) -> SncstmFit | ExposuresFit:
    """Estimate the effect of staying on control treatment, with the randomised arm as the instrument.

    The estimator is that of Michiels, Vandebosch and Vansteelandt (2023). It is consistent if the arm model or the
    hazard model is right, and needs no measured confounders of the switch. Its equation is

        Σᵢ Σⱼ (Zᵢ − expit(γⱼ'Lᵢ)) Yᵢⱼ exp(Gᵢⱼ) (dNᵢⱼ − dGᵢⱼ − dΛⱼ(Lᵢ)) = 0

    for patients i and times of death j. Z marks the control arm, L is the covariates, and G is the hazard that control
    treatment has added so far.

    The arguments from `time_weights` to `confounders`, `exposure` and `instruments` go beyond their paper.

    Args:
        trial: The trial.
        covariates: Baseline covariates for both models: a list of columns, or a formula.
        hazard: `"aalen"`, `"monotone-aalen"`, `"cox"`, None, your own function of a `Cohort`, or a
            `CrossFitted` learner.
        variance: `"full"` accounts for fitting both models. `"plug-in"` is the paper's, and holds them fixed.
        solver: `eq.Newton()` for the root, the default; `eq.OneStep()` for the paper's one-step estimate.
        horizon: Follow-up after this time is ignored. By default the largest observed time.
        arm_covariates: Other covariates for the arm model; `[]` for none.
        hazard_covariates: Other covariates for the hazard model; `[]` for none.
        effect: By default βt. Or `Piecewise`, `Spline`, `Effect`, or a JAX function `B(t, theta)`.
        start: The one-step estimate's start: `"recursion"`, `"adjusted-recursion"` (with the arm model's
            covariates), or values. For a bare function as `effect`, your first guess at `theta`.
        weights: Sampling weights: a column's name, or an array.
        cluster: Patients who may be dependent, such as those of one centre: a column's name, or an array.
        device: As for `eq.solve`.
        time_weights: `"contrast"` weights each event time by the arms' difference in treatment, which is more
            precise. The p-value is then no longer the treatment policy's.
        switcher_gain: The share of the effect that control patients gain by switching. With `"relative"` it is their
            risk of death over the experimental arm's, which is estimated with the rest.
        direct_effect: A known hazard that the control arm adds, whatever is taken.
        modifiers: Baseline covariates on which the effect depends, linearly and in their own units.
        dropout_weights: Weight for dropout that depends on the arm, progression, switching and `confounders`.
        confounders: Further predictors of dropout, from the trial's long table.
        level: The confidence level of every interval and band, which is also the default of the fit's own methods.
        exposure: The share of control treatment's effect that acts at each time, in place of the treatment taken:
            `CarryOver`, `BuildUp`, `WearOff`, `GainBy`, or your JAX function `exposure(t, patient)`. Several, in a
            dict by name or as `"by-progression"`, get a coefficient each, and the result is an `ExposuresFit`.
        instruments: For several exposures, baseline covariates that change how they divide. With the arm they must
            give an equation for each exposure. They join both working models.

    Examples:
        >>> trial = models.simulate(120, 1e-3, seed=2, round_to=30)
        >>> fit = models.sncstm(trial, ["refractory", "age"])
        >>> print(fit.survival_ratio(600))
        1.573 (95% interval 1.079 to 2.392)
    """
    check_hazard(hazard)
    check(level=level)
    # The curves call these again, perhaps much later. A learner is called only now.
    effect = eq.frozen(effect)
    if not isinstance(hazard, CrossFitted):
        hazard = eq.frozen(hazard)
    several = eq.frozen(as_functions(exposure)) if exposure is not None and are_several(exposure) else None
    function = None if exposure is None or several else eq.frozen(as_function(exposure))
    extensions = Extensions(
        time_weights=time_weights,
        switcher_gain=switcher_gain,
        direct_effect=direct_effect,
        modifiers=modifiers,
        dropout_weights=dropout_weights,
        confounders=confounders,
    )
    if isinstance(start, str):
        check(start=start)
    if _has_penalty(effect) and (modifiers or isinstance(solver, eq.OneStep)):
        cause = Sentence("A spline with a penalty takes neither {option.modifiers} nor the one-step estimate.")
        raise eq.DataError(Message(cause, "Give it knots, and no penalty."))
    _check_several(bool(several), instruments, effect, extensions, solver)
    arm_covariates = covariates if arm_covariates is None else arm_covariates
    hazard_covariates = covariates if hazard_covariates is None else hazard_covariates
    if callable(effect) and not isinstance(effect, Piecewise | Spline | type):
        if isinstance(start, str):
            raise eq.DataError("An effect given as a function needs a first guess at theta. Pass it as start=[...].")
        effect = Effect(effect, start)
        start = "recursion"
    warnings: list[str] = []
    with collected(warnings):
        follow_up = ObservedFollowUp(
            trial,
            horizon,
            arm_covariates,
            hazard_covariates,
            modifiers,
            instruments,
            confounders=confounders,
            weights=weights,
            cluster=cluster,
            device=device,
        )
        if not dropout_weights:
            check_dropout_ignores_progression(follow_up)
        exposed: ExposureTable | SeveralExposures | None
        V: Design | None
        if several:
            V = instrument_design(follow_up, instruments, len(several))
            exposed = SeveralExposures.of(several, follow_up)
            check_exposures(exposed, follow_up)
            bound = Effect(constant, np.zeros(len(several)), list(several))
        else:
            exposed = None if function is None else tabulated(function, follow_up)
            bound = bind_effect(effect, follow_up, exposed)
            V = modifier_design(follow_up, modifiers)
        arm_columns = hazard_columns = _columns(follow_up, arm_covariates, V)
        if hazard_covariates is not arm_covariates:
            hazard_columns = _columns(follow_up, hazard_covariates, V)
        learned = None
        if isinstance(hazard, CrossFitted):
            learned = learned_increments(hazard, follow_up, hazard_columns)
            hazard = "aalen"  # for the curves, whose bands need a model that has a variance
        departure = Departure.of(switcher_gain, direct_effect) if extensions.departs else None
        model = Specification(
            follow_up=follow_up,
            effect=bound,
            arm_columns=arm_columns,
            hazard=hazard,
            hazard_columns=hazard_columns,
            variance=variance,
            extensions=extensions,
            level=level,
            modifiers=None if several else V,
            instruments=basis(V.matrix) if several and V else None,
            learned=learned,
            departure=departure,
            exposure=exposed,
        )
    method = (
        "sncstm"
        if trial.columns.used_by(arm_covariates, hazard_covariates, modifiers, instruments)
        else "sncstm-unadjusted"
    )
    fit = _fit_of_exposures if several else _fit_of_one_effect
    return fit(method, model, solver, start, warnings)


def _fit_of_one_effect(
    method: str, model: Specification, solver: Solver | None, start: str | FirstGuess, warnings: list[str]
) -> SncstmFit:
    with collected(warnings):
        spread = model.dropout_spread()
        if model.extensions.is_relative:
            model.switchers.require_risk()
        if _has_penalty(model.effect.function):
            model, answers = smoothed(model, solver)
        elif isinstance(solver, eq.OneStep):
            answers = one_step_first(model, _one_step_start(start, model))
        else:
            answers = root_first(model, solver, lambda: _one_step_start(start, model))
    _note_departures(model, warnings)
    return SncstmFit(method=method, model=model, answers=answers, warnings=warnings, dropout_weights=spread)


def _fit_of_exposures(
    method: str, model: Specification, solver: Solver | None, start: str | FirstGuess, warnings: list[str]
) -> ExposuresFit:
    assert isinstance(model.exposure, SeveralExposures) and model.instruments is not None
    with collected(warnings):
        strength = strength_of(model.exposure, model.follow_up, model.instruments, model.arm_design)
        warn_if_weak(strength)
        root = root_of_exposures(model, solver, model.start if isinstance(start, str) else start)
    _note_departures(model, warnings)
    return ExposuresFit(method=method, model=model, root=root, strength=strength, warnings=warnings)


def _has_penalty(effect: EffectOption) -> bool:
    return isinstance(effect, Spline) and effect.penalty is not None


def _note_departures(model: Specification, warnings: list[str]) -> None:
    """Keep a note on each way in which the model differs from the paper's."""
    sentences = model.extensions.sentences()
    if isinstance(model.exposure, ExposureTable):
        sentences.insert(0, in_words(model.exposure.function, model.exposure.read))
    if model.smoothing:
        template = (
            "A penalty smooths B(t) to {:.1f} effective degrees of freedom. The intervals of B(t) and of the survival "
            "ratio allow for its bias, and those of the survival curves do not."
        )
        sentences.append(Sentence(template, model.smoothing.effective_df))
    with collected(warnings, show=False):
        if model.exposure is None:
            model.follow_up.note_if_nobody_switched()
        for sentence in sentences:
            warn(sentence, subject=DEPARTURE, severity="note")


def _check_several(
    has_several: bool, instruments: Covariates, effect: EffectOption, extensions: Extensions, solver: Solver | None
) -> None:
    """Refuse instruments without several exposures, and the options that those cannot take."""
    if not has_several:
        require_no_instruments(instruments)
        return
    refused = {
        "effect": (effect is not None, "Let an exposure depend on the time instead."),
        "modifiers": (extensions.modifiers is not None, "Let an exposure read that column instead."),
        "switcher_gain": (extensions.switcher_gain != 1, "Write the switchers' share into the exposures instead."),
        "solver": (isinstance(solver, eq.OneStep), "The one-step estimate has no consistent start, so use the root."),
    }
    for keyword, (is_given, remedy) in refused.items():
        if is_given:
            raise eq.DataError(Message(Sentence("Several exposures cannot take this {}.", Keyword(keyword)), remedy))


def _columns(follow_up: ObservedFollowUp, covariates: Covariates, modifiers: Design | None) -> Floats:
    """Return a working model's columns, which the modifiers or the instruments join."""
    columns = follow_up.covariates(covariates)[0]
    if modifiers is None:
        return columns
    columns = np.hstack([columns, modifiers.matrix])
    return columns[:, independent_columns(columns)]


def _one_step_start(start: str | FirstGuess, model: Specification) -> Theta:
    """Return the parameters from which the one-step estimate starts."""
    if not isinstance(start, str):
        return _given_start(start, model)
    columns = model.arm_columns if start == "adjusted-recursion" else None
    return model.unmodified(start_from_recursion(model.follow_up, columns, model.effect))


def _given_start(start: FirstGuess, model: Specification) -> Floats:
    """Return the user's start as an array of all the parameters. Those of the modifiers may be left out."""
    has_names = isinstance(start, pd.Series) and not pd.api.types.is_integer_dtype(start.index)
    if has_names or isinstance(start, Mapping | pd.DataFrame):
        # A fit that solves nothing lets the engine match the names to the parameters.
        unsolved = eq.AtRoot(np.inf)
        return np.asarray(model.solve(model.start, unsolved).refit(unsolved, start).params)
    values = np.array(start, dtype=np.float64)
    if values.size == np.size(model.effect.start):
        values = np.asarray(model.unmodified(values))
    if values.size != np.size(model.start):
        raise eq.ShapeError(
            f"The start has {values.size} values. Give one for each of {np.size(model.start)} parameters."
        )
    return values.reshape(np.shape(model.start))
