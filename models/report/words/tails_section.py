"""The extrapolations past the end of the trial, in words and in tables."""

import math

import pandas as pd

from ...dossier.extrapolation import Extrapolation, Extrapolations
from ...options.given import GivenOptions
from ...options.level import percent
from ...sentences import Reader
from ...switching.core.milestone import AS_SHOWN, Figure
from ...switching.core.result import NO_FIT, PAST_THE_DATA, fails_a_check
from . import rounding
from .trial_terms import Times, arm_titles, treatments

WARNING = (
    "Past the end of an arm's data these figures rest on the distribution alone, and no fit to the data can show which "
    "is right. The intervals count the adjustment for switching, and not that choice."
)
ABOUT_AIC = "AIC and BIC compare distributions within a method and arm, never methods. Under weights they are a guide."
_CAPTIONS = {
    "trial": "The fits over the trial's own years, and the adjusted curve.",
    "survival": "The fits over the adjusted curve. The shaded part lies past the data.",
    "hazard": "Their hazards, over that of the adjusted data in six periods.",
    "log-cumulative-hazard": "Log cumulative hazard against log time, on which Weibull's is a straight line.",
}
DOUBTS = {"naive": "This analysis is prone to selection bias.", "failed": "The method's own checks have failed."}


def opening(extrapolations: Extrapolations) -> str:
    """Say what is extrapolated, and how far."""
    control, experimental = treatments(extrapolations.trial)
    times = Times.of(extrapolations.trial)
    in_unit = f", in {times.unit}," if times.unit else ""
    return (
        f"Mean survival{in_unit} to {times.at(extrapolations.time)}, from distributions fitted to each arm's adjusted "
        f"follow-up. The difference is {experimental} less {control}."
    )


