"""Queues that lose nothing when a process is killed."""

import os
import sys
from functools import partial
from typing import Any

from .._native import Message, QueueBase, Segment
from .._waiting import tasks
from .._waiting.loops import Attempt, is_green
from .named import Group, Location, Name, Named, name_and_number


def _distrust(path: str) -> str | None:
    """Return why pickles in this segment are unsafe to load, if another user can write it."""
    found = os.stat(path)
    # Whatever an access control list grants shows in the group's bits.
    if found.st_uid == os.geteuid() and not found.st_mode & 0o022:
        return None
    return (
        f"another user can write {path!r} (owner {found.st_uid}, mode {found.st_mode & 0o777:o}), "
        "and unpickling their items would run their code; use a private segment, send bytes with "
        "raw=True, or give trust_pickles=True"
    )


class Queue(Named, QueueBase):
    """As `multiprocessing.Queue`, with room for `maxsize` items of up to `item_size` bytes each.

    A size that is not given is that of the existing queue. A new one has 64 items of 64 KiB.
    Items are pickled. With `raw` they are bytes, which other languages and the command can share.
    Pickles are read from a segment that another user can write only with `trust_pickles`.
    The other arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: Name | int | None = None,
        maxsize: int | None = None,
        item_size: int | None = None,
        segment: Location = None,
        *,
        raw: bool = False,
        trust_pickles: bool = False,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
    ) -> None:
        name, maxsize = name_and_number(name, maxsize)
        # To multiprocessing, a `maxsize` of 0 or less means that the caller has not chosen one.
        maxsize = None if maxsize is None or maxsize <= 0 else maxsize
        for size in maxsize, item_size:
            if size is not None and not 0 <= size <= sys.maxsize:
                raise ValueError(f"{size} is not a size that a queue or its items can have")
        self._sizes = maxsize, item_size
        self._raw, self._trust_pickles = raw, trust_pickles
        super().__init__(name, segment, None, True, mode, group, temporary)

    def _connect(self, segment: Segment) -> None:
        import pickle

        pickling = None if self._raw else (pickle.dumps, pickle.loads)
        distrust = None if self._raw or self._trust_pickles else _distrust(segment.path)
        sizes = self._open(segment, self._key, self._sizes, pickling, distrust)
        self._sizes = self._maxsize, self._item_size = sizes

    @property
    def maxsize(self) -> int:
        """How many items it has room for, including those that are received and not yet done."""
        return self._maxsize

    @property
    def item_size(self) -> int:
        """The most bytes in one item, after pickling."""
        return self._item_size

    async def put_async(
        self, obj: object, block: bool = True, timeout: float | None = None
    ) -> None:
        """Do as `put` without blocking the event loop. If it is cancelled, nothing was sent."""
        limit = self._seconds(block, timeout)
        if not await tasks.wait(self._room_for(self._encode(obj)), limit, None):
            raise self._no_room()

    async def get_async(self, block: bool = True, timeout: float | None = None) -> Any:  # noqa: ANN401
        """Do as `get` without blocking the event loop. Cancelling it loses no item."""
        return (await self.receive_async(block, timeout))._take()

    async def receive_async(self, block: bool = True, timeout: float | None = None) -> Message:
        """Do as `receive` without blocking the event loop."""
        message = await tasks.wait(self._message(), self._seconds(block, timeout), None)
        if message is None:
            raise self._no_item()
        return message

    def join(self, timeout: float | None = None) -> bool:
        """Wait until every item is done. Return False if `timeout` passes first."""
        limit = self._seconds(True, timeout)
        if is_green():
            from .._waiting.on_gevent import wait

            return bool(wait(self._all_done(), limit, None))
        return bool(self._join(limit))

    async def join_async(self, timeout: float | None = None) -> bool:
        """Do as `join` without blocking the event loop."""
        return bool(await tasks.wait(self._all_done(), self._seconds(True, timeout), None))

    def join_thread(self) -> None:
        """Do nothing. An item is in the queue when `put` returns, so no thread has to flush it."""

    def cancel_join_thread(self) -> None:
        """Do nothing, for the same reason as `join_thread`."""

    def _room_for(self, data: bytes) -> Attempt[bool]:
        return Attempt(partial(self._try_send, data), partial(self._sending, data))

    def _message(self) -> Attempt[Message]:
        return Attempt(self._try_receive, self._receiving)

    def _all_done(self) -> Attempt[bool]:
        return Attempt(partial(self._join, 0), self._joining)

    # The native module calls the next four.
    def _send_green(self, data: bytes, limit: float | None) -> bool | None:
        from .._waiting.on_gevent import wait

        return wait(self._room_for(data), limit, None)

    def _receive_green(self, limit: float | None) -> Message | None:
        from .._waiting.on_gevent import wait

        return wait(self._message(), limit, None)

    def _no_room(self) -> Exception:
        import queue

        return queue.Full(f"the queue {self._name!r} has no room beyond {self._maxsize} items")

    def _no_item(self) -> Exception:
        import queue

        return queue.Empty(f"the queue {self._name!r} has no item")
