"""The answer, for the first page and the terminal alike: its sentences, its table, and the choices behind it."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...data.term_labels import term_label
from ...data.trial import Trial
from ...dossier.alternative_models import UnderModel
from ...dossier.as_randomised import AsRandomised
from ...dossier.dossier import Dossier
from ...dossier.headline import Headline
from ...dossier.recipe import Recipe
from ...messages import listed
from ...options.declared import RELATIVE, USUAL_LEVEL
from ...options.level import percent, threshold
from ...sentences import Reader, joined
from ...switching.core.method import NAIVE, POLICY, Family, Method
from ...switching.core.milestone import AS_SHOWN, Contrast, Figure, Milestone
from ...switching.core.option_usage import partly_used
from ...switching.core.result import DEPARTURE, Estimate, Quantity, fails_a_check
from ...switching.core.result_table import MethodRow, ResultTable
from . import rounding
from .command_user import CommandUser
from .trial_terms import Times, differences, follow_up_of, subsequent_therapy, supposition, treatments

_SIMILAR_RISK = 1.25  # a ratio of risks up to this is about 1
_MOST_COVARIATES = 8  # that a sentence names
_PER_CENT = 100
_ABOUT_THE_ASSUMPTION = (DEPARTURE, "switcher gain", "exposure")  # the subjects of notes that change it


class RowGroup(NamedTuple):
    """Some rows of the answer's table, under their title."""

    title: str
    # A row is a name, the experimental and the control figure, and their contrast; or else a name and a reason.
    rows: list[list[str]]


def lead(headline: Headline) -> str:
    """Give the effect at the supported time in one sentence, and its interval in a second."""
    trial = headline.table.trial
    row = headline.row
    at = Times.of(trial).at(headline.time)
    control, experimental = treatments(trial)
    if row is None:
        return "Only naive analyses were run, and none of them estimates the effect of treatment without bias."
    if row.estimate is None:
        span = f" to {at}, the latest that the data support" if headline.refit else ""
        return f"There is no estimate by {row.about.wording.in_a_sentence}{span}."
    start, verb = opening(row, trial)
    ratio, _ = rounding.ratio(row.estimate.ratio, row.estimate.ci)
    if row.estimate.quantity is Quantity.TIME_RATIO:
        effect = f"lifetime {verb} {ratio} times as long"
    else:
        effect = f"survival to {at} {verb} {ratio} times as likely"
    return f"{start}, {effect} on {experimental} as on {control}. {verdict(row.estimate, headline.table)}"


def opening(row: MethodRow, trial: Trial) -> tuple[str, str]:
    """Return the words that say what a method estimates, and the verb that goes with them."""
    if row.about.estimand == POLICY:
        return "As randomised, switches included", "is"
    if row.about.estimand == NAIVE:
        return "By a naive analysis, prone to bias", "is"
    return supposition(trial).capitalize(), "would be"


def verdict(estimate: Estimate, table: ResultTable) -> str:
    """Give the interval, and say which treatment it favours, if either."""
    lower, upper = estimate.ci
    interval = f"{percent(table.level)} interval"
    if math.isnan(lower):
        return f"It has no {interval}."
    _, ends = rounding.ratio(estimate.ratio, estimate.ci)
    if lower <= 1 <= upper:
        return f"The {interval}, {ends}, gives no clear evidence of an effect either way."
    names = treatments(table.trial)
    favours_experimental = (upper < 1) == (estimate.quantity is Quantity.HAZARD_RATIO)
    return f"The {interval}, {ends}, favours {names.experimental if favours_experimental else names.control}."


def reading(headline: Headline) -> list[str]:
    """Say what the lead rests on, and give any extrapolation to the horizon."""
    row = headline.row
    table = headline.table
    if row is None or row.estimate is None:
        return _extrapolation(headline)
    sentences = [about_method(row, headline.supported), *_switchers(headline, row), *_extrapolation(headline)]
    if table.trial.true_beta is not None and row.about.gives_survival_ratio:
        truth = rounding.fixed(math.exp(table.trial.true_beta * headline.time), places=2)
        at = Times.of(table.trial).at(headline.time)
        sentences.append(f"This trial is simulated: without switching, the true ratio at {at} is {truth}.")
    return sentences


def _extrapolation(headline: Headline) -> list[str]:
    """Give the result at the horizon, if that is an extrapolation."""
    row = headline.horizon_row
    horizon = Times.of(headline.table.trial).at(headline.table.horizon)
    if row is None or not headline.extrapolates:
        return []
    if row.estimate is None:
        return [f"The extrapolation to {horizon} has no result."]
    ratio, ends = rounding.ratio(row.estimate.ratio, row.estimate.ci)
    basis = follow_up_of(headline.table)
    return [f"At {horizon}, which is an extrapolation, the survival ratio is {ratio} ({ends}, from {basis})."]


