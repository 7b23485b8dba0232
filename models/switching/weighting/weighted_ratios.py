"""Hazard ratios by IPCW (Robins and Finkelstein) and by a marginal structural model (Hernán, Brumback and Robins)."""

import dataclasses

import jax
import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats, Ints
from ...data.design import Covariates, independent_columns, varying_within
from ...messages import Message, choose, warn
from ...sentences import Sentence
from ...survival import grid
from ...survival.exposures import Exposures, exposures
from ...survival.padding import coarse_size, padded
from ...survival.risk_sets import RiskSets
from ...survival.rows import Rows
from ..method import NEEDS_PROGRESSION, CannotRun
from ..ratios.outcome import Inference, Resampling, bootstrap_inference, efron_in_replicates
from ..ratios.periods import Periods
from ..ratios.result import Adjusted, Parts
from ..ratios.setting import Setting
from .ipcw import PREDICTORS, check_truncation
from .ratio_checks import check_handed_on, check_weights, warn_of_unseen_progression
from .steep_switch_model import MOST_CELLS
from .switch_models import Models, SwitchData, explaining_divergence
from .weighted_cox import (
    Decisions,
    Found,
    SwitchHazards,
    WeightedData,
    weighted_analysis,
    weighted_equation,
    weighted_replicate,
)


def weighted_ratio(
    method: str,
    setting: Setting,
    efron: bool,
    resampling: Resampling | None,
    *,
    confounders: Covariates = None,
    predictors: str | None = None,
    stabilised: bool = True,
    truncate: float | None = None,
    variance: str = "full",
) -> Parts:
    choose("set of predictors", predictors, [None, *PREDICTORS])
    choose("variance", variance, ["full", "plug-in"])
    check_truncation(truncate)
    predictors = predictors or ("baseline" if setting.progression is None and confounders else PREDICTORS[-1])
    if predictors != "baseline" and setting.progression is None:
        raise CannotRun(NEEDS_PROGRESSION)
    arms, depth, n = setting.switching_arms(), PREDICTORS.index(predictors), setting.n
    progression = np.full(n, np.inf) if setting.progression is None else setting.progression
    stratum = np.zeros(n, int) if setting.stratum is None else setting.stratum
    by_cox = method == "ipcw-cox"
    # The switch hazard sees progression from its very instant.
    rows = Periods.of(
        setting,
        confounders,
        np.nextafter(np.where(progression > 0, progression, np.inf), 0)[:, None] if by_cox else None,
    )
    rows = rows.subset(~rows.after) if by_cox else rows
    pooled = ~rows.after | (method == "msm")
    dies = rows.last & setting.event[rows.patient] & ~(setting.switched[rows.patient] & (method != "msm"))
    if len(set(setting.experimental[rows.patient[dies]])) < 2:
        raise CannotRun("One arm has no deaths left once follow-up ends at the switch. Use another method.")
    # The outcome model's units are the patients, and then for the MSM the switchers again, after their switch.
    extra = np.flatnonzero(setting.switched & (method == "msm"))
    owner = np.append(np.arange(n), extra)
    unit = np.where(rows.after, n + np.searchsorted(extra, rows.patient), rows.patient)
    owner = padded(owner, None, 0 if by_cox else coarse_size(n + setting.switched.sum()))
    kept = np.flatnonzero(pooled)
    exposed = exposures(
        unit[kept],
        rows.start[kept],
        rows.stop[kept],
        dies[kept],
        stratum[owner],
        0 if by_cox else int(setting.event.sum()),
    )
    exposed = dataclasses.replace(exposed, row=np.where(exposed.row >= 0, kept[exposed.row], -1))
    after = (np.arange(len(owner)) >= n) & (method == "msm")
    x = np.column_stack([setting.experimental[owner] - 0.5, setting.x[owner]])
    switches: Decisions | SwitchHazards
    if by_cox:
        switches = _switch_hazards(setting, arms, rows, progression, depth, stabilised, exposed, stratum[owner])
    else:
        switches = _decisions(setting, arms, rows, progression, depth, stabilised)
        if depth:
            warn_of_unseen_progression(rows, progression)
        x = np.column_stack([x, after, *[after * setting.experimental[owner]] * (len(arms) == 2)])
    room = coarse_size(len(rows.patient))
    data = WeightedData(
        setting.experimental,
        padded(rows.patient, None, room),
        padded(np.searchsorted(rows.patient, rows.patient), None, room),
        padded(pooled * 1.0, 0.0, room),
        switches,
        exposed,
        owner,
        x,
        np.zeros(x.shape[1]),
        np.array(float(efron)),
        np.array(variance == "plug-in"),
        np.array(truncate) if truncate else None,
    )
    with explaining_divergence(with_time_since=by_cox and depth == 2, with_strata=bool(stratum.any())):
        data, estimates = _estimate_steep_if_needed(setting, data)
    found: Found = estimates.aux
    if found.limit:
        cause = "A switch model was taken in the limit: some of its terms are aliased, or tell who does not switch."
        warn(cause, eq.LimitWarning, subject="switch model")
    adjusted = (
        _cut_at_deaths(setting, exposed, found) if by_cox else _by_row(setting, rows, dies, pooled, found, method)
    )
    checks = check_weights(setting, arms, adjusted)
    checks |= check_handed_on(setting, arms, rows, found.by_row, within_strata=by_cox and bool(stratum.any()))
    if method == "msm":
        names = ["switched", "switched_in_experimental"]
        checks |= {
            f"log_hr_{name}": float(value)
            for name, value in zip(names, found.coefficients[1 + len(setting.names) :], strict=False)
        }
    inference = Inference(float(estimates.se), "robust")
    if resampling and not resampling.by_default:
        start = np.where(found.dropped, 0.0, found.coefficients)
        warm = dataclasses.replace(data, start=start, efron=np.array(float(efron_in_replicates(setting, efron))))
        inference = bootstrap_inference(resampling.draws(weighted_replicate, warm, setting))
    return Parts(
        setting,
        float(estimates.params),
        inference,
        adjusted,
        estimates,
        checks=checks,
        weighted=(weighted_equation, data),
    )


