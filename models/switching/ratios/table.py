"""The hazard-ratio methods, alone and side by side."""

import copy
import functools
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ...data.design import Covariates
from ...data.selection import time_varying
from ...data.trial import Trial
from ...devices import Devices
from ...messages import choose, collected, listed, message_of, own_options, warn, worded_for
from ...portable import Portable
from ...sentences import Sentence
from ..analysis import notebook_view, with_notes
from ..catalogue import named, on_scale
from ..method import Method, Scale
from ..table import Row, by_name, jobs_for, notes_in_words
from ..weighting.ipcw import check_truncation
from .outcome import Resampling
from .result import FIGURES, HazardRatio
from .setting import Setting

DEFAULT_REPLICATES = 200


def _options_of(method: Method) -> list[str]:
    arguments = inspect.signature(method.run).parameters.values()
    return [one.name for one in arguments if one.kind is one.KEYWORD_ONLY]


def hazard_ratio(
    trial: Trial,
    method: str,
    covariates: Covariates = None,
    strata: str | Sequence[str] | None = None,
    *,
    bootstrap: int | None = None,
    seed: int = 0,
    ties: str = "efron",
    horizon: float | None = None,
    device: Devices = None,
    **options: Any,
) -> HazardRatio:
    """One method of `hazard_ratios`, with its own options.

    | methods | option | meaning |
    |---|---|---|
    | `rpsftm`, `ipe`, both two-stage | `recensor=True` | Recensor the arms that have switches |
    | | `search=(-2, 2)` | The range of ψ |
    | `rpsftm`, `ipe` | `switcher_gain=1` | What multiplies ψ in the control arm |
    | | `exposure="switches"` | The experimental arm is on treatment until its switch; `"treatment-group"`, throughout; or `"on-treatment"`, until the time in the column `discontinuation` |
    | Both two-stage | `first_stage=` | Its covariates; by default `covariates` |
    | | `time_to_progression=True` | Add that to them |
    | | `offset=` | How long before progression the second stage starts; by default the step in which times were recorded, such as one day, or 0 if there is none |
    | `two-stage` | `from_switch=False` | Shrink the time after the switch, and not after progression |
    | Two-stage and weighting | `confounders=` | Time-varying predictors, from the long table |
    | Weighting | `predictors=` | `"baseline"`, `"progression"` or the default `"time-since-progression"`, beside any confounders |
    | | `stabilised=True`, `truncate=` | Have a numerator; the upper share of each arm's weights to cut back |
    | | `variance="full"` | `"plug-in"` holds the weights fixed |
    """  # noqa: E501
    (chosen,) = named(Scale.HAZARD_RATIO, [method])
    if unknown := set(options) - set(_options_of(chosen)):
        own = listed(_options_of(chosen), 20) or "none"
        raise eq.DataError(f"{method} has no option {listed(sorted(unknown))}. Its own options are: {own}.")
    with worded_for([*inspect.signature(hazard_ratio).parameters, *_options_of(chosen)]):
        _check(bootstrap, ties)
        with collected(noticed := list[str]()):
            further = {name: options.get(name) for name in ("first_stage", "confounders")}
            setting = Setting(trial, covariates, strata, horizon, device, **further)
        return _run(chosen, setting, ties == "efron", bootstrap, seed, options, [*setting.trial.warnings, *noticed])


def _check(bootstrap: Any, ties: str) -> None:
    choose("method for ties", ties, ["efron", "breslow"])
    if bootstrap is not None and (not isinstance(bootstrap, int | np.integer) or bootstrap < 0 or bootstrap == 1):
        raise eq.DataError(
            Sentence("{option.bootstrap} is the number of replicates, such as 1000, or 0; not {!r}.", bootstrap)
        )


def _run(
    method: Method,
    setting: Setting,
    efron: bool,
    bootstrap: int | None,
    seed: int,
    options: dict[str, Any],
    known: list[str],
) -> HazardRatio:
    resampling = Resampling(bootstrap, seed) if bootstrap else None
    if bootstrap is None:
        resampling = Resampling(DEFAULT_REPLICATES, seed, by_default=True)
    warnings, companion = list(known), None
    with collected(warnings), np.errstate(all="ignore"):
        adjust = functools.partial(method.run, setting, efron)
        parts = adjust(resampling, **options)
        if parts.inference.kind == "too narrow":
            warn(
                "The interval and p-value are Cox's, which ignore the estimation of ψ: the interval is too narrow.",
                eq.InferenceWarning,
                subject="interval",
                remedy=Sentence("Ask for replicates with {option.bootstrap}."),
            )
        if parts.recensored:
            try:
                with collected(own := list(known), show=False):
                    companion = HazardRatio(method.name, adjust(None, **options | {"recensor": False}), own)
            except eq.EqsolveError as error:
                warn(
                    Sentence("There is no result without recensoring. {}", message_of(error)),
                    subject="recensoring",
                    severity="note",
                )
    return HazardRatio(method.name, parts, warnings, companion)


