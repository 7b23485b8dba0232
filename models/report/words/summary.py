"""The answer in words and one table, for the first page and the terminal alike."""

import math
from typing import NamedTuple

import numpy as np

from ...dossier.alternative_models import UnderModel
from ...dossier.as_randomised import AsRandomised
from ...dossier.dossier import Dossier
from ...dossier.headline import Headline
from ...dossier.recipe import Recipe
from ...messages import listed
from ...options.declared import RELATIVE, USUAL_LEVEL
from ...options.level import percent, threshold
from ...sentences import Reader, joined
from ...switching.core.method import POLICY
from ...switching.core.milestone import AS_SHOWN, Contrast, Figure, Milestone
from ...switching.core.option_usage import partly_used
from ...switching.core.result import DEPARTURE, Estimate, Quantity
from ...switching.core.result_table import ResultTable, Row
from ...switching.core.sensitivity import Sensitivity
from . import rounding
from .ranking import fails_a_check
from .reader import CommandUser
from .wording import Times, follow_up_of, subsequent_therapy, supposition, treatments

_LIKE_RISK = 1.25  # a ratio of risks up to this is about 1


class Block(NamedTuple):
    """Rows of a name, the experimental and the control figure, and their contrast; or of a name and a reason."""

    title: str
    rows: list[list[str]]


def lead(headline: Headline) -> str:
    """One sentence: the effect at the supported time, and then any extrapolation to the horizon."""
    trial, row = headline.table.trial, headline.row
    times = Times(trial.time_unit)
    control, experimental = treatments(trial)
    if row is None:
        return "Only naive analyses were run, and none of them estimates the effect of treatment without bias."
    if row.estimate is None:
        span = f" to {times.at(headline.time)}, the latest that the data support" if headline.refit else ""
        return f"There is no estimate by {row.about.wording.in_a_sentence}{span}{_extrapolation(headline)}."
    is_policy = row.about.estimand == POLICY
    opening = "As randomised, switches included" if is_policy else supposition(trial).capitalize()
    ratio, ends = rounding.ratio(row.estimate.ratio, row.estimate.ci)
    basis = f"{percent(headline.table.level)} interval {ends}, from {follow_up_of(headline.supported)}"
    if row.estimate.quantity is Quantity.TIME_RATIO:
        return f"{opening}, a patient would live {ratio} times as long on {experimental} as on {control} ({basis})."
    return (
        f"{opening}, a patient on {experimental} {'is' if is_policy else 'would be'} {ratio} times as likely to "
        f"survive to {times.at(headline.time)} as one on {control}, taking the effect to be constant "
        f"({basis}){_extrapolation(headline)}."
    )


def _extrapolation(headline: Headline) -> str:
    row, horizon = headline.horizon_row, Times(headline.table.trial.time_unit).at(headline.table.horizon)
    if row is None or not headline.extrapolates:
        return ""
    if row.estimate is None:
        return f"; the extrapolation to {horizon} has no result"
    ratio, ends = rounding.ratio(row.estimate.ratio, row.estimate.ci)
    return (
        f"; at {horizon}, which is an extrapolation, the survival ratio is {ratio} ({ends}, from "
        f"{follow_up_of(headline.table)})"
    )


def reading(headline: Headline) -> list[str]:
    """What the lead means, and what it rests on."""
    row, table = headline.row, headline.table
    if row is None or row.estimate is None:
        return []
    sentences = [_conclusion(row.estimate, table), _method(row, table), *_switchers(headline, row)]
    if table.trial.true_beta is not None and row.about.gives_survival_ratio:
        truth = math.exp(table.trial.true_beta * headline.time)
        sentences.append(f"This trial is simulated: without switching, the true ratio is {rounding.fixed(truth, 2)}.")
    return sentences


def _conclusion(estimate: Estimate, table: ResultTable) -> str:
    p, names = rounding.p_equals(estimate.p), treatments(table.trial)
    at_level = "" if table.level == USUAL_LEVEL else f", against a threshold of {threshold(table.level)}"
    if estimate.p < 1 - table.level:
        return f"That favours {names.experimental if estimate.ratio > 1 else names.control} ({p}{at_level})."
    return f"That is no clear evidence of an effect either way ({p}{at_level})."


