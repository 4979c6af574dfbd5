"""Values that are always whole."""

from collections.abc import Callable

from ._errors import Timeout
from ._locks import _Acquirable
from ._named import Group, Location, Name, Named, checked_size
from ._native import ByteValue, Held, Segment
from ._waiters import CancelCheck, Deadline, Future, is_green

Bytes = bytes | bytearray | memoryview
Change = Callable[[bytearray], Bytes | None]
Predicate = Callable[[bytes], object]


def _bytes(data: Bytes) -> bytes:
    # By itself, `bytes` would take a number as a length.
    return data if type(data) is bytes else bytes(memoryview(data))


class _Writers(_Acquirable):
    """The lock at which a value's writers take turns, for one `with` statement.

    Unlike a call of `acquire`, that leaves no gap for a `KeyboardInterrupt`.
    """

    def __init__(self, value: "Value", timeout: float | None) -> None:
        self._name, self._segment = value.name, value.segment
        self.timeout, self.blocking = value._limit(timeout, None, None), True
        value._local.lend_lock(self)


class Value(Named):
    """`size` bytes that start as zeros, and change entirely or not at all, whoever is killed.

    `timeout` is how long a call waits, for other writers or for a change, unless it gives its own.
    The other arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: Name,
        size: int,
        segment: Location = None,
        *,
        timeout: float | None = -1,
        mode: int | None = None,
        group: Group = None,
    ) -> None:
        self._size = checked_size(size)
        super().__init__(name, segment, timeout, True, mode, group)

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
        data = _bytes(data)
        with _Writers(self, timeout) as held:
            self._local.publish(held, data)

    def update(self, change: Change, timeout: float | None = None) -> bytes:
        """Call `change` once with a copy, while other writers wait, and return the new bytes.

        It changes the copy, or returns other bytes. If it raises, nothing changes.
        """
        with _Writers(self, timeout) as held:
            return self._change(held, change)

    async def set_async(self, data: Bytes, timeout: float | None = None) -> None:
        """Do as `set` without blocking the event loop."""
        data = _bytes(data)
        async with _Writers(self, timeout) as held:
            self._local.publish(held, data)

    async def update_async(self, change: Change, timeout: float | None = None) -> bytes:
        """Do as `update` without blocking the event loop. `change` is an ordinary function."""
        async with _Writers(self, timeout) as held:
            return self._change(held, change)

    def _change(self, held: Held, change: Change) -> bytes:
        copy = bytearray(self.get())
        result = change(copy)
        data = _bytes(copy if result is None else result)
        self._local.publish(held, data)
        return data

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
                raise Timeout(self.name)
            if is_green():
                from ._gevent import wait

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
        from ._asyncio import wait

        value = self._local
        deadline = Deadline(self._limit(timeout, None, cancel_check), cancel_check)
        while not predicate((seen := value.read())[0]):
            if deadline.has_passed():
                raise Timeout(self.name)
            await wait(Future(value.changing, seen[1]), deadline.left(), cancel_check)
        return seen[0]
