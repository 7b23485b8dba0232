"""The delta method: a function of the parameters of fits, whose influence follows from theirs by the chain rule."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._declare.parameters import ParameterLayout
from .._declare.supplied_derivatives import differentiated
from .._errors import (
    ORDINARY_ERRORS,
    DataError,
    EqsolveError,
    NonFiniteError,
    ShapeError,
    error_in_users_function,
    listed,
)
from .._runtime import jax_settings, marks
from .._runtime.code import following_variables, note_differences
from .._runtime.fingerprint import fingerprint
from .._runtime.frozen import frozen
from .._runtime.internals import names_in
from .._runtime.platforms import same_device
from .._runtime.tracing import with_any_derivative
from .._types import Array, Floats, PyTree
from .estimates import DIFFERENCES, AnyFit, Estimates, InfluenceRecord, estimates_of, parameters_of
from .parameter_names import row_names


class _LinearisedFunction(NamedTuple):
    """A function of fits, with its derivatives, at their estimates."""

    value: PyTree
    slopes: list[Floats]  # for each fit, of shape (values, that fit's parameters)
    uses_differences: bool = False  # whether a derivative was taken by central differences
    as_written: PyTree = None  # the result before JAX sorted its keys, which serves only to order a user's names


def delta(function: Callable[..., PyTree] | Floats, *fits: AnyFit, names: Sequence[str] | None = None) -> Estimates:
    """Estimate any JAX function of the parameters of one or more fits, with its variance by the delta method.

    Args:
        function: Takes each fit's `params`, in order, and returns a PyTree. For linear combinations give a
            matrix, with a column for each row of each fit's summary; that needs no compiling. A frame or a dict
            goes by name.
        *fits: Fits on the same units in the same order. For a fit on a subset, give the others weight 0.
        names: Names for the rows of the summary.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> logarithm = eq.delta(jnp.log, eq.solve(mean, y, start=0.0))
        >>> print(f"{logarithm.params:.2f}, with the standard error {logarithm.se:.2f}")
        1.39, with the standard error 0.39
    """
    sources = on_same_units(fits)
    if not sources:
        raise DataError("eq.delta needs at least one fit.")
    found = _differentiate(function, sources) if callable(function) else _combine(function, sources)
    layout = ParameterLayout.of(found.value, label_of(function))
    values = layout.flatten(found.value)
    labels = row_names(layout, names, found.as_written)
    require_finite(labels, values, found.slopes)
    influence, corrected = influence_through_fits(sources, found.slopes)
    record = InfluenceRecord(layout, values, influence, corrected, sources[0].record.sampling)
    df = min(source.df for source in sources)
    result = Estimates(record, labels, df, found.uses_differences or rest_on_differences(sources))
    result.derivation = _DeltaDerivation(frozen(function) if callable(function) else found.slopes, sources)
    return result


@dataclasses.dataclass(frozen=True)
class _DeltaDerivation:
    """The `Derivation` of a result of `delta`. It uses only its sources' draws, and no weights."""

    function: Callable[..., PyTree] | list[Floats]  # or a matrix for each source
    sources: list[Estimates]

    def replicated(self, draws: list[Floats], multipliers: Floats, batches_left: int) -> Floats:
        if not callable(self.function):
            return np.hstack(draws) @ np.hstack(self.function).T
        layouts = [source.record.layout for source in self.sources]
        device = same_device(*self.sources[0].record.sampling.device)
        values = []
        with jax_settings.on_device(device), following_variables(self.function, fingerprint(self.function)):
            for rows in zip(*draws, strict=True):
                params = [layout.unflatten(jnp.asarray(row)) for layout, row in zip(layouts, rows, strict=True)]
                value = self.function(*params)
                values.append(ParameterLayout.of(value, "value").flatten(jax.device_get(value)))
        return np.array(values)


