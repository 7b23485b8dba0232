"""What the guards remember, so that they neither read a function nor check a fit twice."""

import collections
import threading
from typing import Any, TypeVar

from .._runtime import disk_cache

T = TypeVar("T")
_MOST_REMEMBERED = 256
# What reading each function showed. These are kept on disk too, with the compiled programs.
_readings: collections.OrderedDict[str, object] = collections.OrderedDict()
# The keys of the latest fits in which no suspect was confirmed.
_passed: collections.deque[str] = collections.deque(maxlen=_MOST_REMEMBERED)
_lock = threading.Lock()


def recall(key: str) -> Any:
    """Return the reading that was kept under `key`, or None if it is neither in memory nor on disk."""
    with _lock:
        reading = _readings.get(key)
    if reading is None and disk_cache.in_use():
        reading = disk_cache.load(key)
    return None if reading is None else keep_in_process(key, reading)


def remember(key: str, reading: T) -> T:
    """Keep a reading for this process and for later ones, and return it."""
    if disk_cache.in_use():
        disk_cache.save(key, reading)
    return keep_in_process(key, reading)


def keep_in_process(key: str, reading: T) -> T:
    """Keep a reading for this process alone, and return it."""
    with _lock:
        _readings[key] = reading
        if len(_readings) > _MOST_REMEMBERED:
            _readings.popitem(last=False)
    return reading


def has_passed(fit_key: str) -> bool:
    with _lock:
        return fit_key in _passed


def note_passed(fit_key: str) -> None:
    with _lock:
        _passed.append(fit_key)
