"""Awaiting the library's futures. Only coroutines import this, since asyncio is slow to load."""

import asyncio
import math
import os
from functools import partial
from typing import TypeVar

from ._native import Pending
from ._waiters import PIPE_CHECK, Action, CancelCheck, Source, Waiter, next_pause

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


async def _poll(pending: "Pending[T]", limit: float | None, cancel_check: CancelCheck) -> T | None:
    loop, woken = asyncio.get_running_loop(), asyncio.Event()
    deadline = math.inf if limit is None else loop.time() + limit
    with Waiter(loop, partial(_watch, loop), woken.set) as waiter:
        # Nothing is awaited between a grant and the return, so cancellation cannot lose one.
        while (outcome := waiter.poll(pending)) is None:
            if (pause := next_pause(deadline - loop.time(), cancel_check)) == 0:
                break
            timer = None if pause is None else loop.call_later(pause, woken.set)
            try:
                await woken.wait()
            finally:
                woken.clear()
                if timer is not None:
                    timer.cancel()
        return outcome


async def wait(source: Source[T], limit: float | None, cancel_check: CancelCheck) -> T | None:
    """Wait for `limit` seconds or for ever, or until `cancel_check()` is true.

    It ends with an attempt, so that no limit is too short for an object that is free.
    """
    outcome = None
    if limit != 0:
        pending = source.pending()
        try:
            outcome = pending.poll(None, 0) or await _poll(pending, limit, cancel_check)
        finally:
            pending.close()
    return outcome or source.attempt()
