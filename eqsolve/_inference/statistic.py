"""Estimators with a closed form in the data, and perhaps in the parameters of fits.

A unit's influence has two parts: the derivative of the value in that unit's weight, and what arrives through the fits.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._declare.parameters import ParameterLayout
from .._declare.reweighting import Reweighting
from .._declare.supplied_derivatives import differentiated
from .._errors import DataError, choose
from .._guards import zero_standard_errors
from .._guards.guarded import Guarded
from .._guards.guards import Guards, require_one_grid, warn_of
from .._guards.slips import Slip
from .._runtime.blockwise import block_size, each, in_batches
from .._runtime.code import Code
from .._runtime.fingerprint import fingerprint
from .._runtime.packing import Packed
from .._runtime.sample import Sample
from .._solvers import diagnosis
from .._solvers.evaluations import EquationValues, Evaluation
from .._types import AnyArray, Array, Devices, Floats, PyTree
from . import corrections
from .delta import (
    as_columns,
    influence_through_fits,
    keeping_results,
    label_of,
    on_same_units,
    require_finite,
    rest_on_differences,
)
from .estimated_weights import CaseWeights, EstimatedWeights, PerUnit
from .estimates import AnyFit, Estimates, InfluenceRecord
from .parameter_names import row_names


def statistic(
    function: Callable[..., PyTree],
    data: PyTree,
    *fits: AnyFit,
    weights: CaseWeights = None,
    counts: PerUnit = None,
    cluster: PerUnit = None,
    correction: str | None = None,
    names: Sequence[str] | None = None,
    pad: bool = False,
    has_aux: bool = False,
    device: Devices = None,
    guards: bool = True,
) -> Estimates:
    """Compute an estimator in closed form, `function(*params, data, w)`, with its influence functions.

    This is the equation θ = function(...), which needs no solver. The variance is joint in the data and in
    the parameters of `fits`, which must be on the same units, weights and clusters.
    The options are those of `solve` and `total`; `correction` may be None or `"centred"`. With `has_aux` the
    function returns a pair, whose second part is passed out as the result's `aux`, without inference.

    Examples:
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> share = eq.statistic(lambda y, w: w @ (y > 3) / w.sum(), y)
        >>> print(f"{share.params:.2f}, with the standard error {share.se:.2f}")
        0.50, with the standard error 0.25
    """
    choose("correction", correction, [None, "centred"])
    sources = on_same_units(fits)
    reweighting, sample = _sample(data, pad, weights, counts, cluster, device, aligned=guards)
    sampling = sample.sampling
    if sources and not sampling.same_units(sources[0].record.sampling):
        raise DataError("The data are not on the fits' units. Pass the same rows, counts and clusters as they had.")
    form = _ClosedForm(function, has_aux, reweighting)
    evaluated = _EvaluatedStatistic(form, sample, sources, pad)
    watch = Guards(evaluated, evaluated.x, wanted=guards)
    warn_of(watch.before_search())

    found = evaluated.found
    layout = ParameterLayout.of(found.value, label_of(function))
    values = layout.flatten(found.value)
    # The order in which the result was written takes another trace, and matters only for names of several parts.
    needs_order = names is not None and len(layout.shapes) > 1
    labels = row_names(layout, names, _as_written(form, sample, sources) if needs_order else None)

    direct = sampling.rows(found.by_weight.T[sample.place.real])
    require_finite(labels, values, [*found.slopes, direct.T])
    direct = sampling.without_drift(direct)
    influence, corrected = influence_through_fits(sources, found.slopes)
    influence = influence + sampling.expand(direct)
    corrected = corrected + corrections.rescale(correction, sampling, direct, parameters=0)

    own_df = np.inf if correction is None else sampling.n - 1
    df = min([own_df, *(source.df for source in sources)])
    uses_differences = evaluated.uses_differences or rest_on_differences(sources)
    result = Estimates(InfluenceRecord(layout, values, influence, corrected, sampling), labels, df, uses_differences)
    result.aux = found.aux
    result.derivation = _StatisticDerivation(evaluated.code, evaluated.sample, sources)
    if watch.are_on:
        se = _joined([source.record.layout.flatten(source.se) for source in sources])
        warn_of(watch.after_search(evaluated.x, se) or _zero_errors(evaluated, function, result))
    return result


def evaluate(
    function: Callable[..., PyTree],
    data: PyTree,
    *params: PyTree,
    weights: CaseWeights = None,
    cluster: PerUnit = None,
    pad: bool = False,
    device: Devices = None,
) -> PyTree:
    """Return the value of `function(*params, data, w)`, compiled in float64, without any inference.

    Examples:
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> print(eq.evaluate(lambda limit, y, w: w @ (y > limit), y, 3.0))
        2.0
    """
    arrays = [jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), one) for one in params]
    reweighting, sample = _sample(data, pad, weights, counts=None, cluster=cluster, device=device, aligned=True)
    code = Code((_ClosedForm(function, has_aux=False, reweighting=reweighting),), sample)
    arguments = _arguments(arrays, sample)
    runner = code.runner(_value, *arguments)
    require_one_grid(code, runner.program.key, _value, arguments.params, sample)
    value = runner(*arguments)
    if _has_nan(value) or runner.program.has_unreported_limit:
        _report_inner_roots(code, arguments, failed=_has_nan(value))
    return value


@dataclasses.dataclass(frozen=True)
class _ClosedForm:
    """What a statistic's programs are compiled from."""

    function: Callable[..., PyTree]  # the user's
    has_aux: bool  # whether it returns a pair, of which only the first part is estimated
    reweighting: Reweighting | None  # the model of any estimated weights


