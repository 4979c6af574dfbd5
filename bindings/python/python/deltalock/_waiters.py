"""What waiting on asyncio and on gevent have in common.

The waiters of one event loop share a pipe for as long as there are any.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Generic, Protocol, TypeVar

from ._native import Pending, Pipe

T = TypeVar("T")
CancelCheck = Callable[[], object] | None
Action = Callable[[], object]
# It has a loop call the action when the descriptor is readable and every PIPE_CHECK seconds, and
# returns what stops that.
Watch = Callable[[int, Action], Action]

# How soon a loop notices that the program has closed its pipe.
PIPE_CHECK = 1.0
# How often `cancel_check` is asked, as in a blocking wait.
CANCEL_CHECK = 0.05

_loops: dict[object, _Loop] = {}


class Source(Protocol[T]):
    """Something to wait for."""

    def attempt(self) -> T | None:
        """Get it if that takes no wait."""

    def pending(self) -> Pending[T]:
        """Return a future of it."""


class Future(Generic[T]):
    """A source that makes no attempts, since they would block."""

    def __init__(self, pending: Callable[..., Pending[T]], *arguments: object) -> None:
        self.start = partial(pending, *arguments)

    def attempt(self) -> T | None:
        return None

    def pending(self) -> Pending[T]:
        return self.start()


def for_loop(
    source: Source[T], limit: float | None, etcd: str | None
) -> tuple[Source[T], float | None]:
    """Return what an event loop waits for, and how long. Across hosts the future keeps the time."""
    return (source, limit) if etcd is None else (Future(source.pending, limit), None)


def seconds(timeout: float | None, cancel_check: CancelCheck = None) -> float | None:
    """Check the arguments of a wait. Return its length, or None if it has no end."""
    if cancel_check is not None and not callable(cancel_check):
        raise TypeError("cancel_check must be a function, such as an Event's is_set")
    if timeout is not None and math.isnan(timeout):
        raise ValueError("a timeout cannot be NaN; give seconds, or -1 to wait for ever")
    return None if timeout is None or not 0 <= timeout < math.inf else timeout


class Deadline:
    """The end of a wait that is made of several."""

    def __init__(self, limit: float | None, cancel_check: CancelCheck) -> None:
        self.end = None if limit is None else time.monotonic() + limit
        self.cancel_check = cancel_check

    def left(self) -> float | None:
        return None if self.end is None else max(self.end - time.monotonic(), 0)

    def has_passed(self) -> bool:
        return self.left() == 0 or bool(self.cancel_check and self.cancel_check())


def is_green() -> bool:
    """Whether this thread has a gevent hub to switch to. Without one it has no other greenlets."""
    hubs = sys.modules.get("gevent._hub_local")
    hub = hubs.get_hub_if_exists() if hasattr(hubs, "get_hub_if_exists") and hubs else None
    return hub is not None and hub is not sys.modules["greenlet"].getcurrent()


def next_pause(left: float, cancel_check: CancelCheck) -> float | None:
    """Return how long a waiter with `left` seconds sleeps: 0 if it is to give up, None for ever."""
    if left <= 0 or (cancel_check is not None and cancel_check()):
        return 0
    if cancel_check is not None:
        return min(left, CANCEL_CHECK)
    # Event loops cannot sleep for just any length of time.
    return None if left == math.inf else min(left, 3600)


class _Loop:
    def __init__(self, watch: Watch) -> None:
        self.watch = watch
        self.wakers: dict[int, Action] = {}
        self.open()

    def open(self) -> None:
        self.pipe = Pipe()
        self.stop = self.watch(self.pipe.fileno(), self.read)

    def read(self) -> None:
        numbers = self.pipe.read()
        if numbers is None:
            self.stop()
            self.open()
        for number in list(self.wakers) if numbers is None else numbers:
            if wake := self.wakers.get(number):
                wake()


class Waiter:
    """Within its `with` block, `loop` calls `wake` when it is time to poll again."""

    def __init__(self, loop: object, watch: Watch, wake: Action) -> None:
        self.key = loop
        self.loop = _loops[loop] = _loops.get(loop) or _Loop(watch)
        self.loop.wakers[id(self)] = wake

    def poll(self, pending: Pending[T]) -> T | None:
        return pending.poll(self.loop.pipe, id(self))

    def __enter__(self) -> Waiter:
        return self

    def __exit__(self, *exception: object) -> None:
        del self.loop.wakers[id(self)]
        if not self.loop.wakers:
            _loops.pop(self.key).stop()
            # A traceback may keep this object for long.
            del self.loop.pipe
