"""What all the classes have in common: a name in a segment, a default timeout, and a pickle."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from .._errors import SegmentError, Timeout
from .._native import Held, Request, Segment
from .._waiting import tasks
from .._waiting.limits import CancelCheck, seconds
from .._waiting.loops import for_loop
from .children import keep_for_spawned_child, keep_through_forks

Name = str | os.PathLike[str] | os.PathLike[bytes]
Location = str | os.PathLike[str] | None
Group = str | int | None
Endpoints = str | Iterable[str] | None

_BARE = "/dev/shm/deltalock."


def locate(segment: Location) -> str | None:
    """Return a name or path that means the same in any directory, or None for the default."""
    if segment is None or (isinstance(segment, str) and "/" not in segment):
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


def access(mode: int | None, group: Group) -> tuple[int | None, int | None]:
    """Return the mode and group id for a new segment, or raise."""
    if mode is not None and not 0 <= mode <= 0o777:
        raise ValueError(f"{mode:#o} is not a mode; give permission bits such as 0o660")
    return mode, None if group is None else _gid(group)


def stored_name(name: str) -> str:
    """Return a name as the library takes it. A path need not be UTF-8."""
    try:
        name.encode()
    except UnicodeEncodeError:
        return Segment.stored_name(name.encode(errors="surrogateescape"))
    return name


def name_and_number(name: Name | int | None, number: int | None) -> tuple[Name | None, int | None]:
    """Sort out a class's first two arguments, so that `Barrier(4)` means `Barrier(None, 4)`."""
    if not isinstance(name, int):
        return name, number
    if number is not None:
        raise TypeError(f"{name} is not a name; after a leading number, use keywords")
    return None, name


def required(number: int | None, keyword: str) -> int:
    """Return an argument that has a default only because the name before it has one."""
    if number is None:
        raise TypeError(f"the argument {keyword!r} is missing")
    return number


def checked_size(size: int | None) -> int:
    """Return the size of a value or a mutex, or raise."""
    size = required(size, "size")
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
    _temporary = False
    _is_unnamed = False

    def __init__(
        self,
        name: Name | None,
        segment: Location,
        timeout: float | None,
        blocking: bool,
        mode: int | None,
        group: Group,
        temporary: bool,
    ) -> None:
        seconds(timeout)
        if name is None and self._etcd is not None:
            raise ValueError("other hosts can find it on etcd only by name; give it one")
        self._creation = access(mode, group)
        self._is_unnamed = name is None
        self._temporary = temporary or name is None
        self._name = f"unnamed.{os.urandom(16).hex()}" if name is None else os.fsdecode(name)
        self.timeout = timeout
        self.blocking = blocking
        self._attach(locate(segment), must_exist=False)

    def _attach(self, location: str | None, must_exist: bool) -> None:
        """Open the segment, and the object in it."""
        self._default_of = _chooser() if location is None else None
        opened = Segment(location, *self._creation, temporary=self._temporary)
        if must_exist and not opened.has(self._key):
            raise SegmentError(
                f"the unnamed {type(self).__name__} in this pickle has gone; "
                "keep a reference to it until the other process has loaded it"
            )
        # A pickle must lead to the same default, whatever the receiver's environment.
        bare = opened.path.startswith(_BARE) and "/" not in os.getenv("DELTALOCK_SEGMENT", "")
        self._segment = location or (opened.path.removeprefix(_BARE) if bare else opened.path)
        self._connect(opened)
        if self._temporary:
            keep_through_forks(self, opened)

    def _connect(self, segment: Segment) -> None:
        """Open the object. Keep its native half in `_local`, which a pickle leaves out."""
        raise NotImplementedError

    @property
    def _key(self) -> str:
        return stored_name(self._name)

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

    # The native module calls the next two when it has to wait for a lock or a permit.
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
        if self._temporary:
            keep_for_spawned_child(self)
        return _reopen, (type(self), {k: v for k, v in vars(self).items() if k != "_local"})

    def __repr__(self) -> str:
        return f"<deltalock.{type(self).__name__} {self._name!r} in {self._segment!r}>"


def _reopen(kind: type[Named], settings: dict[str, Any]) -> Named:
    named = kind.__new__(kind)
    vars(named).update(settings)
    # A default segment is opened as the default again, and not by its name. Only that keeps the
    # user's other processes from choosing a different one while this is open.
    is_default = named._default_of is not None and named._default_of == _chooser()
    named._attach(None if is_default else named.segment, must_exist=named._is_unnamed)
    return named
