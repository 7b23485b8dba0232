"""Quantities with a closed form in the parameters, the data or both: the delta method."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._declare.parameters import Layout
from .._declare.reweighting import Reweighting
from .._errors import ORDINARY, DataError, EqsolveError, NonFiniteError, ShapeError, choose, from_function, listed
from .._runtime.blocks import block_size
from .._runtime.code import Code, following_variables
from .._runtime.data import Packed
from .._runtime.sample import Sample
from .._solvers import diagnosis
from .._types import Array, Floats, PyTree
from . import corrections
from .estimates import Estimates, Record, estimates_of
from .names import row_names
from .weights import EstimatedWeights


def delta(function: Callable[..., PyTree] | Floats, *fits: Any, names: Sequence[str] | None = None) -> Estimates:
    """Any JAX function of the parameters of one or more fits, with its variance by the delta method.

    Args:
        function: Takes each fit's `params`, in order, and returns a PyTree. For linear combinations give a
            matrix, with a column for each row of each fit's summary; that needs no compiling.
        *fits: Fits on the same units in the same order. For a fit on a subset, give the others weight 0.
        names: Names for the rows of the summary.
    """
    sources = _sources(fits)
    if not sources:
        raise DataError("eq.delta needs at least one fit.")
    written: list[PyTree] = [None]
    value, slopes = _differentiate(function, sources, written) if callable(function) else _combine(function, sources)
    layout = Layout.of(value, _label(function))
    values = layout.flatten(value)
    labels = row_names(layout, names, written[-1])
    _require_finite(labels, values, slopes)
    influence, corrected = _through(sources, slopes)
    record = Record(layout, values, influence, corrected, sources[0].record.sampling)
    return Estimates(record, labels, min(source.df for source in sources))


def _differentiate(
    function: Callable[..., PyTree], sources: list[Estimates], written: list[PyTree]
) -> tuple[PyTree, list[Floats]]:
    """Run step by step and not as a program, so that the function may branch on the parameters' values."""
    with jax.enable_x64(), following_variables(function):
        try:
            value, pullback = jax.vjp(_noting(function, written), *(source.params for source in sources))
        except ORDINARY as error:
            raise error if isinstance(error, EqsolveError) else from_function(error) from error
        layout = Layout.of(value, _label(function))
        slopes = jax.vmap(lambda row: pullback(layout.unflatten(row)))(jnp.eye(layout.size))
        return value, jax.device_get([_columns(slope) for slope in slopes])


def _noting(function: Callable[..., PyTree], written: list[PyTree]) -> Callable[..., PyTree]:
    """`function`, whose results are also kept in `written`, before JAX sorts their keys."""

    def noted(*arguments: PyTree) -> PyTree:
        written.append(function(*arguments))
        return written[-1]

    return noted


def _combine(matrix: Floats, sources: list[Estimates]) -> tuple[Floats, list[Floats]]:
    matrix = np.asarray(matrix, dtype=np.float64)
    ends = np.cumsum([len(source.names) for source in sources])
    if matrix.ndim != 2 or matrix.shape[1] != ends[-1]:
        raise ShapeError(f"Got an array of shape {matrix.shape}. Give a function, or a matrix with {ends[-1]} columns.")
    return matrix @ np.concatenate([source.record.values for source in sources]), np.split(matrix, ends[:-1], axis=1)


def statistic(
    function: Callable[..., PyTree],
    data: PyTree,
    *fits: Any,
    weights: Any = None,
    counts: Any = None,
    cluster: Any = None,
    correction: str | None = None,
    names: Sequence[str] | None = None,
    pad: bool = False,
    has_aux: bool = False,
    device: Any = None,
) -> Estimates:
    """An estimator in closed form, `function(*params, data, w)`, with its influence functions.

    This is the equation θ = function(...), which needs no solver. The variance is joint in the data and in
    the parameters of `fits`, which must be on the same units, weights and clusters.
    The options are those of `solve` and `total`; `correction` may be None or `"centred"`. With `has_aux` the
    function returns a pair, whose second part is passed out as the result's `aux`, without inference.
    """
    choose("correction", correction, [None, "centred"])
    sources = _sources(fits)
    reweighting, sample = _sample(data, pad, weights, counts, cluster, device)
    sampling = sample.sampling
    if sources and not sampling.same_units(sources[0].record.sampling):
        raise DataError("The data are not on the fits' units. Pass the same rows, counts and clusters as they had.")
    params = [source.params for source in sources]
    value, slopes, by_weight, aux = _run(_linearise, (function, has_aux, reweighting), sample, params)
    layout, written = Layout.of(value, _label(function)), list[PyTree]([None])
    if names is not None and len(layout.shapes) > 1:
        Code((_noting(function, written), has_aux, reweighting), sample).read(_value, params, *sample.on_devices())
    values = layout.flatten(value)
    labels = row_names(layout, names, written[-1][0] if has_aux and written[-1] else written[-1])
    direct = sampling.rows(by_weight.T[sample.place.real])
    _require_finite(labels, values, [*slopes, direct.T])
    influence, corrected = _through(sources, slopes)
    influence = influence + sampling.expand(direct)
    corrected = corrected + corrections.rescale(correction, sampling, direct, 0)
    df = min([np.inf if correction is None else sampling.n - 1, *(source.df for source in sources)])
    result = Estimates(Record(layout, values, influence, corrected, sampling), labels, df)
    result.aux = aux
    return result


