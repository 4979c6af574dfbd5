"""Meeting points for a fixed number of parties."""

import sys
from collections.abc import Callable

from .._native import Barrier as NativeBarrier
from .._native import Segment
from .._waiting import tasks
from .._waiting.limits import threading_seconds
from .._waiting.loops import Future, is_green
from .named import Group, Location, Name, Named, name_and_number, required


class Barrier(Named):
    """As `threading.Barrier`. A party that is killed while it waits leaves its place to another.

    The last party to come calls its own `action` before anybody passes. `timeout` is for waits
    that give none. The other arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: Name | int | None = None,
        parties: int | None = None,
        action: Callable[[], object] | None = None,
        timeout: float | None = None,
        *,
        segment: Location = None,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
    ) -> None:
        name, parties = name_and_number(name, parties)
        self._parties, self._action = required(parties, "parties"), action
        if not 0 < self._parties <= sys.maxsize:
            raise ValueError(f"a barrier cannot be for {parties} parties")
        super().__init__(name, segment, timeout, True, mode, group, temporary)

    def _connect(self, segment: Segment) -> None:
        self._local = NativeBarrier(segment, self._key, self._parties)

    @property
    def parties(self) -> int:
        """How many must be waiting for all to pass."""
        return self._parties

    @property
    def n_waiting(self) -> int:
        """How many are waiting now."""
        return self._local.n_waiting()

    @property
    def broken(self) -> bool:
        """Whether it is broken, and has not been reset since."""
        return self._local.is_broken()

    def wait(self, timeout: float | None = None) -> int:
        """Wait for the other parties, and return an index from 0 that none of them gets.

        A wait that times out or is interrupted breaks the barrier, and so does an action that
        raises. The other parties then get `threading.BrokenBarrierError`.
        """
        limit = threading_seconds(self.timeout if timeout is None else timeout)
        if is_green():
            from .._waiting.on_gevent import wait

            return self._index(wait(Future(self._local.waiting, limit, self._action), None, None))
        return self._index((self._local.wait(limit, self._action),))

    async def wait_async(self, timeout: float | None = None) -> int:
        """Do as `wait` without blocking the event loop. The action runs on another thread."""
        limit = threading_seconds(self.timeout if timeout is None else timeout)
        meeting = Future(self._local.waiting, limit, self._action)
        return self._index(await tasks.wait(meeting, None, None))

    def abort(self) -> None:
        """Break it: all who are waiting fail, and so do later waits until `reset`."""
        self._local.abort()

    def reset(self) -> None:
        """Make all who are waiting fail, and let later ones meet again."""
        self._local.reset()

    def _index(self, outcome: tuple[int | None] | None) -> int:
        if outcome is None or outcome[0] is None:
            from threading import BrokenBarrierError

            raise BrokenBarrierError(f"the barrier {self._name!r} was broken or reset")
        return outcome[0]
