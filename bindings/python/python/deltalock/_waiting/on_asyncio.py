"""What a wait needs from asyncio."""

import asyncio
import contextlib
import os
import sys

from .loops import PIPE_CHECK, Action

# What a cancelled task still gets inside `shield`.
CANCELLATIONS = (asyncio.CancelledError,)


def current_loop() -> object:
    """Return an object that stands for the running event loop."""
    return asyncio.get_running_loop()


def now() -> float:
    """Return the loop's time in seconds."""
    return asyncio.get_running_loop().time()


def watch(descriptor: int, action: Action) -> Action:
    """Do as `loops.Watch` says."""
    loop = asyncio.get_running_loop()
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


def shield() -> contextlib.AbstractContextManager[object]:
    """Return a block that anyio's cancel scopes do not affect.

    Without it, a scope that was cancelled would cancel the task again on each turn of the loop.
    """
    scope: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
    if "anyio._backends._asyncio" in sys.modules and asyncio.current_task():
        scope = sys.modules["anyio"].CancelScope(shield=True)
    return scope


class Alarm:
    """Wakes one task."""

    def __init__(self) -> None:
        self.event = asyncio.Event()

    def ring(self) -> None:
        self.event.set()

    async def sleep(self, seconds: float | None) -> None:
        """Wait for `ring`, for at most `seconds`."""
        loop = asyncio.get_running_loop()
        timer = None if seconds is None else loop.call_later(seconds, self.ring)
        try:
            await self.event.wait()
        finally:
            self.event.clear()
            if timer is not None:
                timer.cancel()