def overview(extrapolations: Extrapolations) -> pd.DataFrame:
    """Return a row for each method, which shows how far its distributions disagree."""
    titles = arm_titles(extrapolations.trial)
    rows = {}
    for one in extrapolations.found:
        means = _means(one, extrapolations)
        by_treatment = means["estimate"].unstack()
        ranges = [_range(by_treatment[name], places_for(means)) for name in (*AS_SHOWN, "difference")]
        shares = _range(100 * means["beyond_data"], places=0)
        fits = f"{by_treatment['difference'].count()} of {len(one.distributions)}"
        rows[one.method] = [*ranges, shares, fits, _checks(one, extrapolations)]
    columns = [titles.experimental, titles.control, "difference", "% past the data", "fits", "checks"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def basis(one: Extrapolation, extrapolations: Extrapolations, times: Times | None = None) -> str:
    """Say what one method's fits rest on: where its data end, the source of its intervals, and any doubt."""
    titles = arm_titles(extrapolations.trial)
    times = times or Times.of(extrapolations.trial)
    ends = [f"{times.at(getattr(one.data_end, arm))} ({getattr(titles, arm)})" for arm in AS_SHOWN]
    sentences = [f"The data end at {' and '.join(ends)}."]
    if one.supported_until < min(one.data_end):
        sentences.append(f"Few patients support the adjustment after {times.at(one.supported_until)}.")
    if one.tails.shared_shape:
        sentences.append("Both arms are fitted together, with a shared shape, so AIC and BIC are those of both.")
    if one.source:
        sentences.append(one.source)
    if verdict := _checks(one, extrapolations):
        sentences.append(DOUBTS[verdict])
    return " ".join(sentences)


def means_table(one: Extrapolation, extrapolations: Extrapolations) -> pd.DataFrame:
    """Return one method's mean survival, with a row for each distribution. Pairs have the experimental arm first."""
    titles = arm_titles(extrapolations.trial)
    means = _means(one, extrapolations)
    places = places_for(means)
    rows = {}
    for name in one.distributions:
        by_treatment = means.loc[name]
        fits = one.fits.loc[name]
        difference = by_treatment.loc["difference"]
        ends = (difference["lower"], difference["upper"])
        rows[name] = [
            *(rounding.fixed(by_treatment.loc[arm, "estimate"], places) or "no fit" for arm in AS_SHOWN),
            rounding.fixed(difference["estimate"], places),
            "" if math.isnan(difference["lower"]) else rounding.interval(ends, places),
            pair(100 * by_treatment["beyond_data"], places=0),
            pair(fits["aic"], places=1),
            pair(fits["bic"], places=1),
        ]
    columns = [titles.experimental, titles.control, "difference", f"{percent(one.level)} interval"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=[*columns, "% past the data", "AIC", "BIC"])


def captions(options: GivenOptions) -> dict[str, str]:
    """Return the caption of each kind of plot that the report has for each method and arm."""
    if options["detail"]:
        return _CAPTIONS
    # Beside a primary method the plot of proportional hazards shows the log cumulative hazards.
    left_out = "log-cumulative-hazard" if options["primary"] else "trial"
    return {kind: caption for kind, caption in _CAPTIONS.items() if kind != left_out}


def shared_notes(extrapolations: Extrapolations, reader: Reader) -> list[str]:
    """Return each note that is true of several methods, after their names."""
    by_text = _methods_by_note(extrapolations, reader)
    return [f"{', '.join(methods)}: {text}" for text, methods in by_text.items() if len(methods) > 1]


def own_notes(one: Extrapolation, extrapolations: Extrapolations, reader: Reader) -> list[str]:
    """Return the notes that are true of this method alone."""
    return [text for text, methods in _methods_by_note(extrapolations, reader).items() if methods == [one.method]]


def _methods_by_note(extrapolations: Extrapolations, reader: Reader) -> dict[str, list[str]]:
    by_text: dict[str, list[str]] = {}
    for one in extrapolations.found:
        for text in dict.fromkeys(notes(one, reader)):
            by_text.setdefault(text, []).append(one.method)
    return by_text


def notes(one: Extrapolation, reader: Reader) -> list[str]:
    """Return why each missing fit is missing, and the warnings that say more than that and the tables."""
    failed = one.fits[one.fits["status"] != "ok"]["notes"]
    reasons = [f"In the {arm} arm, {name} has no fit. {text}" for (name, arm), text in failed.items()]
    others = [text for text in one.warnings if getattr(text, "subject", "") not in (NO_FIT, PAST_THE_DATA)]
    return [*reasons, *map(reader.words, others)]


def joined_tables(extrapolations: Extrapolations) -> dict[str, pd.DataFrame]:
    """Return the unrounded tables of all the methods, each by the name of its CSV file."""
    if not extrapolations.found:
        return {}
    parts = {
        "extrapolation": {one.method: one.table for one in extrapolations.found},
        "extrapolation_fits": {one.method: one.fits for one in extrapolations.found},
        "extrapolation_parameters": {one.method: one.parameters for one in extrapolations.found},
    }
    return {name: pd.concat(by_method, names=["method"]) for name, by_method in parts.items()}


def _checks(one: Extrapolation, extrapolations: Extrapolations) -> str:
    return doubt(one.is_naive, one.method_warnings, extrapolations.about_data)


def doubt(is_naive: bool, method_warnings: list[str], about_data: list[str]) -> str:
    """Return "naive" or "failed" for a method that is in doubt, and otherwise nothing."""
    if is_naive:
        return "naive"
    own_warnings = [text for text in method_warnings if text not in about_data]
    return "failed" if any(map(fails_a_check, own_warnings)) else ""


def _means(one: Extrapolation, extrapolations: Extrapolations) -> pd.DataFrame:
    """Return the means to the model's horizon, in the unit shown."""
    means = one.means(extrapolations.time)
    length = Times.of(extrapolations.trial).length
    return means.assign(**{name: means[name] / length for name in Figure._fields})


def places_for(means: pd.DataFrame) -> int:
    """Return the decimal places that suit a table of means."""
    errors = means["se"].dropna()
    return rounding.decimals(errors.median() if len(errors) else rounding.stand_in_error(means["estimate"]))


def pair(values: pd.Series, places: int) -> str:
    """Return both arms' figures in one cell. A comma parts them, so none may mark the thousands."""
    return ", ".join(rounding.fixed(values[arm], places).replace(",", "") or "-" for arm in AS_SHOWN)


def _range(values: pd.Series, places: int) -> str:
    least = rounding.fixed(values.min(), places)
    greatest = rounding.fixed(values.max(), places)
    return least if least == greatest else f"{least} to {greatest}"
