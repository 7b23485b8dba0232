"""The hazard-ratio methods, alone and side by side."""

import inspect
from collections.abc import Callable, Sequence
from typing import cast

import eqsolve as eq

from ...arrays import Devices
from ...data.covariates.design import Covariates
from ...data.trial import Trial
from ...messages import collected, listed, worded_for
from ...options.counts import whole_counts
from ...options.declared import USUAL_LEVEL, declared_options
from ...options.given import GivenOptions
from ...options.option import Value
from ..catalogue import named
from ..chosen_methods import Choice, Choices, own_method
from ..core.method import Family, Keywords, Method, Scale
from ..core.option_usage import note_unused
from ..core.setting import Setting, follow_up_for
from ..run import requested, run_table
from ..summaries.hazard_ratio.hazard_ratio import HazardRatio
from .tables import HazardRatios

_MOST_LISTED = 20  # That is more options than any method has.


@whole_counts
def hazard_ratio(
    trial: Trial,
    method: Choice,
    covariates: Covariates = None,
    strata: str | Sequence[str] | None = None,
    *,
    bootstrap: int | None = None,
    seed: int = 0,
    ties: str = "efron",
    horizon: float | None = None,
    device: Devices = None,
    level: float = USUAL_LEVEL,
    **options: Value,
) -> HazardRatio:
    """Run one method of `hazard_ratios` with its own options, or your own `adjustment`.

    | methods | option | meaning |
    |---|---|---|
    | `rpsftm`, `ipe`, both two-stage | `recensor=True` | Recensor the arms that have switches |
    | `rpsftm`, `ipe`, `two-stage-g` | `search=(-2, 2)` | The range of ψ |
    | `rpsftm`, `ipe` | `switcher_gain=1` | What multiplies ψ in the control arm |
    | | `exposure="switches"` | The experimental arm is on treatment until its switch; `"treatment-group"`, throughout; or `"on-treatment"`, until the time in the column `discontinuation` |
    | `rpsftm` | `test="log-rank"` | What ψ zeroes; `"cox"` is Wald's statistic in Cox's model, with the covariates |
    | `ipe`, `two-stage` | `distribution="weibull"` | Or `"exponential"`, `"log-normal"` or `"log-logistic"`. `checks` has its AIC |
    | Both two-stage | `first_stage=` | Its covariates; by default `covariates` |
    | | `time_to_progression=True` | Add that to them |
    | | `offset=` | How long before progression the second stage starts; by default the step in which times were recorded, such as one day, or 0 if there is none |
    | | `early_switches=` | Switches before progression are `"left-out"` of the first stage, or count `"as-progression"`. By default the first where they are over a tenth of an arm's switches |
    | `two-stage` | `from_switch=False` | Shrink the time after the switch, and not after progression |
    | Two-stage and weighting | `confounders=` | Time-varying predictors, from the long table |
    | Weighting | `truncate=` | The upper share of each arm's weights to cut back |
    | | `variance="full"` | `"plug-in"` holds the weights fixed |
    | Weighting, but for `ipcw-reset` | `predictors=` | `"baseline"`, `"progression"` or the default `"time-since-progression"`, beside any confounders |
    | | `stabilised=True` | Have a numerator |

    Examples:
        >>> trial = models.simulate_lifetimes(300, hazard_ratio=0.6)
        >>> fit = models.hazard_ratio(trial, "rpsftm", ["age"], ["refractory"], recensor=False)
        >>> print(f"{fit.hr:.2f}")
        0.71
    """  # noqa: E501
    arguments = dict(locals())
    chosen = own_method(method) or named(Scale.HAZARD_RATIO, [cast(str, method)])[0]
    with worded_for(keywords_of_call(hazard_ratio, chosen, options)):
        asked = options_of_call(hazard_ratio, chosen, arguments, options)
        noticed: list[str] = []
        with collected(noticed):
            setting = Setting(follow_up_for(trial, asked), asked)
            setting.prepare_outcome_model()
            note_unused(asked, [chosen], trial)
        setting.warnings = [*setting.trial.warnings, *noticed]
        return cast(HazardRatio, setting.fit(chosen))


