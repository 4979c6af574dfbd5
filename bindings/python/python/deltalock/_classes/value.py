"""Values that are always whole."""

from collections.abc import Callable

from .._native import ByteValue, Segment
from .._waiting import tasks
from .._waiting.limits import CancelCheck, Deadline
from .._waiting.loops import Future, is_green
from .named import Group, Location, Name, Named, checked_size, name_and_number

Bytes = bytes | bytearray | memoryview
Change = Callable[[bytearray], Bytes | None]
Predicate = Callable[[bytes], object]


class Value(Named):
    """`size` bytes that start as zeros, and change entirely or not at all, whoever is killed.

    `timeout` is how long a call waits, for other writers or for a change, unless it gives its own.
    The other arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: Name | int | None = None,
        size: int | None = None,
        segment: Location = None,
        *,
        timeout: float | None = -1,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
    ) -> None:
        name, size = name_and_number(name, size)
        self._size = checked_size(size)
        super().__init__(name, segment, timeout, True, mode, group, temporary)

    def _connect(self, segment: Segment) -> None:
        self._local = ByteValue(segment, self._key, self._size)

    @property
    def size(self) -> int:
        """How many bytes it has."""
        return self._size

    @property
    def version(self) -> int:
        """How many times it has been written."""
        return self._local.version()

    def get(self) -> bytes:
        """Return a whole copy. It never waits for a writer."""
        return self._local.read()[0]

    def set(self, data: Bytes, timeout: float | None = None) -> None:
        """Replace it with exactly `size` bytes. It waits for other writers, or raises `Timeout`."""
        self._local.set(self, data, timeout)

    def update(self, change: Change, timeout: float | None = None) -> bytes:
        """Call `change` once with a copy, while other writers wait, and return the new bytes.

        It changes the copy, or returns other bytes. If it raises, nothing changes.
        """
        return self._local.update(self, change, timeout)

    async def set_async(self, data: Bytes, timeout: float | None = None) -> None:
        """Do as `set` without blocking the event loop."""
        copy = bytes(memoryview(data))
        await self.update_async(lambda _: copy, timeout)

    async def update_async(self, change: Change, timeout: float | None = None) -> bytes:
        """Do as `update` without blocking the event loop. `change` is an ordinary function."""
        value = self._local
        return value.finish_update(await self._wait_async(value.request(), timeout), change)

    def wait_until(
        self,
        predicate: Predicate,
        timeout: float | None = None,
        *,
        cancel_check: CancelCheck = None,
    ) -> bytes:
        """Return the first copy for which `predicate` is true, or raise `Timeout`.

        It may miss a state that lasted only a moment.
        """
        value = self._local
        deadline = Deadline(self._limit(timeout, None, cancel_check), cancel_check)
        while not predicate((seen := value.read())[0]):
            if deadline.has_passed():
                raise self._timed_out()
            if is_green():
                from .._waiting.on_gevent import wait

                wait(Future(value.changing, seen[1]), deadline.left(), cancel_check)
            else:
                value.wait_changed(seen[1], deadline.left(), cancel_check)
        return seen[0]

    async def wait_until_async(
        self,
        predicate: Predicate,
        timeout: float | None = None,
        *,
        cancel_check: CancelCheck = None,
    ) -> bytes:
        """Do as `wait_until` without blocking the event loop."""
        value = self._local
        deadline = Deadline(self._limit(timeout, None, cancel_check), cancel_check)
        while not predicate((seen := value.read())[0]):
            if deadline.has_passed():
                raise self._timed_out()
            await tasks.wait(Future(value.changing, seen[1]), deadline.left(), cancel_check)
        return seen[0]
