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
# This file calls the traced function, so any frame further out is no part of that function.
_TRACER = os.path.join(_PACKAGE, "_runtime", "tracing.py")
_LONGEST_QUOTE = 100  # characters


@functools.cache
def _libraries() -> tuple[str, ...]:
    """Return the paths of the libraries whose frames may lie between the user's line and the operation."""
    found = (importlib.util.find_spec(name) for name in ("jax", "jaxlib", "numpy"))
    return (contextlib.__file__, *(os.path.dirname(spec.origin) + os.sep for spec in found if spec and spec.origin))


def users_line(frames: Iterable[Line], directly: bool = False) -> Line | None:
    """Return the innermost line of the user's function among `frames`, which come innermost first.

    With `directly`, return None unless that line called JAX itself, with none of our code in between.
    """
    for file, number in frames:
        if file == _TRACER or (directly and file.startswith(_OURS)):
            return None
        if not file.startswith((*_libraries(), *_OURS)):
            return file, number
    return None


def text_of(line: Line) -> str:
    """Return the source code of a line, or an empty string if it cannot be read."""
    return linecache.getline(*line).strip()


def describe_line(line: Line) -> str:
    """Say where a line is, and quote it."""
    file, number = line
    text = text_of(line)
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - len("...")] + "..."
    quoted = f" (`{text}`)" if text else ""
    return f"line {number} of {os.path.basename(file)}{quoted}"
