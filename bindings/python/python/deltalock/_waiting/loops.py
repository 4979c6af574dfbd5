"""What all event loops have in common.

The library's threads cannot take the GIL, so they wake a loop through a pipe. All the waiters of
one loop share one pipe, which is open for as long as there are any.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Generic, Protocol, TypeVar

from .._native import Pending, Pipe

T = TypeVar("T")
Action = Callable[[], object]
# A Watch makes a loop call the action whenever the descriptor is readable, and also every
# PIPE_CHECK seconds. It returns a function that stops this.
Watch = Callable[[int, Action], Action]

# A program that closes descriptors which it did not open can take the pipe away, and no event tells
# of that. So each loop with waiters looks at its pipe this often, in seconds.
PIPE_CHECK = 1.0

_loops: dict[object, _Loop] = {}


class Source(Protocol[T]):
    """Something to wait for."""

    def attempt(self) -> T | None:
        """Get it if that takes no wait."""

    def pending(self) -> Pending[T]:
        """Return a future of it."""


class Future(Generic[T]):
    """A source that has only a future, because an attempt would block the loop."""

    def __init__(self, pending: Callable[..., Pending[T]], *arguments: object) -> None:
        self.start = partial(pending, *arguments)

    def attempt(self) -> T | None:
        return None

    def pending(self) -> Pending[T]:
        return self.start()


class Attempt(Generic[T]):
    """A source that is made of two functions."""

    def __init__(self, attempt: Callable[[], T | None], pending: Callable[[], Pending[T]]) -> None:
        self.attempt, self.pending = attempt, pending


def for_loop(
    source: Source[T], limit: float | None, etcd: str | None
) -> tuple[Source[T], float | None]:
    """Return what an event loop waits for, and for how long.

    Across hosts the future times itself, because even the shortest wait needs etcd's answer.
    """
    return (source, limit) if etcd is None else (Future(source.pending, limit), None)


def is_green() -> bool:
    """Whether this thread has a gevent hub to switch to. Without one it has no other greenlets."""
    hubs = sys.modules.get("gevent._hub_local")
    hub = hubs.get_hub_if_exists() if hasattr(hubs, "get_hub_if_exists") and hubs else None
    return hub is not None and hub is not sys.modules["greenlet"].getcurrent()


class _Loop:
    """One event loop's pipe, and how to wake each of its waiters."""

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
            # The pipe is lost, and wake-ups may be too, so everybody polls again on a new one.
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
            # Close the pipe now, since a traceback may keep this object alive for long.
            del self.loop.pipe
