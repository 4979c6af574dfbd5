"""What locks, semaphores and elections have in common."""

import math
import os
from typing import Any

Segment = str | os.PathLike[str] | None


def _locate(segment: Segment) -> str:
    """Return a name or path that means the same in any directory and environment."""
    if segment is None:
        segment = os.environ.get("DELTALOCK_SEGMENT") or "default"
    if isinstance(segment, str) and "/" not in segment:
        return segment
    path = os.fspath(segment)
    return path if os.path.isabs(path) else os.path.join(os.getcwd(), path)


def seconds(timeout: float | None) -> float | None:
    """Return the length of a wait, or None if it has no end."""
    if timeout is not None and math.isnan(timeout):
        raise ValueError("a timeout cannot be NaN; give seconds, or -1 to wait for ever")
    return None if timeout is None or not 0 <= timeout < math.inf else timeout


class Named:
    """An object in a segment, with defaults for waiting. It pickles as its name and settings."""

    def __init__(self, name: str, segment: Segment, timeout: float | None, blocking: bool) -> None:
        seconds(timeout)
        self._name = name
        self._segment = _locate(segment)
        self.timeout = timeout
        self.blocking = blocking
        self._connect()

    def _connect(self) -> None:
        """Open the object, and set whatever a pickle leaves out."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """The object's name."""
        return self._name

    @property
    def segment(self) -> str:
        """The segment's bare name, or its absolute path."""
        return self._segment

    def _limit(self, timeout: float | None, blocking: bool | None) -> float | None:
        """Return how long a call with these arguments waits, as `seconds` does."""
        limit = seconds(self.timeout if timeout is None else timeout)
        return limit if (self.blocking if blocking is None else blocking) else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (type(self), {k: v for k, v in vars(self).items() if k != "_local"})

    def __repr__(self) -> str:
        return f"<deltalock.{type(self).__name__} {self._name!r} in {self._segment!r}>"


def _reopen(kind: type[Named], settings: dict[str, Any]) -> Named:
    named = kind.__new__(kind)
    vars(named).update(settings)
    named._connect()
    return named