class Record(NamedTuple):
    """All that a table keeps, for its reports."""

    setting: Setting
    rows: dict[str, Row]
    options: dict[str, Any]  # the arguments of `hazard_ratios`


class HazardRatios(Portable):
    """Several methods' hazard ratios for one trial. `table["rpsftm"]` is that method's `HazardRatio`.

    Attributes:
        trial: The patients analysed.
        warnings: Those about the data. Each method's own are in its result and in `summary()`.
    """

    def __init__(self, record: Record, warnings: list[str]) -> None:
        self.trial, self.record, self.warnings = record.setting.trial, record, warnings

    def __getitem__(self, method: str) -> HazardRatio:
        choose("method of this table", method, self.record.rows)
        found: HazardRatio = self.record.rows[method].result()
        return found

    def summary(self) -> pd.DataFrame:
        """One row for each method, with its `status` and, in `notes`, its warnings or why it has no result."""
        rows = self.record.rows.values()
        figures: list[Any] = [row.fit.summary().iloc[0].to_dict() if row.fit else {} for row in rows]
        table = pd.DataFrame(figures, pd.Index(list(self.record.rows), name="method"), FIGURES)
        table.insert(0, "status", [row.status for row in rows])
        return with_notes(table, [row.notes for row in rows])

    def notes(self) -> list[str]:
        """Each distinct warning or reason once, with the methods that it concerns."""
        return notes_in_words(self.warnings, self.record.rows.values())

    def __repr__(self) -> str:
        return "\n".join([self.summary().drop(columns="notes").to_string(), *self.notes()])

    def _repr_html_(self) -> str:
        return notebook_view(self.summary().drop(columns="notes"), self.notes())


@own_options
def hazard_ratios(
    trial: Trial,
    covariates: Covariates = None,
    strata: str | Sequence[str] | None = None,
    methods: str | Sequence[str] | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    *,
    confounders: Covariates = None,
    recensor: bool = True,
    truncate: float | None = None,
    variance: str = "full",
    ties: str = "efron",
    horizon: float | None = None,
    device: Devices = None,
    switcher_gain: float = 1.0,
) -> HazardRatios:
    """The hazard ratio of experimental over control treatment, by each method. One that cannot run says why.

    Args:
        trial: The trial. Recensoring needs its `censor_time`, and the two-stage methods its `progression_time`.
        covariates: Baseline covariates, for the outcome model and each method's own models.
        strata: Columns, crossed in Cox models and log-rank tests, and main effects in the other models.
        methods: By default all: `treatment-policy`, `per-protocol`, `censor-at-switch`, `as-treated`, `rpsftm`,
            `ipe`, `two-stage`, `two-stage-g`, `ipcw-cox`, `ipcw-logistic` and `msm`.
        bootstrap: Replicates for each of the seven adjustments. By default 200 for the two-stage methods, and for
            RPSFTM and IPE where their test-based interval is not sound.
        seed: For the bootstrap.
        confounders: As for `hazard_ratio`, and so are the next three.
        recensor: For the methods that stretch lifetimes.
        truncate: For the weighting methods.
        variance: For the weighting methods.
        ties: `"efron"` or `"breslow"`, in the outcome model.
        horizon: If given, follow-up and the cut-off end there.
        device: As for `eq.solve`.
        switcher_gain: For `rpsftm` and `ipe`.
    """
    chosen = list(on_scale(Scale.HAZARD_RATIO).values()) if methods is None else named(Scale.HAZARD_RATIO, methods)
    _check(bootstrap, ties)
    check_truncation(truncate)
    choose("variance", variance, ["full", "plug-in"])
    with collected(noticed := list[str]()):
        setting = Setting(trial, covariates, strata, horizon, device, confounders=confounders)
        if confounders:
            time_varying(setting.trial, confounders)
    known = list(dict.fromkeys([*setting.trial.warnings, *noticed]))
    given = {"confounders": confounders, "recensor": recensor, "truncate": truncate, "variance": variance}
    given["switcher_gain"] = switcher_gain

    def fit(method: Method) -> HazardRatio:
        options = {name: value for name, value in given.items() if name in _options_of(method)}
        return _run(method, setting, ties == "efron", bootstrap, seed, options, known)

    with collected([], show=False):  # each is in its row
        rows = by_name(eq.concurrently(jobs_for(chosen, fit), "Hazard ratios", device=device))
    in_order = {method.name: rows[method.name] for method in chosen}
    options = given | {"covariates": covariates, "strata": setting.strata, "bootstrap": bootstrap, "seed": seed}
    options |= {"methods": None if methods is None else list(in_order), "ties": ties, "horizon": horizon}
    return HazardRatios(Record(setting, in_order, copy.deepcopy(options)), known)
