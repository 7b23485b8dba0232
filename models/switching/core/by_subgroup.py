"""One method within each level of some baseline columns, with a test of interaction for each column.

Each level is a trial of its own: it has its own ψ, weights or working models. The levels' estimates θ are therefore
independent, and the test is Cochran's Q = Σ w (θ − θ̄)², where w = 1 / se² and θ̄ is the mean under those weights.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ...arrays import Flags
from ...data.analysed_trial import part_of, with_subsequent_as_switch
from ...data.arms import ARMS
from ...data.covariates.covariate import without_factor_advice
from ...data.trial import Trial
from ...files.cells import tidy
from ...messages import DataWarning, Message, collected, listed, message_of
from ...options.given import GivenOptions
from ...sentences import Keyword, Sentence, joined
from .method import CannotRun, Family, Method, Scale
from .result import Result, fails_a_check, with_notes
from .setting import Setting, follow_up_for

_MOST_LEVELS = 10
_LEAST_DEATHS = 5  # With fewer in an arm, the logarithm of a ratio is far from normal.
_LEAST_COMPARED = 2
_TOO_SMALL = "This level is too small to adjust."
_MERGE = "Merge it with another level."


class _Column(NamedTuple):
    """A column that divides the patients.

    Attributes:
        name: Its name, as it was asked for.
        members: Each level's patients, by its label.
        notes: What was noticed in reading it.
    """

    name: str
    members: dict[str, Flags]
    notes: list[str]


class _LevelResult(NamedTuple):
    """The outcome in one level. Without a result it has only the first two attributes.

    Attributes:
        status: "ok", "skipped" or "failed".
        notes: The fit's warnings, or the reason why there is no fit.
        ratio, lower, upper, p: The method's ratio, its interval, and the p-value for no effect.
        theta: What the test of interaction compares: the log hazard ratio, or β.
        se: Its standard error. It is NaN where the test cannot rest on it.
    """

    status: str
    notes: list[Message]
    ratio: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    p: float = np.nan
    theta: float = np.nan
    se: float = np.nan


class _Interaction(NamedTuple):
    """The `p` of one column's test, which is NaN if there is none, and `notes` on what it leaves out."""

    p: float
    notes: list[str]


def check_subgroups(trial: Trial, columns: str | Sequence[str]) -> None:
    """Refuse columns that cannot divide the trial into subgroups. Nothing is fitted."""
    _read_columns(trial, columns)


def subgroup_table(setting: Setting, method: Method, columns: str | Sequence[str]) -> pd.DataFrame:
    """Return a row for each column and level, with the method's result in that level and the column's test."""
    setting.follow_up.require_one_process("An analysis by subgroup")
    _require_named_columns(setting, method)
    read = _read_columns(setting.trial, columns)
    levels = [(column, label) for column in read for label in column.members]
    jobs = [
        functools.partial(_attempt, setting, method, column.name, column.members[label]) for column, label in levels
    ]
    found = iter(eq.concurrently(jobs, "Subgroups", device=setting.device))
    tables = [_rows_of(setting, method, column, {label: next(found) for label in column.members}) for column in read]
    return pd.concat(tables)


# The columns


def _read_columns(trial: Trial, columns: str | Sequence[str]) -> list[_Column]:
    names = [columns] if isinstance(columns, str) else columns
    if not np.iterable(names) or not len(names := list(names)):
        raise eq.DataError(f"Subgroups need the names of baseline columns, as in ['sex'], and not {columns!r}.")
    once_each = {trial.columns.own_name(name): name for name in names}
    return [_read_column(trial, name) for name in once_each.values()]


def _read_column(trial: Trial, name: str) -> _Column:
    """Return a column's levels. A patient whose value is missing is in none."""
    if trial.columns.own_name(name) in trial.reserved:
        raise eq.DataError(
            f"Column {name!r} is the id, the arm or an outcome, and so makes no subgroups. Choose a column that was "
            "known before randomisation."
        )
    known = ~trial.columns.any_missing([name])
    if not known.any():
        raise eq.DataError(f"Column {name!r} is empty, and so makes no subgroups. Leave it out.")
    notes: list[str] = []
    with collected(notes, show=False), without_factor_advice():
        values = pd.Categorical(trial.columns.subset(known).values(name)).remove_unused_categories()
    _check_levels(trial, name, known, values)
    codes = np.full(trial.n, -1)
    codes[known] = values.codes
    members = {tidy(label): codes == code for code, label in enumerate(values.categories)}
    if not known.all():
        count = Sentence("No level has the {} of {} patients whose {!r} is missing.", (~known).sum(), trial.n, name)
        notes.append(joined([count, *trial.columns.where_missing([name])]))
    return _Column(name, members, notes)


