"""Leader election."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, NoReturn, TypeVar

from .._native import Election as NativeElection
from .._native import Leadership, Pending, Segment
from .._native import Observer as NativeObserver
from .._waiting import tasks
from .._waiting.limits import CancelCheck, seconds
from .._waiting.loops import for_loop, is_green
from .named import Endpoints, Group, Location, Name, Named, endpoints

T = TypeVar("T")


class _Wait(Generic[T]):
    """A wait of the library's, by whichever of its two forms suits the caller."""

    def __init__(
        self,
        election: Election,
        block: Callable[[float | None, CancelCheck], T | None],
        pending: Callable[..., Pending[T]],
    ) -> None:
        self.election, self.etcd = election, election._etcd
        self.block, self.pending = block, pending

    def give_up(self) -> NoReturn:
        raise self.election._timed_out()

    def attempt(self) -> T | None:
        return self.block(0, None)

    def run(self, limit: float | None, cancel_check: CancelCheck) -> T:
        if is_green():
            from .._waiting.on_gevent import wait

            return wait(*for_loop(self, limit, self.etcd), cancel_check) or self.give_up()
        # No function is called after a win, because a KeyboardInterrupt there would lose it.
        return self.block(limit, cancel_check) or self.give_up()

    async def run_async(self, limit: float | None, cancel_check: CancelCheck) -> T:
        return await tasks.wait(*for_loop(self, limit, self.etcd), cancel_check) or self.give_up()


class Leader(NamedTuple):
    """The leader as others see it. `pid` is None if it may be on another host or PID namespace."""

    value: bytes
    term: int
    pid: int | None


class Observer:
    """Follows an election: first who leads now, then each change, with None for nobody.

    It is an iterator and an async iterator that never ends. Changes that come faster than it is
    asked are merged.
    """

    def __init__(self, election: Election) -> None:
        self._election = election
        self._observer = election._local.observe()

    def _advance(
        self, observer: NativeObserver, now: tuple[bytes, int, int | None] | None
    ) -> Leader | None:
        self._observer = observer
        return None if now is None else Leader(*now)

    def next(
        self, timeout: float | None = None, *, cancel_check: CancelCheck = None
    ) -> Leader | None:
        """Wait for the next change, or raise `Timeout`."""
        wait = _Wait(self._election, self._observer.step, self._observer.pending)
        return self._advance(*wait.run(seconds(timeout, cancel_check), cancel_check))

    async def next_async(
        self, timeout: float | None = None, *, cancel_check: CancelCheck = None
    ) -> Leader | None:
        """Do as `next` without blocking the event loop. Cancelling it loses no change."""
        wait = _Wait(self._election, self._observer.step, self._observer.pending)
        return self._advance(*await wait.run_async(seconds(timeout, cancel_check), cancel_check))

    def __iter__(self) -> Observer:
        return self

    def __next__(self) -> Leader | None:
        return self.next()

    def __aiter__(self) -> Observer:
        return self

    async def __anext__(self) -> Leader | None:
        return await self.next_async()


class Election(Named):
    """An office that one candidate at a time holds. A standby takes over when the leader dies.

    With a `lease`, a leader that lets that many seconds pass without renewing is deposed. With
    `etcd` the office spans hosts, and the lease renews itself. The other arguments are those of
    `Lock`.
    """

    _local: NativeElection

    def __init__(
        self,
        name: Name | None = None,
        segment: Location = None,
        *,
        timeout: float | None = -1,
        blocking: bool = True,
        lease: float | None = None,
        temporary: bool = False,
        mode: int | None = None,
        group: Group = None,
        etcd: Endpoints = None,
    ) -> None:
        self._etcd, self._lease = endpoints(etcd), lease
        super().__init__(name, segment, timeout, blocking, mode, group, temporary)

    def _connect(self, segment: Segment) -> None:
        self._local = NativeElection(segment, self._key, self._lease, self._etcd)

    def _campaign(self, value: bytes | str) -> _Wait[Leadership]:
        election = self._local
        return _Wait(self, partial(election.campaign, value), partial(election.pending, value))

    def campaign(
        self,
        value: bytes | str = b"",
        timeout: float | None = None,
        *,
        blocking: bool | None = None,
        cancel_check: CancelCheck = None,
    ) -> Leadership:
        """Become the leader, or raise `Timeout`. Others can read `value`, such as an address."""
        return self._campaign(value).run(self._limit(timeout, blocking, cancel_check), cancel_check)

    async def campaign_async(
        self,
        value: bytes | str = b"",
        timeout: float | None = None,
        *,
        blocking: bool | None = None,
        cancel_check: CancelCheck = None,
    ) -> Leadership:
        """Do as `campaign` without blocking the event loop."""
        limit = self._limit(timeout, blocking, cancel_check)
        return await self._campaign(value).run_async(limit, cancel_check)

    def leader(self) -> Leader | None:
        """Return the leader, if there is one."""
        now = self._local.leader()
        return None if now is None else Leader(*now)

    def observe(self) -> Observer:
        """Follow the office from now on."""
        return Observer(self)
