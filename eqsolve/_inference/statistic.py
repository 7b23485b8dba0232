"""Estimators with a closed form in the data, and perhaps in the parameters of fits."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._declare.differentiable import differentiated
from .._declare.parameters import Layout
from .._declare.reweighting import Reweighting
from .._errors import DataError, choose
from .._guards import certainty
from .._guards.findings import Finding
from .._guards.guards import Guards, report, require_one_grid
from .._guards.subject import Subject
from .._runtime.blocks import block_size, each, in_batches
from .._runtime.code import Code
from .._runtime.data import Packed
from .._runtime.fingerprint import fingerprint
from .._runtime.sample import Sample
from .._solvers import diagnosis
from .._solvers.evaluations import Evaluation, Values
from .._types import Array, Devices, Floats, PyTree
from . import corrections
from .derived import as_columns, label_of, noting, on_same_units, require_finite, rest_on_differences, through_fits
from .estimates import AnyFit, Estimates, Record
from .names import row_names
from .weights import EstimatedWeights


def statistic(
    function: Callable[..., PyTree],
    data: PyTree,
    *fits: AnyFit,
    weights: Any = None,
    counts: Any = None,
    cluster: Any = None,
    correction: str | None = None,
    names: Sequence[str] | None = None,
    pad: bool = False,
    has_aux: bool = False,
    device: Devices = None,
    guards: bool = True,
) -> Estimates:
    """An estimator in closed form, `function(*params, data, w)`, with its influence functions.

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
    reweighting, sample = _sample(data, pad, weights, counts, cluster, device, guards)
    sampling = sample.sampling
    if sources and not sampling.same_units(sources[0].record.sampling):
        raise DataError("The data are not on the fits' units. Pass the same rows, counts and clusters as they had.")
    form = _Form(function, has_aux, reweighting)
    subject = _Statistic(form, sample, sources, pad)
    watch = Guards(subject, subject.x, guards)
    report(watch.before())
    value, slopes, by_weight, aux = subject.found
    layout = Layout.of(value, label_of(function))
    values = layout.flatten(value)
    is_ordered = names is not None and len(layout.shapes) > 1
    labels = row_names(layout, names, _as_written(form, sample, sources) if is_ordered else None)
    direct = sampling.rows(by_weight.T[sample.place.real])
    require_finite(labels, values, [*slopes, direct.T])
    direct = sampling.without_drift(direct)
    influence, corrected = through_fits(sources, slopes)
    influence = influence + sampling.expand(direct)
    corrected = corrected + corrections.rescale(correction, sampling, direct, 0)
    df = min([np.inf if correction is None else sampling.n - 1, *(source.df for source in sources)])
    uses_differences = subject.uses_differences or rest_on_differences(sources)
    result = Estimates(Record(layout, values, influence, corrected, sampling), labels, df, uses_differences)
    result.aux = aux
    result.derivation = _Evaluated(subject.code, subject.sample, sources)
    if watch.are_on:
        se = np.concatenate([np.zeros(0), *(one.record.layout.flatten(one.se) for one in sources)])
        report(watch.after(subject.x, se) or _without_error(subject, function, result))
    return result


def evaluate(
    function: Callable[..., PyTree],
    data: PyTree,
    *params: PyTree,
    weights: Any = None,
    cluster: Any = None,
    pad: bool = False,
    device: Devices = None,
) -> PyTree:
    """The value of `function(*params, data, w)`, compiled in float64, without any inference.

    Examples:
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> print(eq.evaluate(lambda limit, y, w: w @ (y > limit), y, 3.0))
        2.0
    """
    arrays = [jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), one) for one in params]
    reweighting, sample = _sample(data, pad, weights, None, cluster, device, aligned=True)
    code, arguments = Code((_Form(function, False, reweighting),), sample), _arguments(arrays, sample)
    runner = code.runner(_value, *arguments)
    require_one_grid(code, runner.program.key, _value, arguments[0], sample)
    value = runner(*arguments)
    if _has_nan(value) or runner.program.has_unreported_limit:
        _report_inner_roots(code, arguments, _has_nan(value))
    return value


@dataclasses.dataclass(frozen=True)
class _Form:
    function: Callable[..., PyTree]
    has_aux: bool
    reweighting: Reweighting | None


@dataclasses.dataclass(frozen=True)
class _Evaluated:
    code: Code
    sample: Sample
    sources: list[Estimates]

    def replicated(self, draws: list[Floats], multipliers: Floats, batches_left: int) -> Floats:
        self.code.require_unchanged()
        place = self.sample.place
        params = [
            jax.tree.map(lambda *leaves: np.stack(leaves), *map(source.record.layout.unflatten, rows))
            for source, rows in zip(self.sources, draws, strict=True)
        ]
        padded = np.ones((len(multipliers), place.rows))
        padded[:, place.real] = multipliers
        arguments = *_arguments(params, self.sample), place.put(padded)
        values: Floats = self.code.runner(_flat_values, *arguments, calls=batches_left)(*arguments)
        return values


class _Linearised(NamedTuple):
    value: PyTree
    slopes: list[Any]  # in each fit's parameters
    by_weight: Any
    aux: PyTree


