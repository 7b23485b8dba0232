"""Caveats that no single method can give: what the checks and the methods together say against the answer."""

import math
from typing import NamedTuple

from ...dossier.dossier import Dossier
from ...dossier.headline import Headline
from ...dossier.primary import PrimaryRatio
from ...options.option import key_of
from ...sentences import Sentence, joined
from ...switching.core.method import HYPOTHETICAL, LIFETIME, Family
from ...switching.core.result import Quantity, ReliableRecursion
from ...switching.core.result_table import MethodRow, ResultTable
from . import rounding
from .trial_terms import treatments
from .warning_ranks import failed_checks

# The checks keep this threshold whatever the level of the intervals, which may be spent on interim looks.
_THRESHOLD = 0.05
# An estimate points in a direction if it lies over half a standard error from no effect, which is this p-value.
_POINTING_P = 0.617
# Two ratios lie far apart if one is this many times the other, which would change most decisions.
_FAR_APART = 1.5
_CAUSES_OF_DROPOUT = {"control arm": "the arm", "progression": "progression", "switched": "switching"}


def caveats_from_checks(dossier: Dossier) -> list[str]:
    """Return the caveats on dropout, on a changing effect and on methods that disagree, if there is an answer."""
    headline = dossier.in_full
    row = dossier.primary.row if dossier.primary else headline.row
    if row is None or row.estimate is None:
        return []
    changing = _not_proportional(dossier.primary) if dossier.primary else _changing_effect(dossier, row)
    far_apart = _far_apart(dossier)
    # The first page of a primary hazard ratio has space for one caveat on the other methods.
    opposite = [] if dossier.primary and far_apart else _opposite_directions(dossier)
    return [*_dropout(headline, row), *changing, *opposite, *far_apart]


def rejects_proportionality(primary: PrimaryRatio) -> bool:
    p = primary.review.assessment.proportionality_p if primary.review else None
    return p is not None and p < _THRESHOLD


def _not_proportional(primary: PrimaryRatio) -> list[str]:
    if not rejects_proportionality(primary):
        return []
    assert primary.review and primary.review.assessment.proportionality_p is not None
    p = rounding.p_equals(primary.review.assessment.proportionality_p)
    return [
        f"The adjusted hazards are not proportional ({p}). The hazard ratio is then an average over time: give more "
        "weight to the curves."
    ]


def _dropout(headline: Headline, leading: MethodRow) -> list[str]:
    """Say what dropout depends on, unless the leading method weights for it."""
    table = headline.table
    if leading.about.keywords(table.options).get("dropout_weights"):
        return []
    p_values = headline.dropout.p_values
    # The threshold is shared among the terms, as Bonferroni's is.
    causes = [
        f"{_CAUSES_OF_DROPOUT[term]} ({rounding.p_equals(p)})"
        for term, p in p_values.items()
        if p < _THRESHOLD / len(p_values)
    ]
    if not causes:
        return []
    sentences: list[str] = [f"Dropout depends on {' and on '.join(causes)}, which can bias every figure here."]
    if table.trial.cut_off is None:
        sentences.append("For want of the cut-offs, all censoring counted as dropout.")
    return [joined([*sentences, Sentence("The SNCSTM allows for it with {option.dropout_weights}.")])]


def _changing_effect(dossier: Dossier, leading: MethodRow) -> list[str]:
    """Say which tests reject a constant effect, among those that the outputs have run."""
    headline = dossier.in_full
    p_values = {model.name.replace("-", " "): model.constancy_p for model in headline.models}
    if recursion := _recursion(dossier):
        p_values["the recursion"] = recursion.p_values["constancy_p"]
    varying = headline.table.extensions.get("effect")
    if varying and varying.detail and "constancy_p" in varying.detail.p_values:
        p_values["the effect that you fitted"] = varying.detail.p_values["constancy_p"]
    rejections = [
        f"{rounding.p_equals(p)} by {name}" for name, p in p_values.items() if p is not None and p < _THRESHOLD
    ]
    if not rejections or not leading.about.gives_survival_ratio:
        return []
    return [
        f"The data reject a constant effect ({', '.join(rejections)}). The survival ratio is then an average over "
        "time: give more weight to an effect that changes."
    ]


def _recursion(dossier: Dossier) -> ReliableRecursion | None:
    """Return the recursion's tests, if the report or a method's details hold them."""
    if dossier.page:
        recursion = dossier.page.recursion
        return None if isinstance(recursion, str) else recursion
    for row in dossier.in_full.table.every_row():
        if row.detail and row.detail.reliable:
            return row.detail.reliable
    return None


class _Direction(NamedTuple):
    """The treatment towards which one method's estimate points. Sorting puts the clearest first."""

    p: float
    favours_experimental: bool
    words: str  # the method with its figures


