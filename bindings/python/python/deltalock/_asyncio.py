"""Awaiting the library's futures. Only coroutines import this, since asyncio is slow to load."""

from __future__ import annotations

import asyncio
import itertools
import os
from collections.abc import Callable
from typing import TypeVar

from ._errors import Timeout
from ._native import Bell, Pending

T = TypeVar("T")

_numbers = itertools.count()
_sleepers: dict[asyncio.AbstractEventLoop, _Sleepers] = {}


def _wake(sleeper: asyncio.Future[None] | None) -> None:
    if sleeper is not None and not sleeper.done():
        sleeper.set_result(None)


class _Sleepers:
    """The waits of one event loop, which share a pipe for as long as there are any."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.bell = Bell()
        self.by_number: dict[int, asyncio.Future[None]] = {}
        self.pid = os.getpid()
        loop.add_reader(self.bell.fileno(), self._answer)

    def _answer(self) -> None:
        # Each number is written whole, so a read never splits one.
        for number in memoryview(os.read(self.bell.fileno(), 4096)).cast("Q"):
            _wake(self.by_number.get(number))

    def leave(self, number: int) -> None:
        self.by_number.pop(number, None)
        # A forked child shares its parent's epoll instance, and must not change it.
        if not self.by_number and self.pid == os.getpid():
            del _sleepers[self.loop]
            self.loop.remove_reader(self.bell.fileno())
            # A traceback may keep this object for long.
            del self.bell


async def _poll(pending: Pending[T], limit: float | None) -> T | None:
    loop = asyncio.get_running_loop()
    deadline = None if limit is None else loop.time() + limit
    number = next(_numbers)
    sleepers = _sleepers[loop] = _sleepers.get(loop) or _Sleepers(loop)
    try:
        # Nothing is awaited between a grant and the return, so cancellation cannot lose one.
        while (outcome := pending.poll(sleepers.bell, number)) is None:
            if deadline is not None and loop.time() >= deadline:
                break
            sleeper = sleepers.by_number[number] = loop.create_future()
            timer = None if deadline is None else loop.call_at(deadline, _wake, sleeper)
            try:
                await sleeper
            finally:
                if timer is not None:
                    timer.cancel()
        return outcome
    finally:
        sleepers.leave(number)


async def wait(
    name: str, limit: float | None, attempt: Callable[[], T | None], start: Callable[[], Pending[T]]
) -> T:
    """Await `start()` for `limit` seconds or for ever.

    When the time is up it calls `attempt()`, which does not wait, so that no limit is too short for
    an object that is free.
    """
    outcome = None
    if limit != 0:
        pending = start()
        try:
            outcome = pending.poll(None, 0) or await _poll(pending, limit)
        finally:
            pending.close()
    outcome = outcome or attempt()
    if outcome is None:
        raise Timeout(name)
    return outcome


async def ready(value: T) -> T:
    """Return `value`, for the `__aenter__` and `__aexit__` of native classes."""
    return value
