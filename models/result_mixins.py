"""Mixins for the models' results: one offers the result's equation, and the other lets it be pickled."""

import functools
from typing import Any

import eqsolve as eq


class Composable:
    """A result whose equation can be stacked with others, or nested in them.

    The result keeps the engine's fit as `estimates`.
    """

    estimates: eq.Estimates | None

    @functools.cached_property
    def equation(self) -> eq.Equation:
        """The estimating equation, for `eq.solve`, `eq.stack` or `eq.Nuisance`. Give it the weights again."""
        return self._solved.equation

    @property
    def data(self) -> Any:
        """What to pass with `equation`. Its entries are not public."""
        return self._solved.data

    @functools.cached_property
    def start(self) -> Any:
        """A start for `equation`."""
        return self._solved.start

    @property
    def _solved(self) -> eq.Fit:
        if not isinstance(self.estimates, eq.Fit):
            raise eq.DataError("This fit has no constant coefficient, and so no equation. Give it one.")
        return self.estimates


class Portable:
    """A result that can be pickled although it holds a user's functions.

    Its attributes are wrapped in `eq.Shared`, which can pickle lambdas.
    """

    def __getstate__(self) -> eq.Shared:
        return eq.Shared(dict(vars(self)))

    def __setstate__(self, state: eq.Shared) -> None:
        vars(self).update(state.value)
