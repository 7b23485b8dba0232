"""From a checked comparison to its fits and sweeps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import eqsolve as eq

from ..devices import Devices
from ..messages import collected
from .catalogue import MODIFIED, VARYING
from .comparison import Comparison, Record
from .follow_up import FollowUp
from .method import Method
from .options import Options
from .sensitivity import Sensitivity
from .table import Row, by_name, jobs_for


class Plan(NamedTuple):
    """A comparison whose input has been checked."""

    follow_up: FollowUp
    chosen: list[Method]
    options: Options
    warnings: list[str]  # about the data


def run_methods(plan: Plan) -> Comparison:
    with collected([]):  # so that a warning that several methods share is given once
        families = eq.concurrently(fitting_jobs(plan), "Fitting", device=plan.options.device)
    return assembled(plan, families)


def fitting_jobs(plan: Plan) -> list[Callable[[], list[Row]]]:
    """One for each family of methods."""
    methods = list(plan.chosen)
    if plan.options.effect is not None:
        methods.append(VARYING)
    if plan.options.modifiers is not None:
        methods.append(MODIFIED)

    def fit(method: Method) -> Any:
        found = method.run(plan.follow_up.trial, plan.options)
        found.summary()  # intervals and ratios are found on first use, and may warn or fail
        return found

    return jobs_for(methods, fit)


def assembled(plan: Plan, families: Sequence[list[Row]]) -> Comparison:
    """From the results of `fitting_jobs`, with any sweeps."""
    rows = by_name(families)
    record = Record(
        follow_up=plan.follow_up,
        rows={method.name: rows[method.name] for method in plan.chosen},
        varying=rows.get(VARYING.name),
        options=plan.options,
        warnings=plan.warnings,
        modified=rows.get(MODIFIED.name),
        sweeps=_sweeps(rows, plan.options.device) if plan.options.sensitivity else {},
    )
    return Comparison(record)


def _sweeps(rows: dict[str, Row], device: Devices) -> dict[str, Sensitivity]:
    """Of the main SNCSTM and of RPSFTM, where they have a result."""
    fits = {name: row.fit for name, row in rows.items() if row.fit}
    main = "sncstm" if "sncstm" in fits else "sncstm-unadjusted"
    names = [name for name in (main, "rpsftm") if name in fits]
    found = eq.concurrently([fits[name].sensitivity for name in names], "Sweeping", device=device)
    return dict(zip(names, found, strict=True))
