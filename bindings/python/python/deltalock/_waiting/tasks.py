"""Waiting in a task of asyncio or trio, and so of anyio too.

`on_asyncio` and `on_trio` have the same functions. Neither is imported before a task has to wait,
since those libraries are slow to load.
"""

import math
import sys
from types import ModuleType
from typing import TypeVar

from .._native import Pending
from .limits import CancelCheck, next_pause
from .loops import Source, Waiter

T = TypeVar("T")


def _library() -> ModuleType:
    """Return the module for the library that runs the calling task."""
    asyncio = sys.modules.get("asyncio")
    if asyncio and asyncio._get_running_loop() and asyncio.current_task():
        from . import on_asyncio

        return on_asyncio
    if trio := sys.modules.get("trio"):
        try:
            trio.lowlevel.current_task()
        except RuntimeError:
            pass
        else:
            from . import on_trio

            return on_trio
    # Tornado and Twisted drive coroutines of their own on an asyncio loop.
    if asyncio and asyncio._get_running_loop():
        from . import on_asyncio

        return on_asyncio
    raise RuntimeError("deltalock can wait in a coroutine only under asyncio, trio or anyio")


async def _poll(pending: "Pending[T]", limit: float | None, cancel_check: CancelCheck) -> T | None:
    library = _library()
    alarm = library.Alarm()
    deadline = math.inf if limit is None else library.now() + limit
    with Waiter(library.current_loop(), library.watch, alarm.ring) as waiter:
        # Nothing is awaited between a grant and the return, so a cancellation cannot lose one.
        while (outcome := waiter.poll(pending)) is None:
            if (pause := next_pause(deadline - library.now(), cancel_check)) == 0:
                break
            await alarm.sleep(pause)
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


async def wait_to_the_end(pending: "Pending[bool]") -> None:
    """Wait for `pending` however often the task is cancelled, and only then pass that on."""
    library = _library()
    cancellation = None
    try:
        with library.shield():
            while True:
                try:
                    await _poll(pending, None, None)
                    break
                except library.CANCELLATIONS as error:
                    cancellation = error
    finally:
        pending.close()
    if cancellation is not None:
        raise cancellation
