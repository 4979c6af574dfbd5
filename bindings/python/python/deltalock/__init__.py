"""Crash-safe locks, leader election and queues for unrelated Linux processes.

with deltalock.Lock("jobs", segment="app", timeout=5) as held:
    if held.owner_died:
        ...  # The last holder was killed inside: check what it was working on.
"""

import sys as _sys

from ._classes import named as _named
from ._classes.barrier import Barrier
from ._classes.condition import Condition
from ._classes.election import Election, Leader, Observer
from ._classes.event import Event
from ._classes.locks import Holder, Lock, RLock, Semaphore
from ._classes.mutex import Mutex
from ._classes.queue import Queue
from ._classes.segments import create_segment, remove
from ._classes.value import Value
from ._errors import Deposed, Error, InUse, SegmentError, Timeout, UnreadableItem
from ._native import Held, Leadership, Message, __version__
from ._waiting import calls as _calls  # noqa: F401  (the native module looks for it)

__all__ = [
    "Barrier",
    "Condition",
    "Deposed",
    "Election",
    "Error",
    "Event",
    "Held",
    "Holder",
    "InUse",
    "Leader",
    "Leadership",
    "Lock",
    "Message",
    "Mutex",
    "Observer",
    "Queue",
    "RLock",
    "SegmentError",
    "Semaphore",
    "Timeout",
    "UnreadableItem",
    "Value",
    "__version__",
    "create_segment",
    "remove",
]


def _keep_pickles_portable() -> None:
    """Let this release and earlier ones load each other's pickles, which contain module names."""
    for module in "condition", "election", "locks", "mutex", "named", "value":
        _sys.modules[f"{__name__}._{module}"] = _sys.modules[f"{__name__}._classes.{module}"]
    _named._reopen.__module__ = f"{__name__}._named"
    for name in __all__:
        if isinstance(public := globals()[name], type) and public.__module__ != __name__:
            public.__module__ = __name__


_keep_pickles_portable()
