"""Pickling results that hold a user's functions, which may be lambdas or live only in a script."""

import contextvars
import io
import pickle
from typing import Any

import jax

from .platforms import same_device

_under_way = contextvars.ContextVar("pickling", default=False)


def portable(state: object) -> object:
    """Return `state` in a form that plain pickle can store. A function without an importable name goes by its code."""
    if _under_way.get():  # a function may refer to a result, even to the one that holds it
        return state
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> object:
            if isinstance(value, jax.Device):
                return same_device, (value.platform, value.id)
            return super().reducer_override(value)

    stream = io.BytesIO()
    token = _under_way.set(True)
    try:
        Pickler(stream).dump(state)
    finally:
        _under_way.reset(token)
    return stream.getvalue()


def restored(state: object) -> Any:
    """Undo `portable`."""
    return pickle.loads(state) if isinstance(state, bytes) else state
