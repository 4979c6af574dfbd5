"""Crash-safe locks and leader election for unrelated Linux processes.

with deltalock.Lock("jobs", segment="app", timeout=5) as held:
    if held.owner_died:
        ...  # The last holder was killed inside: check what it was working on.
"""

from . import _futures as _futures
from ._condition import Condition
from ._election import Election, Leader, Observer
from ._errors import Deposed, Error, SegmentError, Timeout
from ._locks import Holder, Lock, Semaphore
from ._mutex import Mutex
from ._native import Held, Leadership, __version__
from ._value import Value

__all__ = [
    "Condition",
    "Deposed",
    "Election",
    "Error",
    "Held",
    "Holder",
    "Leader",
    "Leadership",
    "Lock",
    "Mutex",
    "Observer",
    "SegmentError",
    "Semaphore",
    "Timeout",
    "Value",
    "__version__",
]