class _Statistic(Subject):
    """Evaluated at the fits' parameters. The guards may evaluate it elsewhere."""

    is_solved, sees_weights = False, True

    def __init__(self, form: _Form, sample: Sample, sources: list[Estimates], pad: bool) -> None:
        self._layouts = [source.record.layout for source in sources]
        self.x = np.concatenate([np.zeros(0), *(source.record.values for source in sources)])
        self.names = [name for source in sources for name in source.names]
        self.code, self.total, self.may_pad = Code((form,), sample), _flat_value, pad
        arguments = self.arguments(self.x, sample)
        self._run = self.code.runner(_linearise, *arguments)
        self.key, self.uses_differences = self._run.program.key, self._run.program.uses_differences
        self.sample, self.found = sample, self._run(*arguments)
        if _has_nan(self.found.value) and sample.has_weightless:  # whose values may be missing
            self.sample = sample.without_weightless()
            arguments = self.arguments(self.x, self.sample)
            self.found = self._run(*arguments)
        if _has_nan(self.found.value) or self._run.program.has_unreported_limit:
            _report_inner_roots(self.code, arguments, _has_nan(self.found.value))

    def arguments(self, x: Floats, sample: Sample) -> tuple[Any, ...]:
        parts = np.split(x, np.cumsum([layout.size for layout in self._layouts], dtype=int))
        return _arguments([layout.unflatten(part) for layout, part in zip(self._layouts, parts, strict=False)], sample)

    def at(self, x: Floats, sample: Sample) -> Values:
        is_known = sample is self.sample and np.array_equal(x, self.x, equal_nan=True)
        found = self.found if is_known else self._run(*self.arguments(x, sample))
        value = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found.value)]).astype(np.float64)
        jacobian = np.hstack([np.zeros((len(value), 0)), *found.slopes])
        scores = np.where(sample.w > 0, found.by_weight, 0.0).T
        whole = Evaluation(x, value, jacobian, sample.w @ scores**2, scores[sample.place.real], None)
        return Values(x, value, jacobian, whole.spread, whole)


def _without_error(subject: _Statistic, function: Callable[..., PyTree], result: Estimates) -> list[Finding]:
    certain = certainty.is_certain(result.record.values, result.record.layout.flatten(result.se))
    if not certain.any() or not fingerprint(function).user_functions:
        return []
    return list(certainty.of_statistic(subject, subject.at(subject.x, subject.sample), result.names, certain))


def _sample(
    data: PyTree, pad: bool, weights: Any, counts: Any, cluster: Any, device: Devices, aligned: bool
) -> tuple[Reweighting | None, Sample]:
    if not isinstance(weights, EstimatedWeights):
        return None, Sample.of(data, pad, weights, counts, cluster, device, aligned=aligned)
    reweighting = weights.reweighting
    pad = pad and reweighting.fitted.pad
    return reweighting, Sample.of(data, pad, None, counts, cluster, device, beside=weights.beside, aligned=aligned)


def _arguments(params: list[PyTree], sample: Sample) -> tuple[Any, ...]:
    return sample.place.passed(params), *sample.on_devices()


def _has_nan(value: PyTree) -> bool:
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(value))


def _report_inner_roots(code: Code, arguments: tuple[Any, ...], failed: bool) -> None:
    records = diagnosis.inner_roots(lambda: code.run(_value, *arguments))
    if failed and (error := diagnosis.inner_failure(records, "")):
        raise error
    diagnosis.warn_of_limits(records)


def _as_written(form: _Form, sample: Sample, sources: list[Estimates]) -> PyTree:
    """The function's result, before JAX sorts its keys."""
    written: list[PyTree] = [None]
    code = Code((dataclasses.replace(form, function=noting(form.function, written)),), sample)
    code.read(_value, *_arguments([source.params for source in sources], sample))
    return written[-1][0] if form.has_aux and written[-1] else written[-1]


def _value(form: _Form, params: PyTree, data: Packed, w: Array) -> PyTree:
    data, w = form.reweighting(data, w) if form.reweighting else (data, w)
    return form.function(*params, data.open(), w)


def _flat_value(form: _Form, params: PyTree, data: Packed, w: Array) -> tuple[Array, None]:
    result = _value(form, params, data, w)
    value = result[0] if form.has_aux else result
    return Layout.of(value, "value").flatten(value, jnp), None


def _flat_values(form: _Form, params: PyTree, data: Packed, w: Array, multipliers: Array) -> Array:
    values: Array = each(lambda own: _flat_value(form, own[0], data, w * own[1])[0], (params, multipliers))
    return values


def _linearise(form: _Form, params: PyTree, data: Packed, w: Array) -> _Linearised:
    def with_aux(params: PyTree, w: Array) -> tuple[PyTree, PyTree]:
        own, weights = form.reweighting(data, w) if form.reweighting else (data, w)
        result = differentiated(lambda: form.function(*params, own.open(), weights), form.has_aux)
        return result if form.has_aux else (result, None)

    value, pullback, aux = jax.vjp(with_aux, params, w, has_aux=True)
    layout = Layout.of(value, "value")

    def of_output(k: Array) -> PyTree:
        return pullback(layout.unflatten((jnp.arange(layout.size) == k).astype(jnp.float64)))

    slopes, by_weight = in_batches(of_output, jnp.arange(layout.size), on_a_cpu=4 * block_size(len(w)))
    return _Linearised(value, [as_columns(slope) for slope in slopes], by_weight, aux)
