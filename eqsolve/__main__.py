"""`python -m eqsolve` is the `eqsolve` command."""

import importlib

if __name__ == "__main__":
    importlib.import_module("eqsolve.models.cli.main").main()
