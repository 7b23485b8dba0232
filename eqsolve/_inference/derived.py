"""Functions of the parameters of fits: the delta method."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._declare.differentiable import differentiated
from .._declare.parameters import Layout
from .._errors import ORDINARY, DataError, EqsolveError, NonFiniteError, ShapeError, from_function, listed
from .._runtime import marks, settings
from .._runtime.code import following_variables, note_differences
from .._runtime.fingerprint import fingerprint
from .._runtime.frozen import frozen
from .._runtime.internals import names_in
from .._runtime.pickling import same_device
from .._runtime.tracing import with_any_derivative
from .._types import Array, Floats, PyTree
from .estimates import DIFFERENCES, AnyFit, Estimates, Record, estimates_of, parameters_of
from .names import row_names


class _Linearised(NamedTuple):
    value: PyTree
    slopes: list[Floats]  # in each fit's parameters
    uses_differences: bool = False


def delta(function: Callable[..., PyTree] | Floats, *fits: AnyFit, names: Sequence[str] | None = None) -> Estimates:
    """Any JAX function of the parameters of one or more fits, with its variance by the delta method.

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
    written: list[PyTree] = [None]
    found = _differentiate(function, sources, written) if callable(function) else _combine(function, sources)
    value, slopes, uses_differences = found
    layout = Layout.of(value, label_of(function))
    values = layout.flatten(value)
    labels = row_names(layout, names, written[-1])
    require_finite(labels, values, slopes)
    influence, corrected = through_fits(sources, slopes)
    record = Record(layout, values, influence, corrected, sources[0].record.sampling)
    df = min(source.df for source in sources)
    result = Estimates(record, labels, df, uses_differences or rest_on_differences(sources))
    result.derivation = _Transformed(frozen(function) if callable(function) else slopes, sources)
    return result


@dataclasses.dataclass(frozen=True)
class _Transformed:
    function: Callable[..., PyTree] | list[Floats]  # or a matrix for each source
    sources: list[Estimates]

    def replicated(self, draws: list[Floats], multipliers: Floats, batches_left: int) -> Floats:
        if not callable(self.function):
            return np.hstack(draws) @ np.hstack(self.function).T
        layouts, values = [source.record.layout for source in self.sources], []
        device = same_device(*self.sources[0].record.sampling.device)
        with settings.on_device(device), following_variables(self.function, fingerprint(self.function)):
            for rows in zip(*draws, strict=True):
                value = self.function(
                    *(one.unflatten(jnp.asarray(row)) for one, row in zip(layouts, rows, strict=True))
                )
                values.append(Layout.of(value, "value").flatten(jax.device_get(value)))
        return np.array(values)


def _differentiate(function: Callable[..., PyTree], sources: list[Estimates], written: list[PyTree]) -> _Linearised:
    params, noted = [source.params for source in sources], noting(function, written)

    def linearise(*params: PyTree) -> tuple[PyTree, list[Array]]:
        value, pullback = jax.vjp(lambda *params: differentiated(lambda: noted(*params)), *params)
        layout = Layout.of(value, label_of(function))
        slopes = jax.vmap(lambda row: pullback(layout.unflatten(row)))(jnp.eye(layout.size))
        return value, [as_columns(slope) for slope in slopes]

    def attempt() -> _Linearised:
        # Step by step and not as a program, so that the function may branch on the parameters' values.
        value, slopes = jax.device_get(linearise(*params))
        is_supplied = marks.supplying_derivatives.value
        return _Linearised(value, slopes, is_supplied and marks.DIFFERENCES in names_in(lambda: linearise(*params), []))

    device = same_device(*sources[0].record.sampling.device)
    code = fingerprint(function)
    with settings.on_device(device), following_variables(function, code):
        try:
            result = with_any_derivative(attempt, code)
        except ORDINARY as error:
            raise error if isinstance(error, EqsolveError) else from_function(error) from error
    if result.uses_differences:
        note_differences()
    return result


def noting(function: Callable[..., PyTree], written: list[PyTree]) -> Callable[..., PyTree]:
    """`function`, whose results are also kept in `written`, before JAX sorts their keys."""

    def noted(*arguments: PyTree) -> PyTree:
        written.append(function(*arguments))
        return written[-1]

    return noted


def _combine(matrix: Floats, sources: list[Estimates]) -> _Linearised:
    ends = np.cumsum([len(source.names) for source in sources])
    matrix = parameters_of(*sources).matrix("The matrix", matrix, range(ends[-1]))
    if matrix.ndim != 2 or matrix.shape[1] != ends[-1]:
        raise ShapeError(f"Got an array of shape {matrix.shape}. Give a function, or a matrix with {ends[-1]} columns.")
    value = matrix @ np.concatenate([source.record.values for source in sources])
    return _Linearised(value, np.split(matrix, ends[:-1], axis=1))


def as_columns(slope: PyTree) -> Array:
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(slope)], axis=1)


def rest_on_differences(sources: list[Estimates]) -> bool:
    return any(source.derivatives == DIFFERENCES for source in sources)


def on_same_units(fits: Sequence[Any]) -> list[Estimates]:
    sources = [estimates_of(fit) for fit in fits]
    if not all(source.record.sampling.same_units(sources[0].record.sampling) for source in sources[1:]):
        raise DataError(
            "The fits are not on the same units, so their covariance is unknown. Fit each to the same rows in "
            "the same order, with the same index and clusters; give weight 0 to rows that one should leave out."
        )
    return sources


def through_fits(sources: list[Estimates], slopes: list[Floats]) -> tuple[Any, Any]:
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


def require_finite(names: list[str], values: Floats, slopes: list[Floats]) -> None:
    finite = functools.reduce(np.logical_and, (np.isfinite(slope).all(axis=1) for slope in slopes), np.isfinite(values))
    if not finite.all():
        raise NonFiniteError(
            f"{listed(np.array(names)[~finite])}: the value or its derivative is not finite at the estimate. "
            "Look for missing data, or a logarithm, square root or division outside its domain."
        )


def label_of(function: object) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "value"