def _estimate_steep_if_needed(setting: Setting, data: WeightedData) -> tuple[WeightedData, eq.Estimates]:
    try:
        return data, _estimate(setting, data)
    except eq.ConvergenceError:
        switches = data.switches
        if isinstance(switches, Decisions) or len(data.patient) * len(switches.rows.clock) > MOST_CELLS:
            raise
    steep = dataclasses.replace(data, switches=dataclasses.replace(switches, steep=True))
    return steep, _estimate(setting, steep)


def _estimate(setting: Setting, data: WeightedData) -> eq.Estimates:
    try:
        return eq.statistic(
            weighted_analysis, data, pad=True, has_aux=True, names=["log hr"], **setting.follow_up.sampling
        )
    except eq.NonFiniteError:
        raise eq.NonFiniteError(
            Message(
                "The weighted model has no finite hazard ratio: a few patients may carry all the weight.",
                Sentence("Use fewer predictors, or {option.truncate}."),
            )
        ) from None


def _decisions(
    setting: Setting, arms: list[str], rows: Periods, progression: Floats, depth: int, stabilised: bool
) -> Decisions:
    """Progression is as it stood at a row's start."""
    since = rows.start.clip(0) - progression[rows.patient]
    changing = np.column_stack([since >= 0, since.clip(0) / setting.time.max()])[:, :depth]
    baseline = np.column_stack([np.ones(setting.n), setting.x, setting.strata_effects("model for the switch")])
    x = np.column_stack([baseline[rows.patient], rows.confounders, changing])
    chosen = [np.flatnonzero(rows.decisions & setting.in_arm(arm)[rows.patient]) for arm in arms]
    room, in_numerator = coarse_size(max(map(len, chosen))), 1.0 * (np.arange(x.shape[1]) < baseline.shape[1])

    def of_arm(own: Ints) -> Decisions:
        row, counted = padded(own, None, room), padded(np.ones(len(own)), 0.0, room)
        columns = np.append(True, independent_columns(x[own, 1:]))
        return Decisions(
            row,
            counted,
            rows.switch[row] * 1.0,
            rows.stop[row],
            x[row] * columns,
            in_numerator,
            np.array(stabilised * 1.0),
        )

    together: Decisions = jax.tree.map(lambda *arrays: np.stack(arrays), *map(of_arm, chosen))
    return together


