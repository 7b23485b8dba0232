"""The sensitivity analyses: which sweeps are shown, each as a table, and their tipping points."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...dossier.headline import Headline
from ...options.level import percent
from ...sentences import Reader
from ...switching.core.result_table import ResultTable
from ...switching.core.sensitivity import DIRECT, GAIN, LENGTHS_OF_TIME, Sensitivity, named_in_words
from . import rounding
from .trial_terms import Times, follow_up_of


class TitledSweep(NamedTuple):
    """One method's sweep over departures from its assumptions."""

    title: str  # the method, and the follow-up that it used
    sweep: Sensitivity
    leads: bool  # whether it belongs with the answer
    method: str  # the name of its row, which may be a variant's


def sweeps(headline: Headline, ratios: ResultTable | None) -> list[TitledSweep]:
    """Return any sweep of a primary hazard ratio, the leading method's at the supported time, and then the rest."""

    def titled(table: ResultTable, name: str, leads: bool) -> TitledSweep:
        return TitledSweep(f"{table.rows[name].about.title} ({follow_up_of(table)})", table.sweeps[name], leads, name)

    refitted = [name for name in headline.supported.sweeps if headline.refit and name == headline.method]
    at_supported_time = [titled(headline.supported, name, leads=True) for name in refitted]
    to_horizon = [titled(headline.table, name, leads=name not in refitted) for name in headline.table.sweeps]
    of_primary = [titled(ratios, name, leads=True) for name in ratios.sweeps] if ratios else []
    return of_primary + at_supported_time + to_horizon


def tipping_points(headline: Headline, ratios: ResultTable | None, reader: Reader) -> list[str]:
    """Say in brief where the conclusion changes, for each sweep that belongs with the answer."""
    if ratios and ratios.primary:
        return [reader.words(sweep.in_brief) for sweep in ratios.sweeps.values()]
    primary = headline.table.options["primary"]
    of_answer = [one for one in sweeps(headline, ratios) if one.leads and primary in (None, one.method)]
    return [f"{one.title}: {reader.words(one.sweep.in_brief)}" for one in of_answer]


def sweep_table(sweep: Sensitivity, times: Times) -> pd.DataFrame:
    """Return a sweep for reading: each supposition in words, and its result."""
    kind = sweep.quantity.value if sweep.time is None else f"survival ratio at {times.at(sweep.time)}"
    rows = []
    for (name, value), row in sweep.summary().iterrows():
        if name == GAIN:
            supposed = f"Switchers gain {value:.0%}"
        elif name == DIRECT:
            supposed = f"Assignment itself multiplies survival by {rounding.plain(row['direct_ratio'])}"
        elif name in LENGTHS_OF_TIME:
            supposed = f"The {named_in_words(name)} is {times.span(value)}"
        else:
            supposed = f"The {named_in_words(name)} is {value:.4g}"
        if np.isnan(row["p"]):
            rows.append([supposed, "no result", "", ""])
        else:
            ratio, ends = rounding.ratio(row["ratio"], (row["ratio_lower"], row["ratio_upper"]))
            rows.append([supposed, ratio, ends, rounding.p_value(row["p"])])
    columns = ["", kind, f"{percent(sweep.level)} interval", "p"]
    return pd.DataFrame(rows, columns=columns).set_index("").rename_axis(None)
