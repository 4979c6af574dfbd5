"""Awaiting the library's futures. Only coroutines import this, since asyncio is slow to load."""

import asyncio
import os
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ._errors import Timeout
from ._native import Pending
from ._waiters import PIPE_CHECK, Action, Waiter

T = TypeVar("T")


def _watch(loop: asyncio.AbstractEventLoop, descriptor: int, action: Action) -> Action:
    pid = os.getpid()
    timer: asyncio.TimerHandle

    def tick() -> None:
        nonlocal timer
        timer = loop.call_later(PIPE_CHECK, tick)
        action()

    def stop() -> None:
        timer.cancel()
        # A forked child shares its parent's epoll instance, and must not change it.
        if pid == os.getpid():
            loop.remove_reader(descriptor)

    loop.add_reader(descriptor, action)
    timer = loop.call_later(PIPE_CHECK, tick)
    return stop


async def _poll(pending: "Pending[T]", limit: float | None) -> T | None:
    loop, woken = asyncio.get_running_loop(), asyncio.Event()
    deadline = None if limit is None else loop.time() + limit
    with Waiter(loop, partial(_watch, loop), woken.set) as waiter:
        # Nothing is awaited between a grant and the return, so cancellation cannot lose one.
        while (outcome := waiter.poll(pending)) is None:
            if deadline is not None and loop.time() >= deadline:
                break
            timer = None if deadline is None else loop.call_at(deadline, woken.set)
            try:
                await woken.wait()
            finally:
                woken.clear()
                if timer is not None:
                    timer.cancel()
        return outcome


async def wait(
    name: str,
    limit: float | None,
    attempt: Callable[[], T | None],
    start: "Callable[[], Pending[T]]",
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
