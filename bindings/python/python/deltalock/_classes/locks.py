"""Locks and semaphores."""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from .._native import Lockable, Segment
from .named import Endpoints, Group, Location, Name, Named, endpoints, name_and_number, required

F = TypeVar("F", bound=Callable[..., Any])


class Holder(NamedTuple):
    """A holder as others see it."""

    pid: int | None
    """Its process id, if it is known to be in the caller's PID namespace."""
    command: str
    """The start of its command line."""
    slot: int | None
    """The number of its permit, in a semaphore."""
    shared: bool
    """Whether it is a reader."""


class Acquirable(Named, Lockable):
    """Adds decorators and `holders` to the native `acquire`, `release` and `with`."""

    # A pickle from an earlier release lacks it.
    _thread_local = True

    @property
    def is_locked(self) -> bool:
        """Whether `lock_counter` is above 0."""
        return self.lock_counter > 0

    def holders(self) -> list[Holder]:
        """Say who holds it now, in any process. The answer may be out of date at once."""
        return [Holder(*fields) for fields in self._holders()]

    def __call__(self, function: F) -> F:
        """Decorate a function or coroutine function, so that each call holds this."""
        import inspect

        async def call_async(*args: object, **kwargs: object) -> object:
            async with self:
                return await function(*args, **kwargs)

        def call(*args: object, **kwargs: object) -> object:
            with self:
                return function(*args, **kwargs)

        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator would run after the release; use `with` inside it")
        wrapper = call_async if inspect.iscoroutinefunction(function) else call
        return cast(F, functools.wraps(function)(wrapper))


class Lock(Acquirable):
    """A lock for one holder at a time, among all threads and tasks of all processes.

    `name` is text or a path, and no file is made for it. `segment` is a bare name or a path; by
    default it is the one that the `deltalock` command uses. If it is created, it gets `mode` and
    `group`.
    A new lock that is `temporary` goes once no process has it open. With no `name` it is a new
    temporary one, which reaches other processes by `fork` or as a pickle.
    `timeout` is in seconds, and None or a negative number waits for ever. With `blocking` false
    there is no wait. With `shared`, this object holds the lock together with other shared holders.
    With `reentrant`, the holder may acquire it again, but `RLock` is the better choice for that.
    Without `thread_local`, what `acquire` takes outlives its thread, and any thread may release it.
    With `etcd`, its client URLs, the lock holds across hosts, on a lease of `lease` seconds.
    """

    # A pickle from an earlier release lacks it.
    _lease: float | None = None

    def __init__(
        self,
        name: Name | None = None,
        segment: Location = None,
        *,
        timeout: float | None = -1,
        blocking: bool = True,
        shared: bool = False,
        reentrant: bool = False,
        thread_local: bool = True,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
        etcd: Endpoints = None,
        lease: float | None = None,
    ) -> None:
        if shared and etcd is not None:
            raise ValueError("a lock on etcd has no readers; leave out `shared` or `etcd`")
        if lease is not None and etcd is None:
            raise ValueError("a lock on one host needs no lease; leave it out, or give `etcd`")
        self._etcd, self._lease = endpoints(etcd), lease
        self._shared = shared
        self._reentrant = reentrant
        self._thread_local = thread_local
        super().__init__(name, segment, timeout, blocking, mode, group, temporary)

    def _connect(self, segment: Segment) -> None:
        self._open(
            segment,
            self._key,
            self._thread_local,
            shared=self._shared,
            reentrant=self._reentrant,
            is_rlock=isinstance(self, RLock),
            etcd=None if self._etcd is None else (self._etcd, self._lease),
        )


class RLock(Lock):
    """A `Lock` that its holder may acquire again, and must release as many times.

    The holder is the thread, greenlet or task that acquired it, within its `contextvars` context.
    The arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: Name | None = None,
        segment: Location = None,
        *,
        timeout: float | None = -1,
        blocking: bool = True,
        shared: bool = False,
        thread_local: bool = True,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
        etcd: Endpoints = None,
        lease: float | None = None,
    ) -> None:
        super().__init__(
            name,
            segment,
            timeout=timeout,
            blocking=blocking,
            shared=shared,
            reentrant=True,
            thread_local=thread_local,
            temporary=temporary,
            mode=mode,
            group=group,
            etcd=etcd,
            lease=lease,
        )


class Semaphore(Acquirable):
    """A set of `slots` numbered permits. Each acquisition takes the lowest that is free.

    The other arguments are those of `Lock`.
    """

    def __init__(
        self,
        name: Name | int | None = None,
        slots: int | None = None,
        segment: Location = None,
        *,
        timeout: float | None = -1,
        blocking: bool = True,
        thread_local: bool = True,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
        etcd: None = None,
    ) -> None:
        if etcd is not None:
            raise ValueError("etcd has no semaphores; only a Lock or Election works across hosts")
        name, slots = name_and_number(name, slots)
        slots = required(slots, "slots")
        if not 0 <= slots <= sys.maxsize:
            raise ValueError(f"a semaphore cannot have {slots} slots")
        self._slots = slots
        self._thread_local = thread_local
        super().__init__(name, segment, timeout, blocking, mode, group, temporary)

    def _connect(self, segment: Segment) -> None:
        self._open(segment, self._key, self._thread_local, slots=self._slots)
