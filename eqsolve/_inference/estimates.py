"""Estimates with influence functions, and Wald inference from them."""

import functools
import pickle
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from .._code_pages import printed
from .._counts import whole_counts
from .._declare.parameters import ParameterLayout, locate
from .._errors import DataError, ShapeError, SingularJacobianError, check_level, listed
from .._runtime.linear import decompose
from .._runtime.pickling import portable, restored
from .._runtime.sampling_design import SamplingDesign
from .._types import Floats, PyTree, TestResult
from .parameter_names import ParameterNames, has_labels, is_labelled

# The values of `Estimates.derivatives`.
AUTOMATIC = "automatic"
DIFFERENCES = "central differences"
# Simulated draws are made in batches, so that many draws of many parameters take little memory.
_DRAWS_AT_ONCE = 500
# Parameters are chosen by name, by the name of their block, or by position.
Selection = str | int | Sequence[str | int]


def critical_value(level: float, df: float) -> float:
    """Return the two-sided quantile of Student's t, or of the normal when `df` is infinite."""
    check_level(level)
    return float(special.ndtri(0.5 + level / 2) if np.isinf(df) else special.stdtrit(df, 0.5 + level / 2))


def two_sided_p(statistic: Floats | float, df: float) -> Floats | float:
    """Return the two-sided p-value under Student's t, or under the normal when `df` is infinite."""
    lower = -np.abs(statistic)
    return 2 * (special.ndtr(lower) if np.isinf(df) else special.stdtr(df, lower))


def quadratic_form(difference: Floats, covariance: Floats, names: Sequence[str]) -> float:
    """Return d'V⁻¹d. A covariance without full rank is refused, in the `names` of its parameters."""
    if not np.isfinite(covariance).all() or decompose(covariance).rank < len(difference):
        raise SingularJacobianError(
            f"The covariance of {listed(names)} is singular, so they cannot be tested jointly. Test fewer."
        )
    return float(difference @ decompose(covariance).inverse @ difference)


class InfluenceRecord(NamedTuple):
    """What the engine keeps of a result, to derive others from it."""

    layout: ParameterLayout  # the shape of the parameters
    values: Floats  # the estimates, flat
    influence: Floats  # (rows, parameters), where a row is a unit or a cluster
    corrected: Floats  # the same with the small-sample correction, so that its cross-product is the covariance
    sampling: SamplingDesign  # the weights, counts and clusters of the units
    paths: Sequence[str] = ()  # the parameters' places in the start, with any labels that it had

    @property
    def has_bias(self) -> bool:
        """Whether `corrected` has the further rows of `Estimates.with_bias`."""
        return len(self.corrected) > len(self.influence)


class Derivation(Protocol):
    """How a result follows from the data and from other results, so that a bootstrap can find it again."""

    @property
    def sources(self) -> list["Estimates"]:
        """The results that it is a function of."""

    def replicated(self, draws: list[Floats], multipliers: Floats, batches_left: int) -> Floats:
        """Return the flat values, for each row of the sources' `draws` and of the units' `multipliers`.

        `batches_left` is how many such calls are expected, this one included.
        """


