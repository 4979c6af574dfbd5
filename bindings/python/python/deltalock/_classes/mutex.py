"""A lock with data."""

from .._native import Segment
from .locks import Lock
from .named import Group, Location, Name, checked_size, name_and_number


class Mutex(Lock):
    """A lock with `size` bytes in the segment, which start as zeros. A holder has `Held.data`.

    After `Held.owner_died` they may be half written: repair them, or call `Held.abandon` to leave
    that to the next holder. The other arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: Name | int | None = None,
        size: int | None = None,
        segment: Location = None,
        *,
        timeout: float | None = -1,
        blocking: bool = True,
        reentrant: bool = False,
        thread_local: bool = True,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
    ) -> None:
        name, size = name_and_number(name, size)
        self._size = checked_size(size)
        super().__init__(
            name,
            segment,
            timeout=timeout,
            blocking=blocking,
            reentrant=reentrant,
            thread_local=thread_local,
            temporary=temporary,
            mode=mode,
            group=group,
        )

    def _connect(self, segment: Segment) -> None:
        self._open(
            segment, self._key, self._thread_local, reentrant=self._reentrant, size=self._size
        )

    @property
    def size(self) -> int:
        """How many bytes it has."""
        return self._size
