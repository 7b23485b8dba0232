"""The eqsolve command."""