def about_method(row: MethodRow, table: ResultTable) -> str:
    """Name the method of the answer with its covariates, its untestable assumption, and any weights or clusters."""
    assert row.estimate
    method = row.about
    keywords = method.keywords(table.options)
    at_level = "" if table.level == USUAL_LEVEL else f", against a threshold of {threshold(table.level)}"
    by = f"{method.wording.in_a_sentence}{adjusted_for(method, table)}"
    sentences = [
        f"The estimate is by {by}, from {follow_up_of(table)} ({rounding.p_equals(row.estimate.p)}{at_level})."
    ]
    sentences += filter(None, [differences(method, table.options)])
    if method.family is Family.OWN:
        sentences.append(f"It is the analyst's own, with these assumptions: {method.assumes}")
    if method.gives_survival_ratio:
        sentences.append("It takes the effect to be constant.")
    if method.wording.untestable and keywords.get("switcher_gain", 1) == 1 and "exposure" not in keywords:
        sentences.append(f"It assumes that {method.wording.untestable}, which no data can check.")
    sentences += [text for text in row.warnings if getattr(text, "subject", None) in _ABOUT_THE_ASSUMPTION]
    if "weights" in keywords:
        sentences.append(f"It weights patients by {keywords['weights']}, which the figures as randomised do not.")
    if "cluster" in keywords:
        sentences.append(f"Its interval allows for clusters by {keywords['cluster']}, and those as randomised do not.")
    return joined(sentences)


def adjusted_for(method: Method, table: ResultTable) -> str:
    """Return the clause that names a method's covariates and strata, by their labels."""
    used = method.uses(table.options)
    values = table.options.given | method.own_values(table.options)
    models = [values.get(name) for name in ("covariates", "arm_covariates", "hazard_covariates") if name in used]
    strata = list(values.get("strata", ())) if "strata" in used else []
    covariates = [name for name in table.trial.columns.used_by(*models) if name not in strata]
    clauses = ""
    for words, columns in [("adjusted for", covariates), ("stratified by", strata)]:
        if columns:
            labels = [term_label(table.trial, name) for name in columns]
            clauses += f", {words} {listed(labels, _MOST_COVARIATES)}"
    return clauses


def _switchers(headline: Headline, row: MethodRow) -> list[str]:
    """Say how fast the switchers died, and what that means for the assumed gain."""
    keywords = row.about.keywords(headline.table.options)
    gain = keywords.get("switcher_gain", 1)
    risk = headline.switcher_risk
    if risk is None:
        follow_up = headline.supported.follow_up
        is_wanted = (
            row.about.family is Family.SNCSTM
            and headline.corrected
            and np.isfinite(follow_up.switches[follow_up.control]).any()
        )
        return ["Too few were followed after a switch to say how fast the switchers died."] if is_wanted else []
    rate = f"After switching, control patients died {risk:.1f} times as fast as the experimental arm"
    if "exposure" in keywords and gain != RELATIVE:
        return [f"{rate}."]
    if gain == RELATIVE:
        meaning = f"so they are taken to gain {risk:.0%} of what the others would"
    elif gain != 1:
        meaning = f"so a gain in proportion to their risk would be {risk:.0%}"
    elif not 1 / _SIMILAR_RISK <= risk <= _SIMILAR_RISK:
        share = "smaller" if risk > 1 else "larger"
        effect = "larger" if risk > 1 else "smaller"
        meaning = (
            f"so an equal gain is a {share} share of their risk, and a gain in proportion to it would make the "
            f"effect {effect}"
        )
    else:
        meaning = "so an equal gain is about an equal share of their risk too"
    return [f"{rate}, {meaning}."]


def row_groups(headline: Headline) -> list[RowGroup]:
    """Return the answer's table: the figures without switching, those as randomised, and those of other models."""
    trial = headline.table.trial
    times = Times.of(trial)
    groups = []
    if headline.corrected:
        title = f"{supposition(trial).capitalize()} ({follow_up_of(headline.supported)})"
        groups.append(RowGroup(title, _rows(headline.corrected, headline, _unreached(headline))))
    analysed = headline.analysed
    span = follow_up_of(headline.table)
    if everyone := headline.all_randomised:
        title = f"As randomised, the {analysed.patients:,} complete cases ({span})"
        groups += _as_randomised(title, analysed, headline)
        groups += _as_randomised(f"As randomised, all {everyone.patients:,} patients", everyone, headline)
    else:
        groups += _as_randomised(f"As randomised, switches included ({span})", analysed, headline)
    if headline.models:
        quantity = f"survival at {times.at(headline.time)} {supposition(trial)}, %"
        rows = [_under_model(model, CommandUser(times=times)) for model in headline.models]
        groups.append(RowGroup(f"How far the answer rests on the model: {quantity}", rows))
    return groups


