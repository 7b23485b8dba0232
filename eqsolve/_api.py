"""Imports each public name from the module that defines it. `__init__.py` loads this on first use."""

# ruff: noqa: F401
from ._declare.crossing import crossing
from ._declare.equation import Equation, Nuisance, equation, total
from ._declare.on_grid import on_grid
from ._declare.regression import regressions
from ._declare.root import Root, fitted, root
from ._declare.stack import stack
from ._declare.traced_newton import Status
from ._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    EqsolveWarning,
    EquationWarning,
    InferenceWarning,
    LimitWarning,
    NonFiniteError,
    NoRootError,
    OutOfMemoryError,
    PrecisionWarning,
    ShapeError,
    SingularJacobianError,
    collect_warnings,
    warn,
)
from ._inference.bootstrap import Bootstrap, bootstrap
from ._inference.check import CheckReport, check
from ._inference.corrections import FayGraubard
from ._inference.delta import delta
from ._inference.estimated_weights import EstimatedWeights
from ._inference.estimates import Estimates, TestResult
from ._inference.fit import Fit
from ._inference.functional import Solution, estimate
from ._inference.resampling import resample
from ._inference.solve import solve
from ._inference.statistic import evaluate, statistic
from ._runtime.blockwise import block_size, bucket, each, memory_budget, on_accelerator, sweep
from ._runtime.concurrency import concurrently, in_step
from ._runtime.disk_cache import compile_cache
from ._runtime.frozen import frozen
from ._runtime.packing import Shared
from ._runtime.placement import gather
from ._runtime.progress import progress
from ._runtime.tiers import repeating
from ._solvers.bracket import bracket, tabulate
from ._solvers.gmm import GMM
from ._solvers.likelihood import Likelihood, Maxima
from ._solvers.newton import AtRoot, Newton, OneStep
from ._solvers.optax_solver import Optax
from ._solvers.smoothed import Smoothed
from ._study.running import study
from ._study.study_result import Study