class _StatisticArguments(NamedTuple):
    """What a statistic's programs are called with."""

    params: list[PyTree]  # one for each fit
    data: Packed
    w: AnyArray


class _LinearisedStatistic(NamedTuple):
    """A statistic with its derivatives. Its arrays are traced inside the program, and NumPy's once it has run."""

    value: PyTree
    slopes: list[Any]  # for each fit, of shape (values, that fit's parameters)
    by_weight: Any  # the derivatives in the weights, of shape (values, rows)
    aux: PyTree


@dataclasses.dataclass(frozen=True)
class _StatisticDerivation:
    """The `Derivation` of a result of `statistic`, which evaluates it again under other weights."""

    code: Code
    sample: Sample
    sources: list[Estimates]

    def replicated(self, draws: list[Floats], multipliers: Floats, batches_left: int) -> Floats:
        self.code.require_unchanged()
        place = self.sample.place
        params = [_stacked(source.record.layout, rows) for source, rows in zip(self.sources, draws, strict=True)]
        padded = np.ones((len(multipliers), place.rows))
        padded[:, place.real] = multipliers
        arguments = (*_arguments(params, self.sample), place.put(padded))
        runner = self.code.runner(_flat_values, *arguments, calls=batches_left)
        values: Floats = runner(*arguments)
        return values


class _EvaluatedStatistic(Guarded):
    """A statistic that has been evaluated at the fits' parameters. The guards may evaluate it elsewhere.

    Attributes:
        x: All the fits' parameters, flat.
        found: The value and its derivatives there.
        uses_differences: Whether a derivative was taken by central differences.
    """

    is_solved = False
    sees_weights = True

    def __init__(self, form: _ClosedForm, sample: Sample, sources: list[Estimates], pad: bool) -> None:
        self._layouts = [source.record.layout for source in sources]
        self.x = _joined([source.record.values for source in sources])
        self.names = [name for source in sources for name in source.names]
        self.code = Code((form,), sample)
        self.total = _flat_value
        self.may_pad = pad
        self.sample = sample
        arguments = self.arguments(self.x, sample)
        self._run = self.code.runner(_linearise, *arguments)
        self.key = self._run.program.key
        self.uses_differences = self._run.program.uses_differences
        self.found: _LinearisedStatistic = self._run(*arguments)
        if _has_nan(self.found.value) and sample.has_weightless:  # rows with weight 0 may have missing values
            self.sample = sample.without_weightless()
            arguments = self.arguments(self.x, self.sample)
            self.found = self._run(*arguments)
        if _has_nan(self.found.value) or self._run.program.has_unreported_limit:
            _report_inner_roots(self.code, arguments, failed=_has_nan(self.found.value))

    def arguments(self, x: Floats, sample: Sample) -> _StatisticArguments:
        ends = np.cumsum([layout.size for layout in self._layouts], dtype=int)
        parts = np.split(x, ends)[:-1]  # nothing follows the last end
        return _arguments([layout.unflatten(part) for layout, part in zip(self._layouts, parts, strict=True)], sample)

    def at(self, x: Floats, sample: Sample) -> EquationValues:
        is_known = sample is self.sample and np.array_equal(x, self.x, equal_nan=True)
        found = self.found if is_known else self._run(*self.arguments(x, sample))
        value = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found.value)]).astype(np.float64)
        jacobian = np.hstack([np.zeros((len(value), 0)), *found.slopes])  # it has no columns without fits
        scores = np.where(sample.w > 0, found.by_weight, 0.0).T
        spread = sample.w @ scores**2
        whole = Evaluation(x, value, jacobian, spread, scores[sample.place.real], carry=None)
        return EquationValues(x, value, jacobian, spread, whole)


