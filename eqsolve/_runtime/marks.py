"""Settings that are read while a function is traced, and the marks by which a traced program is read.

A setting is made by `with setting(value)` and read as `setting.value`. A mark is a name that `checkpoint_name` gives to
an array. It changes no number.
"""

from .internals import tracing_context

# Whether nuisances count as constants when they are differentiated, as the plug-in variance has them.
holding_nuisances = tracing_context(default=False)
# Whether each inner root reports how its search ended, for a diagnosis.
recording = tracing_context(default=False)
# While the guards read an equation, an inner root is one step from a marked parameter, and no search.
auditing = tracing_context(default=False)
# This is set for a second try at a program, once JAX has lacked one of its derivatives.
supplying_derivatives = tracing_context(default=False)
# The memory that one block of work may take. With None the device decides.
budget_megabytes = tracing_context(default=None)
# Whether to do many things in one step, as an accelerator needs. With None the device decides.
wide_steps = tracing_context(default=None)
# JAX remembers the trace of a function under `jit`, `scan` and the like, whatever its variables have become.
# A new value here makes it trace again.
state_of_variables = tracing_context(default=None)

# A mark that ends in a colon is followed by the names of what it is about.
DIFFERENCES = "eqsolve.differences"  # central differences stand in for a derivative
GUESSED = "eqsolve.guessed:"  # the outer parameter, given to a nuisance for an argument that may mean a sibling
ON_GRID = "eqsolve.on_grid"  # values that `on_grid` has tied to a grid
PARAMETER = "eqsolve.parameter:"  # an inner root's parameter, while the guards read the equation
SOLVED = "eqsolve.solved"  # an inner root and its inverse slope, which a reverse pass stores and does not recompute
UNREPORTED_LIMIT = "eqsolve.unreported_limit"  # an inner root that may have dropped directions without saying so
