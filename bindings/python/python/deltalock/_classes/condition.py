"""Condition variables."""

from collections.abc import Callable
from typing import TypeVar

from .._native import Condvar, Segment
from .._waiting import tasks
from .._waiting.limits import CancelCheck, Deadline, threading_seconds
from .._waiting.loops import Future, is_green
from .locks import Acquirable, Lock, RLock
from .named import Name

T = TypeVar("T")

# A segment has fewer participants than this.
_EVERYBODY = 2**16


class Condition(Acquirable):
    """As `threading.Condition`, for a `Lock` or `Mutex`, in whose segment it lies.

    `with`, `acquire` and `release` are the lock's. After a wait, the `Held` that they gave has the
    `token` and `owner_died` of the new hold. A wait may end for no reason, so wait in a loop.
    With neither a name nor a lock, it has a new `RLock`.
    """

    def __init__(
        self, name: Name | Lock | None = None, lock: Lock | None = None, *, temporary: bool = False
    ) -> None:
        if isinstance(name, Lock):
            if lock is not None:
                raise TypeError("a Condition takes a name and one lock")
            name, lock = None, name
        if name is None and lock is None:
            lock = RLock()
        if not isinstance(lock, Lock):
            raise TypeError(f"a Condition needs a deltalock.Lock or Mutex, not {lock!r}")
        if lock._etcd is not None:
            raise ValueError("a Condition works on one host; give it a lock without `etcd`")
        self._lock = lock
        super().__init__(name, lock.segment, lock.timeout, lock.blocking, None, None, temporary)

    def _connect(self, segment: Segment) -> None:
        self._local = Condvar(segment, self._key, self._lock)
        self._local.share_lock(self)

    def notify(self, n: int = 1) -> None:
        """Wake up to `n` waiters. The caller must hold the lock."""
        self._local.notify(max(n, 0) if n < _EVERYBODY else None)

    def notify_all(self) -> None:
        """Wake all who wait. The caller must hold the lock."""
        self._local.notify(None)

    def wait(self, timeout: float | None = None, *, cancel_check: CancelCheck = None) -> bool:
        """Release the lock, wait, and take it again. Return False if it timed out or was cancelled.

        It takes the lock again before it raises, too, unless that wait is interrupted in turn.
        """
        limit, pause = threading_seconds(timeout, cancel_check), self._local.pause()
        if is_green():
            from .._waiting.on_gevent import wait

            try:
                return wait(Future(pause.sleeping, limit), None, cancel_check) == (True,)
            finally:
                if pause.is_released:
                    wait(Future(pause.retaking), None, None)
        try:
            return pause.sleep(limit, cancel_check)
        finally:
            if pause.is_released:
                pause.retake()

    def wait_for(
        self,
        predicate: Callable[[], T],
        timeout: float | None = None,
        *,
        cancel_check: CancelCheck = None,
    ) -> T:
        """Wait until `predicate()` is true or the wait ends, and return its last result."""
        deadline = Deadline(threading_seconds(timeout, cancel_check), cancel_check)
        self._local.check_held()
        while not (result := predicate()) and not deadline.has_passed():
            self.wait(deadline.left(), cancel_check=cancel_check)
        return result

    async def wait_async(
        self, timeout: float | None = None, *, cancel_check: CancelCheck = None
    ) -> bool:
        """Do as `wait` without blocking the event loop.

        If the task is cancelled, it takes the lock again first, as `asyncio.Condition` does.
        """
        limit, pause = threading_seconds(timeout, cancel_check), self._local.pause()
        is_closed = False
        try:
            return await tasks.wait(Future(pause.sleeping, limit), None, cancel_check) == (True,)
        except GeneratorExit:
            # A coroutine that is being closed may not await anything more.
            is_closed = True
            raise
        finally:
            if pause.is_released and not is_closed:
                await tasks.wait_to_the_end(pause.retaking())

    async def wait_for_async(
        self,
        predicate: Callable[[], T],
        timeout: float | None = None,
        *,
        cancel_check: CancelCheck = None,
    ) -> T:
        """Do as `wait_for` without blocking the event loop."""
        deadline = Deadline(threading_seconds(timeout, cancel_check), cancel_check)
        self._local.check_held()
        while not (result := predicate()) and not deadline.has_passed():
            await self.wait_async(deadline.left(), cancel_check=cancel_check)
        return result
