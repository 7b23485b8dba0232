"""Follow-up in (start, stop] periods, at whose ends patients may switch, and the logistic models of that decision."""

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
from .split_rows import split_rows

BEFORE_ZERO = -1e-300  # A row that starts here holds the instant 0.
SWITCH_MODEL = "switch model"  # The engine's errors name any model for the switch so.
_EQUAL_STEPS = 30
_SPLINE_COLUMNS = 3
_LEAST_SPAN = 1e-300  # This floor keeps the spline finite when all switches are at time 0.


@dataclasses.dataclass(frozen=True, eq=False)
class Periods:
    """Rows of follow-up, sorted by patient and time.

    Attributes:
        patient: Each row's patient.
        start: When each row begins. A patient's first begins just before 0, so that it holds that instant.
        stop: When each row ends.
        confounders: The confounders' values, scaled and centred, as (rows, columns).
        switch: Whether the row ends in the patient's first switch.
        after: Whether it lies after that switch.
        last: Whether it is the patient's last.
    """

    patient: Ints
    start: Floats
    stop: Floats
    confounders: Floats
    switch: Flags
    after: Flags
    last: Flags

    @classmethod
    def of(cls, setting: Setting, confounders: Covariates, cuts: Floats | None = None) -> "Periods":
        """Cut follow-up at the switch, wherever a confounder changes, and at the times in each patient's row of `cuts`.

        By default those times are equal steps of the follow-up, unless there are confounders.
        """
        if cuts is None:
            cuts = np.empty((setting.n, 0)) if confounders else np.tile(_equal_steps(setting), (setting.n, 1))
        ends = np.column_stack([cuts, setting.switch, setting.time])
        times = np.unique(ends[ends <= setting.time[:, None]])
        if confounders:
            history = time_varying(setting.trial, confounders)
            is_within = (history.start > 0) & (history.start <= setting.time[history.patient])
            times = np.union1d(times, history.start[is_within])
        exit = np.searchsorted(times, setting.time, "right")
        onsets = np.searchsorted(times, ends.T, "right")
        # This grid has each change's own time. Snapping could move it to a cut that lies just before it on purpose.
        rows = split_rows(setting.trial, times, exit, onsets, confounders, snapped=False)
        stop = times[rows.last - 1]
        start = np.where(rows.first == 0, BEFORE_ZERO, np.roll(stop, 1))
        values = rows.confounders / spread_of(history.design.matrix) if confounders else rows.confounders
        switch = setting.switch[rows.patient]
        return cls(
            patient=rows.patient,
            start=start,
            stop=stop,
            confounders=values - values.mean(axis=0),
            switch=stop == switch,
            after=start >= switch,
            last=rows.final,
        )

    def subset(self, keep: Flags) -> "Periods":
        """Return the marked rows."""
        return Periods(*(values[keep] for values in vars(self).values()))

    @property
    def decisions(self) -> Flags:
        """Mark the rows that end in a decision: a switcher's up to the switch, and the others' except the last."""
        return self.switch | ~(self.after | self.last)


def _equal_steps(setting: Setting) -> Floats:
    """Return times that cut the follow-up equally. One that equals a recorded time but for rounding becomes that."""
    steps = setting.time.max() * np.arange(1, _EQUAL_STEPS) / _EQUAL_STEPS
    progression = np.zeros(0) if setting.progression is None else setting.progression
    recorded = np.unique(np.concatenate([setting.time, setting.switch, progression]))
    return snap(steps, recorded[np.isfinite(recorded)])


def spline(time: AnyArray, switch_times: AnyArray, switchers: Array) -> Array:
    """Return the columns of a natural cubic spline in `time`.

    Its knots are the extremes and tertiles of the `switch_times`, each of which counts as often as `switchers` says.
    """
    knots = counted_quantile(switch_times, switchers, np.linspace(0, 1, _SPLINE_COLUMNS + 1))
    span = jnp.where(knots[-1] > knots[0], knots[-1] - knots[0], jnp.maximum(knots[-1], _LEAST_SPAN))
    t = (time - knots[0]) / span
    knots = (knots - knots[0]) / span
    cubes = jnp.maximum(t[:, None] - knots, 0) ** 3
    apart = knots[-1] - knots[:-1]
    # Where a knot meets the last, the difference becomes a derivative.
    differences = jnp.where(
        apart > 0,
        (cubes[:, :-1] - cubes[:, -1:]) / jnp.where(apart > 0, apart, 1),
        3 * jnp.maximum(t - knots[-1], 0)[:, None] ** 2,
    )
    return jnp.column_stack([t, differences[:, :-1] - differences[:, -1:]])


def logistic(x: Array, y: AnyArray, w: Array, known: eq.Root | None = None) -> eq.Root:
    """Fit a logistic model for the switch inside an equation, or take its `known` root without a search.

    The first column of `x` is the intercept. Columns that are aliased or separate the rows are taken in the limit.
    """
    # The halves keep the first guess finite when nobody switches, or everybody does.
    guess = jnp.zeros(x.shape[1]).at[0].set(jnp.log((w @ y + 0.5) / (w @ (1 - y) + 0.5)))
    blocks = Blocks.of(len(x), x.shape[1] ** 2 // 2)
    if len(blocks.unit) == 1:
        design = x[None]
        y = jnp.asarray(y)[None]
        w = w[None]
    else:
        design = x[blocks.unit]
        y = jnp.asarray(y)[blocks.unit]
        w = w[blocks.unit] * blocks.real

    def residual(predictor: Array, block: tuple[Array, Array]) -> Array:
        switch, weight = block
        return weight * (switch - expit(predictor))

    # `eq.regressions` fits many models side by side, so this one gains an axis for them, and loses it again.
    rows = (y[..., None], w[..., None])
    known = jax.tree.map(lambda field: field[None], known)
    found = eq.regressions(residual, design, rows, guess[None], singular="limit", name=SWITCH_MODEL, known=known)
    return eq.Root(*(field[0] for field in found))
