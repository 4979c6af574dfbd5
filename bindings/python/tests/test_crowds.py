"""Thousands of tasks that wait at once share a few threads and slots."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable

import pytest

from deltalock import Election, Event, Lock, Queue, Value, create_segment
from support import DEADLINE, Start

TASKS = 2000
# Each crowd gives the waits, and a function that ends them all.
Crowd = tuple[list[Awaitable[object]], Callable[[], object]]


def on_one_value(_: Start) -> Crowd:
    value = Value("v", 1)
    return [value.wait_until_async(any) for _ in range(TASKS)], lambda: value.set(b"x")


def on_one_election(_: Start) -> Crowd:
    election = Election("e")
    observers = [election.observe() for _ in range(TASKS)]
    assert not any(observer.next() for observer in observers)
    return [observer.next_async() for observer in observers], election.campaign


def on_one_event(_: Start) -> Crowd:
    event = Event()
    return [event.wait_async() for _ in range(TASKS)], event.set


def on_one_queue(_: Start) -> Crowd:
    queue = Queue(TASKS, item_size=32)
    return [queue.get_async() for _ in range(TASKS)], lambda: list(map(queue.put, range(TASKS)))


def on_many_locks(start: Start) -> Crowd:
    holder = start(f"""
        held = [deltalock.Lock(str(number)).acquire() for number in range({TASKS})]
        print("holding")
        input()
    """)
    assert holder.line() == "holding"

    async def enter(lock: Lock) -> None:
        async with lock:
            pass

    return [enter(Lock(str(number))) for number in range(TASKS)], holder.kill


@pytest.mark.parametrize(
    "crowd", [on_one_value, on_one_election, on_one_event, on_one_queue, on_many_locks]
)
def test_all_succeed_with_100_threads_and_128_slots(
    crowd: Callable[[Start], Crowd], start: Start
) -> None:
    """With `pytest -s` and DELTALOCK_TEST_IDLE=SECONDS, it also prints what the waiting costs."""
    create_segment(threads=128)
    idle = float(os.getenv("DELTALOCK_TEST_IDLE", "0"))

    async def main() -> None:
        waits, end_them = crowd(start)
        tasks = [asyncio.ensure_future(wait) for wait in waits]
        await asyncio.sleep(0.2 + idle / 2)
        if idle:
            before = time.process_time()
            await asyncio.sleep(idle)
            print(f"{crowd.__name__}: {(time.process_time() - before) / idle:.2%} of a core")
        assert not any(task.done() for task in tasks)
        assert len(os.listdir("/proc/self/task")) <= 100
        assert start('deltalock.Lock("unrelated").acquire(0); print("in")').line() == "in"
        _kept = end_them()
        await asyncio.wait_for(asyncio.gather(*tasks), DEADLINE)

    asyncio.run(main())
