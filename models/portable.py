"""Results that can be pickled although they hold a user's functions."""

from typing import Any

import eqsolve as eq


class Portable:
    """Pickles its attributes as the engine does its data, which may hold lambdas."""

    def __getstate__(self) -> Any:
        return eq.Shared(dict(vars(self)))

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state.value)
