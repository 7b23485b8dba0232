"""A hazard ratio over a grid of what the switchers are assumed to gain."""

import copy
import functools

from .method import Method
from .result import Quantity
from .sensitivity import GAIN, GAINS, Sensitivity, SweepPoint, SweepRoot, sweep
from .setting import Setting

_EQUAL_GAIN = 1.0


def gain_sweep(setting: Setting, method: Method) -> Sensitivity:
    """Return the hazard ratio and ψ over the usual gains, for a method that has `switcher_gain` among its options.

    Each value is a whole fit of the method, so the one at the assumed gain is the method's row in its table.
    """

    setting = copy.copy(setting)
    setting.fits_companion = False

    def point(gain: float) -> SweepPoint:
        fit = setting.fit(method, switcher_gain=gain)
        estimate = fit.as_estimate()
        return SweepPoint(estimate=fit.as_cells()["psi"], ratio=estimate.ratio, ci=estimate.ci, p=estimate.p)

    def locate(gain: float, start: None) -> SweepRoot:
        # The search for ψ covers its whole range, and so needs no start from a neighbouring gain.
        return SweepRoot(functools.partial(point, gain))

    assumed = float(method.keywords(setting.options).get(GAIN, _EQUAL_GAIN))
    table = sweep(GAIN, GAINS, assumed, locate, setting.device)
    return Sensitivity(
        method.name, None, {GAIN: assumed}, {GAIN: table}, level=setting.level, quantity=Quantity.HAZARD_RATIO
    )
