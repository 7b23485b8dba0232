"""The lifetime model, from the parametric fits of one or two endpoints."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import eqsolve as eq

from ...data.life_table import expected_survival
from ...data.times.units import DAYS_IN
from ...files.formats.any_format import FilePath
from ...messages import Message, collected, own_options
from ...options.counts import whole_counts
from ...options.scenarios import check_steps
from ...options.seeds import repeatable_seed
from ...sentences import Keyword, Sentence
from ..core.method import POLICY
from ..core.observed_follow_up import ObservedFollowUp
from ..summaries.states.endpoints import matched, matched_units, warn_of_another_endpoint, warn_of_early_switches
from ..summaries.states.hazard_steps import HazardSteps
from ..summaries.states.joint_draws import Endpoint, joint_draws
from ..summaries.states.lifetime_model import LifetimeModel
from ..summaries.states.state_warnings import warn_of_early_steps
from ..summaries.tails.parametric_fits import ParametricFits

WITHOUT_PROGRESSION = "For progression-free survival:"


@whole_counts
@own_options
def lifetime_model(
    overall: ParametricFits,
    distribution: str,
    progression_free: ParametricFits | None = None,
    progression_free_distribution: str | None = None,
    life_table: pd.DataFrame | FilePath | None = None,
    age: str | None = None,
    sex: str | None = None,
    waning: Sequence[float] | None = None,
    cure: float | None = None,
    discount: float = 0.0,
    seed: int = 0,
) -> LifetimeModel:
    """Return a partitioned survival model: the mean time alive, free of progression and progressed, in each arm.

    Its intervals count the adjustment for switching, both fits, and their correlation. Times are in the trial's unit.

    Args:
        overall: The result of `extrapolate` for overall survival.
        distribution: One of its distributions.
        progression_free: The same for progression-free survival, in the same patients. They are matched by id.
        progression_free_distribution: One of its distributions; by default `distribution`.
        life_table: A frame or a file with `age` in whole years, perhaps `sex`, and `qx` or `mx`. The hazard of death
            is then never below that of the population with the patients' ages and sexes.
        age: The trial's column of ages at randomisation, in years; by default `age`.
        sex: Its column of sexes, if the life table has them; by default `sex`.
        waning: Two times, between which the experimental arm's hazards move in a line to the control arm's.
        cure: The time after which the hazard of death is the population's. It needs a life table.
        discount: The yearly rate, such as 0.035.
        seed: For the draws.

    Examples:
        >>> trial = models.simulate_lifetimes(300, hazard_ratio=0.6)
        >>> overall = models.extrapolate(models.hazard_ratio(trial, "rpsftm", ["age"], ["refractory"]), "weibull")
        >>> model = models.lifetime_model(overall, "weibull", waning=(1000, 2000), discount=0.035)
        >>> print(model.table(3650).loc["alive", ["estimate", "undiscounted"]].round())
                      estimate  undiscounted
        treatment
        experimental     677.0         719.0
        control          532.0         561.0
        difference       145.0         158.0
    """
    follow_up = _follow_up_of(overall, "overall")
    everyone = np.arange(len(follow_up.time))
    endpoints = [Endpoint(overall, overall.fit_of(distribution), patients=everyone, units=slice(None))]
    warnings = overall.warnings_for(distribution)
    with collected(warnings):
        if progression_free is not None:
            name = progression_free_distribution or distribution
            endpoints.append(_second_endpoint(follow_up, progression_free, name))
        elif progression_free_distribution is not None:
            raise eq.DataError(Sentence("{option.progression_free_distribution} needs {option.progression_free}."))
        steps, year = checked_steps(follow_up, life_table, age, sex, waning, cure, discount)
        model = LifetimeModel(endpoints, steps, float(discount), year, joint_draws(endpoints, repeatable_seed(seed)))
    model.warnings = warnings + [text for one in endpoints[1:] for text in _further_warnings(one, warnings)]
    return model


def checked_steps(
    follow_up: ObservedFollowUp,
    life_table: pd.DataFrame | FilePath | None = None,
    age: str | None = None,
    sex: str | None = None,
    waning: Sequence[float] | None = None,
    cure: float | None = None,
    discount: float = 0.0,
) -> tuple[HazardSteps, float]:
    """Return what a scenario does to the hazards, and the length of a year, which is NaN if none is needed."""
    check_steps(waning=waning, cure=cure, discount=discount)
    trial = follow_up.trial
    year = np.nan
    if life_table is not None or discount:
        if trial.time_unit not in DAYS_IN:
            needing = Keyword("discount" if life_table is None else "life_table")
            cause = Sentence("{} is in years, and the trial's unit of time is not known.", needing)
            raise eq.DataError(
                Message(cause, Sentence("Name it with {Trial.time_unit}: days, weeks, months or years."))
            )
        year = DAYS_IN["years"] / DAYS_IN[trial.time_unit]
    population = None
    if life_table is not None:
        population = expected_survival(life_table, trial.columns, follow_up.weights, age, sex, year)
    for keyword, value in {"cure": cure, "age": age, "sex": sex}.items():
        if value is not None and population is None:
            raise eq.DataError(Sentence("{} needs a life table. Give one with {option.life_table}.", Keyword(keyword)))
    period = None if waning is None else (float(waning[0]), float(waning[1]))
    steps = HazardSteps(waning=period, cure=cure, population=population)
    warn_of_early_steps(steps, float(follow_up.time.max()), trial.time_unit)
    return steps, year


def _follow_up_of(tails: object, keyword: str) -> ObservedFollowUp:
    if not isinstance(tails, ParametricFits):
        raise eq.DataError(f"{keyword} must be the result of models.extrapolate, and not a {type(tails).__name__}.")
    return tails.adjustment.follow_up


def _second_endpoint(overall: ObservedFollowUp, tails: ParametricFits, distribution: str) -> Endpoint:
    own = _follow_up_of(tails, "progression_free")
    patients = matched(overall.trial, own.trial)
    units = matched_units(overall, own, patients)
    warn_of_another_endpoint(overall.trial, own.trial, patients)
    if tails.method == POLICY:
        warn_of_early_switches(overall.trial, own.trial, patients)
    return Endpoint(tails, tails.fit_of(distribution, "progression-free survival"), patients, units)


def _further_warnings(second: Endpoint, known: list[str]) -> list[str]:
    """Return the warnings of progression-free survival's own, marked as such."""
    own = [text for text in second.tails.warnings_for(second.name) if isinstance(text, Message) and text not in known]
    if second.tails.method == POLICY:  # That needs no times of switching.
        own = [text for text in own if text.subject != "switch_time"]
    return [text.after(WITHOUT_PROGRESSION) for text in own]
