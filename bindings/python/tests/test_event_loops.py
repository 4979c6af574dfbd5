"""Waits under asyncio, trio and anyio, and how a condition's wait ends."""

import asyncio
import os
import threading
import time
from collections.abc import Callable

import anyio
import pytest

from deltalock import Condition, Election, Lock, Mutex, RLock, Semaphore, Timeout, Value
from support import DEADLINE, Child, is_free, on_thread

BACKENDS = ["asyncio", "trio"]


def descriptors() -> int:
    return len(os.listdir("/proc/self/fd"))


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_wait_times_out_is_cancelled_and_is_granted(holder: Child, backend: str) -> None:
    value, observer, done = Value("v", 1), Election("e").observe(), []
    next(observer)
    waits = [
        Lock("a").acquire_async,
        Semaphore("s", 1).acquire_async,
        Election("e").campaign_async,
        observer.next_async,
        lambda **limit: value.wait_until_async(any, **limit),
    ]

    async def finish(wait: Callable) -> None:
        if hasattr(outcome := await wait(), "abandon"):
            async with outcome:
                await value.set_async(b"x")
        done.append(wait)

    async def main() -> None:
        before = descriptors()
        for wait in waits:
            with pytest.raises(Timeout):
                await wait(timeout=0.005)
            with anyio.move_on_after(0.005) as scope:
                await wait()
            assert scope.cancelled_caught
        async with anyio.create_task_group() as group:
            for wait in waits:
                group.start_soon(finish, wait)
            await anyio.sleep(0.02)
            assert not done and descriptors() <= before + 2
            holder.resume()

    anyio.run(main, backend=backend)
    assert len(done) == len(waits) and is_free()


def hold_for_a_while(lock: Lock | Condition, first: Callable = int) -> list[str]:
    """Have a thread take the lock once it is free. The list says when it has left."""

    def hold() -> None:
        with lock:
            first()
            time.sleep(0.3)
            events.append("left")

    events = []
    threading.Thread(target=hold).start()
    return events


@pytest.mark.parametrize("timeout", [None, DEADLINE])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_cancelled_wait_takes_the_lock_again(backend: str, timeout: float | None) -> None:
    condition, inside = Condition("c", RLock("a")), threading.Event()

    async def cancel(scope: anyio.CancelScope) -> None:
        await anyio.to_thread.run_sync(inside.wait)
        scope.cancel()

    async def main() -> None:
        async with anyio.create_task_group() as group, condition, condition:
            events = hold_for_a_while(condition, inside.set)
            with anyio.CancelScope() as scope:
                group.start_soon(cancel, scope)
                await condition.wait_async(timeout)
            assert scope.cancelled_caught and events == ["left"] and condition.lock_counter == 2

    anyio.run(main, backend=backend)
    assert is_free()


@pytest.mark.parametrize("in_task", [False, True])
def test_a_notification_in_time_counts_although_the_lock_comes_late(in_task: bool) -> None:
    condition = Condition("c", Lock("a"))

    async def main() -> None:
        async with condition:
            events = hold_for_a_while(condition, condition.notify)
            time.sleep(0.02)
            assert await condition.wait_async(0.12) if in_task else condition.wait(0.12)
            assert events == ["left"]

    asyncio.run(main())


@pytest.mark.parametrize("limit", [{"timeout": 0.02}, {"cancel_check": lambda: True}])
@pytest.mark.parametrize("is_reader", [False, True])
def test_a_wait_returns_holding_as_it_held(is_reader: bool, limit: dict) -> None:
    condition = Condition("c", Lock("a", shared=not is_reader))

    async def main() -> None:
        with (lock := Lock("a", shared=is_reader)):
            assert not condition.wait(**limit)
            assert {it.shared for it in lock.holders()} == {is_reader}
            assert not await condition.wait_async(**limit)
            assert {it.shared for it in lock.holders()} == {is_reader}

    asyncio.run(main())


def test_tasks_on_many_locks_share_one_pipe() -> None:
    locks = [Lock(str(number), thread_local=False) for number in range(100)]
    helds = on_thread(lambda: [lock.acquire() for lock in locks])

    async def main() -> None:
        before = descriptors()
        tasks = [asyncio.create_task(lock(asyncio.sleep)(0)) for lock in locks]
        await asyncio.sleep(0.05)
        assert descriptors() <= before + 2
        for held in helds:
            held.release()
        await asyncio.gather(*tasks)

    asyncio.run(main())


def test_a_view_that_outlives_its_hold_never_reaches_a_later_one() -> None:
    mutex = Mutex("m", 8)
    keepers = [lambda it: it[:], lambda it: it.cast("Q"), lambda it: it.obj, memoryview]
    for count, keep in enumerate(keepers):
        with mutex as held:
            held.data[0] += 1
        with mutex as held:
            stale = keep(held.data)
        with mutex as held:
            stale[0] = 99
            assert held.data[0] == count + 1
