"""An equation's derivatives, the solvers that use them, and the diagnosis of a failure."""
