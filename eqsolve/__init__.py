"""eqsolve: state an estimating equation, and autodiff supplies the solver, the variance and the tests."""

# ruff: noqa: F405
import importlib as _importlib
import os as _os
import typing as _typing

from . import _code_pages

__version__ = "0.1.0"

__all__ = [
    "GMM",
    "AtRoot",
    "Bootstrap",
    "CheckReport",
    "ConvergenceError",
    "DataError",
    "EqsolveError",
    "EqsolveWarning",
    "Equation",
    "EquationWarning",
    "EstimatedWeights",
    "Estimates",
    "FayGraubard",
    "Fit",
    "InferenceWarning",
    "Likelihood",
    "LimitWarning",
    "Maxima",
    "Newton",
    "NoRootError",
    "NonFiniteError",
    "Nuisance",
    "OneStep",
    "Optax",
    "OutOfMemoryError",
    "PrecisionWarning",
    "Root",
    "ShapeError",
    "Shared",
    "SingularJacobianError",
    "Smoothed",
    "Solution",
    "Status",
    "Study",
    "TestResult",
    "block_size",
    "bootstrap",
    "bracket",
    "bucket",
    "check",
    "collect_warnings",
    "compile_cache",
    "concurrently",
    "crossing",
    "delta",
    "each",
    "equation",
    "estimate",
    "evaluate",
    "fitted",
    "frozen",
    "gather",
    "in_step",
    "memory_budget",
    "on_accelerator",
    "on_grid",
    "progress",
    "regressions",
    "repeating",
    "resample",
    "root",
    "solve",
    "stack",
    "statistic",
    "study",
    "sweep",
    "tabulate",
    "total",
    "warn",
]

# In a checkout models/ lies beside this package; an installed copy has it inside.
_package = _os.path.dirname(__file__)
if not _os.path.isfile(_os.path.join(_package, "models", "__init__.py")):
    __path__.append(_os.path.dirname(_package))

_code_pages.spell_out_on_standard_streams()

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Load a public name on first use, so that `eqsolve --help` does not import JAX."""
        if name == "models":
            return _importlib.import_module(".models", __name__)
        if name not in __all__:
            raise AttributeError(f"module 'eqsolve' has no attribute {name!r}")
        # Errors and warnings come straight from their own module, which needs no JAX.
        home = "._errors" if name.endswith(("Error", "Warning", "warn", "warnings")) else "._api"
        globals()[name] = getattr(_importlib.import_module(home, __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "models"]
