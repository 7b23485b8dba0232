"""A plan's scenarios of the lifetime model, checked before anything is fitted."""

import dataclasses
from typing import NamedTuple

import eqsolve as eq

from ..data.second_endpoint import progression_free_trial
from ..data.trial import Trial
from ..messages import Message, collected, listed, require_choice
from ..options.given import in_table_of
from ..options.option import Value
from ..options.scenarios import LIFETIME, MAY_BE_OFF, SCENARIO, check_steps
from ..sentences import Keyword, Sentence
from ..switching.api.lifetime_model import checked_steps
from ..switching.catalogue import by_name
from ..switching.core.method import POLICY, Method
from ..switching.core.setting import Setting

BASE_CASE = "base-case"  # the name of the one scenario of a plan that names none
_OF_THE_PATIENTS = ("age", "sex")
_MOST_LISTED = 30


class FitChoice(NamedTuple):
    """How one endpoint is fitted."""

    method: str
    distribution: str
    shared_shape: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScenarioRequest:
    """One scenario. `steps` are the keywords of `lifetime_model` that act on the fits."""

    overall: FitChoice
    progression_free: FitChoice | None
    steps: dict[str, Value]


class ScenarioRequests(NamedTuple):
    """All the scenarios of a plan."""

    by_name: dict[str, ScenarioRequest]  # the first is the base case
    progression_free: Trial | None
    warnings: list[str]  # from reading that


def keys_of_scenarios(tables: dict[str, dict[str, Value]]) -> dict[str, dict[str, Value]]:
    """Return each scenario's keys over those of [lifetime], by its table's name. Without any, that table is one."""
    own = {table: keys for table, keys in tables.items() if table != LIFETIME} or tables
    return {table: _without_those_off(tables[LIFETIME] | keys) for table, keys in own.items()}


def _without_those_off(keys: dict[str, Value]) -> dict[str, Value]:
    return {keyword: value for keyword, value in keys.items() if not (keyword in MAY_BE_OFF and value is False)}


def scenario_requests(tables: dict[str, dict[str, Value]], setting: Setting, methods: list[Method]) -> ScenarioRequests:
    """Read the second endpoint and the life tables, and refuse what any scenario would refuse after the fits."""
    if setting.options["extrapolate"] is None:
        raise eq.DataError(Sentence("[lifetime] needs the model's horizon. Give it with {option.extrapolate}."))
    for table, keys in tables.items():
        with in_table_of(table):
            check_steps(**_without_those_off(keys))
    shared = tables[LIFETIME]
    scenarios = keys_of_scenarios(tables)
    warnings: list[str] = []
    with in_table_of(LIFETIME), collected(warnings, show=False):
        named = (shared.get(f"progression_free_{part}") for part in ("paramcd", "time", "event", "subset"))
        progression_free = progression_free_trial(setting.trial, *named)
        for keyword in _OF_THE_PATIENTS:
            if keyword in shared and not any("life_table" in keys for keys in scenarios.values()):
                raise eq.DataError(
                    Sentence("{} is for a life table. Give one with {option.life_table}.", Keyword(keyword))
                )
    requests = {}
    for table, keys in scenarios.items():
        name = BASE_CASE if table == LIFETIME else table.removeprefix(f"{SCENARIO}.")
        with in_table_of(table), collected([], show=False):  # The model gives the same warnings.
            overall = _overall(keys, setting, methods)
            second = _progression_free(keys, overall, has_endpoint=progression_free is not None)
            requests[name] = ScenarioRequest(overall=overall, progression_free=second, steps=_steps(keys, setting))
    return ScenarioRequests(by_name=requests, progression_free=progression_free, warnings=warnings)


def _overall(keys: dict[str, Value], setting: Setting, methods: list[Method]) -> FitChoice:
    usable = [method.name for method in methods if method.shows_follow_up and not method.extension]
    method = keys.get("method", setting.options["primary"])
    if method not in usable:
        cause = "It names no `method`." if method is None else f"The plan has no adjusted follow-up from {method!r}."
        remedy = Sentence("Choose from {}, or add one to {option.methods}.", listed(usable, _MOST_LISTED))
        raise eq.DataError(Message(cause, remedy))
    if "distribution" not in keys:
        raise eq.DataError('It names no `distribution`. Choose one, such as "weibull".')
    return FitChoice(method, keys["distribution"], bool(keys.get("shared_shape", setting.options["shared_shape"])))


def _progression_free(keys: dict[str, Value], overall: FitChoice, has_endpoint: bool) -> FitChoice | None:
    if not has_endpoint:
        for keyword in sorted(keys.keys() & {"progression_free_method", "progression_free_distribution"}):
            remedy = Sentence("Name it with {option.progression_free_paramcd} or {option.progression_free_time}.")
            raise eq.DataError(Message(Sentence("{} needs the endpoint.", Keyword(keyword)), remedy))
        return None
    method = keys.get("progression_free_method", POLICY)
    usable = [name for name, one in by_name().items() if one.shows_follow_up]
    require_choice("method for progression-free survival", method, usable)
    return FitChoice(method, keys.get("progression_free_distribution", overall.distribution), overall.shared_shape)


def _steps(keys: dict[str, Value], setting: Setting) -> dict[str, Value]:
    keywords = [*MAY_BE_OFF, "discount", *(_OF_THE_PATIENTS if "life_table" in keys else ())]
    steps = {keyword: keys[keyword] for keyword in keywords if keyword in keys}
    checked_steps(setting.follow_up, **steps)
    return steps
