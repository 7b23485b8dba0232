"""Follow-up in (start, stop] rows, at whose ends patients may switch, and the logistic models of that decision."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid as expit

import eqsolve as eq

from ...arrays import AnyArray, Array, Flags, Floats, Ints
from ...data.analysed_trial import time_varying
from ...data.covariates.design import Covariates
from ...data.times.ties import snap
from ...survival.risk_sets.matrix_blocks import Blocks
from ...survival.risk_sets.quantiles import counted_quantile
from .setting import Setting, spread_of

STEPS = 30
SPLINE_COLUMNS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Periods:
    """Sorted by patient and time. A patient's first row starts just before 0, so that it holds that instant."""

    patient: Ints
    start: Floats
    stop: Floats
    confounders: Floats
    switch: Flags  # whether the row ends in the first switch
    after: Flags  # whether it lies after that
    last: Flags

    @classmethod
    def of(cls, setting: Setting, confounders: Covariates, cuts: Floats | None = None) -> "Periods":
        """Cut at the switch, wherever a confounder changes, and at each patient's row of `cuts`.

        By default those are equal steps of the follow-up, unless there are confounders.
        """
        everyone = np.arange(setting.n)
        if cuts is None:
            steps = np.zeros(0) if confounders else setting.time.max() * np.arange(1, STEPS) / STEPS
            progression = np.zeros(0) if setting.progression is None else setting.progression
            known = np.unique(np.concatenate([setting.time, setting.switch, progression]))
            cuts = np.tile(snap(steps, known[np.isfinite(known)]), (setting.n, 1))
        ends = np.column_stack([cuts, setting.switch, setting.time])
        patient, stop = np.repeat(everyone, ends.shape[1]), ends.ravel()
        if confounders:
            history = time_varying(setting.trial, confounders)
            later = history.start > 0
            patient, stop = np.append(patient, history.patient[later]), np.append(stop, history.start[later])
        kept = stop <= setting.time[patient]
        times, rank = np.unique(stop[kept], return_inverse=True)
        patient, rank = np.divmod(np.unique(patient[kept] * len(times) + rank), len(times))
        stop, first = times[rank], np.diff(patient, prepend=-1) > 0
        start = np.where(first, -1e-300, np.roll(stop, 1))
        values: Floats = np.empty((len(stop), 0))
        if confounders:
            changes = history.patient * (len(times) + 1) + np.searchsorted(times, history.start, "right") * later
            latest = np.searchsorted(changes, patient * (len(times) + 1) + rank, "right") - 1
            values = history.design.matrix[latest] / spread_of(history.design.matrix)
        switch = setting.switch[patient]
        return cls(
            patient=patient,
            start=start,
            stop=stop,
            confounders=values - values.mean(axis=0),
            switch=stop == switch,
            after=start >= switch,
            last=np.roll(first, -1),
        )

    def subset(self, keep: Flags) -> "Periods":
        return Periods(*(values[keep] for values in vars(self).values()))

    @property
    def decisions(self) -> Flags:
        """A switcher's rows up to the switch, and the others' rows except the last."""
        return self.switch | ~(self.after | self.last)


def spline(time: AnyArray, switch_times: AnyArray, switchers: Array) -> Array:
    """A natural cubic spline, with knots at the extremes and tertiles of the switches that `switchers` count."""
    knots = counted_quantile(switch_times, switchers, np.linspace(0, 1, SPLINE_COLUMNS + 1))
    span = jnp.where(knots[-1] > knots[0], knots[-1] - knots[0], jnp.maximum(knots[-1], 1e-300))
    t, knots = (time - knots[0]) / span, (knots - knots[0]) / span
    cubes = jnp.maximum(t[:, None] - knots, 0) ** 3
    apart = knots[-1] - knots[:-1]
    # Where a knot meets the last, the difference becomes a derivative.
    parts = jnp.where(
        apart > 0,
        (cubes[:, :-1] - cubes[:, -1:]) / jnp.where(apart > 0, apart, 1),
        3 * jnp.maximum(t - knots[-1], 0)[:, None] ** 2,
    )
    return jnp.column_stack([t, parts[:, :-1] - parts[:, -1:]])


def logistic(x: Array, y: AnyArray, w: Array, known: eq.Root | None = None) -> eq.Root:
    """The first column is the intercept. Columns that are aliased or separate the rows are taken in the limit."""
    guess = jnp.zeros(x.shape[1]).at[0].set(jnp.log((w @ y + 0.5) / (w @ (1 - y) + 0.5)))
    row, real, _ = Blocks.of(len(x), x.shape[1] ** 2 // 2)
    if len(row) == 1:
        design, y, w = x[None], jnp.asarray(y)[None], w[None]
    else:
        design, y, w = x[row], jnp.asarray(y)[row], w[row] * real

    def residual(predictor: Array, own: tuple[Array, Array]) -> Array:
        return own[1] * (own[0] - expit(predictor))

    rows = y[..., None], w[..., None]
    known = jax.tree.map(lambda part: part[None], known)
    found = eq.regressions(residual, design, rows, guess[None], singular="limit", name="switch model", known=known)
    return eq.Root(*(part[0] for part in found))
