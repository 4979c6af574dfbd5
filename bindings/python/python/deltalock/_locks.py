"""Locks and semaphores."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ._named import Named, Segment
from ._native import Held, Lockable

F = TypeVar("F", bound=Callable[..., Any])


def _current_task() -> object:
    """Return the running asyncio task, or None."""
    asyncio = sys.modules.get("asyncio")
    try:
        return asyncio.current_task() if asyncio else None
    except RuntimeError:
        return None


class _Acquirable(Named, Lockable):
    """Adds asyncio and decorators to the native `acquire`, `release` and `with`."""

    # The open `async with` blocks, by process and task.
    _local: dict[tuple[int, object], list[Held]]

    def _blocks(self) -> list[Held]:
        return self._local.get((os.getpid(), _current_task()), [])

    def _nested(self, outer: Held) -> Held | None:
        """Return what an inner `async with` gets without acquiring, if anything."""
        return None

    @property
    def lock_counter(self) -> int:
        """How many times the calling thread or task holds it, through this object."""
        return self._thread_holds() + sum(held._is_live() for held in self._blocks())

    @property
    def is_locked(self) -> bool:
        """Whether the calling thread or task holds it, through this object."""
        return self.lock_counter > 0

    async def acquire_async(
        self, timeout: float | None = None, *, blocking: bool | None = None
    ) -> Held:
        """Acquire it for the process without blocking the event loop, or raise `Timeout`.

        Release it through the result, from any task or thread.
        """
        from ._asyncio import wait

        return await wait(self.name, self._limit(timeout, blocking), self._try_owned, self._pending)

    async def __aenter__(self) -> Held:
        outer = next((held for held in self._blocks() if held._is_live()), None)
        held = (outer and self._nested(outer)) or await self.acquire_async()
        self._local.setdefault((os.getpid(), _current_task()), []).append(held)
        return held

    async def __aexit__(self, *exception: object) -> None:
        key = (os.getpid(), _current_task())
        if key not in self._local:
            # An async generator may be finished by another task than began it.
            if len(self._local) != 1:
                raise RuntimeError(
                    f"this task has no `async with` block of {self.name!r} to leave; to hold it "
                    "across tasks, use acquire_async"
                )
            [key] = self._local
        blocks = self._local[key]
        held = blocks.pop()
        if not blocks:
            del self._local[key]
        if held not in blocks:
            held.release()

    def __call__(self, function: F) -> F:
        """Decorate a function or coroutine function, so that each call holds this."""
        import inspect

        async def call_async(*args: object, **kwargs: object) -> object:
            async with self:
                return await function(*args, **kwargs)

        def call(*args: object, **kwargs: object) -> object:
            with self:
                return function(*args, **kwargs)

        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator would run after the release; use `with` inside it")
        wrapper = call_async if inspect.iscoroutinefunction(function) else call
        return cast(F, functools.wraps(function)(wrapper))


class Lock(_Acquirable):
    """A lock for one holder at a time, among all threads and tasks of all processes.

    `segment` is a bare name or a path; by default it is DELTALOCK_SEGMENT, else "default".
    `timeout` is in seconds, and None or a negative number waits for ever. With `blocking` false
    there is no wait. With `shared`, this object holds the lock together with other shared holders.
    With `reentrant`, a thread or task that holds it through this object may acquire it again.
    """

    def __init__(
        self,
        name: str,
        segment: Segment = None,
        *,
        timeout: float | None = -1,
        blocking: bool = True,
        shared: bool = False,
        reentrant: bool = False,
    ) -> None:
        self._shared = shared
        self._reentrant = reentrant
        super().__init__(name, segment, timeout, blocking)

    def _connect(self) -> None:
        self._open(self.segment, self.name, shared=self._shared, reentrant=self._reentrant)
        self._local = {}

    def _nested(self, outer: Held) -> Held:
        if not self._reentrant:
            raise RuntimeError(
                f"this task already holds {self.name!r}; release it first, or nest one Lock that "
                "has reentrant=True"
            )
        return outer


class Semaphore(_Acquirable):
    """A set of `slots` numbered permits. Each acquisition takes the lowest that is free.

    The other arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: str,
        slots: int,
        segment: Segment = None,
        *,
        timeout: float | None = -1,
        blocking: bool = True,
    ) -> None:
        if not 0 <= slots <= sys.maxsize:
            raise ValueError(f"a semaphore cannot have {slots} slots")
        self._slots = slots
        super().__init__(name, segment, timeout, blocking)

    def _connect(self) -> None:
        self._open(self.segment, self.name, slots=self._slots)
        self._local = {}
