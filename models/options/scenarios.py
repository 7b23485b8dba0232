"""The keys of a plan's [lifetime] table, and of its scenarios. They have no flags."""

import math
from functools import partial

from .declared import DISTRIBUTIONS
from .option import Kind, Option, Use, Value

LIFETIME = "lifetime"
SCENARIO = "scenario"
_key = partial(Option, use=Use.OWN, help="")  # docs/lifetime.md explains them
_distribution = partial(_key, kind=Kind.TEXT, choices=DISTRIBUTIONS, noun="distribution")


def _is_period(times: Value) -> bool:
    return times is None or (len(times) == 2 and 0 <= times[0] <= times[1] < math.inf)


# These say what is read, and so hold for every scenario.
_OF_THE_DATA = [
    _key(keyword="progression_free_paramcd", kind=Kind.LABEL),
    _key(keyword="progression_free_subset", kind=Kind.SUBSET),
    _key(keyword="progression_free_time", kind=Kind.TEXT),
    _key(keyword="progression_free_event", kind=Kind.TEXT),
    _key(keyword="age", kind=Kind.TEXT),
    _key(keyword="sex", kind=Kind.TEXT),
]
_OF_A_SCENARIO = [
    _key(keyword="method", kind=Kind.TEXT),
    _distribution(keyword="distribution"),
    _key(keyword="progression_free_method", kind=Kind.TEXT),
    _distribution(keyword="progression_free_distribution"),
    _key(keyword="shared_shape", kind=Kind.SWITCH),
    _key(keyword="life_table", kind=Kind.PATH),
    _key(keyword="waning", kind=Kind.NUMBERS, rule=_is_period, wants="two times in order, in the data's unit"),
    _key(
        keyword="cure",
        kind=Kind.NUMBER,
        rule=lambda time: time is None or (time is not False and 0 <= time < math.inf),
        wants="a time from 0 on, in the data's unit",
    ),
    _key(
        keyword="discount",
        kind=Kind.NUMBER,
        rule=lambda rate: rate is not None and 0 <= rate < 1,
        wants="a yearly rate from 0 to below 1, such as 0.035 for 3.5%",
    ),
]
SCENARIO_KEYS = {option.keyword: option for option in _OF_A_SCENARIO}
LIFETIME_KEYS = {option.keyword: option for option in _OF_THE_DATA} | SCENARIO_KEYS
# In a scenario, false takes back one of these that [lifetime] gives.
MAY_BE_OFF = ("life_table", "waning", "cure")


def check_steps(**values: Value) -> None:
    """Refuse a value that its key cannot take."""
    for keyword, value in values.items():
        LIFETIME_KEYS[keyword].check(value)