def keywords_of_call(function: Callable[..., object], method: Method, options: Keywords) -> list[str]:
    """Return the keywords of a function that runs one method, with that method's own. Refuse any other `options`."""
    parameters = inspect.signature(function).parameters
    own = [name for name in method.own_options if name not in parameters]
    if unknown := set(options) - {*own, *method.rules.ignored}:
        choices = listed(own, _MOST_LISTED) or "none"
        raise eq.DataError(f"{method.name} has no option {listed(sorted(unknown))}. Its own options are: {choices}.")
    return [*parameters, *own]


def options_of_call(
    function: Callable[..., object], method: Method, arguments: Keywords, options: Keywords
) -> GivenOptions:
    """Return the options of a function that runs one method: its named `arguments`, and the method's own `options`."""
    stated = {name: value for name, value in options.items() if value is not None}
    given = GivenOptions.of_call(function, arguments).given | stated
    for_it_alone = {name: given.pop(name) for name in method.rules.own_table_only if name in given}
    return GivenOptions.of(given, {} if method.family is Family.OWN else {method.name: for_it_alone})


@whole_counts
@declared_options
def hazard_ratios(
    trial: Trial,
    covariates: Covariates = None,
    strata: str | Sequence[str] | None = None,
    methods: Choices | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    *,
    confounders: Covariates = None,
    recensor: bool = True,
    truncate: float | None = None,
    variance: str = "full",
    ties: str = "efron",
    horizon: float | None = None,
    device: Devices = None,
    switcher_gain: float = 1.0,
    level: float = USUAL_LEVEL,
    distribution: str = "weibull",
    test: str = "log-rank",
) -> HazardRatios:
    """Estimate the hazard ratio of experimental over control treatment by each method. One that cannot run says why.

    An option that none of the chosen methods uses gives a warning.

    Args:
        trial: The trial. Recensoring needs its `censor_time`, and the two-stage methods its `progression_time`.
        covariates: Baseline covariates, for the outcome model and each method's own models.
        strata: Columns, crossed in Cox models and log-rank tests, and main effects in the other models.
        methods: By default all: `treatment-policy`, `per-protocol`, `censor-at-switch`, `as-treated`, `rpsftm`,
            `ipe`, `two-stage`, `two-stage-g`, `ipcw-cox`, `ipcw-logistic`, `msm` and `ipcw-reset`. The list may
            also hold your own, from `adjustment`.
        bootstrap: Replicates for each of the eight adjustments, and your own. By default 200 for yours and the
            two-stage methods, and for RPSFTM and IPE where their test-based interval is not sound.
        seed: For the bootstrap. None, or a generator, gives one number for all the methods and their curves.
        confounders: As for `hazard_ratio`, and so are the next three.
        recensor: For the methods that stretch lifetimes.
        truncate: For the weighting methods.
        variance: For the weighting methods.
        ties: `"efron"` or `"breslow"`, in the outcome model.
        horizon: If given, follow-up and the cut-off end there.
        device: As for `eq.solve`.
        switcher_gain: For `rpsftm` and `ipe`.
        level: The confidence level of the intervals.
        distribution: For `ipe` and `two-stage`.
        test: For `rpsftm`.

    Examples:
        >>> trial = models.simulate_lifetimes(300, hazard_ratio=0.6)
        >>> table = models.hazard_ratios(trial, ["age"], ["refractory"], methods=["treatment-policy", "rpsftm"])
        >>> print(table.summary()[["hr", "lower", "upper"]].round(2))
                            hr  lower  upper
        method
        treatment-policy  0.74   0.56   0.98
        rpsftm            0.68   0.48   0.97
    """
    options = GivenOptions.of_call(hazard_ratios, locals())
    request = requested(Scale.HAZARD_RATIO, trial, options, methods)
    with collected(request.warnings):
        note_unused(options, request.methods, trial)
    return HazardRatios(run_table(request), request.warnings)
