"""Pickling results that hold a user's functions, which may be lambdas or live only in a script."""

import contextvars
import pickle
from typing import Any

_under_way = contextvars.ContextVar("pickling", default=False)


def portable(state: Any) -> Any:
    """`state` in a form that plain pickle can store. A function without an importable name goes by its code."""
    if _under_way.get():  # a function may refer to a result, even to the one that holds it
        return state
    import cloudpickle

    token = _under_way.set(True)
    try:
        return cloudpickle.dumps(state)
    finally:
        _under_way.reset(token)


def restored(state: Any) -> Any:
    return pickle.loads(state) if isinstance(state, bytes) else state