def _differentiate(function: Callable[..., PyTree], sources: list[Estimates]) -> _LinearisedFunction:
    """Evaluate and differentiate a user's function at the fits' estimates."""
    params = [source.params for source in sources]
    written: list[PyTree] = [None]
    recording = keeping_results(function, written)

    def linearise(*params: PyTree) -> tuple[PyTree, list[Array]]:
        value, pullback = jax.vjp(lambda *params: differentiated(lambda: recording(*params)), *params)
        layout = ParameterLayout.of(value, label_of(function))
        slopes = jax.vmap(lambda row: pullback(layout.unflatten(row)))(jnp.eye(layout.size))
        return value, [as_columns(slope) for slope in slopes]

    def attempt() -> _LinearisedFunction:
        # It runs step by step and not as a program, so that the function may branch on the parameters' values.
        value, slopes = jax.device_get(linearise(*params))
        is_supplied = marks.supplying_derivatives.value
        uses_differences = is_supplied and marks.DIFFERENCES in names_in(lambda: linearise(*params), [])
        return _LinearisedFunction(value, slopes, uses_differences, as_written=written[-1])

    device = same_device(*sources[0].record.sampling.device)
    code = fingerprint(function)
    with jax_settings.on_device(device), following_variables(function, code):
        try:
            result = with_any_derivative(attempt, code)
        except ORDINARY_ERRORS as error:
            raise error if isinstance(error, EqsolveError) else error_in_users_function(error) from error
    if result.uses_differences:
        note_differences()
    return result


def _combine(matrix: Floats, sources: list[Estimates]) -> _LinearisedFunction:
    """Apply a matrix to the fits' estimates. Its columns are the slopes."""
    ends = np.cumsum([len(source.names) for source in sources])
    columns = ends[-1]
    matrix = parameters_of(*sources).matrix("The matrix", matrix, range(columns))
    if matrix.ndim != 2 or matrix.shape[1] != columns:
        raise ShapeError(f"Got an array of shape {matrix.shape}. Give a function, or a matrix with {columns} columns.")
    value = matrix @ np.concatenate([source.record.values for source in sources])
    return _LinearisedFunction(value, np.split(matrix, ends[:-1], axis=1))


# What `statistic` shares with `delta`.


def on_same_units(fits: Sequence[AnyFit]) -> list[Estimates]:
    """Return the fits' estimates, after checking that their rows are the same units."""
    sources = [estimates_of(fit) for fit in fits]
    if any(source.record.has_bias for source in sources):
        raise DataError(
            "A result of with_bias has no influence functions for its bias. Derive first, and add that last."
        )
    if not all(source.record.sampling.same_units(sources[0].record.sampling) for source in sources[1:]):
        raise DataError(
            "The fits are not on the same units, so their covariance is unknown. Fit each to the same rows in "
            "the same order, with the same index and clusters; give weight 0 to rows that one should leave out."
        )
    return sources


def influence_through_fits(sources: list[Estimates], slopes: list[Floats]) -> tuple[Floats, Floats]:
    """Return the plain and the corrected influence that arrive through the fits' parameters. Without fits it is 0."""
    influence: Floats = np.zeros(())
    corrected: Floats = np.zeros(())
    for source, slope in zip(sources, slopes, strict=True):
        influence = influence + _chain_rule(source.record.influence, slope)
        corrected = corrected + _chain_rule(source.record.corrected, slope)
    return influence, corrected


def _chain_rule(influence: Floats, slope: Floats) -> Floats:
    # A dropped parameter has NaN influence, which must spread only to what depends on it.
    is_dropped = np.isnan(influence[0])
    result = influence[:, ~is_dropped] @ slope[:, ~is_dropped].T
    result[:, slope[:, is_dropped].any(axis=1)] = np.nan
    return result


def require_finite(names: list[str], values: Floats, slopes: list[Floats]) -> None:
    """Raise a `NonFiniteError` that names each value which is not finite, or has such a slope."""
    is_finite = np.isfinite(values)
    for slope in slopes:
        is_finite = is_finite & np.isfinite(slope).all(axis=1)
    if not is_finite.all():
        raise NonFiniteError(
            f"{listed(np.array(names)[~is_finite])}: the value or its derivative is not finite at the estimate. "
            "Look for missing data, or a logarithm, square root or division outside its domain."
        )


def keeping_results(function: Callable[..., PyTree], written: list[PyTree]) -> Callable[..., PyTree]:
    """Wrap `function` so that its results are also added to `written`, before JAX sorts their keys."""

    def recording(*arguments: PyTree) -> PyTree:
        written.append(function(*arguments))
        return written[-1]

    return recording


def as_columns(slope: PyTree) -> Array:
    """Return a PyTree of derivatives, each with a first axis for the values, as one matrix (values, parameters)."""
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(slope)], axis=1)


def rest_on_differences(sources: list[Estimates]) -> bool:
    """Say whether any of the results took a derivative by central differences."""
    return any(source.derivatives == DIFFERENCES for source in sources)


def label_of(function: object) -> str:
    """Return what to call a function's value: the function's own name, unless it is a lambda or a matrix."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "value"
