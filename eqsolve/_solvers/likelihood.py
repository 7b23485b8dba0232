"""A likelihood with few parameters, taken in chunks of one size, so that one program serves data of every size."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._counts import whole_counts
from .._errors import DataError, ShapeError
from .._runtime.blockwise import is_wide_on, on_accelerator
from .._runtime.code import Code
from .._runtime.missing_integers import with_gaps
from .._runtime.platforms import find_devices, first_local
from .._runtime.sample import Sample
from .._types import AnyArray, Array, Devices, Floats, Ints, PyTree
from .ascent import AscentPoints, ascend

# From the parameters, some observations and the constants to each observation's term.
Term = Callable[[Array, Array, Array], Array]
# The observations of one kind, and their weights.
WeightedObservations = tuple[ArrayLike, ArrayLike]

# The observations of one chunk share their parameters.
_CHUNK = 16
# A CPU takes a call's chunks a block at a time, and stops at the last that is in use. An accelerator takes all at once.
_CHUNKS_IN_A_BLOCK = 32
_CHUNKS_IN_A_CALL = 1024
_CHUNKS_IN_A_WIDE_CALL = 4096
_OBSERVATIONS_AT_ONCE = 500_000  # about so many are copied into chunks for the searches that climb together
# The program serves every later fit too, so it is compiled for that work at once, and not first in the quick tier.
_EXPECTED_CALLS = 600


class Maxima(NamedTuple):
    """What `Likelihood.maxima` returns, with a row for each search. It is NaN where a search found no maximum.

    Attributes:
        params: Where the maximum lies.
        value: The log likelihood there.
        slopes: If asked for, the derivatives of `params` in the weights: by search and by kind of term, an array with a
            row for each parameter and a column for each observation.
    """

    params: Floats
    value: Floats
    slopes: list[list[Floats]] | None


class _Chunks(NamedTuple):
    """Observations, cut into chunks of one size."""

    x: Floats  # (chunks, _CHUNK)
    weights: Floats  # (chunks, _CHUNK)
    owner: Ints  # (chunks,): the row of parameters that each chunk belongs to


class _Part(NamedTuple):
    """One kind of term, in one group."""

    kind: int
    design: Floats  # (the group's parameters, the search's): what turns the second into the first


class _Results(NamedTuple):
    """What the program returns, with a row for each chunk."""

    terms: AnyArray  # by observation
    scores: AnyArray  # by parameter and observation
    value: AnyArray  # the weighted sum of the terms
    slope: AnyArray  # its derivatives
    second: AnyArray  # its second derivatives


@whole_counts
class Likelihood:
    """A log likelihood Σ w · term(θ, x, constants), compiled once for any number of data sets of any size.

    Use it for many small fits of one model, such as a distribution's to every arm of every replicate. Each observation
    x is one number. It gives no variance and runs no guards: for those, use `solve`.

    Args:
        *terms: A function for each kind of observation, such as deaths and censored times. It takes the parameters,
            a vector of observations and a vector of constants, and returns each observation's term.
        size: How many parameters the functions take. If fewer are given, the last are held at 0, so that nested models
            share the program.
        device: Where it runs. Of several devices it takes the first.

    Examples:
        >>> cauchy = eq.Likelihood(lambda theta, x, constants: -jnp.log1p((x - theta[0]) ** 2), size=1)
        >>> samples = [[([1.0, 2.0, 3.0], [1, 1, 1])], [([4.0, 5.0], [1, 1])]]
        >>> print(cauchy.maxima([[8.0], [8.0]], samples).params.round(2).tolist())
        [[2.0], [4.5]]
    """

    def __init__(self, *terms: Term, size: int, device: Devices = None) -> None:
        local = first_local(find_devices(device))
        self._kinds = len(terms)
        self._size = size
        self._at_once = _CHUNKS_IN_A_WIDE_CALL if is_wide_on(local.platform) else _CHUNKS_IN_A_CALL
        # The observations come with each call, so this sample only says where the program runs.
        self._code = Code((terms,), Sample.of(np.zeros(2), pad=False, device=local))
        self._runners: dict[int, Callable[..., _Results]] = {}  # by the number of constants

    @whole_counts
    def terms(self, kind: int, params: ArrayLike, x: ArrayLike, constants: ArrayLike = ()) -> Floats:
        """Return the terms of the function numbered `kind`, for each row of `params` at that row of `x`.

        `constants` is one vector, or has a row for each row of `params`.
        """
        return self._by_observation("terms", kind, params, x, constants)

    @whole_counts
    def scores(self, kind: int, params: ArrayLike, x: ArrayLike, constants: ArrayLike = ()) -> Floats:
        """Return the derivatives of those terms: by row, parameter and observation."""
        return self._by_observation("scores", kind, params, x, constants)[:, : np.shape(params)[1]]

    @whole_counts
    def maxima(
        self,
        starts: ArrayLike | Sequence[ArrayLike],
        samples: Sequence[Sequence[WeightedObservations]],
        constants: ArrayLike = (),
        *,
        max_steps: int = 200,
        slopes: bool = False,
        groups: ArrayLike | None = None,
    ) -> Maxima:
        """Go uphill from each start to a local maximum, which is never a saddle, keeping to where the terms are finite.

        Args:
            starts: A row of parameters for each search.
            samples: For each search and each kind of term, the observations and their weights. Those with weight 0
                are left out, so their terms need not be finite.
            constants: One vector, or a row for each search.
            max_steps: The most evaluations in one search.
            slopes: Also return the derivatives of the maxima in the weights.
            groups: For groups that share some parameters, a matrix for each, which turns the parameters of a search
                into the group's own. Each sample then has the first group's kinds, the second's, and so on.
        """
        starts, constants, designs = self._checked_groups(starts, constants, groups)
        parts = [_Part(kind, design) for design in designs for kind in range(self._kinds)]
        if len(samples) != len(starts) or any(len(sample) != len(parts) for sample in samples):
            raise ShapeError(f"samples must hold {len(parts)} pairs of x and weights for each of the starts.")
        batches = []
        for batch in _batches_of_searches(samples):
            by_part = [_in_chunks([samples[search][part] for search in batch]) for part in range(len(parts))]
            with np.errstate(all="ignore"):
                evaluate = functools.partial(self._point, parts, by_part, constants[batch])
                batches.append(ascend(evaluate, starts[batch], max_steps))
        tops = AscentPoints._make(map(np.concatenate, zip(*batches, strict=True)))
        if not slopes:
            return Maxima(params=tops.x, value=tops.value, slopes=None)

        def slopes_of(search: int, part: _Part, x: ArrayLike) -> Floats:
            """Differentiate one maximum in the weights of one part, by the implicit function theorem."""
            own = tops.x[[search]] @ part.design.T
            (scores,) = self.scores(part.kind, own, np.asarray(x)[None], constants[search])
            with np.errstate(invalid="ignore"):  # an observation without weight may have no finite score
                return np.linalg.inv(tops.curvature[search]) @ part.design.T @ scores

        every = []
        for search, sample in enumerate(samples):
            every.append([slopes_of(search, part, x) for part, (x, _) in zip(parts, sample, strict=True)])
        return Maxima(params=tops.x, value=tops.value, slopes=every)

    def _checked_groups(
        self, starts: ArrayLike | Sequence[ArrayLike], constants: ArrayLike, groups: ArrayLike | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return the starts, their constants and the groups' matrices. By default there is one group."""
        if groups is None:
            starts, constants = self._checked(starts, constants)
            return starts, constants, np.eye(starts.shape[1])[None]
        starts = np.asarray(starts, float)
        designs = np.asarray(groups, float)
        if starts.ndim != 2 or designs.ndim != 3 or designs.shape[2] != starts.shape[1]:
            raise ShapeError("groups must hold matrices that have a column for each parameter of a start.")
        _, constants = self._checked(starts @ designs[0].T, constants)
        return starts, constants, designs

    def _checked(self, params: ArrayLike | Sequence[ArrayLike], constants: ArrayLike) -> tuple[Floats, Floats]:
        """Return both with a row for each set of parameters."""
        params = np.asarray(params, float)
        constants = np.atleast_2d(np.asarray(constants, float))
        if params.ndim != 2 or not params.size or params.shape[1] > self._size:
            raise ShapeError(f"The parameters must be rows of 1 to {self._size} numbers, not of shape {params.shape}.")
        if constants.ndim != 2 or len(constants) not in (1, len(params)):
            raise ShapeError("The constants must be one vector, or have a row for each row of parameters.")
        return params, np.broadcast_to(constants, (len(params), constants.shape[1]))

    def _by_observation(self, field: str, kind: int, params: ArrayLike, x: ArrayLike, constants: ArrayLike) -> Floats:
        """Return the results' "terms" or "scores", with a row for each row of `x` and the observations last."""
        params, constants = self._checked(params, constants)
        x = with_gaps(np.asarray(x, float), "x")
        if x.ndim != 2 or len(x) != len(params):
            raise ShapeError(f"x must have a row for each of the {len(params)} rows of parameters.")
        if kind not in range(self._kinds):
            raise DataError(f"kind={kind!r} must be a whole number from 0 to {self._kinds - 1}.")
        length = x.shape[1]
        per_row = max(math.ceil(length / _CHUNK), 1)
        cut = _filled(x.T, per_row * _CHUNK).T.reshape(-1, _CHUNK)
        # No weighted sum is read, so any weights will do.
        chunks = _Chunks(x=cut, weights=cut, owner=np.repeat(np.arange(len(x)), per_row))
        calls = self._calls(kind, chunks, params, constants, derivatives=field == "scores")
        found = np.concatenate([getattr(results, field) for results in calls])
        # Each row's chunks are joined end to end again, and what filled the last one is cut off.
        by_row = np.moveaxis(found.reshape(len(x), per_row, *found.shape[1:]), 1, -2)
        return by_row.reshape(*by_row.shape[:-2], -1)[..., :length]

    def _point(
        self, parts: list[_Part], by_part: list[_Chunks], constants: Floats, searches: Ints, x: Floats
    ) -> AscentPoints:
        """Sum the terms of these searches at x, with their first and second derivatives."""
        count = len(constants)
        size = x.shape[1]
        params = np.zeros((count, size))
        params[searches] = x
        is_wanted = np.zeros(count, bool)
        is_wanted[searches] = True
        sums = np.zeros((count, 1 + size + size**2))  # the value, the slope and the second derivatives, side by side
        for part, every in zip(parts, by_part, strict=True):
            chunks = _Chunks._make(field[is_wanted[every.owner]] for field in every)
            calls = self._calls(part.kind, chunks, params @ part.design.T, constants, derivatives=True)
            own = len(part.design)
            by_chunk = [
                np.column_stack([one.value, one.slope[:, :own], one.second[:, :own, :own].reshape(-1, own**2)])
                for one in calls
            ]
            if by_chunk:
                owners, firsts = np.unique(chunks.owner, return_index=True)
                sums[owners] += _in_shared_parameters(np.add.reduceat(np.concatenate(by_chunk), firsts), part.design)
        value, slope, second = np.split(sums[searches], [1, 1 + size], axis=1)
        return AscentPoints(x=x, value=value[:, 0], slope=slope, curvature=-second.reshape(-1, size, size))

    def _calls(
        self, kind: int, chunks: _Chunks, params: Floats, constants: Floats, derivatives: bool
    ) -> Iterator[_Results]:
        """Yield the results of each call that these chunks need."""
        params = _filled(params.T, self._size).T
        # The program has a branch for each kind's plain terms, and then one for each kind with its derivatives.
        branch = np.array(self._kinds + kind if derivatives else kind)
        number_of_constants = constants.shape[1]
        for first in range(0, len(chunks.x), self._at_once):
            some = _Chunks._make(field[first : first + self._at_once] for field in chunks)
            rows = [params[some.owner], some.x, constants[some.owner], some.weights]
            used = len(some.x)
            arguments = (branch, np.array(used), [_filled(one, self._at_once) for one in rows])
            if number_of_constants not in self._runners:
                self._runners[number_of_constants] = self._code.runner(_of_chunks, *arguments, calls=_EXPECTED_CALLS)
            results = self._runners[number_of_constants](*arguments)
            yield _Results._make(field[:used] for field in results)