def _method(row: Row, table: ResultTable) -> str:
    method, keywords = row.about, row.about.keywords(table.options)
    used = method.uses(table.options)
    models = [keywords[name] for name in ("covariates", "arm_covariates", "hazard_covariates") if name in used]
    adjusted = table.trial.columns.used_by(*models)
    adjustment = f", adjusted for {listed(adjusted, 8)}" if adjusted else ""
    sentences = [f"The estimate is by {method.wording.in_a_sentence}{adjustment}."]
    if method.wording.untestable and keywords.get("switcher_gain", 1) == 1 and "exposure" not in keywords:
        sentences.append(f"It assumes that {method.wording.untestable}, which no data can check.")
    sentences += [text for text in row.warnings if getattr(text, "subject", None) == DEPARTURE]
    if "weights" in keywords:
        sentences.append(f"It weights patients by {keywords['weights']}, which the figures as randomised do not.")
    if "cluster" in keywords:
        sentences.append(f"Its interval allows for clusters by {keywords['cluster']}, and those as randomised do not.")
    return joined(sentences)


def _switchers(headline: Headline, row: Row) -> list[str]:
    """How fast they died, and what that means for the assumed gain."""
    keywords = row.about.keywords(headline.table.options)
    risk, gain = headline.switcher_risk, keywords.get("switcher_gain", 1)
    if risk is None:
        follow_up = headline.supported.follow_up
        is_wanted = headline.corrected and np.isfinite(follow_up.switches[follow_up.control]).any()
        return ["Too few were followed after a switch to say how fast the switchers died."] if is_wanted else []
    rate = f"After switching, control patients died {risk:.1f} times as fast as the experimental arm"
    if "exposure" in keywords and gain != RELATIVE:
        return [f"{rate}."]
    if gain == RELATIVE:
        meaning = f"so they are taken to gain {risk:.0%} of what the others would"
    elif gain != 1:
        meaning = f"so a gain in proportion to their risk would be {risk:.0%}"
    elif not 1 / _LIKE_RISK <= risk <= _LIKE_RISK:
        share, effect = ("smaller", "larger") if risk > 1 else ("larger", "smaller")
        meaning = (
            f"so an equal gain is a {share} share of their risk, and a gain in proportion to it would make the "
            f"effect {effect}"
        )
    else:
        meaning = "so an equal gain is about an equal share of their risk too"
    return [f"{rate}, {meaning}."]


def blocks(headline: Headline) -> list[Block]:
    times, found = Times(headline.table.trial.time_unit), []
    if headline.corrected:
        title = f"{supposition(headline.table.trial).capitalize()} ({follow_up_of(headline.supported)})"
        found.append(Block(title, _rows(headline.corrected, times, headline.time, _unreached(headline))))
    analysed, span = headline.analysed, follow_up_of(headline.table)
    if everyone := headline.all_randomised:
        found += _as_randomised(f"As randomised, the {analysed.patients:,} complete cases ({span})", analysed, headline)
        found += _as_randomised(f"As randomised, all {everyone.patients:,} patients", everyone, headline)
    else:
        found += _as_randomised(f"As randomised, switches included ({span})", analysed, headline)
    if headline.models:
        at = f"survival at {times.at(headline.time)} {supposition(headline.table.trial)}, %"
        rows = [_under_model(model, CommandUser(unit=times.unit)) for model in headline.models]
        found.append(Block(f"How far the answer rests on the model: {at}", rows))
    return found


def _as_randomised(title: str, figures: AsRandomised, headline: Headline) -> list[Block]:
    times = Times(headline.table.trial.time_unit)
    rows = _rows(figures.milestone, times, headline.time) if figures.milestone else []
    if cox := figures.hazard_ratio:
        ratio = rounding.ratio_with_interval(cox.ratio, cox.ci)
        rows.append(["Hazard ratio (Cox, unadjusted)", "", "", f"{ratio}, {rounding.p_equals(cox.p)}"])
    return [Block(title, rows)] if rows else []


def _under_model(model: UnderModel, reader: Reader) -> list[str]:
    title = reader.words(model.title) + (" (as above)" if model.is_the_answers and model.survival else "")
    if model.survival is None:
        return [title, f"No result. {reader.words(model.reason or '')}"]
    return [f"{title} ×" if _has_failed(model) else title, *_cells(model.survival, 100)]


