"""What all the classes have in common: a name in a segment, a default timeout, and a pickle."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from .._errors import Timeout
from .._native import Held, Request, Segment
from .._waiting import tasks
from .._waiting.limits import CancelCheck, seconds
from .._waiting.loops import for_loop, is_green

Name = str | os.PathLike[str] | os.PathLike[bytes]
Location = str | os.PathLike[str] | None
Group = str | int | None
Endpoints = str | Iterable[str] | None

_BARE = "/dev/shm/deltalock."


def _locate(segment: str | os.PathLike[str]) -> str:
    """Return a name or path that means the same in any directory."""
    if isinstance(segment, str) and "/" not in segment:
        return segment
    path = os.fspath(segment)
    return path if os.path.isabs(path) else os.path.join(os.getcwd(), path)


def _chooser() -> int | None:
    """Return the user whose default segment applies, or None if the environment names one."""
    return None if os.getenv("DELTALOCK_SEGMENT") else os.geteuid()


def _gid(group: Group) -> int | None:
    """Return the id of a group that is given as chgrp(1) takes it."""
    import grp

    if isinstance(group, str):
        try:
            return grp.getgrnam(group).gr_gid
        except KeyError:
            group = int(group) if group.isdecimal() else group
    # To chown(2), the highest number means "no change".
    if group is None or (isinstance(group, int) and 0 <= group < 2**32 - 1):
        return group
    raise ValueError(f"there is no group {group!r}; give a group's name or number")


def checked_size(size: int) -> int:
    """Return the size of a value or a mutex, or raise."""
    if not 0 < size <= sys.maxsize:
        raise ValueError(f"an object cannot have {size} bytes; give 1 or more")
    return size


def endpoints(etcd: Endpoints) -> str | None:
    """Return etcd's URLs with commas between them."""
    return etcd if etcd is None or isinstance(etcd, str) else ",".join(etcd)


class Named:
    """An object in a segment, with defaults for waiting. It pickles as its name and settings.

    A subclass stores its own settings, calls this `__init__`, and opens its native half in
    `_connect`, which also runs when a pickle is loaded.
    """

    # A pickle from an earlier release lacks these.
    _creation: tuple[int | None, int | None] = None, None
    _default_of: int | None = None
    _etcd: str | None = None

    def __init__(
        self,
        name: Name,
        segment: Location,
        timeout: float | None,
        blocking: bool,
        mode: int | None,
        group: Group,
    ) -> None:
        seconds(timeout)
        if mode is not None and not 0 <= mode <= 0o777:
            raise ValueError(f"{mode:#o} is not a mode; give permission bits such as 0o660")
        self._name = os.fsdecode(name)
        self._creation = mode, None if group is None else _gid(group)
        self.timeout = timeout
        self.blocking = blocking
        self._attach(None if segment is None else _locate(segment))

    def _attach(self, location: str | None) -> None:
        """Open the segment, and the object in it."""
        self._default_of = _chooser() if location is None else None
        opened = Segment(location, *self._creation)
        # A pickle must lead to the same default, whatever the receiver's environment.
        bare = opened.path.startswith(_BARE) and "/" not in os.getenv("DELTALOCK_SEGMENT", "")
        self._segment = location or (opened.path.removeprefix(_BARE) if bare else opened.path)
        self._connect(opened)

    def _connect(self, segment: Segment) -> None:
        """Open the object. Keep its native half in `_local`, which a pickle leaves out."""
        raise NotImplementedError

    @property
    def _key(self) -> str:
        """The name as the library takes it. A path need not be UTF-8."""
        try:
            self._name.encode()
        except UnicodeEncodeError:
            return Segment.stored_name(self._name.encode(errors="surrogateescape"))
        return self._name

    @property
    def name(self) -> str:
        """The object's name."""
        return self._name

    @property
    def segment(self) -> str:
        """The segment's bare name, or its absolute path."""
        return self._segment

    def _limit(
        self, timeout: float | None, blocking: bool | None, cancel_check: CancelCheck
    ) -> float | None:
        """Return how long a call with these arguments waits, as `seconds` does."""
        limit = seconds(self.timeout if timeout is None else timeout, cancel_check)
        return limit if (self.blocking if blocking is None else blocking) else 0

    def _timed_out(self) -> Timeout:
        """Return the exception for a wait that has run out."""
        return Timeout(self._name, self._segment)

    # The native module calls the next three when it has to wait for a lock or a permit.
    _is_green = staticmethod(is_green)

    def _wait_green(
        self, request: Request, limit: float | None, cancel_check: CancelCheck
    ) -> Held | None:
        from .._waiting.on_gevent import wait

        return wait(*for_loop(request, limit, self._etcd), cancel_check)

    async def _wait_async(
        self,
        request: Request,
        timeout: float | None = None,
        blocking: bool | None = None,
        cancel_check: CancelCheck = None,
    ) -> Held:
        limit = self._limit(timeout, blocking, cancel_check)
        held = request.begin(limit is None and cancel_check is None)
        held = held or await tasks.wait(*for_loop(request, limit, self._etcd), cancel_check)
        if held is None:
            raise self._timed_out()
        return held

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (type(self), {k: v for k, v in vars(self).items() if k != "_local"})

    def __repr__(self) -> str:
        return f"<deltalock.{type(self).__name__} {self._name!r} in {self._segment!r}>"


def _reopen(kind: type[Named], settings: dict[str, Any]) -> Named:
    named = kind.__new__(kind)
    vars(named).update(settings)
    # A default segment is opened as the default again, and not by its name. Only that keeps the
    # user's other processes from choosing a different one while this is open.
    is_default = named._default_of is not None and named._default_of == _chooser()
    named._attach(None if is_default else named.segment)
    return named
