"""What only the report's page shows: the data of its figures, and its checks."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

import eqsolve as eq

from ..data.arms import ByArm
from ..messages import collected, message_of
from ..switching.catalogue import named
from ..switching.core.method import POLICY, Scale
from ..switching.core.result import ReliableRecursion
from ..switching.core.result_table import MethodRow, ResultTable
from ..switching.core.setting import Setting
from . import diagnostics
from .as_randomised import observed_bands, observed_survival
from .headline import Headline, shows_additive_checks
from .unswitched_curves import corrected_curves, papers_curves

# Each figure has data of its own type, which only the function that draws it knows.
FigureData: TypeAlias = Any


class ControlCurves(NamedTuple):
    """The control curve without switching, by each method's title."""

    on_experimental: pd.Series  # survival on experimental treatment
    slopes: dict[str, float]  # for the methods whose curve is exp(−βt) times that
    others: dict[str, pd.Series]  # for the methods that have a curve of their own


@dataclasses.dataclass(frozen=True, kw_only=True)
class Page:
    """What only the report shows."""

    observed: ByArm[pd.Series]  # the Kaplan-Meier curves
    figures: dict[str, FigureData]  # each one's data, by its name
    missing: dict[str, str]  # why a figure has none
    recursion: ReliableRecursion | str  # Ying and Tchetgen Tchetgen's recursion, or the reason why there is none
    warnings: list[tuple[str | None, str]]  # those of the figures, each with its method if it has one


class _Figure(NamedTuple):
    """A figure whose data are still to be computed."""

    name: str
    compute: Callable[[], FigureData]
    method: str | None = None  # whose warnings it gives


class _Computed(NamedTuple):
    """A figure's data, or the reason why there are none, with the warnings that computing them gave."""

    figure: _Figure
    data: FigureData
    reason: str | None
    warnings: list[str]


def page_jobs(headline: Headline) -> list[Callable[[], list[_Computed]]]:
    """Return the jobs that compute the figures' data.

    Figures that share a fit or compiled code are in one job, and so are computed in turn.
    """
    table = headline.table
    seed = table.options["seed"]
    follow_up = table.follow_up
    if not shows_additive_checks(table.methods, table.options):
        return []
    weights = []
    for row in table.rows.values():
        if row.about.is_shown_in_full(table.options):
            weights += _own_figure(row, "weights", name=f"weights_{row.method}")
    groups = [
        _of_main_fit(headline),
        [_Figure("recursion", functools.partial(_recursion, table, seed))],
        [_Figure("as_randomised", functools.partial(observed_bands, follow_up, table.level))],
        [_Figure("support", functools.partial(diagnostics.control_states, follow_up))],
        weights,
        _own_figure(table.extensions.get("effect"), "effect", name="varying_effect", seed=seed),
        _own_figure(table.extensions.get("modifiers"), "subgroups", name="modifier_forest"),
    ]
    return [functools.partial(_in_turn, group) for group in groups if group]


def page_from(headline: Headline, groups: list[list[_Computed]]) -> Page:
    """Put the page together from the results of `page_jobs`."""
    computed = [one for group in groups for one in group]
    figures = {one.figure.name: one.data for one in computed if one.reason is None}
    missing = {one.figure.name: one.reason for one in computed if one.reason is not None}
    recursion = figures.pop("recursion", None) or missing.pop("recursion", "It was not asked for.")
    return Page(
        observed=observed_survival(headline.table.follow_up),
        recursion=recursion,
        figures=figures,
        missing=missing,
        warnings=[(one.figure.method, text) for one in computed for text in one.warnings],
    )


def _in_turn(group: list[_Figure]) -> list[_Computed]:
    computed = []
    for figure in group:
        data = None
        reason = None
        warnings: list[str] = []
        try:
            with collected(warnings, show=False):
                data = figure.compute()
        except eq.EqsolveError as error:
            reason = message_of(error)
        computed.append(_Computed(figure=figure, data=data, reason=reason, warnings=warnings))
    return computed


def _computer_of(row: MethodRow | None, figure: str) -> Callable[..., FigureData] | None:
    """Return the function of a row's fit that computes a figure's data, if it has one."""
    return row.fit.apart().own_figures().get(figure) if row and row.fit else None


def _own_figure(row: MethodRow | None, figure: str, name: str | None = None, **keywords: int) -> list[_Figure]:
    """Return a list of that figure of a row, under its `name` on the page; or an empty list if the row lacks it."""
    compute = _computer_of(row, figure)
    return [_Figure(name or figure, functools.partial(compute, **keywords), row.method)] if row and compute else []


def _first_with(figure: str, rows: Sequence[MethodRow | None]) -> MethodRow | None:
    return next((row for row in rows if _computer_of(row, figure)), None)


def _of_main_fit(headline: Headline) -> list[_Figure]:
    """Return the figures of the main fit, which is the first that has curves without switching."""
    table = headline.table
    main = _first_with("survival", list(table.rows.values()))
    leading = _first_with("survival", [headline.row, main])
    return [
        _Figure("without_switching", functools.partial(corrected_curves, headline), headline.method),
        _Figure("by_the_paper", functools.partial(papers_curves, headline), headline.method),
        _Figure("by_method", lambda: control_curves(table, observed_survival(table.follow_up))),
        *_own_figure(main or leading, "balance"),
        *_own_figure(leading, "p_values"),
    ]


def control_curves(table: ResultTable, observed: ByArm[pd.Series]) -> ControlCurves:
    """Return each method's control curve without switching.

    They start from the experimental arm's Kaplan-Meier curve or, if patients switch there too, from the SNCSTM's.
    """
    rows = list(table.rows.values())
    follow_up = table.follow_up
    slopes = {}
    for row in rows:
        adjusts = row.about.gives_survival_ratio and row.about.estimand != POLICY
        if adjusts and row.estimate and row.estimate.parameter:
            slopes[row.about.title] = row.estimate.parameter.value
    if not slopes:
        raise eq.DataError("No method that adjusts for switching gave an estimate, so there is nothing to plot.")
    reference = observed.experimental
    if np.isfinite(follow_up.switches[~follow_up.control]).any():
        estimated = _computer_of(_first_with("on_experimental", rows), "on_experimental")
        if estimated is None:
            raise eq.DataError("With switches in the experimental arm these curves need a result of the SNCSTM.")
        with collected([], show=False):
            reference = estimated().loc[: reference.index[-1]]
    others = {row.about.title: curve() for row in rows if (curve := _computer_of(row, "control_curve"))}
    return ControlCurves(on_experimental=reference, slopes=slopes, others=others)


def _recursion(table: ResultTable, seed: int) -> ReliableRecursion:
    """Return the recursion from the table's own row, or else from a fit that is made for the page."""
    (method,) = named(Scale.ADDITIVE, "ying")
    row = table.rows.get(method.name)
    if row and not row.fit:
        raise eq.DataError("It has no result.")
    with collected([], show=False):
        if row:
            fit = row.result().apart()
        else:
            plain = dataclasses.replace(table.options.without("as_published"), own={}, variants={})
            fit = Setting(table.follow_up, plain).fit(method)
        found: ReliableRecursion = fit.own_figures()["reliable"](seed)
    return found