def _zero_errors(evaluated: _EvaluatedStatistic, function: Callable[..., PyTree], result: Estimates) -> list[Slip]:
    """Return a slip if a user's statistic has a standard error of 0 that misleads."""
    is_zero = zero_standard_errors.has_zero_error(result.record.values, result.record.layout.flatten(result.se))
    if not is_zero.any() or not fingerprint(function).user_functions:
        return []
    point = evaluated.at(evaluated.x, evaluated.sample)
    return list(zero_standard_errors.of_statistic(evaluated, point, result.names, is_zero))


def _sample(
    data: PyTree, pad: bool, weights: CaseWeights, counts: PerUnit, cluster: PerUnit, device: Devices, aligned: bool
) -> tuple[Reweighting | None, Sample]:
    """Return the model of any estimated weights, and the sample, which then holds that model's data too."""
    if not isinstance(weights, EstimatedWeights):
        return None, Sample.of(data, pad, weights, counts, cluster, device, aligned=aligned)
    reweighting = weights.reweighting
    pad = pad and reweighting.fitted.pad
    return reweighting, Sample.of(data, pad, None, counts, cluster, device, beside=weights.beside, aligned=aligned)


def _arguments(params: list[PyTree], sample: Sample) -> _StatisticArguments:
    return _StatisticArguments(sample.place.passed(params), *sample.on_devices())


def _joined(vectors: list[Floats]) -> Floats:
    """Concatenate the vectors, of which there may be none."""
    return np.concatenate([np.zeros(0), *vectors])


def _stacked(layout: ParameterLayout, rows: Floats) -> PyTree:
    """Return one PyTree of parameters, whose arrays have a first axis for the `rows` of flat values."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *map(layout.unflatten, rows))


def _has_nan(value: PyTree) -> bool:
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(value))


def _report_inner_roots(code: Code, arguments: _StatisticArguments, failed: bool) -> None:
    """Raise the error of an inner root that explains a failure, or else warn of any that lie at a limit."""
    records = diagnosis.inner_roots(lambda: code.run(_value, *arguments))
    if failed and (error := diagnosis.inner_failure(records, "")):
        raise error
    diagnosis.warn_of_limits(records)


def _as_written(form: _ClosedForm, sample: Sample, sources: list[Estimates]) -> PyTree:
    """Trace the function, and return its value before JAX sorts its keys."""
    written: list[PyTree] = [None]
    code = Code((dataclasses.replace(form, function=keeping_results(form.function, written)),), sample)
    code.read(_value, *_arguments([source.params for source in sources], sample))
    result = written[-1]
    return result[0] if form.has_aux and result else result


# The functions that are traced and compiled.


def _value(form: _ClosedForm, params: PyTree, data: Packed, w: Array) -> PyTree:
    """Return the function's result, with any `aux`."""
    if form.reweighting:
        data, w = form.reweighting(data, w)
    return form.function(*params, data.open(), w)


def _flat_value(form: _ClosedForm, params: PyTree, data: Packed, w: Array) -> tuple[Array, None]:
    """Return the value as the guards expect a total: flat, and with a carry, which here is None."""
    result = _value(form, params, data, w)
    value = result[0] if form.has_aux else result
    return ParameterLayout.of(value, "value").flatten(value, jnp), None


def _flat_values(form: _ClosedForm, params: PyTree, data: Packed, w: Array, multipliers: Array) -> Array:
    """Return the flat value in each replicate, which has its own row of `params` and of `multipliers`."""

    def of_replicate(replicate: tuple[PyTree, Array]) -> Array:
        own_params, multiplier = replicate
        value, _ = _flat_value(form, own_params, data, w * multiplier)
        return value

    values: Array = each(of_replicate, (params, multipliers))
    return values


def _linearise(form: _ClosedForm, params: PyTree, data: Packed, w: Array) -> _LinearisedStatistic:
    """Return the value with its derivatives in the parameters and the weights, by a reverse pass for each output."""

    def with_aux(params: PyTree, w: Array) -> tuple[PyTree, PyTree]:
        own_data, weights = form.reweighting(data, w) if form.reweighting else (data, w)
        result = differentiated(lambda: form.function(*params, own_data.open(), weights), form.has_aux)
        return result if form.has_aux else (result, None)

    value, pullback, aux = jax.vjp(with_aux, params, w, has_aux=True)
    layout = ParameterLayout.of(value, "value")

    def of_output(k: Array) -> PyTree:
        unit_vector = (jnp.arange(layout.size) == k).astype(jnp.float64)
        return pullback(layout.unflatten(unit_vector))

    slopes, by_weight = in_batches(of_output, jnp.arange(layout.size), on_a_cpu=4 * block_size(len(w)))
    return _LinearisedStatistic(value, [as_columns(slope) for slope in slopes], by_weight, aux)
