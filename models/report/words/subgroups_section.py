"""The answer within subgroups, and the patients who switched beside those who did not."""

import math

import pandas as pd

from ...data.term_labels import term_label
from ...data.trial import Trial
from ...dossier.dossier import Subgroups
from ...options.level import percent
from ...sentences import Reader
from ...switching.core.result import Estimate, Quantity
from . import rounding
from .trial_terms import Times, arm_titles, follow_up_of

ABOUT_SWITCHERS = (
    "Those who switched are compared with those who progressed, were followed after it and never switched. Where "
    "progression is not recorded, or over a tenth of an arm's switches came before it, the comparison at baseline is "
    "with the rest of the arm. The rows at progression leave out those who had already switched."
)
_WHEN = {"baseline": "At baseline", "progression": "At progression"}


def opening(subgroups: Subgroups) -> str:
    """Say what was fitted."""
    method = subgroups.row.about.wording.in_a_sentence
    return (
        f"Each subgroup is analysed by itself, by {method}, from {follow_up_of(subgroups.table)}. The test of "
        "interaction asks whether a variable's levels differ by more than chance. It has little power."
    )


def table_of(subgroups: Subgroups) -> pd.DataFrame:
    """Return a row of text for each level. A variable's test of interaction stands in its first."""
    trial = subgroups.table.trial
    is_hazard_ratio = "hr" in subgroups.levels
    rows = {}
    for column, levels in subgroups.levels.groupby(level="column", sort=False):
        interaction = rounding.p_value(levels["interaction_p"].max())
        for (_, level), found in levels.iterrows():
            cells = ["no result", ""]
            if found["status"] == "ok":
                quantity = Quantity.HAZARD_RATIO if is_hazard_ratio else Quantity.SURVIVAL_RATIO
                ratio = found["hr" if is_hazard_ratio else "survival_ratio"]
                estimate = Estimate(quantity, ratio, ci=(found["lower"], found["upper"]), p=found["p"])
                cells = [*rounding.estimated_ratio(estimate)]
            counts = [f"{found[name]:,.0f}" for name in ("patients", "events")]
            rows[f"{term_label(trial, column)}: {level}"] = [*counts, *cells, interaction, _checks(found)]
            interaction = ""
    at = Times.of(trial).at(subgroups.table.horizon)
    measure = "hazard ratio" if is_hazard_ratio else f"survival ratio at {at}"
    columns = [
        "patients",
        "events",
        measure,
        f"{percent(subgroups.table.level)} interval",
        "p of interaction",
        "checks",
    ]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _checks(level: pd.Series) -> str:
    return "failed" if level["status"] == "ok" and level["checks_failed"] else ""


def notes(subgroups: Subgroups, reader: Reader) -> list[str]:
    """Return what limits each level, after the levels that it concerns."""
    trial = subgroups.table.trial
    by_text: dict[str, list[str]] = {}
    for (column, level), text in subgroups.levels["notes"].items():
        if text:
            by_text.setdefault(reader.words(text), []).append(f"{term_label(trial, column)}: {level}")
    return [f"{'; '.join(levels)}. {text}" for text, levels in by_text.items()]


def switchers_tables(profile: pd.DataFrame, trial: Trial) -> dict[str, pd.DataFrame]:
    """Return, by each switching arm's title, its switchers beside those who could have switched and did not."""
    times = Times.of(trial)
    tables = {}
    for arm, own in profile.groupby(level="arm", sort=False):
        rows = {}
        for (_, when, term), found in own.iterrows():
            label = term_label(trial, term)
            name = label[0].upper() + label[1:] + _unit(found["kind"], times)
            cells = [_figure(found[group], found["kind"], times) for group in ("switched", "stayed")]
            rows[_WHEN[when], name] = [*cells, rounding.fixed(found["standardised_difference"], places=2)]
        columns = ["switched", "did not", "standardised difference"]
        title = getattr(arm_titles(trial), arm)
        tables[title] = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows)), columns)
    return tables


def _unit(kind: str, times: Times) -> str:
    in_unit = f" in {times.unit}" if times.unit else ""
    return {"count": "", "share": ", %", "mean": ", mean", "time": f", mean{in_unit}"}[kind]


def _figure(value: float, kind: str, times: Times) -> str:
    if math.isnan(value):
        return ""
    if kind == "share":
        return rounding.fixed(100 * value, places=0)
    return rounding.plain(value / times.length if kind == "time" else value)


def balance_table(balance: pd.DataFrame, trial: Trial) -> pd.DataFrame:
    """Return a weighting method's standardised differences as text."""
    text = balance.map(lambda value: rounding.fixed(value, places=2))
    return text.rename(index=lambda term: term_label(trial, term), level="term").rename_axis(
        [None] * text.index.nlevels
    )
