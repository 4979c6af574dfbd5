"""Waiting while gevent's other greenlets run. It is imported only where a hub exists."""

import math
import time
from functools import partial
from typing import Any, TypeVar

import gevent
import gevent.event

from .limits import CancelCheck, next_pause
from .loops import PIPE_CHECK, Action, Source, Waiter

T = TypeVar("T")


def _watch(loop: Any, descriptor: int, action: Action) -> Action:  # noqa: ANN401
    watchers = loop.io(descriptor, 1), loop.timer(PIPE_CHECK, PIPE_CHECK)
    for watcher in watchers:
        watcher.start(action)

    def stop() -> None:
        for watcher in watchers:
            watcher.stop()
            watcher.close()

    return stop


def wait(source: Source[T], limit: float | None, cancel_check: CancelCheck) -> T | None:
    """Do as `tasks.wait`, in a greenlet."""
    if limit == 0:
        return source.attempt()
    hub, woken = gevent.get_hub(), gevent.event.Event()
    deadline = math.inf if limit is None else time.monotonic() + limit
    pending = source.pending()
    try:
        with Waiter(hub, partial(_watch, hub.loop), woken.set) as waiter:
            # No switch comes between a grant and the return, so a kill cannot lose one.
            while (outcome := waiter.poll(pending)) is None:
                if (pause := next_pause(deadline - time.monotonic(), cancel_check)) == 0:
                    break
                woken.wait(pause)
                woken.clear()
    finally:
        pending.close()
    return outcome or source.attempt()
