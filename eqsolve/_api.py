"""Where each public name lives."""

# ruff: noqa: F401
from ._bootstrap import Bootstrap, bootstrap
from ._bracket import bracket
from ._check import CheckReport, check
from ._derived import delta, evaluate, statistic
from ._equation import Equation, Nuisance, equation, stack, total
from ._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    EqsolveWarning,
    InferenceWarning,
    LimitWarning,
    NonFiniteError,
    NoRootError,
    PrecisionWarning,
    ShapeError,
    SingularJacobianError,
    collect_warnings,
    warn,
)
from ._estimates import Estimates, TestResult
from ._fit import Fit
from ._functional import Solution, estimate
from ._gmm import GMM
from ._newton import AtRoot, Newton, OneStep
from ._optax import Optax
from ._root import Root, fitted, root
from ._runtime.blocks import bucket, memory_budget, sweep
from ._runtime.concurrency import concurrently
from ._runtime.data import Shared
from ._runtime.devices import gather
from ._runtime.progress import progress
from ._runtime.store import compile_cache
from ._solve import solve
from ._traced_newton import Status
