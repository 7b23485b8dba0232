"""Extrapolations in words and in tables."""

import math

import pandas as pd

from ...dossier.extrapolation import Extrapolation, Extrapolations
from ...options.level import percent
from ...sentences import Reader, Sentence
from ...switching.core.milestone import AS_SHOWN
from ...switching.core.result import NO_FIT, PAST_THE_DATA
from . import rounding, wording
from .ranking import fails_a_check
from .terminal import aligned, paragraph

_MOST_IN_FULL = 3
WARNING = (
    "Past the end of an arm's data these figures rest on the distribution alone, and no fit to the data can show which "
    "is right. The intervals count the adjustment for switching, and not that choice."
)
ABOUT_AIC = "AIC and BIC compare distributions within a method and arm, never methods. Under weights they are a guide."


def opening(found: Extrapolations) -> str:
    control, experimental = wording.treatments(found.trial)
    times = wording.Times(found.trial.time_unit)
    in_unit = f", in {times.unit}," if times.unit else ""
    return (
        f"Mean survival{in_unit} to {times.at(found.time)}, from distributions fitted to each arm's adjusted "
        f"follow-up. The difference is {experimental} less {control}."
    )


def about(one: Extrapolation, found: Extrapolations) -> str:
    titles, times = wording.arm_titles(found.trial), wording.Times(found.trial.time_unit)
    ends = [f"{times.at(getattr(one.data_end, arm))} ({getattr(titles, arm)})" for arm in AS_SHOWN]
    sentences = [f"The data end at {' and '.join(ends)}."]
    if one.supported_until < min(one.data_end):
        sentences.append(f"Few patients support the adjustment after {times.at(one.supported_until)}.")
    doubt = {"naive": "This analysis is prone to selection bias.", "failed": "The method's own checks have failed."}
    return " ".join(filter(None, [*sentences, one.source, doubt.get(_checks(one, found))]))


def _checks(one: Extrapolation, found: Extrapolations) -> str:
    if one.is_naive:
        return "naive"
    return "failed" if any(fails_a_check(text) for text in one.of_the_method if text not in found.about_data) else ""


def means_table(one: Extrapolation, found: Extrapolations) -> pd.DataFrame:
    """A row for each distribution. Pairs have the experimental arm first."""
    titles, means = wording.arm_titles(found.trial), one.means(found.time)
    places = _places(means)
    rows = {}
    for name in one.distributions:
        own, fits = means.loc[name], one.fits.loc[name]
        difference = own.loc["difference"]
        rows[name] = [
            *(rounding.fixed(own.loc[arm, "estimate"], places) or "no fit" for arm in AS_SHOWN),
            rounding.fixed(difference["estimate"], places),
            "" if math.isnan(difference["lower"]) else rounding.interval(tuple(difference[["lower", "upper"]]), places),
            _pair(100 * own["beyond_data"], 0),
            _pair(fits["aic"], 1),
            _pair(fits["bic"], 1),
        ]
    columns = [titles.experimental, titles.control, "difference", f"{percent(one.level)} interval"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=[*columns, "% past the data", "AIC", "BIC"])


def _places(means: pd.DataFrame) -> int:
    se = means["se"].dropna()
    return rounding.decimals(se.median() if len(se) else means["estimate"].max() / 10)


def _pair(values: pd.Series, places: int) -> str:
    return ", ".join(rounding.fixed(values[arm], places).replace(",", "") or "-" for arm in AS_SHOWN)


def overview(found: Extrapolations) -> pd.DataFrame:
    """How far each method's distributions disagree."""
    titles, rows = wording.arm_titles(found.trial), {}
    for one in found.found:
        means = one.means(found.time)
        by_treatment = means["estimate"].unstack()
        ranges = [_range(by_treatment[name], _places(means)) for name in (*AS_SHOWN, "difference")]
        shares = _range(100 * means["beyond_data"], 0)
        rows[one.method] = [*ranges, shares, f"{by_treatment['difference'].count()} of {len(one.distributions)}"]
        rows[one.method].append(_checks(one, found))
    columns = [titles.experimental, titles.control, "difference", "% past the data", "fits", "checks"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _range(values: pd.Series, places: int) -> str:
    return " to ".join(dict.fromkeys(rounding.fixed(end, places) for end in (values.min(), values.max())))


def notes(one: Extrapolation, reader: Reader) -> list[str]:
    """Why a fit is missing, and the warnings. The tables hold what the warning of extrapolation says."""
    failed = one.fits[one.fits["status"] != "ok"]["notes"]
    reasons = [f"In the {arm} arm, {name} has no fit. {text}" for (name, arm), text in failed.items()]
    own = [text for text in one.warnings if getattr(text, "subject", "") not in (NO_FIT, PAST_THE_DATA)]
    return [*reasons, *map(reader.words, own)]


def as_text(found: Extrapolations, reader: Reader) -> list[str]:
    lines = ["", paragraph(f"Extrapolation. {opening(found)} {WARNING}")]
    if found.found:
        lines += _aligned("From least to greatest", overview(found))
    in_full = len(found.found) <= _MOST_IN_FULL
    for one in found.found:
        texts = [paragraph(text if in_full else f"{one.method}: {text}", "- ") for text in notes(one, reader)]
        if in_full:
            lines += ["", paragraph(f"{one.title}. {about(one, found)}"), *_aligned("", means_table(one, found))[1:]]
        lines += texts
    lines += [paragraph(f"{name}: {reader.words(reason)}", "- ") for name, reason in found.missing.items()]
    if in_full and found.found:
        return [*lines, "", paragraph(f"Pairs are in the order of the arms' columns. {ABOUT_AIC}")]
    advice = Sentence(
        "For each distribution, see {option.report} or {option.workbook}, or name fewer {option.methods}."
    )
    return [*lines, "", paragraph(reader.words(advice))] if found.found else lines


def _aligned(title: str, table: pd.DataFrame) -> list[str]:
    return ["", *aligned([[title, *table.columns], *([f"  {name}", *row] for name, row in table.iterrows())])]


def joined_tables(found: Extrapolations) -> dict[str, pd.DataFrame]:
    """Every method's, by the name of its file."""
    if not found.found:
        return {}

    def joined(part: str) -> pd.DataFrame:
        return pd.concat({one.method: getattr(one, part) for one in found.found}, names=["method"])

    tables = {"extrapolation": "table", "extrapolation_fits": "fits", "extrapolation_parameters": "parameters"}
    return {name: joined(part) for name, part in tables.items()}
