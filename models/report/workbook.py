"""The workbook for an economic model. Every cell is a number or inert text, and none is a formula."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

import eqsolve as eq

from ..data.arms import ARMS
from ..dossier.extrapolation import Extrapolation, Extrapolations
from ..options.level import percent
from ..sentences import Reader
from .words import rounding, tails
from .workbook_formulas import FORMULAS, HOW_TO_USE
from .xlsx import Sheet, as_xlsx

_NOTABLE_GAP = 0.1  # of an interval's width. Chance moves an end of 1,000 draws by about a fiftieth
_SHEETS = {
    "Results": (
        "Survival and restricted means with their intervals. beyond_data is the share of a mean past the data. "
        "draws_lower and draws_upper are the percentiles that your probabilistic analysis will give."
    ),
    "Fits": f"Each fit's log likelihood, AIC and BIC, and its failed replicates. {tails.ABOUT_AIC}",
    "Parameters": "value goes into the formula. estimate and se are on the scale of the covariance.",
    "Formulas": f"Each distribution's survival at time t. {HOW_TO_USE}",
    "Covariance": "Of each method's parameters, jointly for both arms and all distributions.",
    "Draws": (
        "Parameter values for a probabilistic analysis, which are normal on the scale of the covariance. Take both "
        "arms from the same row: the adjustment makes them correlated."
    ),
    "Curves": "Survival at the start of each cycle, from the estimates.",
}


def workbook(found: Extrapolations, reader: Reader, command: str | None = None) -> bytes:
    if not found.found:
        reasons = [f"{name}: {reader.words(reason)}" for name, reason in found.missing.items()]
        raise eq.DataError(" ".join(["There is no workbook, since no method could be extrapolated.", *reasons]))
    return as_xlsx(_sheets(found, reader, command))


def _sheets(found: Extrapolations, reader: Reader, command: str | None) -> list[Sheet]:
    read_me = pd.DataFrame(_read_me(found, reader, command), columns=["about", "this workbook"])
    joined = tails.joined_tables(found)
    formulas = pd.DataFrame(
        [(name, *both) for name, both in FORMULAS.items() if any(name in one.distributions for one in found.found)],
        columns=["distribution", "survival", "in a spreadsheet"],
    )
    return [
        Sheet("Read me", read_me, labels=1, is_prose=True),
        Sheet("Results", _stacked(found, _results), labels=5),
        Sheet("Fits", joined["extrapolation_fits"].reset_index(), labels=3),
        Sheet("Parameters", joined["extrapolation_parameters"].reset_index(), labels=4),
        Sheet("Formulas", formulas, labels=1, is_prose=True),
        Sheet("Covariance", _stacked(found, _covariance), labels=2),
        Sheet("Draws", _stacked(found, _draws), labels=2),
        Sheet("Curves", _stacked(found, _curves), labels=3),
    ]


def _read_me(found: Extrapolations, reader: Reader, command: str | None) -> Iterator[tuple[str, Any]]:
    trial = found.trial
    yield "What it holds", f"Distributions fitted to each arm's follow-up, adjusted for switching. {tails.WARNING}"
    yield from ((f"{arm.capitalize()} arm", label) for arm, label in zip(ARMS, trial.arms, strict=True))
    yield "Patients", trial.n
    yield "Unit of time", trial.time_unit or "That of the data"
    yield "Horizon", found.time
    yield "Cycle", found.cycle
    yield "Intervals", percent(found.found[0].level)  # one for all
    yield from _SHEETS.items()
    for one in found.found:
        yield one.method, f"{tails.about(one, found)} The seed is {one.seed}."
        yield from ((one.method, text) for text in _where_draws_differ(one, found.time))
        for text in dict.fromkeys([*map(reader.words, [*one.of_the_method, *one.warnings]), *tails.notes(one, reader)]):
            yield one.method, text
    yield from ((name, reader.words(reason)) for name, reason in found.missing.items())
    yield "Made by", f"eqsolve {eq.__version__}"
    if command:
        yield "Command", command


def _results(one: Extrapolation) -> pd.DataFrame:
    return pd.concat([one.table, one.of_draws], axis=1)


def _where_draws_differ(one: Extrapolation, horizon: float) -> list[str]:
    """Name the means for which a probabilistic analysis will not give the interval that a dossier quotes."""
    means = _results(one).xs(("restricted_mean", horizon), level=("quantity", "time"))
    gaps = abs(means[["draws_lower", "draws_upper"]].to_numpy() - means[["lower", "upper"]])
    differing = means[gaps.max(axis=1) > _NOTABLE_GAP * (means["upper"] - means["lower"])]
    if differing.empty:
        return []
    places = rounding.decimals(means["se"].median())
    parts = [
        f"{name}, {treatment}: {rounding.interval((row['draws_lower'], row['draws_upper']), places)} against "
        f"{rounding.interval((row['lower'], row['upper']), places)}"
        for (name, treatment), row in differing.iterrows()
    ]
    return [
        f"For these means the Draws give intervals that differ from those in Results. {'; '.join(parts)}. Such a mean "
        "is far from linear in parameters that the data fix only loosely, so neither interval is exact. Quote the one "
        "in Results, and say that the probabilistic analysis has the other."
    ]


def _stacked(found: Extrapolations, part: Any) -> pd.DataFrame:
    return pd.concat({one.method: part(one) for one in found.found}, names=["method"]).reset_index()


def _flat(index: pd.Index) -> list[str]:
    return [" ".join(label) for label in index]


def _covariance(one: Extrapolation) -> pd.DataFrame:
    names = _flat(one.covariance.index)
    return pd.DataFrame(one.covariance.to_numpy(), pd.Index(names, name="parameter"), names)


def _draws(one: Extrapolation) -> pd.DataFrame:
    assert one.draws is not None
    return one.draws.set_axis(_flat(one.draws.columns), axis=1)


def _curves(one: Extrapolation) -> pd.DataFrame:
    assert one.by_cycle is not None
    survival = one.by_cycle["survival"]
    table = pd.DataFrame({f"{name} {arm}": survival.loc[name, arm] for name in one.distributions for arm in ARMS})
    return table.reset_index().rename_axis("cycle")
