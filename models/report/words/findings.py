"""What the checks find that undermines the answer, for the first page."""

from typing import NamedTuple

from ...dossier.dossier import Dossier
from ...dossier.headline import Headline
from ...sentences import Sentence, joined
from ...switching.core.method import HYPOTHETICAL, LIFETIME
from ...switching.core.result import Quantity
from ...switching.core.result_table import ResultTable, Row
from . import rounding
from .ranking import failed_checks
from .wording import treatments

# The checks keep this threshold whatever the level of the intervals, which may be spent on interim looks.
_THRESHOLD = 0.05
# An estimate points in a direction if it lies over half a standard error from no effect.
_POINTING_P = 0.617
_CAUSES_OF_DROPOUT = {"control arm": "the arm", "progression": "progression", "switched": "switching"}


def findings(dossier: Dossier) -> list[str]:
    headline = dossier.in_full
    if headline.row is None or headline.row.estimate is None:
        return []
    return [*_dropout(headline, headline.row), *_changing_effect(dossier, headline.row), *_opposite_directions(dossier)]


def _dropout(headline: Headline, leading: Row) -> list[str]:
    """The threshold is shared among the terms, as Bonferroni's is."""
    p_values, table = headline.dropout.p_values, headline.table
    if leading.about.keywords(table.options).get("dropout_weights"):
        return []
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


def _changing_effect(dossier: Dossier, leading: Row) -> list[str]:
    """By any test that the outputs have run."""
    headline = dossier.in_full
    p_values = {model.name.replace("-", " "): model.constancy_p for model in headline.models}
    details = [row.detail for row in headline.table.every_row() if row.detail]
    recursion = dossier.page.recursion if dossier.page else next((one.reliable for one in details if one.reliable), "")
    if not isinstance(recursion, str):
        p_values["the recursion"] = recursion.p_values["constancy_p"]
    if (own := headline.table.extensions.get("effect")) and own.detail and "constancy_p" in own.detail.p_values:
        p_values["the effect that you fitted"] = own.detail.p_values["constancy_p"]
    rejections = [
        f"{rounding.p_equals(p)} by {name}" for name, p in p_values.items() if p is not None and p < _THRESHOLD
    ]
    if not rejections or not leading.about.gives_survival_ratio:
        return []
    return [
        f"The data reject a constant effect ({', '.join(rejections)}). The survival ratio is then an average over "
        "time: give more weight to an effect that changes."
    ]


class _Pointer(NamedTuple):
    p: float
    favours_experimental: bool
    words: str


def _opposite_directions(dossier: Dossier) -> list[str]:
    """Among the methods that adjust for switching, and whose own checks hold. Each side names its clearest."""
    headline = dossier.in_full
    has_all = headline.supported.rows.keys() == headline.table.rows.keys()
    tables = [headline.supported if has_all else headline.table, *filter(None, [dossier.ratios])]
    pointers = sorted(pointer for table in tables for pointer in _pointers(table))
    sides = {pointer.favours_experimental: pointer.words for pointer in reversed(pointers)}
    if len(sides) < 2:
        return []
    names = treatments(headline.table.trial)
    return [
        f"Methods that pass their own checks point in opposite directions: {sides[True]} towards "
        f"{names.experimental}, and {sides[False]} towards {names.control}."
    ]


def _pointers(table: ResultTable) -> list[_Pointer]:
    pointers = []
    for name, estimate in table.estimates().items():
        row = table.rows[name]
        is_sound = row.about.estimand in (HYPOTHETICAL, LIFETIME) and not failed_checks(row, table.warnings)
        if is_sound and estimate.p < _POINTING_P and estimate.ratio != 1:
            favours = (estimate.ratio < 1) == (estimate.quantity is Quantity.HAZARD_RATIO)
            ratio = rounding.ratio(estimate.ratio, estimate.ci)[0]
            figures = f"{estimate.quantity.value} {ratio}, {rounding.p_equals(estimate.p)}"
            words = f"{row.about.wording.in_a_sentence or name} ({figures})"
            pointers.append(_Pointer(p=estimate.p, favours_experimental=favours, words=words))
    return pointers
