"""The package's own exceptions."""


class Error(Exception):
    """The base of the others."""

    __module__ = "deltalock"


class Timeout(Error, TimeoutError):
    """The wait for the object called `name` ran out, or there was to be none."""

    __module__ = "deltalock"

    def __init__(self, name: str, segment: str | None = None) -> None:
        super().__init__(name)
        self.name = name
        self._segment = segment

    def __str__(self) -> str:
        where = "" if self._segment is None else f" in segment {self._segment!r}"
        return f"gave up waiting for {self.name!r}{where}; `deltalock status` shows who holds it"


class Deposed(Error):
    """The leadership is over, or a lock across hosts was lost before its release."""

    __module__ = "deltalock"


class SegmentError(Error):
    """The segment is full, damaged, untrusted or otherwise unusable. The message says which."""

    __module__ = "deltalock"


class InUse(Error):
    """The object cannot be removed, because a process has it open."""

    __module__ = "deltalock"


class UnreadableItem(Error):
    """An item could not be unpickled. It has left its queue, and `data` has its bytes."""

    __module__ = "deltalock"

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.data = data

    def __str__(self) -> str:
        return (
            f"an item of {len(self.data)} bytes could not be unpickled, and is now only in this "
            "exception's `data`; if the sender does not pickle, open the queue with raw=True"
        )
