"""Settings that are read while a function is traced, and names by which a traced program is read."""

from .internals import tracing_context

holding_nuisances = tracing_context(False)
recording = tracing_context(False)
# While the guards read an equation, an inner root is one step from a marked parameter, and no search.
auditing = tracing_context(False)
# Set for a second try at a program, once JAX has lacked one of its derivatives.
supplying_derivatives = tracing_context(False)
budget_megabytes = tracing_context(None)
# Whether to do many things in one step, as an accelerator needs. With None the device decides.
wide_steps = tracing_context(None)
# JAX remembers the trace of a function under `jit`, `scan` and the like, whatever its variables have become.
# A new value here makes it trace again.
state_of_variables = tracing_context(None)

DIFFERENCES = "eqsolve.differences"
GUESSED = "eqsolve.guessed:"
ON_GRID = "eqsolve.on_grid"
PARAMETER = "eqsolve.parameter:"
SOLVED = "eqsolve.solved"
UNREPORTED_LIMIT = "eqsolve.unreported_limit"
