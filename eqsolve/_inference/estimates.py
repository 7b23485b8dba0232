"""Estimates with influence functions, and Wald inference from them."""

import functools
import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from .._declare.parameters import Layout, locate
from .._errors import DataError, ShapeError, SingularJacobianError, check_level, listed
from .._runtime.linear import decompose
from .._runtime.pickling import portable, restored
from .._runtime.sampling import Sampling
from .._types import Floats, PyTree, TestResult
from .by_name import Parameters, has_labels, is_labelled

AUTOMATIC, DIFFERENCES = "automatic", "central differences"
_DRAWS_AT_ONCE = 500
Selection = str | int | Sequence[str | int]


def critical_value(level: float, df: float) -> float:
    """The two-sided quantile of Student's t, or of the normal when `df` is infinite."""
    check_level(level)
    return float(special.ndtri(0.5 + level / 2) if np.isinf(df) else special.stdtrit(df, 0.5 + level / 2))


def two_sided_p(statistic: Any, df: float) -> Any:
    return 2 * (special.ndtr(-np.abs(statistic)) if np.isinf(df) else special.stdtr(df, -np.abs(statistic)))


def quadratic_form(difference: Floats, covariance: Floats, names: Sequence[str]) -> float:
    """d'V⁻¹d, for a covariance of full rank."""
    if not np.isfinite(covariance).all() or decompose(covariance).rank < len(difference):
        raise SingularJacobianError(
            f"The covariance of {listed(names)} is singular, so they cannot be tested jointly. Test fewer."
        )
    return float(difference @ decompose(covariance).inverse @ difference)


class Record(NamedTuple):
    """What the engine keeps of a result, to derive others from it."""

    layout: Layout
    values: Floats
    influence: Floats
    corrected: Floats
    sampling: Sampling
    paths: Sequence[str] = ()  # the parameters' places in the start, with any labels that it had


