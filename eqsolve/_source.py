"""Finding the user's own line among the calls that are under way."""

import contextlib
import functools
import importlib.util
import linecache
import os
from collections.abc import Iterable

Line = tuple[str, int]  # a file, and a line's number
_PACKAGE = os.path.dirname(__file__)
# In a checkout the models lie beside the package.
_OURS = (_PACKAGE + os.sep, os.path.join(os.path.dirname(_PACKAGE), "models", ""))
_TRACER = os.path.join(_PACKAGE, "_runtime", "tracing.py")


@functools.cache
def _libraries() -> tuple[str, ...]:
    found = (importlib.util.find_spec(name) for name in ("jax", "jaxlib", "numpy"))
    return (contextlib.__file__, *(os.path.dirname(spec.origin) + os.sep for spec in found if spec and spec.origin))


def users_line(frames: Iterable[Line], directly: bool = False) -> Line | None:
    """The innermost line of the user's function. With `directly`, none unless it called JAX itself."""
    for file, number in frames:
        if file == _TRACER or (directly and file.startswith(_OURS)):
            return None
        if not file.startswith((*_libraries(), *_OURS)):
            return file, number
    return None


def text_of(line: Line) -> str:
    return linecache.getline(*line).strip()


def describe_line(line: Line) -> str:
    text = text_of(line)
    shown = f" (`{text if len(text) <= 100 else text[:97] + '...'}`)" if text else ""
    return f"line {line[1]} of {os.path.basename(line[0])}{shown}"
