"""Waiting for a loss and for etcd's answers. The native module calls these functions."""

from __future__ import annotations

import math
import select
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from .._native import Pipe
from . import tasks
from .limits import CANCEL_CHECK, CancelCheck, next_pause, seconds
from .loops import Future, is_green

if TYPE_CHECKING:
    from .._native import Held, Leadership, Pending

T = TypeVar("T")


def finish_green(pending: Pending[tuple[T]]) -> T:
    """Return the outcome of a call, while other greenlets run."""
    from .on_gevent import wait

    outcome = wait(Future(lambda: pending), None, None)
    assert outcome is not None
    return outcome[0]


async def finish_async(pending: Pending[tuple[object]]) -> None:
    """Wait for the end of a call."""
    await tasks.wait(Future(lambda: pending), None, None)


def _block(source: Future[bool], limit: float | None, is_over: Callable[[], object]) -> None:
    """Do as `tasks.wait`, but block the thread."""
    deadline = math.inf if limit is None else time.monotonic() + limit
    pending, pipe = source.pending(), Pipe()
    try:
        while (pause := next_pause(deadline - time.monotonic(), is_over)) != 0:
            if pipe.read() is None:
                pipe = Pipe()
            if pending.poll(pipe, 0):
                break
            readable = select.poll()
            readable.register(pipe, select.POLLIN)
            readable.poll(1000 * (pause or CANCEL_CHECK))
    finally:
        pending.close()


def wait_lost(hold: Held | Leadership, timeout: float | None, cancel_check: CancelCheck) -> bool:
    """Wait until it is lost or given up, and say whether it is."""
    limit = seconds(timeout, cancel_check)

    # The future reports only a lost lease. A release, or a fork, has to be looked for.
    def is_over() -> object:
        return hold._is_lost() or (cancel_check is not None and cancel_check())

    if limit != 0 and not hold._is_lost():
        if is_green():
            from .on_gevent import wait

            wait(Future(hold._loss), limit, is_over)
        else:
            _block(Future(hold._loss), limit, is_over)
    return hold._is_lost()


async def lost(hold: Held | Leadership) -> None:
    """Do as `wait_lost` without blocking the event loop."""
    if not hold._is_lost():
        await tasks.wait(Future(hold._loss), None, hold._is_lost)