class Estimates:
    """Estimates with their influence functions: what `delta` and `statistic` return, and the base of `Fit`."""

    names: list[str]
    """The rows of `summary()`, which is also the order of `cov` and `influence`."""
    n: int
    """The number of independent units or clusters."""
    df: float
    """The degrees of freedom of Wald intervals, or the least of the rows' own. Infinite for the normal distribution."""
    aux: PyTree = None
    """From `statistic(..., has_aux=True)`, what the function passed out beside its value. Otherwise None."""
    derivatives = AUTOMATIC
    """`"automatic"`; or `"central differences"` if JAX lacks one that these estimates rest on."""
    derivation: Derivation | None = None

    def __init__(self, record: InfluenceRecord, names: list[str], df: float, uses_differences: bool = False) -> None:
        self.derivatives = DIFFERENCES if uses_differences else AUTOMATIC
        self.record = record
        self.names = names
        self.df = df
        self.n = record.sampling.n
        self._each_df: Floats | None = None  # each parameter's own degrees of freedom, where those are estimated

    def __getstate__(self) -> object:
        try:
            return portable(vars(self))
        except (TypeError, pickle.PicklingError):  # a function may hold an open file, and only a bootstrap needs it
            return portable(vars(self) | {"derivation": None})

    def __setstate__(self, state: object) -> None:
        vars(self).update(restored(state))

    # The public arrays are copies, so that a caller who changes them changes nothing else.
    @functools.cached_property
    def influence(self) -> Floats:
        """The influence functions: one row for each unit, or for each cluster in order of appearance.

        They are uncorrected, so that `influence.T @ influence` is the HC0 covariance.
        """
        return self.record.influence.copy()

    @property
    def params(self) -> PyTree:
        """The estimates, shaped like the start."""
        return self.record.layout.unflatten(self.record.values.copy())

    @functools.cached_property
    def cov(self) -> Floats:
        """The covariance matrix, with the correction that was asked for."""
        return self._cov.copy()

    @functools.cached_property
    def _cov(self) -> Floats:
        return self.record.corrected.T @ self.record.corrected

    @property
    def se(self) -> PyTree:
        """The standard errors, shaped like the start."""
        return self.record.layout.unflatten(self._se.copy())

    @functools.cached_property
    def _se(self) -> Floats:
        return np.sqrt(np.einsum("ij,ij->j", self.record.corrected, self.record.corrected))

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Return Wald intervals, as the columns `lower` and `upper`."""
        return self._interval(self._critical(level))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return one named row for each parameter: estimate, standard error, Wald interval and test of zero."""
        statistic = self.record.values / np.where(self._se > 0, self._se, np.nan)
        table = pd.DataFrame({"estimate": self.record.values, "se": self._se}, index=self.names)
        table[["lower", "upper"]] = self._interval(self._critical(level)).to_numpy()
        if self._each_df is None:
            return table.assign(statistic=statistic, p=two_sided_p(statistic, self.df))
        p = list(map(two_sided_p, statistic, self._each_df))
        return table.assign(statistic=statistic, p=p, df=self._each_df)

    def with_bias(self, directions: Floats) -> "Estimates":
        """Return a copy whose errors, intervals and bands also allow for an unknown bias, such as a penalty's.

        The bias is taken as the sum of the rows of `directions`, each times its own standard normal number. Derive
        any other result first, since the copy is no fit for `delta` or `statistic`.
        """
        directions = np.atleast_2d(np.asarray(directions, float))
        if directions.shape[1:] != (len(self.names),) or not np.isfinite(directions).all():
            raise ShapeError(f"directions must be finite, with a column for each of {len(self.names)} parameters.")
        record = self.record._replace(corrected=np.vstack([self.record.corrected, directions]))
        return Estimates(record, self.names, self.df, self.derivatives == DIFFERENCES)

    def wald_test(
        self, parameters: Selection | None = None, value: PyTree = 0.0, *, contrast: PyTree = None
    ) -> TestResult:
        """Test jointly that `parameters` (by default all), or the combinations `contrast` of them, equal `value`.

        The statistic is chi-squared, or F where the fit has finite degrees of freedom.
        """
        chosen = self._select(parameters)
        if contrast is None:
            matrix = np.eye(len(chosen))
            null = parameters_of(self).values("value", value, chosen, one_serves_all=True)
        else:
            matrix = np.atleast_2d(parameters_of(self).matrix("contrast", contrast, chosen))
            null = _value_of_each_row(value, contrast, len(matrix))
        if matrix.shape[1] != len(chosen) or len(null) not in (1, len(matrix)):
            raise ShapeError(f"Give a contrast with {len(chosen)} columns, and one value for each of its rows.")
        covariance = matrix @ self._cov[np.ix_(chosen, chosen)] @ matrix.T
        difference = matrix @ self.record.values[chosen] - null
        rank = len(matrix)
        statistic = quadratic_form(difference, covariance, [self.names[k] for k in chosen])
        df = self._df_of(matrix @ np.eye(len(self.names))[chosen])
        if np.isinf(df):
            return TestResult(statistic, rank, float(special.chdtrc(rank, statistic)))
        return TestResult(statistic / rank, (rank, df), float(special.fdtrc(rank, df, statistic / rank)))

    @whole_counts
    def bands(
        self, parameters: Selection | None = None, level: float = 0.95, *, draws: int = 10_000, seed: int = 0
    ) -> pd.DataFrame:
        """Return simultaneous (sup-t) intervals, which hold all the chosen parameters at once."""
        check_level(level)
        chosen = self._select(parameters)
        largest = self._largest_draws(chosen, draws, seed, factors=1.0)
        # The error of simulation must not make a band narrower than the pointwise intervals.
        critical = max(float(np.quantile(largest, level)), critical_value(level, self.df))
        return self._interval(critical).iloc[chosen]

    @whole_counts
    def sup_test(
        self,
        parameters: Selection | None = None,
        *,
        standardise: bool = True,
        draws: int = 10_000,
        seed: int = 0,
    ) -> TestResult:
        """Test that the chosen parameters are all zero, by the largest of them, against Gaussian multipliers."""
        chosen = self._select(parameters)
        se = self._se[chosen]
        scale = np.where(se > 0, se, np.inf) if standardise else 1.0
        statistic = float(np.abs(self.record.values[chosen] / scale).max())
        largest = self._largest_draws(chosen, draws, seed, se / scale)
        p = (1 + np.sum(largest >= statistic)) / (1 + draws)  # the data count as one more draw, so p is never 0
        return TestResult(statistic, df=None, p=float(p))

    def _largest_draws(self, chosen: list[int], draws: int, seed: int, factors: Floats | float) -> Floats:
        """Return the largest of each draw of the standardised estimates, times their `factors`.

        The law is that which Gaussian multipliers give, at a cost that does not grow with n.
        """
        se = self._se[chosen]
        if np.isnan(se).any():
            raise DataError(f"{listed(np.array(self.names)[chosen][np.isnan(se)])} have no variance. Leave them out.")
        scale = np.where(se > 0, se, np.inf)
        correlation = self._cov[np.ix_(chosen, chosen)] / np.outer(scale, scale)
        values, vectors = np.linalg.eigh(correlation)
        generator = np.random.default_rng(seed)
        # The symmetric square root is unique, so a seed gives the same draws on any machine.
        square_root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        parts = []
        for first in range(0, draws, _DRAWS_AT_ONCE):
            normal = generator.standard_normal((min(_DRAWS_AT_ONCE, draws - first), len(chosen)))
            parts.append(np.abs(normal @ square_root * factors).max(axis=1))
        largest = np.concatenate(parts)
        if np.isinf(self.df):
            return largest
        return largest / np.sqrt(generator.chisquare(self.df, draws) / self.df)  # which makes the law a multivariate t

    def _select(self, parameters: Selection | None) -> list[int]:
        return list(range(len(self.names))) if parameters is None else locate(self.names, parameters)

    def _df_of(self, contrasts: Floats) -> float:
        """Return the degrees of freedom for a test of these rows. Only a `Fit` can have others than `df`."""
        return self.df

    def _critical(self, level: float) -> Floats:
        """Return one critical value for all the parameters, or one for each."""
        dfs = [self.df] if self._each_df is None else self._each_df
        return np.array([critical_value(level, df) for df in dfs])

    def _interval(self, critical: Floats | float) -> pd.DataFrame:
        half_width = critical * self._se
        values = self.record.values
        return pd.DataFrame({"lower": values - half_width, "upper": values + half_width}, index=self.names)

    def __repr__(self) -> str:
        how = "" if self.derivatives == AUTOMATIC else f", with derivatives by {self.derivatives}"
        return printed(f"{type(self).__name__} on {self.n} independent units{how}\n{self.summary()}")

    def _repr_html_(self) -> str:
        return self.summary().to_html(max_rows=60)


