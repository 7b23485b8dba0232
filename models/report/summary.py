"""The answer in words and one table, for the first page and the terminal alike."""

import math
from typing import NamedTuple

from ..messages import listed
from ..switching.analysis import RatioResult
from ..switching.comparison import Comparison
from ..switching.headline import Headline
from ..switching.method import POLICY
from ..switching.milestone import Contrast, Figure, Milestone
from ..switching.sensitivity import Sensitivity, gain_in_words
from ..switching.sncstm.extensions import Extensions
from . import rounding
from .reader import CommandUser
from .results import effect_of
from .wording import Times, follow_up_of, supposition, treatments


class Block(NamedTuple):
    """Rows of a name, the experimental and the control figure, and their contrast."""

    title: str
    rows: list[list[str]]


def lead(headline: Headline) -> str:
    """One sentence: the effect at the supported time, and then any extrapolation to the horizon."""
    trial, row = headline.comparison.trial, headline.row
    times, (experimental, control) = Times(trial.time_unit), treatments(trial)
    if row is None:
        return "Only naive analyses were run, and none of them estimates the effect of treatment without bias."
    opening = "As randomised, switches included" if row.method == POLICY else supposition(trial).capitalize()
    if row.fit is None:
        span = f" to {times.at(headline.time)}, the latest that the data support" if headline.is_refitted else ""
        return f"There is no estimate by {row.about.in_a_sentence}{span}{_extrapolation(headline)}."
    effect = effect_of(row.fit)
    ratio, ends = rounding.ratio(effect.ratio, effect.ci)
    basis = f"95% interval {ends}, from {follow_up_of(headline.supported)}"
    if row.method == "rpsftm":
        return f"{opening}, a patient would live {ratio} times as long on {experimental} as on {control} ({basis})."
    return (
        f"{opening}, a patient on {experimental} {'is' if row.method == POLICY else 'would be'} {ratio} times as "
        f"likely to survive to {times.at(headline.time)} as one on {control} ({basis}){_extrapolation(headline)}."
    )


def _extrapolation(headline: Headline) -> str:
    row, horizon = headline.horizon_row, Times(headline.comparison.trial.time_unit).at(headline.comparison.horizon)
    if row is None or not headline.extrapolates:
        return ""
    if row.fit is None:
        return f"; the extrapolation to {horizon} has no result"
    effect = effect_of(row.fit)
    ratio, ends = rounding.ratio(effect.ratio, effect.ci)
    return (
        f"; at {horizon}, which is an extrapolation, the survival ratio is {ratio} ({ends}, from "
        f"{follow_up_of(headline.comparison)})"
    )


def reading(headline: Headline) -> list[str]:
    """What the lead means, and what it rests on."""
    row, trial = headline.row, headline.comparison.trial
    if row is None or row.fit is None:
        return []
    sentences = [_conclusion(effect_of(row.fit), treatments(trial)), _method(headline)]
    if trial.true_beta is not None and row.method != "rpsftm":
        truth = math.exp(trial.true_beta * headline.time)
        sentences.append(f"This trial is simulated: without switching, the true ratio is {rounding.fixed(truth, 2)}.")
    return sentences


def _conclusion(effect: RatioResult, names: tuple[str, str]) -> str:
    p = rounding.p_equals(effect.p)
    if effect.p < 0.05:
        return f"That favours {names[0] if effect.ratio > 1 else names[1]} ({p})."
    return f"That is no clear evidence of an effect either way ({p})."


def _method(headline: Headline) -> str:
    options, name = headline.comparison.record.options, str(headline.method)
    method, adjusted = headline.comparison.record.rows[name].about, _adjusted_for(headline)
    sentences = [
        f"The estimate is by {method.in_a_sentence}{f', adjusted for {listed(adjusted, 8)}' if adjusted else ''}."
    ]
    is_sncstm = name.startswith("sncstm")
    has_own_gain = options.switcher_gain not in (None, 1) and (is_sncstm or name == "rpsftm")
    if method.untestable and not has_own_gain:
        sentences.append(f"It assumes that {method.untestable}, which no data can check.")
    if is_sncstm:
        sentences += Extensions(**options.extensions()).sentences()
    elif has_own_gain:
        sentences.append(gain_in_words(options.switcher_gain or 0.0))
    return " ".join(sentences)


def _adjusted_for(headline: Headline) -> list[str]:
    options, columns = headline.comparison.record.options, headline.comparison.trial.columns
    if headline.method == "sncstm":
        models = (options.arm_covariates, options.hazard_covariates)
        return columns.used_by(*(options.covariates if own is None else own for own in models))
    return columns.used_by(options.covariates) if str(headline.method).startswith("ipcw") else []


def blocks(headline: Headline) -> list[Block]:
    times, found = Times(headline.comparison.trial.time_unit), []
    if headline.without_switching:
        title = f"{supposition(headline.comparison.trial).capitalize()} ({follow_up_of(headline.supported)})"
        found.append(Block(title, _rows(headline.without_switching, times, headline.time)))
    rows = _rows(headline.as_randomised, times, headline.time) if headline.as_randomised else []
    if fit := headline.hazard_ratio:
        ratio = rounding.ratio_with_interval(fit.ratio, fit.ci)
        rows.append(["Hazard ratio (Cox, unadjusted)", "", "", f"{ratio}, {rounding.p_equals(fit.p)}"])
    if rows:
        found.append(Block(f"As randomised, switches included ({follow_up_of(headline.comparison)})", rows))
    return found


def _rows(milestone: Milestone, times: Times, time: float) -> list[list[str]]:
    in_unit = f", {times.unit}" if times.unit else ""
    medians = ["not reached" if math.isnan(one) else rounding.plain(one) for one in milestone.medians]
    return [
        [f"Survival at {times.at(time)}, %", *_cells(milestone.survival, 100)],
        [f"Restricted mean to {times.at(time)}", *_cells(milestone.restricted_mean, 1)],
        [f"Median{in_unit}", *medians, ""],
    ]


def _cells(contrast: Contrast, scale: int) -> list[str]:
    places = rounding.decimals(scale * min((one.se for one in contrast if one.se > 0), default=0.0))

    def cell(figure: Figure) -> str:
        ends = rounding.interval((scale * figure.lower, scale * figure.upper), places)
        return f"{rounding.fixed(scale * figure.estimate, places)} ({ends})"

    return [cell(figure) for figure in contrast]


class Swept(NamedTuple):
    title: str
    sweep: Sensitivity
    leads: bool  # whether it belongs with the answer


def sweeps(headline: Headline) -> list[Swept]:
    """The leading method's at the supported time, and then those to the horizon."""

    def swept(comparison: Comparison, name: str, leads: bool) -> Swept:
        title = comparison.record.rows[name].about.title
        return Swept(f"{title} ({follow_up_of(comparison)})", comparison.sensitivity[name], leads)

    first = [name for name in headline.supported.sensitivity if headline.is_refitted and name == headline.method]
    found = [swept(headline.supported, name, True) for name in first]
    return found + [swept(headline.comparison, name, name not in first) for name in headline.comparison.sensitivity]


def tipping_points(headline: Headline) -> list[str]:
    reader = CommandUser(unit=headline.comparison.trial.time_unit)
    return [f"{title}: {reader.words(sweep.in_brief)}" for title, sweep, leads in sweeps(headline) if leads]
