"""Computing what only the report shows: the data of its figures, and its checks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..data.arms import ByArm
from ..messages import collected, message_of
from ..switching.catalogue import named
from ..switching.core.method import POLICY, Scale
from ..switching.core.result import Reliable
from ..switching.core.result_table import ResultTable, Row
from ..switching.core.setting import Setting
from . import diagnostics
from .as_randomised import observed_bands, observed_survival
from .headline import Headline
from .unswitched_curves import corrected_curves, papers_curves


class ControlCurves(NamedTuple):
    """The control curve without switching, by each method's title."""

    on_experimental: pd.Series
    slopes: dict[str, float]  # for the methods whose curve is exp(−βt) times that
    others: dict[str, pd.Series]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Page:
    """What only the report shows."""

    observed: ByArm[pd.Series]
    figures: dict[str, Any]  # each one's data, by its name
    missing: dict[str, str]  # why a figure has none
    recursion: Reliable | str  # or the reason why there is none
    warnings: list[tuple[str | None, str]]  # those of the figures, each with its method if it has one


class Wanted(NamedTuple):
    """One figure's data, to be computed."""

    name: str
    compute: Callable[[], Any]
    method: str | None = None  # whose warnings it gives


class _Computed(NamedTuple):
    wanted: Wanted
    data: Any
    reason: str | None
    warnings: list[str]


def page_jobs(headline: Headline) -> list[Callable[[], list[_Computed]]]:
    """Figures that share a fit or compiled code are in one job, and so are computed in turn."""
    table, seed = headline.table, headline.table.options["seed"]
    follow_up = table.follow_up
    groups = [
        _of_main_fit(headline),
        [Wanted("recursion", functools.partial(_recursion, table, seed))],
        [Wanted("as_randomised", functools.partial(observed_bands, follow_up, table.level))],
        [Wanted("extrapolation", functools.partial(diagnostics.control_states, follow_up))],
        [one for row in table.rows.values() for one in _wanted(row, "weights", row.method)],
        _wanted(table.extensions.get("effect"), "effect", "varying", seed=seed),
        _wanted(table.extensions.get("modifiers"), "subgroups"),
    ]
    return [functools.partial(_in_turn, group) for group in groups if group]


def page_from(headline: Headline, groups: list[list[_Computed]]) -> Page:
    """From the results of `page_jobs`."""
    computed = [one for group in groups for one in group]
    figures = {one.wanted.name: one.data for one in computed if one.reason is None}
    missing = {one.wanted.name: one.reason for one in computed if one.reason is not None}
    return Page(
        observed=observed_survival(headline.table.follow_up),
        recursion=figures.pop("recursion", None) or missing.pop("recursion"),
        figures=figures,
        missing=missing,
        warnings=[(one.wanted.method, text) for one in computed for text in one.warnings],
    )


def _in_turn(group: list[Wanted]) -> list[_Computed]:
    computed = []
    for wanted in group:
        data, reason, warnings = None, None, list[str]()
        try:
            with collected(warnings, show=False):
                data = wanted.compute()
        except eq.EqsolveError as error:
            reason = message_of(error)
        computed.append(_Computed(wanted=wanted, data=data, reason=reason, warnings=warnings))
    return computed


def _figure_of(row: Row | None, figure: str) -> Callable[..., Any] | None:
    return row.fit.apart().own_figures().get(figure) if row and row.fit else None


def _wanted(row: Row | None, figure: str, name: str | None = None, **keywords: Any) -> list[Wanted]:
    """None, if the row has no such figure."""
    compute = _figure_of(row, figure)
    return [Wanted(name or figure, functools.partial(compute, **keywords), row.method)] if row and compute else []


def _first_with(figure: str, rows: list[Row | None]) -> Row | None:
    return next((row for row in rows if _figure_of(row, figure)), None)


def _of_main_fit(headline: Headline) -> list[Wanted]:
    """The main fit is the first that has curves without switching."""
    table = headline.table
    main = _first_with("survival", list(table.rows.values()))
    leading = _first_with("survival", [headline.row, main])
    return [
        Wanted("without_switching", functools.partial(corrected_curves, headline), headline.method),
        Wanted("by_the_paper", functools.partial(papers_curves, headline), headline.method),
        Wanted("by_method", lambda: control_curves(table, observed_survival(table.follow_up))),
        *_wanted(main or leading, "balance"),
        *_wanted(leading, "p_values"),
    ]


def control_curves(table: ResultTable, observed: ByArm[pd.Series]) -> ControlCurves:
    """They start from the experimental arm's Kaplan-Meier curve or, if patients switch there too, the SNCSTM's."""
    rows, follow_up = list(table.rows.values()), table.follow_up
    slopes = {
        row.about.title: row.estimate.parameter.value
        for row in rows
        if row.estimate and row.estimate.parameter and row.about.gives_survival_ratio and row.about.estimand != POLICY
    }
    if not slopes:
        raise eq.DataError("No method that adjusts for switching gave an estimate, so there is nothing to plot.")
    reference = observed.experimental
    if np.isfinite(follow_up.switches[~follow_up.control]).any():
        estimated = _figure_of(_first_with("on_experimental", [*rows]), "on_experimental")
        if estimated is None:
            raise eq.DataError("With switches in the experimental arm these curves need a result of the SNCSTM.")
        with collected([], show=False):
            reference = estimated().loc[: reference.index[-1]]
    others = {row.about.title: curve() for row in rows if (curve := _figure_of(row, "control_curve"))}
    return ControlCurves(on_experimental=reference, slopes=slopes, others=others)


def _recursion(table: ResultTable, seed: int) -> Reliable:
    """From the table's own row, or else from a fit made for the page."""
    (method,) = named(Scale.ADDITIVE, "ying")
    row = table.rows.get(method.name)
    if row and not row.fit:
        raise eq.DataError("It has no result.")
    with collected([], show=False):
        if row:
            fit = row.result().apart()
        else:
            plain = dataclasses.replace(table.options.without("as_published"), own={})
            fit = Setting(table.follow_up, plain).fit(method)
        found: Reliable = fit.own_figures()["reliable"](seed)
    return found