def _switch_hazards(
    setting: Setting,
    arms: list[str],
    rows: Periods,
    progression: Floats,
    depth: int,
    stabilised: bool,
    exposed: Exposures,
    stratum: Ints,
) -> SwitchHazards:
    end, room, by_row = setting.time.max(), coarse_size(len(rows.patient)), stratum[rows.patient]
    placed = grid.placed(Rows(rows.start, rows.stop, rows.switch, None, None), by_row, exact=False)
    placed = grid.with_room(placed, coarse_size(int(np.sum(placed.stratum >= 0)) + 1))
    progressed = rows.stop >= progression[rows.patient]
    since_origin = np.where(progressed, 0.5 - progression[rows.patient] / end, 0.0)
    x = np.column_stack([setting.x[rows.patient], rows.confounders, progressed, since_origin])
    position = np.arange(x.shape[1])
    denominator, numerator = position < x.shape[1] - 2 + depth, position < setting.x.shape[1]
    models: list[tuple[Flags, Flags, float]] = []
    for arm in arms:
        own = setting.in_arm(arm)[rows.patient]
        passed = np.cumsum(np.bincount(placed.last[own & rows.switch], minlength=len(placed.times) + 1))
        informative = own & (passed[placed.last] > passed[placed.first])
        for wanted, sign in ((denominator, 1.0), (numerator, -1.0 * stabilised)):
            # If nobody switches before progression its coefficient is infinite, and this is the limit.
            eligible = informative & progressed if wanted[-2] and progressed[own & rows.switch].all() else informative
            columns = wanted.copy()
            columns[wanted] = varying_within(x[eligible][:, wanted], by_row[eligible])
            models.append((padded(eligible, False, room), columns, sign))
    first_row = np.searchsorted(rows.patient, rows.patient)
    is_final = np.diff(rows.patient, append=-1) != 0
    ends_at_slot = is_final & (placed.last > placed.first) & (placed.times[placed.last - 1] == rows.stop)
    data = SwitchData(
        sets=RiskSets(*grid.with_padded_rows(placed, room)),
        x=padded(x, None, room),
        progressed=padded(progressed * 1.0, None, room),
        clock=placed.times / end - 0.5,
        patients_first_row=padded(first_row, None, room),
        until=padded(placed.last - ends_at_slot, 0, room),
    )
    real = placed.stratum >= 0
    before = [
        np.sum(placed.stratum[real] < number) + np.searchsorted(placed.times[placed.stratum == number], exposed.times)
        for number in range(stratum.max() + 1)
    ]
    return SwitchHazards(
        data, Models(*(np.array(part) * 1.0 for part in zip(*models, strict=True))), np.array(before), stratum
    )


def _by_row(setting: Setting, rows: Periods, dies: Flags, pooled: Flags, found: Found, method: str) -> Adjusted:
    weights = np.exp(found.log_weights[: len(dies)]) * pooled
    further = {"switched": rows.after * 1} if method == "msm" else {}
    return Adjusted(
        rows.patient, Rows(rows.start, rows.stop, dies, None, weights), setting.experimental[rows.patient], further
    )


def _cut_at_deaths(setting: Setting, exposed: Exposures, found: Found) -> Adjusted:
    """A row for each time of death that a patient sees, and one from the last of them to the patient's own end."""
    times, end = np.asarray(exposed.times), np.minimum(setting.time, setting.switch)
    seen = np.searchsorted(times, end, "right")
    counts = seen + ((seen == 0) | (times[seen - 1] < end))
    patient = np.repeat(np.arange(setting.n), counts)
    slot = np.arange(len(patient)) - np.repeat(np.cumsum(counts) - counts, counts)
    start, stop = np.append(-1e-300, times)[slot], np.minimum(np.append(times, np.inf)[slot], end[patient])
    weights = np.where(seen[patient] > 0, np.exp(found.log_weights[patient, np.minimum(slot, seen[patient] - 1)]), 1.0)
    dies = (stop == end[patient]) & (setting.event & ~setting.switched)[patient]
    return Adjusted(patient, Rows(start, stop, dies, None, weights), setting.experimental[patient], {})