def _in_shared_parameters(sums: Floats, design: Floats) -> Floats:
    """Turn a group's value, slope and second derivatives, side by side, into those in the search's parameters."""
    value, slope, second = np.split(sums, [1, 1 + len(design)], axis=1)
    return np.hstack([value, slope @ design, second @ np.kron(design, design)])


def _batches_of_searches(samples: Sequence[Sequence[WeightedObservations]]) -> list[Ints]:
    """Split the searches into batches that climb together, each small enough for its chunks to fit in memory."""
    observations = np.cumsum([sum(np.size(x) for x, _ in sample) for sample in samples])
    cuts = np.flatnonzero(np.diff(observations // _OBSERVATIONS_AT_ONCE)) + 1
    return np.split(np.arange(len(samples)), cuts)


def _filled(rows: Floats, length: int) -> Floats:
    """Return the rows, followed by zeros up to that length."""
    if len(rows) == length:
        return rows
    longer = np.zeros((length, *rows.shape[1:]))
    longer[: len(rows)] = rows
    return longer


def _in_chunks(pairs: list[WeightedObservations]) -> _Chunks:
    """Cut each search's observations into chunks, without those of weight 0."""
    if any(np.ndim(x) != 1 or np.shape(x) != np.shape(weights) for x, weights in pairs):
        raise ShapeError("Each sample's observations and weights must be vectors of one length.")
    x, weights = (np.concatenate(part, dtype=float) for part in zip(*pairs, strict=True))
    x = with_gaps(x, "x")
    counts = np.array([np.count_nonzero(own) for _, own in pairs])
    per_search = (counts + _CHUNK - 1) // _CHUNK
    owner = np.repeat(np.arange(len(pairs)), per_search)
    ends = np.cumsum(counts)
    first_chunks = np.cumsum(per_search) - per_search
    number_in_search = np.arange(len(owner)) - first_chunks[owner]
    # These count among the observations that have a weight.
    chunk_starts = (ends - counts)[owner] + _CHUNK * number_in_search
    places = chunk_starts[:, None] + np.arange(_CHUNK)
    last = ends[owner, None] - 1
    # A search's last chunk is filled up with its last observation, whose term is finite wherever the sum is.
    taken = np.flatnonzero(weights)[np.minimum(places, last)]
    return _Chunks(x=x[taken], weights=np.where(places <= last, weights[taken], 0.0), owner=owner)


def _of_chunks(terms: tuple[Term, ...], branch: Array, used: Array, rows: list[Array]) -> _Results:
    """Compute one branch for the first `used` chunks: a function's terms alone, or with their derivatives."""
    branches = [jax.vmap(functools.partial(of_chunk, term)) for of_chunk in (_plain, _differentiated) for term in terms]
    if on_accelerator():
        every: _Results = jax.lax.switch(branch, branches, *rows)
        return every

    def add_block(number: Array, so_far: _Results) -> _Results:
        place: dict[str, Any] = {"start_index": number * _CHUNKS_IN_A_BLOCK, "axis": 0, "allow_negative_indices": False}
        block = [jax.lax.dynamic_slice_in_dim(one, slice_size=_CHUNKS_IN_A_BLOCK, **place) for one in rows]
        found = jax.lax.switch(branch, branches, *block)
        return _Results._make(map(functools.partial(jax.lax.dynamic_update_slice_in_dim, **place), so_far, found))

    count, size = rows[0].shape
    blocks = jax.lax.div(used + _CHUNKS_IN_A_BLOCK - 1, _CHUNKS_IN_A_BLOCK)
    filled: _Results = jax.lax.fori_loop(0, blocks, add_block, _zeros(size, count))
    return filled


def _zeros(size: int, *leading: int) -> _Results:
    return _Results(
        terms=jnp.zeros((*leading, _CHUNK)),
        scores=jnp.zeros((*leading, size, _CHUNK)),
        value=jnp.zeros(leading),
        slope=jnp.zeros((*leading, size)),
        second=jnp.zeros((*leading, size, size)),
    )


def _plain(term: Term, theta: Array, x: Array, constants: Array, weights: Array) -> _Results:
    """Compute one chunk's terms. The rest is zeros, since every branch must return the same shapes."""
    return _zeros(len(theta))._replace(terms=term(theta, x, constants))


def _differentiated(term: Term, theta: Array, x: Array, constants: Array, weights: Array) -> _Results:
    """Compute one chunk's terms with their derivatives.

    Forward mode keeps each observation's derivatives apart, and with few parameters it is the shorter program.
    """

    def with_slopes(function: Callable[[Array], PyTree], theta: Array) -> tuple[PyTree, PyTree]:
        along = jax.vmap(lambda direction: jax.jvp(function, (theta,), (direction,)), out_axes=(None, 0))
        return along(np.eye(len(theta)))

    once = functools.partial(with_slopes, lambda theta: term(theta, x, constants))
    (terms, scores), (_, second) = with_slopes(once, theta)
    value, slope, second = ((weights * one).sum(axis=-1) for one in (terms, scores, second))
    return _Results(terms=terms, scores=scores, value=value, slope=slope, second=second)