def _opposite_directions(dossier: Dossier) -> list[str]:
    """Say if methods point towards both treatments, and name the clearest on each side."""
    headline = dossier.in_full
    directions = _directions(headline.supported if _has_every_method(headline) else headline.table)
    if dossier.ratios:
        directions += _directions(dossier.ratios)
    directions.sort()
    for_experimental = [one.words for one in directions if one.favours_experimental]
    for_control = [one.words for one in directions if not one.favours_experimental]
    if not for_experimental or not for_control:
        return []
    names = treatments(headline.table.trial)
    return [
        f"Methods that pass their own checks point in opposite directions: {for_experimental[0]} towards "
        f"{names.experimental}, and {for_control[0]} towards {names.control}."
    ]


def _directions(table: ResultTable) -> list[_Direction]:
    """Return the directions of the methods that adjust for switching, and whose own checks hold."""
    directions = []
    for name, estimate in table.estimates().items():
        row = table.rows[name]
        is_sound = row.about.estimand in (HYPOTHETICAL, LIFETIME) and not failed_checks(row, table.warnings)
        if is_sound and estimate.p < _POINTING_P and estimate.ratio != 1:
            # A hazard ratio favours experimental treatment below 1, and the other ratios above it.
            favours = (estimate.ratio < 1) == (estimate.quantity is Quantity.HAZARD_RATIO)
            ratio, _ = rounding.ratio(estimate.ratio, estimate.ci)
            figures = f"{estimate.quantity.value} {ratio}, {rounding.p_equals(estimate.p)}"
            words = f"{row.about.wording.in_a_sentence or name} ({figures})"
            directions.append(_Direction(p=estimate.p, favours_experimental=favours, words=words))
    return directions


def _has_every_method(headline: Headline) -> bool:
    """Say whether every additive method has been fitted to the supported time."""
    return headline.supported.rows.keys() == headline.table.rows.keys()


def _far_apart(dossier: Dossier) -> list[str]:
    """Name two adjustments on one scale that lie far apart, and the assumptions that part them."""
    headline = dossier.in_full
    # Survival ratios that are extrapolated lie far apart for that reason alone.
    tables = [*filter(None, [dossier.ratios]), *([headline.supported] if _has_every_method(headline) else [])]
    for table in sorted(tables, key=lambda table: table.primary is None):
        if pair := _farthest_pair(table, only_sound=True) or _farthest_pair(table, only_sound=False):
            return [f"Methods lie far apart: {_figures_of(pair, table)}. {_what_parts(pair, table)}"]
    return []


def _farthest_pair(table: ResultTable, only_sound: bool) -> tuple[MethodRow, MethodRow] | None:
    """Return the primary method and the one farthest from it, or else the two extremes, if they are far apart.

    With `only_sound`, any other method whose own checks failed is passed over.
    """
    estimates = table.estimates(Quantity.HAZARD_RATIO) or table.estimates(Quantity.SURVIVAL_RATIO)
    log_ratios = {}
    for name, estimate in estimates.items():
        row = table.rows[name]
        is_passed_over = only_sound and not row.about.is_primary and failed_checks(row, table.warnings)
        if row.about.estimand in (HYPOTHETICAL, LIFETIME) and 0 < estimate.ratio < math.inf and not is_passed_over:
            log_ratios[name] = math.log(estimate.ratio)
    if not log_ratios:
        return None
    first = max(log_ratios, key=lambda name: (table.rows[name].about.is_primary, log_ratios[name]))
    gaps = {name: abs(value - log_ratios[first]) for name, value in log_ratios.items()}
    second = max(gaps, key=lambda name: gaps[name])
    return (table.rows[first], table.rows[second]) if gaps[second] >= math.log(_FAR_APART) else None


def _figures_of(pair: tuple[MethodRow, MethodRow], table: ResultTable) -> str:
    clauses: list[str] = []
    for row in pair:
        assert row.estimate
        ratio, _ = rounding.ratio(row.estimate.ratio, row.estimate.ci)
        measure = "" if clauses else f"a {row.estimate.quantity.value} of "
        failed = " (its own checks failed)" if failed_checks(row, table.warnings) else ""
        clauses.append(f"{row.about.wording.in_a_sentence} gives {measure}{ratio}{failed}")
    return ", and ".join(clauses)


def _what_parts(pair: tuple[MethodRow, MethodRow], table: ResultTable) -> str:
    first, second = (row.about for row in pair)
    if first.own_table == second.own_table:
        keywords = first.differences(table.options) | second.differences(table.options)
        return f"They differ only in {', '.join(f'`{key_of(keyword)}`' for keyword in keywords)}."
    if Family.OWN in (first.family, second.family):
        return "Compare their assumptions."
    if first.wording.untestable == second.wording.untestable:
        return f"Both assume that {first.wording.untestable}, so it is their working models that part them."
    return f"The first assumes that {first.wording.untestable}; the second, that {second.wording.untestable}."
