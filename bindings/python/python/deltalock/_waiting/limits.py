"""How long a wait lasts."""

import math
import time
from collections.abc import Callable

CancelCheck = Callable[[], object] | None

# How often an event loop asks `cancel_check`, in seconds. A blocking wait does the same.
CANCEL_CHECK = 0.05


def seconds(timeout: float | None, cancel_check: CancelCheck = None) -> float | None:
    """Check the arguments of a wait. Return its length, or None if it has no end."""
    if cancel_check is not None and not callable(cancel_check):
        raise TypeError("cancel_check must be a function, such as an Event's is_set")
    if timeout is not None and math.isnan(timeout):
        raise ValueError("a timeout cannot be NaN; give seconds, or -1 to wait for ever")
    return None if timeout is None or not 0 <= timeout < math.inf else timeout


def threading_seconds(timeout: float | None, cancel_check: CancelCheck = None) -> float | None:
    """Do as `seconds`, but a negative timeout has passed, as in `threading`."""
    limit = seconds(timeout, cancel_check)
    return 0 if timeout is not None and timeout <= 0 else limit


class Deadline:
    """The end of a wait that is made of several."""

    def __init__(self, limit: float | None, cancel_check: CancelCheck) -> None:
        self.end = None if limit is None else time.monotonic() + limit
        self.cancel_check = cancel_check

    def left(self) -> float | None:
        return None if self.end is None else max(self.end - time.monotonic(), 0)

    def has_passed(self) -> bool:
        return self.left() == 0 or bool(self.cancel_check and self.cancel_check())


def next_pause(left: float, cancel_check: CancelCheck) -> float | None:
    """Return how long a waiter with `left` seconds sleeps: 0 if it is to give up, None for ever."""
    if left <= 0 or (cancel_check is not None and cancel_check()):
        return 0
    if cancel_check is not None:
        return min(left, CANCEL_CHECK)
    # Event loops cannot sleep for just any length of time.
    return None if left == math.inf else min(left, 3600)