def _check_levels(trial: Trial, name: str, known: Flags, values: pd.Categorical) -> None:
    """Refuse too many levels or too few, and the arm or the event under another name."""
    count = len(values.categories)
    if count > _MOST_LEVELS:
        raise eq.DataError(
            f"Column {name!r} has {count} different values, and subgroups allow {_MOST_LEVELS}. Make a column that "
            "groups them, such as age under 65 or not, and name that."
        )
    if count < _LEAST_COMPARED:
        raise eq.DataError(
            f"Column {name!r} has the one value {tidy(values[0])!r}, and so makes no subgroups. Leave it out."
        )
    for what, flags in {"arm": trial.in_control[known], "event": trial.event[known]}.items():
        is_mixed = [len(set(flags[values.codes == code])) > 1 for code in range(count)]
        if len(set(flags)) > 1 and not any(is_mixed):
            raise eq.DataError(
                f"Column {name!r} tells each patient's {what}, and so makes no subgroups. Choose a column that was "
                "known before randomisation."
            )


def _require_named_columns(setting: Setting, method: Method) -> None:
    """Refuse weights or clusters that are given as arrays, which would not follow the patients into a level."""
    keywords = method.keywords(setting.options)
    for keyword in ("weights", "cluster"):
        if not isinstance(keywords.get(keyword), str | None):
            raise eq.DataError(Sentence("For subgroups, give {} as the name of a column.", Keyword(keyword)))


# One level


def _attempt(whole: Setting, method: Method, column: str, members: Flags) -> _LevelResult:
    """Fit one level. An error of ours becomes its reason, so that it stops no other level."""
    try:
        with collected([], show=False), np.errstate(all="ignore"):
            for arm in ARMS:
                _require_deaths(arm, int(np.sum(whole.event & whole.in_arm(arm) & members)), "has")
            fit = _setting_of(whole, method, column, members).fit(method)
            return _result_of(fit, whole)
    except eq.EqsolveError as error:
        return _LevelResult("skipped" if isinstance(error, CannotRun) else "failed", [message_of(error)])


def _require_deaths(arm: str, deaths: int, verb: str) -> None:
    if deaths < _LEAST_DEATHS:
        cause = Sentence("{} Its {} arm {} {} of the {} deaths needed.", _TOO_SMALL, arm, verb, deaths, _LEAST_DEATHS)
        raise CannotRun(Message(cause, _MERGE))


def _setting_of(whole: Setting, method: Method, column: str, members: Flags) -> Setting:
    options = _options_within(whole, method, column)
    trial = part_of(whole.trial, members)
    trial.warnings = []  # Those are of the whole.
    setting = Setting(follow_up_for(trial, options), options)
    setting.fits_companion = False
    if method.scale is Scale.HAZARD_RATIO:
        setting.prepare_outcome_model()
    elif method.family is Family.WEIGHTING:
        # Unlike the hazard ratios, additive IPCW does not count its switchers itself.
        noticed: list[str] = []
        with collected(noticed, show=False):
            Setting(follow_up_for(with_subsequent_as_switch(setting.trial), options), options).switching_arms()
        _require_switchers(noticed)
    return setting


def _require_switchers(warnings: Sequence[str]) -> None:
    """Refuse a level in which too few patients switched, or stayed, for a model of the switch."""
    for text in warnings:
        if isinstance(text, Message) and text.subject == "switchers":
            raise CannotRun(Message(joined([_TOO_SMALL, text.cause]), "Merge it with another level, or use RPSFTM."))


def _options_within(whole: Setting, method: Method, column: str) -> GivenOptions:
    """Return the options for a level of `column`. Every model drops a constant covariate by itself."""
    own_name = whole.trial.columns.own_name
    options = whole.options.without("subgroups", "sensitivity", "strata")
    if strata := [name for name in whole.strata if own_name(name) != own_name(column)]:
        options = options.changed(strata=strata)
    if method.gives_survival_ratio:
        # Each level's ratio would otherwise be at the end of its own follow-up.
        options = options.changed(horizon=whole.follow_up.horizon)
    return options


