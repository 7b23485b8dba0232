"""Results that can be pickled although they hold a user's functions."""

import eqsolve as eq


class Portable:
    """A result that can be pickled although it holds a user's functions.

    Its attributes are wrapped in `eq.Shared`, which can pickle lambdas.
    """

    def __getstate__(self) -> eq.Shared:
        return eq.Shared(dict(vars(self)))

    def __setstate__(self, state: eq.Shared) -> None:
        vars(self).update(state.value)
