"""The paper's whole table in one call."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..data.design import Covariates, design
from ..data.trial import Trial
from ..files.limits import check_cells
from ..messages import choose, collected, option
from .additive import METHODS as ADDITIVE
from .additive import additive
from .analysis import Analysis, notebook_view
from .follow_up import FollowUp
from .lifetime.rpsftm import RpsftmFit, rpsftm
from .methods import METHODS, NAIVE
from .sncstm import hazards
from .sncstm.estimator import bind_effect, sncstm
from .sncstm.fit import SncstmFit
from .sncstm.ying import ying
from .weighting.ipcw import PREDICTORS, cannot_run, check_truncation, ipcw

_BY_DEFAULT: Any = type("ByDefault", (), {"__repr__": lambda _: "default"})()
_VARYING = "sncstm with B(t)"
# The methods of a family share compiled code. The families that take longest come first.
_FAMILIES = [
    [f"ipcw-{name}" for name in PREDICTORS],
    ["sncstm"],
    ["sncstm-unadjusted"],
    [_VARYING],
    ADDITIVE,
    ["ying"],
    ["rpsftm"],
]


@dataclasses.dataclass
class Row:
    """One method's outcome."""

    method: str
    status: str  # "ok", "skipped" or "failed"
    fit: Any = None
    reason: str | None = None

    @property
    def warnings(self) -> list[str]:
        return self.fit.warnings if self.fit else []


class Comparison:
    """Several analyses of one trial. `comparison["sncstm"]` is that method's own fit.

    Attributes:
        trial: The patients analysed.
        horizon: The time of the survival ratios.
        time_varying: The SNCSTM under the `effect` that was asked for, or None.
        warnings: Those about the data. Each method's own are in its fit and in `summary()`.
    """

    def __init__(
        self,
        follow_up: FollowUp,
        rows: list[Row],
        effect: Row | None,
        options: dict[str, Any],
        warnings: list[str],
    ) -> None:
        self._follow_up, self._rows, self._effect, self._options = (
            follow_up,
            {row.method: row for row in rows},
            effect,
            options,
        )
        self.trial, self.horizon, self.warnings = follow_up.trial, follow_up.horizon, warnings
        self.time_varying: SncstmFit | None = effect.fit if effect else None

    def __getitem__(self, method: str) -> Any:
        choose("method of this comparison", method, self._rows)
        if (row := self._rows[method]).fit is None:
            raise eq.DataError(f"{method} has no result ({row.status}). {row.reason}")
        return row.fit

    def _fits(self, kind: type) -> list[Any]:
        return [row.fit for row in self._rows.values() if row.fit and isinstance(row.fit, kind)]

    def _fit_or_none(self, method: str) -> Any:
        return self._rows[method].fit if method in self._rows else None

    def summary(self) -> pd.DataFrame:
        """One row for each method. RPSFTM's ψ has columns of its own, since it is on another scale than β."""
        records = []
        for name, row in self._rows.items():
            estimand = METHODS[name].estimand
            record: dict[str, Any] = {"estimand": estimand, "status": row.status}
            if isinstance(row.fit, Analysis):
                record |= row.fit._quiet_summary().iloc[0].to_dict()
            elif isinstance(row.fit, RpsftmFit):
                record |= {
                    "p": row.fit.p,
                    "psi": row.fit.psi,
                    "psi_lower": row.fit.ci[0],
                    "psi_upper": row.fit.ci[1],
                }
            notes = [row.reason] if row.reason else row.warnings
            records.append(record | {"prone_to_selection_bias": estimand == NAIVE, "notes": " ".join(notes)})
        columns = [
            "estimand",
            "status",
            "beta",
            "se",
            "lower",
            "upper",
            "p",
            "horizon",
            "survival_ratio",
            "ratio_lower",
            "ratio_upper",
        ]
        columns += ["psi", "psi_lower", "psi_upper"] * ("rpsftm" in self._rows) + [
            "prone_to_selection_bias",
            "notes",
        ]
        return pd.DataFrame(records, pd.Index(list(self._rows), name="method"), columns)

    def __repr__(self) -> str:
        return self.summary().drop(columns=["notes", "prone_to_selection_bias"]).to_string() + "".join(
            f"\n{note}" for note in self._notes()
        )

    def _repr_html_(self) -> str:
        return notebook_view(self.summary().drop(columns="notes"), self._notes())

    def _grouped_notes(self) -> dict[str, list[str]]:
        """Each distinct warning or reason, with the methods that it concerns; none for one about the data."""
        grouped: dict[str, list[str]] = {text: [] for text in self.warnings}
        for row in [*self._rows.values(), *filter(None, [self._effect])]:
            for text in [row.reason] if row.reason else row.warnings:
                if text not in self.warnings:
                    grouped.setdefault(text, []).append(row.method)
        return grouped

    def _notes(self) -> list[str]:
        return [f"{', '.join(methods) or 'Data'}: {text}" for text, methods in self._grouped_notes().items()]


