"""Events and barriers, across processes, in tasks and in signal handlers."""

import asyncio
import signal
import threading

import pytest

from deltalock import Barrier, Event
from support import Start, eventually


def test_signal_handlers_end_their_own_threads_waits(start: Start) -> None:
    child = start("""
        event, barrier = deltalock.Event(), deltalock.Barrier(2)
        signal.signal(signal.SIGUSR1, lambda *_: event.is_set() or event.clear() or event.set())
        signal.signal(signal.SIGUSR2, lambda *_: barrier.abort())
        print("waiting")
        print(event.wait())
        try:
            barrier.wait()
        except threading.BrokenBarrierError:
            print("broken")
    """)
    assert child.line() == "waiting"
    for number, answer in (signal.SIGUSR1, "True"), (signal.SIGUSR2, "broken"):
        child.asleep()
        child.signal(number)
        assert child.line() == answer


def test_a_killed_party_does_not_count(start: Start) -> None:
    barrier = Barrier("b", 2)
    killed = start('deltalock.Barrier("b", 2).wait()')
    eventually(lambda: barrier.n_waiting == 1)
    killed.kill()
    assert (barrier.n_waiting, barrier.broken) == (0, False)
    other = start('print(deltalock.Barrier("b", 2).wait())')
    assert barrier.wait(60) + int(other.line()) == 1


def test_tasks_wait_for_both() -> None:
    event = Event()
    barrier = Barrier(3, action=event.set)

    async def main() -> None:
        assert not await event.wait_async(0.01)
        was_set, *indices = await asyncio.gather(
            event.wait_async(), *(barrier.wait_async() for _ in range(3))
        )
        assert (was_set, sorted(indices)) == (True, [0, 1, 2])
        with pytest.raises(threading.BrokenBarrierError):
            await barrier.wait_async(0.01)

    asyncio.run(main())
    assert barrier.broken


def test_an_action_that_raises_breaks_the_barrier() -> None:
    barrier = Barrier(1, action=lambda: barrier.reset())
    with pytest.raises(RuntimeError, match="an action cannot"):
        barrier.wait()
    assert barrier.broken
