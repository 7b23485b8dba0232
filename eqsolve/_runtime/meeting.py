"""Threads that wait for one another at each call of a program, so that their calls are made as one."""

import contextvars
import threading
import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

# A thread may be kept away by a lock that a waiting one holds, so nobody waits for ever.
_PATIENCE_SECONDS = 0.5


class _Call(NamedTuple):
    kind: Hashable
    run_all: Callable[[list[Any]], list[Any]]
    arguments: Any
    result: Future[Any]


class Meeting:
    """Of so many threads. Its programs have `room` for at least as many calls."""

    def __init__(self, threads: int, room: int) -> None:
        self._present, self.room = threads, room
        self.on_devices: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()  # their data, by sample
        self._waiting: list[_Call] = []
        self._changed = threading.Condition()

    def call(self, kind: Hashable, run_all: Callable[[list[Any]], list[Any]], arguments: Any) -> Any:
        """This thread's result. The calls of one `kind` go to one of their `run_all` together."""
        own = _Call(kind, run_all, arguments, Future())
        with self._changed:
            self._waiting.append(own)
            self._changed.wait_for(lambda: own.result.done() or len(self._waiting) == self._present, _PATIENCE_SECONDS)
            if not own.result.done():
                self._run_those_waiting()
        return own.result.result()

    def leave(self) -> None:
        with self._changed:
            self._present -= 1
            self._changed.notify_all()

    def _run_those_waiting(self) -> None:
        calls, self._waiting = self._waiting, []
        for kind in dict.fromkeys(call.kind for call in calls):
            alike = [call for call in calls if call.kind == kind]
            try:
                for call, result in zip(alike, alike[0].run_all([one.arguments for one in alike]), strict=True):
                    call.result.set_result(result)
            except BaseException as error:
                for call in alike:
                    call.result.set_exception(error)
        self._changed.notify_all()


current = contextvars.ContextVar[Meeting | None]("meeting", default=None)
