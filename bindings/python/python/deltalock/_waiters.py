"""The waiters of one event loop, which share a pipe for as long as there are any."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from ._native import Pending, Pipe

T = TypeVar("T")
Action = Callable[[], object]
# It has a loop call the action when the descriptor is readable and every PIPE_CHECK seconds, and
# returns what stops that.
Watch = Callable[[int, Action], Action]

# How soon a loop notices that the program has closed its pipe.
PIPE_CHECK = 1.0

_loops: dict[object, _Loop] = {}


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
