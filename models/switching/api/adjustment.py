"""`adjustment`, which makes a method of a user's own function."""

import re
from collections.abc import Callable

import eqsolve as eq

from ..catalogue import by_name
from ..methods.own.own_follow_up import Adjuster
from ..methods.own.own_method import OwnMethod


def adjustment(title: str = "", assumes: str = "", *, name: str | None = None) -> Callable[[Adjuster], OwnMethod]:
    """Make a method from a function that takes a `Trial` and returns its follow-up had nobody switched.

    Give the result to `hazard_ratios`, `hazard_ratio` or `subgroups` in place of a method's name. Its hazard ratio is
    that of Cox's model for the rows, by the randomised arm. Every interval is from a bootstrap of the whole function,
    which must therefore read all that it knows of the patients from its argument.

    | column | holds |
    |---|---|
    | `id` | The patient, as in `trial.ids`. One without a row is left out |
    | `time` | The end of the row, in the unit of `trial.time` |
    | `event` | 1 if the row ends in the event, which only a patient's last may; otherwise 0 |
    | `start` | Optional: the time after which the row is at risk; by default 0 |
    | `weight` | Optional: its weight, in Cox's model and the curves alike; by default 1 |

    Args:
        title: Its name in the report and the plots.
        assumes: Its assumptions, in whole sentences, for the report.
        name: Its name in a table; by default the function's. No standard method may have it.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> @models.adjustment(title="Halved", assumes="A switch doubles the time that is left.")
        ... def halved(trial):
        ...     after = np.maximum(trial.time - trial.switches[:, 0], 0)
        ...     return pd.DataFrame({"id": trial.ids, "time": trial.time - after / 2, "event": trial.event})
        >>> trial = models.simulate_lifetimes(300, hazard_ratio=0.6)
        >>> fit = models.hazard_ratios(trial, methods=["treatment-policy", halved], bootstrap=20)["halved"]
        >>> print(f"{fit.hr:.2f}, {fit.interval}")
        0.70, bootstrap
    """
    for keyword, text in {"title": title, "assumes": assumes}.items():
        if not isinstance(text, str) or not text.strip():
            cause = f"An adjustment's {keyword} must be some words for the report, not {text!r}."
            raise eq.DataError(f'{cause} Write @models.adjustment(title="...", assumes="...").')

    def as_method(function: Adjuster) -> OwnMethod:
        if not callable(function):
            raise eq.DataError(f"An adjustment is a function of a trial, and not a {type(function).__name__}.")
        chosen = getattr(function, "__name__", "") if name is None else name
        _check_name(chosen)
        return OwnMethod(function, chosen, title, assumes)

    return as_method


def _check_name(name: object) -> None:
    """Refuse a name that is taken, or that cannot be part of a file's name."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise eq.DataError(f"{name!r} cannot name a method. Give name= some letters, digits, hyphens or underscores.")
    if name.casefold() in by_name():
        raise eq.DataError(f"{name!r} is a standard method's name. Rename the function, or give another with name=.")
