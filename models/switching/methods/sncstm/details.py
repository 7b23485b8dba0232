"""Gathering a fit's curves and tests, of which one that fails stops no other."""

from collections.abc import Callable

import pandas as pd

import eqsolve as eq

from ....messages import collected, message_of
from ....sentences import Sentence
from ...core.result import Detail

Tables = dict[str, Callable[[], pd.DataFrame]]
Tests = dict[str, Callable[[], float]]


def gathered(tables: Tables, tests: Tests, warnings: list[str]) -> Detail:
    """The tests come first, since the recursion's need its whole curve, which then serves the table too."""
    p_values = _those_found(tests, warnings)
    return Detail(tables=_those_found(tables, warnings), p_values=p_values)


def _those_found(jobs: Tables | Tests, warnings: list[str]) -> dict:
    found = {}
    for name, job in jobs.items():
        try:
            with collected(warnings, show=False):
                found[name] = job()
        except eq.DataError:
            raise
        except eq.EqsolveError as error:
            warnings.append(Sentence("No {}: {}", name.replace("_", " "), message_of(error)))
    return found