class Derivation(Protocol):
    """How a result follows from the data and from other results, so that a bootstrap can find it again."""

    @property
    def sources(self) -> list["Estimates"]: ...

    def replicated(self, draws: list[Floats], multipliers: Floats, batches_left: int) -> Floats:
        """The flat values, for each row of the sources' `draws` and of the units' `multipliers`."""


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

    def __init__(self, record: Record, names: list[str], df: float, uses_differences: bool = False) -> None:
        self.derivatives = DIFFERENCES if uses_differences else AUTOMATIC
        self.record, self.names, self.df, self.n = record, names, df, record.sampling.n
        self._each_df: Floats | None = None

    def __getstate__(self) -> Any:
        try:
            return portable(vars(self))
        except (TypeError, pickle.PicklingError):  # a function may hold an open file, and only a bootstrap needs it
            return portable(vars(self) | {"derivation": None})

    def __setstate__(self, state: Any) -> None:
        vars(self).update(restored(state))

    # Copies, so that a caller who changes them changes nothing else.
    @functools.cached_property
    def influence(self) -> Floats:
        """One row for each unit, or for each cluster in order of appearance.

        Uncorrected, so that `influence.T @ influence` is the HC0 covariance.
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
        """Wald intervals, as the columns `lower` and `upper`."""
        return self._interval(self._critical(level))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One named row for each parameter: estimate, standard error, Wald interval and test of zero."""
        statistic = self.record.values / np.where(self._se > 0, self._se, np.nan)
        table = pd.DataFrame({"estimate": self.record.values, "se": self._se}, index=self.names)
        table[["lower", "upper"]] = self._interval(self._critical(level)).to_numpy()
        if self._each_df is None:
            return table.assign(statistic=statistic, p=two_sided_p(statistic, self.df))
        return table.assign(statistic=statistic, p=list(map(two_sided_p, statistic, self._each_df)), df=self._each_df)

    def wald_test(self, parameters: Selection | None = None, value: Any = 0.0, *, contrast: Any = None) -> TestResult:
        """Test jointly that `parameters` (by default all), or the combinations `contrast` of them, equal `value`.

        The statistic is chi-squared, or F where the fit has finite degrees of freedom.
        """
        chosen = self._select(parameters)
        if contrast is None:
            matrix, null = np.eye(len(chosen)), parameters_of(self).values("value", value, chosen, one_serves_all=True)
        else:
            matrix = np.atleast_2d(parameters_of(self).matrix("contrast", contrast, chosen))
            null = _value_of_each_row(value, contrast, len(matrix))
        if matrix.shape[1] != len(chosen) or len(null) not in (1, len(matrix)):
            raise ShapeError(f"Give a contrast with {len(chosen)} columns, and one value for each of its rows.")
        covariance = matrix @ self._cov[np.ix_(chosen, chosen)] @ matrix.T
        difference, rank = matrix @ self.record.values[chosen] - null, len(matrix)
        statistic = quadratic_form(difference, covariance, [self.names[k] for k in chosen])
        df = self._df_of(matrix @ np.eye(len(self.names))[chosen])
        if np.isinf(df):
            return TestResult(statistic, rank, float(special.chdtrc(rank, statistic)))
        return TestResult(statistic / rank, (rank, df), float(special.fdtrc(rank, df, statistic / rank)))

    def bands(
        self, parameters: Selection | None = None, level: float = 0.95, *, draws: int = 10_000, seed: int = 0
    ) -> pd.DataFrame:
        """Simultaneous (sup-t) intervals, which hold all the chosen parameters at once."""
        check_level(level)
        chosen = self._select(parameters)
        largest = self._largest_draws(chosen, draws, seed, 1.0)
        critical = max(float(np.quantile(largest, level)), critical_value(level, self.df))
        return self._interval(critical).iloc[chosen]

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
        return TestResult(statistic, None, float((1 + np.sum(largest >= statistic)) / (1 + draws)))

    def _largest_draws(self, chosen: list[int], draws: int, seed: int, factors: Floats | float) -> Floats:
        """Return the largest of each draw of the standardised estimates, times their `factors`.

        The law is that which Gaussian multipliers give, at a cost that does not grow with n.
        """
        se = self._se[chosen]
        if np.isnan(se).any():
            raise DataError(f"{listed(np.array(self.names)[chosen][np.isnan(se)])} have no variance. Leave them out.")
        scale = np.where(se > 0, se, np.inf)
        values, vectors = np.linalg.eigh(self._cov[np.ix_(chosen, chosen)] / np.outer(scale, scale))
        generator = np.random.default_rng(seed)
        # The symmetric square root is unique, so a seed gives the same draws on any machine.
        square_root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        parts = []
        for first in range(0, draws, _DRAWS_AT_ONCE):
            normal = generator.standard_normal((min(_DRAWS_AT_ONCE, draws - first), len(chosen)))
            parts.append(np.abs(normal @ square_root * factors).max(axis=1))
        largest = np.concatenate(parts)
        return largest if np.isinf(self.df) else largest / np.sqrt(generator.chisquare(self.df, draws) / self.df)

    def _select(self, parameters: Selection | None) -> list[int]:
        return list(range(len(self.names))) if parameters is None else locate(self.names, parameters)

    def _df_of(self, contrasts: Floats) -> float:
        return self.df

    def _critical(self, level: float) -> Floats:
        return np.array([critical_value(level, df) for df in ([self.df] if self._each_df is None else self._each_df)])

    def _interval(self, critical: Floats | float) -> pd.DataFrame:
        reach = critical * self._se
        return pd.DataFrame(
            {"lower": self.record.values - reach, "upper": self.record.values + reach}, index=self.names
        )

    def __repr__(self) -> str:
        how = "" if self.derivatives == AUTOMATIC else f", with derivatives by {self.derivatives}"
        return f"{type(self).__name__} on {self.n} independent units{how}\n{self.summary()}"

    def _repr_html_(self) -> str:
        return self.summary().to_html(max_rows=60)


def parameters_of(*results: Estimates) -> Parameters:
    if len(results) > 1:
        return Parameters([name for result in results for name in result.names])
    return Parameters(results[0].names, results[0].record.paths or results[0].record.layout.names)


def _value_of_each_row(value: Any, contrast: Any, rows: int) -> Floats:
    if not is_labelled(value):
        return np.ravel(value)
    if not (isinstance(contrast, pd.DataFrame) and has_labels(contrast.index)):
        raise DataError("value has names, but the contrast's rows have none. Name them, or pass the values as a list.")
    return Parameters(list(contrast.index)).values("value", value, range(rows))


class HasEstimates(Protocol):
    """A model's result."""

    @property
    def estimates(self) -> Estimates | None: ...


AnyFit: TypeAlias = Estimates | HasEstimates


def estimates_of(result: AnyFit) -> Any:
    """`result` itself, or the engine's result that a model keeps as `.estimates`."""
    found = getattr(result, "estimates", result)
    if not isinstance(found, Estimates):
        raise DataError(f"Expected the result of a fit, but got {type(result).__name__}.")
    return found
