"""Sampling weights that come from a fit, whose own sampling error enters the variance of what they weight."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from .._declare.reweighting import Reweighting
from .._errors import DataError, listed
from .._runtime.code import Code
from .._runtime.frozen import frozen
from .._runtime.packing import Packed, Shared
from .._runtime.pickling import portable, restored
from .._runtime.programs import CHANGED
from .._runtime.sample import Sample
from .._types import AnyArray, Array, Floats, PyTree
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
        fitted_sample = source.solution.source.sample
        device = fitted_sample.place.local_device
        fitted_data = fitted_sample.copy_of_data()
        units = fitted_data if data is None else Sample.of(data, pad=True, device=device).copy_of_data()
        weights = source.record.sampling.uncounted
        # These data travel with those of the weighted analysis, so that its programs can fit the weights again.
        self.beside = frozen({"fit": fitted_data, "start": Shared(source.params), "weights": weights, "units": units})
        self._reweighting = frozen(Reweighting(function, source.solution.equation))

        sample = Sample.of(weights, self._reweighting.fitted.pad, device=device, beside=self.beside)
        self._code = Code((self._reweighting,), sample)
        self._arguments = (sample.place.passed(source.params), *sample.on_devices())
        self._run = self._code.runner(_weights_and_total, *self._arguments)
        self._first_result = self._run(*self._arguments)
        padded_values, _ = self._first_result
        values = padded_values[sample.place.real]
        if values.ndim != 1:
            raise DataError(f"The function gave a unit a weight of shape {values.shape[1:]}. It must give one number.")
        bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
        if len(bad):
            raise DataError(f"The weights are negative or not finite in rows {listed(bad)}. Check their function.")
        labels = sample.sampling.unit_labels
        self._values = values if isinstance(labels, range) else pd.Series(values, labels)

    @property
    def reweighting(self) -> Reweighting:
        """The weights' model. Reading it raises a `DataError` if a variable that could not be copied has changed."""
        self._code.require_unchanged()
        if self._code.reads_outside:  # no trace shows what a callback will compute, so it is run again
            again = self._run(*self._arguments)
            if not all(map(np.allclose, again, self._first_result)):
                raise DataError(CHANGED)
        return self._reweighting

    @property
    def values(self) -> Floats | pd.Series:
        """The weights at the estimate, with the units' index if they have one."""
        return self._values.copy()

    def __getstate__(self) -> object:
        return portable(vars(self))

    def __setstate__(self, state: object) -> None:
        vars(self).update(restored(state))


# An argument with a value for each unit, such as `cluster=`: the values, or the name of a column of the data.
PerUnit: TypeAlias = AnyArray | pd.Series | Sequence[object] | str | None
# What `weights=` takes.
CaseWeights: TypeAlias = PerUnit | EstimatedWeights


def _weights_and_total(reweighting: Reweighting, params: PyTree, data: Packed, w: Array) -> tuple[Array, Array]:
    """Return the weights, and also their model's total, so that a change in either function shows in this program."""
    own_data = data.part("beside")
    total = reweighting.fitted.fresh_total(params, own_data.part("fit"), w * own_data.open()["weights"], {})
    weights = reweighting.weights(params, own_data)
    flat_total, _ = ravel_pytree(total)
    return weights, flat_total
