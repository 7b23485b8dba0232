"""Weights that come from a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from .._declare.reweighting import Reweighting
from .._errors import DataError, listed
from .._runtime.code import Code
from .._runtime.data import Packed, Shared
from .._runtime.frozen import frozen
from .._runtime.pickling import portable, restored
from .._runtime.programs import CHANGED
from .._runtime.sample import Sample
from .._types import Array, PyTree
from .estimates import AnyFit, estimates_of
from .fit import Fit


class EstimatedWeights:
    """Sampling weights that depend on a fit. Pass them as `weights=`, and the variance counts that fit.

    Its equation is solved again as a nuisance, with the counts and clusters of the analysis that it weights. Both
    functions keep the present values of the variables that they read.

    Args:
        function: `function(params, unit)` gives one unit's weight from the fit's parameters.
        fit: On the same units, in the same order.
        data: What `unit` is a row of; by default the fit's own data.
    """

    def __init__(self, function: Callable[[PyTree, PyTree], Any], fit: AnyFit, data: PyTree = None) -> None:
        source = estimates_of(fit)
        if not isinstance(source, Fit) or not source.solution.is_plain_root:
            raise DataError("Weights need a fit that is a plain root: not fixed, dropped, smoothed or by GMM.")
        source.require_unchanged()
        own = source.solution.source.sample.copy_of_data()
        device = source.solution.source.sample.place.local_device
        units = own if data is None else Sample.of(data, True, device=device).copy_of_data()
        weights = source.record.sampling.uncounted
        self.beside = frozen({"fit": own, "start": Shared(source.params), "weights": weights, "units": units})
        self._reweighting = frozen(Reweighting(function, source.solution.equation))
        sample = Sample.of(weights, self._reweighting.fitted.pad, device=device, beside=self.beside)
        self._code = Code((self._reweighting,), sample)
        self._arguments = sample.place.passed(source.params), *sample.on_devices()
        self._run = self._code.runner(_values, *self._arguments)
        self._first = self._run(*self._arguments)
        values = self._first[0][sample.place.real]
        if values.ndim != 1:
            raise DataError(f"The function gave a unit a weight of shape {values.shape[1:]}. It must give one number.")
        if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
            raise DataError(f"The weights are negative or not finite in rows {listed(bad)}. Check their function.")
        labels = sample.sampling.unit_labels
        self._values = values if isinstance(labels, range) else pd.Series(values, labels)

    @property
    def reweighting(self) -> Reweighting:
        """It is refused if what `frozen` cannot copy has changed."""
        self._code.require_unchanged()
        if self._code.reads_outside:
            again = self._run(*self._arguments)
            if not all(map(np.allclose, again, self._first)):
                raise DataError(CHANGED)
        return self._reweighting

    @property
    def values(self) -> Any:
        """The weights at the estimate, with the units' index if they have one."""
        return self._values.copy()

    def __getstate__(self) -> Any:
        return portable(vars(self))

    def __setstate__(self, state: Any) -> None:
        vars(self).update(restored(state))


def _values(reweighting: Reweighting, params: PyTree, data: Packed, w: Array) -> tuple[Array, Array]:
    """The weights; and their model's total, so that a change in either function shows in this program."""
    beside = data.part("beside")
    total = reweighting.fitted.fresh_total(params, beside.part("fit"), w * beside.open()["weights"], {})
    return reweighting.weights(params, beside), ravel_pytree(total)[0]