def evaluate(
    function: Callable[..., PyTree],
    data: PyTree,
    *params: PyTree,
    weights: Any = None,
    cluster: Any = None,
    pad: bool = False,
    device: Any = None,
) -> PyTree:
    """The value of `function(*params, data, w)`, compiled in float64, without any inference."""
    arrays = [jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), one) for one in params]
    reweighting, sample = _sample(data, pad, weights, None, cluster, device)
    return _run(_value, (function, False, reweighting), sample, arrays)


def _sample(data: PyTree, pad: bool, weights: Any, *others: Any) -> tuple[Reweighting | None, Sample]:
    if not isinstance(weights, EstimatedWeights):
        return None, Sample.of(data, pad, weights, *others)
    pad = pad and weights.reweighting.fitted.pad
    return weights.reweighting, Sample.of(data, pad, None, *others, beside=weights.beside)


def _run(program: Callable[..., PyTree], static: tuple[Any, ...], sample: Sample, params: PyTree) -> PyTree:
    arguments = (sample.place.passed(params), *sample.on_devices())
    code = Code(static, sample)
    runner = code.runner(program, *arguments)
    result = runner(*arguments)
    value = result[0] if program is _linearise else result
    failed = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(value))
    if failed and program is _linearise and sample.has_weightless:  # whose values may be missing
        arguments = (arguments[0], *sample.without_weightless().on_devices())
        result = runner(*arguments)
        failed = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result[0]))
    if failed or runner.program.has_unreported_limit:
        records = diagnosis.inner_roots(lambda: code.run(_value, *arguments))
        if failed and (error := diagnosis.inner_failure(records, "")):
            raise error
        diagnosis.warn_of_limits(records)
    return result


def _value(
    function: Callable[..., PyTree],
    has_aux: bool,
    reweighting: Reweighting | None,
    params: PyTree,
    data: Packed,
    w: Array,
) -> PyTree:
    data, w = reweighting(data, w) if reweighting else (data, w)
    return function(*params, data.open(), w)


def _linearise(
    function: Callable[..., PyTree],
    has_aux: bool,
    reweighting: Reweighting | None,
    params: PyTree,
    data: Packed,
    w: Array,
) -> PyTree:
    def with_aux(params: PyTree, w: Array) -> tuple[PyTree, PyTree]:
        result = _value(function, has_aux, reweighting, params, data, w)
        return result if has_aux else (result, None)

    value, pullback, aux = jax.vjp(with_aux, params, w, has_aux=True)
    layout = Layout.of(value, "value")

    def of_output(k: Array) -> PyTree:
        return pullback(layout.unflatten((jnp.arange(layout.size) == k).astype(jnp.float64)))

    # Equal batches, since a shorter last one would be compiled apart.
    batches = -(-layout.size // (4 * block_size(len(w))))
    size = -(-layout.size // batches)
    stacked = jax.lax.map(jax.vmap(of_output), jnp.arange(batches * size).reshape(batches, size))
    slopes, by_weight = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: layout.size], stacked)
    return value, [_columns(slope) for slope in slopes], by_weight, aux


def _columns(slope: PyTree) -> Array:
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(slope)], axis=1)


def _sources(fits: Sequence[Any]) -> list[Estimates]:
    sources = [estimates_of(fit) for fit in fits]
    if not all(source.record.sampling.same_units(sources[0].record.sampling) for source in sources[1:]):
        raise DataError(
            "The fits are not on the same units, so their covariance is unknown. Fit each to the same rows in "
            "the same order, with the same index and clusters; give weight 0 to rows that one should leave out."
        )
    return sources


def _through(sources: list[Estimates], slopes: list[Floats]) -> tuple[Any, Any]:
    """The plain and the corrected influence that arrive through the fits' parameters."""

    def chain(rows: Floats, slope: Floats) -> Floats:
        # A dropped parameter has NaN influence, which spreads only to what depends on it.
        lost = np.isnan(rows[0])
        result = rows[:, ~lost] @ slope[:, ~lost].T
        result[:, slope[:, lost].any(axis=1)] = np.nan
        return result

    pairs = list(zip(sources, slopes, strict=True))
    return sum(chain(s.record.influence, slope) for s, slope in pairs), sum(
        chain(s.record.corrected, slope) for s, slope in pairs
    )


def _require_finite(names: list[str], values: Floats, slopes: list[Floats]) -> None:
    finite = functools.reduce(np.logical_and, (np.isfinite(slope).all(axis=1) for slope in slopes), np.isfinite(values))
    if not finite.all():
        raise NonFiniteError(
            f"{listed(np.array(names)[~finite])}: the value or its derivative is not finite at the estimate. "
            "Look for missing data, or a logarithm, square root or division outside its domain."
        )


def _label(function: object) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "value"