def parameters_of(*results: Estimates) -> ParameterNames:
    """Return the names of the results' parameters. Several results have no one start, and so no paths."""
    if len(results) > 1:
        return ParameterNames([name for result in results for name in result.names])
    (result,) = results
    return ParameterNames(result.names, result.record.paths or result.record.layout.names)


def _value_of_each_row(value: PyTree, contrast: PyTree, rows: int) -> Floats:
    """Return the null values of a contrast's rows, matched by name if they have names."""
    if not is_labelled(value):
        return np.ravel(value)
    if not (isinstance(contrast, pd.DataFrame) and has_labels(contrast.index)):
        raise DataError("value has names, but the contrast's rows have none. Name them, or pass the values as a list.")
    return ParameterNames(list(contrast.index)).values("value", value, range(rows))


class HasEstimates(Protocol):
    """A model's result, which keeps the engine's own."""

    @property
    def estimates(self) -> Estimates | None: ...


AnyFit: TypeAlias = Estimates | HasEstimates


def estimates_of(result: AnyFit) -> Estimates:
    """Return `result` itself, or the engine's result that a model keeps as `.estimates`."""
    found = getattr(result, "estimates", result)
    if not isinstance(found, Estimates):
        raise DataError(f"Expected the result of a fit, but got {type(result).__name__}.")
    return found
