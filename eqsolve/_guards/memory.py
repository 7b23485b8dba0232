"""What reading a function showed, and which fits have passed, so that neither is done again."""

import collections
import threading
from typing import Any, TypeVar

from .._runtime import store

T = TypeVar("T")
_MOST_REMEMBERED = 256
_readings: collections.OrderedDict[str, Any] = collections.OrderedDict()
_passed: collections.deque[str] = collections.deque(maxlen=_MOST_REMEMBERED)
_lock = threading.Lock()


def recall(key: str) -> Any:
    """None if it is neither in memory nor on disk."""
    with _lock:
        found = _readings.get(key)
    if found is None and store.in_use():
        found = store.load(key)
    return None if found is None else keep(key, found)


def remember(key: str, found: T) -> T:
    if store.in_use():
        store.save(key, found)
    return keep(key, found)


def has_passed(fit: str) -> bool:
    with _lock:
        return fit in _passed


def note_passed(fit: str) -> None:
    with _lock:
        _passed.append(fit)


def keep(key: str, found: T) -> T:
    """For this process alone."""
    with _lock:
        _readings[key] = found
        if len(_readings) > _MOST_REMEMBERED:
            _readings.popitem(last=False)
    return found
