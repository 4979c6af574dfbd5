"""Flags that processes can wait for."""

from .._native import Event as NativeEvent
from .._native import Segment
from .._waiting import tasks
from .._waiting.limits import threading_seconds
from .._waiting.loops import Attempt, is_green
from .named import Group, Location, Name, Named


class Event(Named):
    """As `threading.Event`. It stays as it was left, so a flag for one run should be `temporary`.

    The arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: Name | None = None,
        segment: Location = None,
        *,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
    ) -> None:
        super().__init__(name, segment, None, True, mode, group, temporary)

    def _connect(self, segment: Segment) -> None:
        self._local = NativeEvent(segment, self._key)

    def set(self) -> None:
        """Set it, and wake all who wait. A signal handler may call this."""
        self._local.set()

    def clear(self) -> None:
        """Clear it. Those who were waiting when it was set still return True."""
        self._local.clear()

    def is_set(self) -> bool:
        """Return whether it is set."""
        return self._local.is_set()

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until it is set. Return False if `timeout` passes first."""
        limit = threading_seconds(timeout)
        if is_green():
            from .._waiting.on_gevent import wait

            return bool(wait(self._setting(), limit, None))
        return self._local.wait(limit)

    async def wait_async(self, timeout: float | None = None) -> bool:
        """Do as `wait` without blocking the event loop."""
        return bool(await tasks.wait(self._setting(), threading_seconds(timeout), None))

    def _setting(self) -> Attempt[bool]:
        return Attempt(self._local.is_set, self._local.waiting)