def _result_of(fit: Result, whole: Setting) -> _LevelResult:
    """Return a level's figures, unless the fit shows that the level is too small for them."""
    estimate = fit.as_estimate()
    notes = _own_warnings(fit, whole)
    _require_switchers(fit.warnings)
    if estimate.parameter:
        theta = estimate.parameter.value
        se = estimate.parameter.se
    else:
        cells = fit.as_cells()
        for arm in ARMS:
            _require_deaths(arm, cells[f"{arm}_events"], "keeps, after the adjustment,")
        theta = np.log(estimate.ratio)
        se = fit.as_json()["se"]
    if not 0 < estimate.ratio < np.inf:
        raise eq.NoRootError(Message(f"The {estimate.quantity.value} in this level is 0 or infinite.", _MERGE))

    lower, upper = estimate.ci
    is_bounded = 0 < lower < upper < np.inf
    is_doubted = any(note.subject == "interval" and note.severity != "note" for note in notes)
    sound_se = se if is_bounded and not is_doubted else np.nan
    return _LevelResult("ok", notes, estimate.ratio, lower, upper, estimate.p, theta=theta, se=sound_se)


def _own_warnings(fit: Result, whole: Setting) -> list[Message]:
    """Return a fit's warnings, without those about the whole trial's data.

    A mere note on the data is one of those too, or else says that a covariate is constant within the level.
    """
    messages = [text if isinstance(text, Message) else Message(text) for text in fit.warnings]
    own = [message for message in messages if message not in whole.warnings]
    return [message for message in own if (message.kind, message.severity) != (DataWarning, "note")]


# One column


def _rows_of(setting: Setting, method: Method, column: _Column, results: dict[str, _LevelResult]) -> pd.DataFrame:
    """Return a column's rows. Its test, and the notes on it, stand in each."""
    interaction = _interaction(results, _shared_clusters(setting, method, column))
    ratio = "hr"
    if method.scale is Scale.ADDITIVE:
        ratio = "survival_ratio" if method.gives_survival_ratio else "time_ratio"
    rows = []
    for label, result in results.items():
        members = column.members[label]
        row = {"patients": members.sum(), "events": setting.event[members].sum(), "status": result.status}
        if method.gives_survival_ratio:
            row["horizon"] = setting.follow_up.horizon
        row |= {ratio: result.ratio, "lower": result.lower, "upper": result.upper, "p": result.p}
        row |= {"interaction_p": interaction.p, "checks_failed": any(map(fails_a_check, result.notes))}
        rows.append(row)
    index = pd.MultiIndex.from_tuples([(column.name, label) for label in results], names=["column", "level"])
    notes: list[str] = [joined([*result.notes, *interaction.notes, *column.notes]) for result in results.values()]
    return with_notes(pd.DataFrame(rows, index), notes)


def _shared_clusters(setting: Setting, method: Method, column: _Column) -> bool:
    """Say whether some cluster has patients in two levels, whose estimates are then not independent."""
    clusters = setting.trial.columns.clusters(method.keywords(setting.options).get("cluster"))
    if clusters is None:
        return False
    by_level = [set(np.asarray(clusters)[members]) for members in column.members.values()]
    return sum(map(len, by_level)) > len(set.union(*by_level))


def _interaction(results: dict[str, _LevelResult], shares_clusters: bool) -> _Interaction:
    """Test that the effect is the same in all levels that have an estimate and a sound standard error."""
    if shares_clusters:
        return _Interaction(np.nan, ["There is no test of interaction, since the levels share clusters."])
    compared = {label: result for label, result in results.items() if 0 < result.se < np.inf}
    left_out = listed([repr(label) for label in results if label not in compared], _MOST_LEVELS)
    lack = f"for want of an estimate with a sound and finite interval in {left_out}"
    if len(compared) < _LEAST_COMPARED:
        return _Interaction(np.nan, [f"There is no test of interaction, {lack}."])
    theta = np.array([result.theta for result in compared.values()])
    weights = np.array([result.se**-2 for result in compared.values()])
    q = np.sum(weights * (theta - np.average(theta, weights=weights)) ** 2)
    p = float(special.chdtrc(len(compared) - 1, q))
    partly = f"The test of interaction compares only {len(compared)} of the {len(results)} levels, {lack}."
    return _Interaction(p, [partly] if left_out else [])
