"""Leader election."""

from __future__ import annotations

from typing import NamedTuple

from ._errors import Timeout
from ._named import Named, Segment, seconds
from ._native import Election as NativeElection
from ._native import Leadership
from ._native import Observer as NativeObserver


class Leader(NamedTuple):
    """The leader as others see it. `pid` is None if it may be in another PID namespace."""

    value: bytes
    term: int
    pid: int | None


class Observer:
    """Follows an election: first who leads now, then each change, with None for nobody.

    It is an iterator and an async iterator that never ends. Changes that come faster than it is
    asked are merged.
    """

    def __init__(self, election: Election) -> None:
        self._name = election.name
        self._observer = election._local.observe()

    def _advance(
        self, observer: NativeObserver, now: tuple[bytes, int, int | None] | None
    ) -> Leader | None:
        self._observer = observer
        return None if now is None else Leader(*now)

    def next(self, timeout: float | None = None) -> Leader | None:
        """Wait for the next change, or raise `Timeout`."""
        step = self._observer.step(seconds(timeout))
        if step is None:
            raise Timeout(self._name)
        return self._advance(*step)

    async def next_async(self, timeout: float | None = None) -> Leader | None:
        """Do as `next` without blocking the event loop. Cancelling it loses no change."""
        from ._asyncio import wait

        observer = self._observer
        step = await wait(self._name, seconds(timeout), lambda: observer.step(0), observer.pending)
        return self._advance(*step)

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

    With a `lease`, a leader that lets that many seconds pass without renewing is deposed. The other
    arguments are those of `Lock`.
    """

    _local: NativeElection

    def __init__(
        self,
        name: str,
        segment: Segment = None,
        *,
        timeout: float | None = -1,
        blocking: bool = True,
        lease: float | None = None,
    ) -> None:
        self._lease = lease
        super().__init__(name, segment, timeout, blocking)

    def _connect(self) -> None:
        self._local = NativeElection(self.segment, self.name, self._lease)

    def campaign(
        self,
        value: bytes | str = b"",
        timeout: float | None = None,
        *,
        blocking: bool | None = None,
    ) -> Leadership:
        """Become the leader, or raise `Timeout`. Others can read `value`, such as an address."""
        leadership = self._local.campaign(value, self._limit(timeout, blocking))
        if leadership is None:
            raise Timeout(self.name)
        return leadership

    async def campaign_async(
        self,
        value: bytes | str = b"",
        timeout: float | None = None,
        *,
        blocking: bool | None = None,
    ) -> Leadership:
        """Do as `campaign` without blocking the event loop."""
        from ._asyncio import wait

        election, limit = self._local, self._limit(timeout, blocking)
        return await wait(
            self.name, limit, lambda: election.campaign(value, 0), lambda: election.pending(value)
        )

    def leader(self) -> Leader | None:
        """Return the leader, if there is one."""
        now = self._local.leader()
        return None if now is None else Leader(*now)

    def observe(self) -> Observer:
        """Follow the office from now on."""
        return Observer(self)