def _has_failed(model: UnderModel) -> bool:
    return any(map(fails_a_check, model.warnings))


def range_of_models(headline: Headline) -> str:
    """Of the differences in survival; empty if the models were not fitted."""
    differences = [model.survival.difference for model in headline.models if model.survival]
    if len(differences) < 2:
        return "With fewer than two of these models there is no range to give." if headline.models else ""
    places = max(_places(model.survival, 100) for model in headline.models if model.survival)
    estimates, _, lower, upper = 100 * np.transpose(differences)
    which = "these three models" if len(differences) == len(headline.models) else "the two models that have a result"
    marked = " × marks a fit whose own checks failed." if any(map(_has_failed, headline.models)) else ""
    return (
        f"Over {which} the difference in survival runs from "
        f"{rounding.interval((estimates.min(), estimates.max()), places)} points, and their intervals together from "
        f"{rounding.interval((lower.min(), upper.max()), places)}.{marked}"
    )


def papers_figures(headline: Headline) -> list[list[str]]:
    """Rows as in `blocks`, if there are any."""
    times = Times(headline.table.trial.time_unit)
    return _rows(headline.by_the_paper, times, headline.time, _unreached(headline)) if headline.by_the_paper else []


def _unreached(headline: Headline) -> str:
    """Of a median without switching. The one as randomised may be from a longer follow-up."""
    return f"not reached by {rounding.plain(headline.time, 4)}" if headline.refit else "not reached"


def _rows(milestone: Milestone, times: Times, time: float, unreached: str = "not reached") -> list[list[str]]:
    in_unit = f", {times.unit}" if times.unit else ""
    medians = [getattr(milestone.medians, arm) for arm in AS_SHOWN]
    return [
        [f"Survival at {times.at(time)}, %", *_cells(milestone.survival, 100)],
        [f"Restricted mean to {times.at(time)}", *_cells(milestone.restricted_mean, 1)],
        [f"Median{in_unit}", *(unreached if math.isnan(one) else rounding.plain(one) for one in medians), ""],
    ]


def _places(contrast: Contrast, scale: int) -> int:
    return rounding.decimals(scale * min((one.se for one in contrast if one.se > 0), default=0.0))


def _cells(contrast: Contrast, scale: int) -> list[str]:
    places = _places(contrast, scale)

    def cell(figure: Figure) -> str:
        ends = rounding.interval((scale * figure.lower, scale * figure.upper), places)
        return f"{rounding.fixed(scale * figure.estimate, places)} ({ends})"

    return [cell(figure) for figure in contrast.as_shown().values()]


class Swept(NamedTuple):
    title: str
    sweep: Sensitivity
    leads: bool  # whether it belongs with the answer


def sweeps(headline: Headline) -> list[Swept]:
    """The leading method's at the supported time, and then those to the horizon."""

    def swept(table: ResultTable, name: str, leads: bool) -> Swept:
        return Swept(f"{table.rows[name].about.title} ({follow_up_of(table)})", table.sweeps[name], leads)

    first = [name for name in headline.supported.sweeps if headline.refit and name == headline.method]
    found = [swept(headline.supported, name, True) for name in first]
    return found + [swept(headline.table, name, name not in first) for name in headline.table.sweeps]


def tipping_points(headline: Headline, reader: Reader) -> list[str]:
    return [f"{title}: {reader.words(sweep.in_brief)}" for title, sweep, leads in sweeps(headline) if leads]


def reach_of_options(dossier: Dossier, reader: Reader) -> list[str]:
    """Which methods each option applies to, unless it is all of them."""
    sentences = [reader.words(sentence) for sentence in partly_used(dossier.tables)]
    if (table := dossier.headline.table).trial.subsequent is not None:
        sentences.append(" ".join(map(" ".join, subsequent_therapy(table, dossier.ratios).items())))
    return sentences


def of_the_plan(recipe: Recipe) -> str:
    """Whether the analysis is the plan's; empty without one."""
    if recipe.plan is None:
        return ""
    named = f"the plan {recipe.plan.file} (SHA-256 {recipe.plan.sha256[:12]}...)"
    if not recipe.overrides:
        return f"This analysis follows {named}."
    return f"Flags override {named}: {'; '.join(map(str, recipe.overrides))}."