def compare(
    trial: Trial,
    covariates: Covariates = None,
    *,
    as_published: bool = False,
    methods: Sequence[str] | None = None,
    horizon: float | None = None,
    solver: Any = None,
    hazard: Any = _BY_DEFAULT,
    variance: str | None = None,
    arm_covariates: Covariates = None,
    hazard_covariates: Covariates = None,
    effect: Any = None,
    start: Any = "recursion",
    confounders: Covariates = None,
    truncate: float | None = None,
    recensor: bool = True,
    device: Any = None,
) -> Comparison:
    """Run every method on the same patients. One that cannot run or fails gets a row that says why.

    Args:
        trial: The trial. RPSFTM is included when it has a `censor_time`.
        covariates: Baseline covariates, for the SNCSTM and IPCW.
        as_published: The paper's choices: the one-step estimate, the plug-in variance, the monotone Aalen
            hazard, IPCW outcome models with the arm alone, and its tests for the treatment policy and the
            recursion. `solver`, `hazard` and `variance` still override them.
        methods: Which rows to run; by default all.
        horizon: As for `sncstm`.
        solver: As for `sncstm`.
        hazard: As for `sncstm`.
        variance: As for `sncstm` and `ipcw`.
        arm_covariates: As for `sncstm`.
        hazard_covariates: As for `sncstm`.
        effect: Also fit the SNCSTM with this effect, as `time_varying`. The rows keep the constant one.
        start: `"recursion"` or `"adjusted-recursion"`, as for `sncstm`.
        confounders: As for `ipcw`.
        truncate: As for `ipcw`.
        recensor: As for `rpsftm`.
        device: As for `eq.solve`.
    """
    solver = solver or (eq.OneStep() if as_published else eq.Newton())
    hazard = ("monotone-aalen" if as_published else "aalen") if hazard is _BY_DEFAULT else hazard
    variance = variance or ("plug-in" if as_published else "full")
    options = {name: value for name, value in locals().items() if name != "trial" and value is not None}
    warnings: list[str] = []
    with collected(warnings):
        follow_up = FollowUp(trial, horizon, covariates, arm_covariates, hazard_covariates, device=device)
        trial, chosen = follow_up.trial, _chosen(methods, follow_up.trial)
        _check_input(follow_up, chosen, options)
    warnings[:0] = [text for text in trial.warnings if text not in warnings]

    common = {"horizon": horizon, "device": device}
    doubly_robust = functools.partial(
        sncstm, trial, solver=solver, hazard=hazard, variance=variance, start=start, **common
    )
    adjusted = functools.partial(
        doubly_robust, covariates, arm_covariates=arm_covariates, hazard_covariates=hazard_covariates
    )
    weighted = functools.partial(
        ipcw,
        trial,
        covariates,
        confounders=confounders,
        truncate=truncate,
        adjust=not as_published,
        variance=variance,
        **common,
    )
    runs: dict[str, Callable[[], Any]] = {
        **{name: functools.partial(additive, trial, name, as_published=as_published, **common) for name in ADDITIVE},
        "ying": functools.partial(ying, trial, as_published=as_published, **common),
        "sncstm": adjusted,
        "sncstm-unadjusted": doubly_robust,
        **{f"ipcw-{name}": functools.partial(weighted, name) for name in PREDICTORS},
        "rpsftm": functools.partial(rpsftm, trial, recensor=recensor, **common),
    }
    obstacles = {f"ipcw-{name}": cannot_run(follow_up, name, confounders) for name in PREDICTORS}
    if recensor and trial._cut_off is None:
        obstacles["rpsftm"] = (
            f"Recensoring needs each patient's cut-off. Name that column with {option('censor_time')}."
        )
    if effect is not None:
        runs[_VARYING] = functools.partial(adjusted, effect=effect)
    with collected([]):  # so that a warning that several methods share is given once
        rows = _attempt_all({name: runs[name] for name in runs if name in [*chosen, _VARYING]}, obstacles, device)
    return Comparison(follow_up, [rows[name] for name in chosen], rows.get(_VARYING), options, warnings)


def _chosen(methods: Sequence[str] | None, trial: Trial) -> list[str]:
    if methods is None:
        return [name for name in METHODS if name != "rpsftm" or trial._cut_off is not None]
    methods = [methods] if isinstance(methods, str) else list(methods)
    for name in methods or [""]:
        choose("method", name, METHODS)
    return [name for name in METHODS if name in methods]


def _check_input(follow_up: FollowUp, chosen: list[str], options: dict[str, Any]) -> None:
    """Bad input is an error for the whole call, and not a failed row."""
    for name in ("covariates", "arm_covariates", "hazard_covariates"):
        follow_up.covariates(options.get(name))
    if not callable(options.get("hazard")):
        choose("hazard model", options.get("hazard"), hazards.NAMES)
    choose("variance", options["variance"], ["full", "plug-in"])
    choose("start", str(options["start"]), ["recursion", "adjusted-recursion"])
    check_truncation(options.get("truncate"))
    if set(chosen) - {*ADDITIVE, "rpsftm"}:
        check_cells(follow_up.trial.n, len(follow_up.event_times))
    if "effect" in options:
        bind_effect(options["effect"], follow_up)
    if options.get("confounders"):
        design(follow_up.trial._history_with_baseline().table, options["confounders"])


def _attempt_all(runs: dict[str, Callable[[], Any]], obstacles: dict[str, str | None], device: Any) -> dict[str, Row]:
    def in_turn(family: list[str]) -> list[Row]:
        return [_attempt(name, runs[name], obstacles.get(name)) for name in family if name in runs]

    jobs = [functools.partial(in_turn, family) for family in _FAMILIES if runs.keys() & family]
    return {row.method: row for rows in eq.concurrently(jobs, "Fitting", device=device) for row in rows}


def _attempt(method: str, run: Callable[[], Any], obstacle: str | None) -> Row:
    if obstacle:
        return Row(method, "skipped", reason=obstacle)
    try:
        with np.errstate(all="ignore"):
            fit = run()
            fit.summary()  # intervals and ratios are found on first use, and may warn or fail
            return Row(method, "ok", fit)
    except eq.EqsolveError as error:
        return Row(method, "failed", reason=str(error))