def _as_randomised(title: str, figures: AsRandomised, headline: Headline) -> list[RowGroup]:
    """Return the group of figures as randomised, unless there are none."""
    rows = _rows(figures.milestone, headline) if figures.milestone else []
    if cox := figures.hazard_ratio:
        ratio = rounding.ratio_with_interval(cox.ratio, cox.ci)
        rows.append(["Hazard ratio (Cox, unadjusted)", "", "", f"{ratio}, {rounding.p_equals(cox.p)}"])
    return [RowGroup(title, rows)] if rows else []


def _under_model(model: UnderModel, reader: Reader) -> list[str]:
    """Return the row of one alternative model."""
    title = reader.words(model.title)
    if model.survival is None:
        return [title, f"No result. {reader.words(model.reason or '')}"]
    if model.is_headline_model:
        title += " (as above)"
    if _has_failed(model):
        title += " ×"
    return [title, *_cells(model.survival, scale=_PER_CENT)]


def _has_failed(model: UnderModel) -> bool:
    return any(map(fails_a_check, model.warnings))


def range_of_models(headline: Headline) -> str:
    """Say how far the difference in survival varies over the alternative models, if they were fitted."""
    contrasts = [model.survival for model in headline.models if model.survival]
    if len(contrasts) < 2:
        return "With fewer than two of these models there is no range to give." if headline.models else ""
    places = max(_places(contrast, scale=_PER_CENT) for contrast in contrasts)
    estimates, _, lower, upper = _PER_CENT * np.transpose([contrast.difference for contrast in contrasts])
    which = "these three models" if len(contrasts) == len(headline.models) else "the two models that have a result"
    marked = " × marks a fit whose own checks failed." if any(map(_has_failed, headline.models)) else ""
    return (
        f"Over {which} the difference in survival runs from "
        f"{rounding.interval((estimates.min(), estimates.max()), places)} points, and their intervals together from "
        f"{rounding.interval((lower.min(), upper.max()), places)}.{marked}"
    )


def papers_figures(headline: Headline) -> list[list[str]]:
    """Return the figures by the paper's curves, as the rows of a `RowGroup`."""
    return _rows(headline.by_the_paper, headline, _unreached(headline)) if headline.by_the_paper else []


def _unreached(headline: Headline) -> str:
    """Word a missing median without switching. It names its end where the one as randomised has more follow-up."""
    return f"not reached by {Times.of(headline.table.trial).number(headline.time)}" if headline.refit else "not reached"


def _rows(milestone: Milestone, headline: Headline, unreached: str = "not reached") -> list[list[str]]:
    """Return the rows of survival and of the restricted mean at the headline's time, and that of the medians."""
    times = Times.of(headline.table.trial)
    in_unit = f", {times.unit}" if times.unit else ""
    medians = [times.median(getattr(milestone.medians, arm)) or unreached for arm in AS_SHOWN]
    return [
        [f"Survival at {times.at(headline.time)}, %", *_cells(milestone.survival, scale=_PER_CENT)],
        [f"Restricted mean to {times.at(headline.time)}", *_cells(milestone.restricted_mean, scale=1 / times.length)],
        [f"Median{in_unit}", *medians, ""],
    ]


def _places(contrast: Contrast, scale: float) -> int:
    """Return the decimal places of a whole row, which its least standard error sets."""
    return rounding.decimals(scale * min((one.se for one in contrast if one.se > 0), default=0.0))


def _cells(contrast: Contrast, scale: float) -> list[str]:
    places = _places(contrast, scale)

    def cell(figure: Figure) -> str:
        ends = rounding.interval((scale * figure.lower, scale * figure.upper), places)
        return f"{rounding.fixed(scale * figure.estimate, places)} ({ends})"

    return [cell(figure) for figure in contrast.as_shown().values()]


def reach_of_options(dossier: Dossier, reader: Reader, implied: Collection[str] = ()) -> list[str]:
    """Say which methods each option applies to, unless it is all of them or the user never gave it."""
    sentences = [reader.words(sentence) for sentence in partly_used(dossier.tables, unless=implied)]
    table = dossier.headline.table
    if table.has_subsequent:
        openings = subsequent_therapy(table, dossier.ratios)
        sentences.append(" ".join(f"{opening} {methods}" for opening, methods in openings.items()))
    return sentences


def adherence_to_plan(recipe: Recipe) -> str:
    """Say whether the analysis follows its plan, if it has one."""
    if recipe.plan is None:
        return ""
    named = f"the plan {recipe.plan.file} (SHA-256 {recipe.plan.sha256[:12]}...)"
    if not recipe.overrides:
        return f"This analysis follows {named}."
    return f"Flags override {named}: {'; '.join(map(str, recipe.overrides))}."
