"""`async with`, and cancellation at every moment."""

import asyncio
import os
import random
import time
from collections.abc import AsyncIterator

import pytest

from deltalock import Election, Lock, Semaphore, Timeout
from support import Child, eventually, is_free, waiting_threads


def test_tasks_exclude_each_other() -> None:
    async def main(lock: Lock | Semaphore) -> int:
        inside = most = 0

        @lock
        async def work() -> None:
            nonlocal inside, most
            assert lock.is_locked
            inside += 1
            most = max(most, inside)
            await asyncio.sleep(0.001)
            inside -= 1

        await asyncio.gather(*(work() for _ in range(50)))
        return most

    assert asyncio.run(main(Lock("a", reentrant=True))) == 1
    assert asyncio.run(main(Semaphore("s", 3))) == 3
    assert asyncio.run(main(Lock("a", shared=True))) > 3


def test_the_loop_runs_while_tasks_wait_for_a_holder_that_is_killed(holder: Child) -> None:
    async def main() -> None:
        observer = Election("e").observe()
        assert (await anext(observer)).pid == holder.pid
        takes = Lock("a").acquire_async, Semaphore("s", 1).acquire_async
        takes += (Election("e").campaign_async,)
        for take in takes:
            for arguments in {"timeout": 0.01}, {"blocking": False}:
                with pytest.raises(Timeout):
                    await take(**arguments)
        with pytest.raises(Timeout):
            await observer.next_async(0.01)
        tasks = [asyncio.create_task(take()) for take in takes]
        change = asyncio.create_task(observer.next_async())
        await asyncio.sleep(0.05)
        assert not any(task.done() for task in [*tasks, change])
        holder.kill()
        for task in tasks:
            async with await task as held:
                assert held.owner_died
        leader = await change
        assert leader is None or leader.pid == os.getpid()

    asyncio.run(main())
    assert is_free() and Election("e").leader() is None


def test_no_timeout_is_too_short_for_a_free_lock() -> None:
    lock = Lock("a")
    for _ in range(20_000):
        with lock:
            pass
    asyncio.run(lock.acquire_async(1e-9)).release()


def test_nesting_in_one_task() -> None:
    async def main() -> None:
        lock, nesting = Lock("a"), Lock("a", reentrant=True)
        async with lock:
            with pytest.raises(RuntimeError, match="reentrant=True"):
                await lock.__aenter__()
        async with nesting:
            async with nesting:
                assert nesting.lock_counter == 2
            assert not is_free()
        assert is_free() and not nesting.is_locked

    asyncio.run(main())


def test_another_task_may_finish_a_generator() -> None:
    async def holding() -> AsyncIterator[None]:
        async with Lock("a"):
            yield

    async def main() -> None:
        generator = holding()
        await asyncio.ensure_future(anext(generator))
        assert not is_free()
        await generator.aclose()
        assert is_free()

    asyncio.run(main())


def test_cancelling_after_the_grant_gives_it_back_and_keeps_the_death(holder: Child) -> None:
    async def main() -> None:
        lock = Lock("a")
        task = asyncio.create_task(lock.acquire_async())
        await asyncio.sleep(0.01)
        # The loop stands still while the library's thread wins the lock and ends.
        eventually(waiting_threads)
        holder.kill()
        eventually(lambda: not waiting_threads())
        assert not is_free()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        with lock.acquire(blocking=False) as held:
            assert held.owner_died

    asyncio.run(main())


def test_cancelling_at_any_moment_leaks_nothing() -> None:
    lock, chance = Lock("a", timeout=30), random.Random(7)

    async def enter() -> None:
        async with lock as held:
            assert not held.owner_died
            await asyncio.sleep(0)

    async def main() -> None:
        descriptors = len(os.listdir("/proc/self/fd"))
        for _ in range(300):
            held = await lock.acquire_async()
            tasks = [asyncio.create_task(enter()) for _ in range(3)]
            await asyncio.sleep(0)
            held.release()
            for task in chance.sample(tasks, 3):
                time.sleep(chance.random() * 2e-4)
                for _ in range(chance.randrange(3)):
                    await asyncio.sleep(0)
                task.cancel()
            for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                assert outcome is None or isinstance(outcome, asyncio.CancelledError)
        eventually(lambda: not waiting_threads())
        assert is_free() and len(os.listdir("/proc/self/fd")) <= descriptors

    asyncio.run(main())


def test_many_waiters_share_a_thread_and_a_pipe(holder: Child) -> None:
    async def main() -> None:
        lock = Lock("a")
        descriptors = len(os.listdir("/proc/self/fd"))
        tasks = [asyncio.create_task(lock(asyncio.sleep)(0)) for _ in range(1500)]
        await asyncio.sleep(0)
        eventually(lambda: waiting_threads() == 1)
        assert len(os.listdir("/proc/self/fd")) <= descriptors + 2
        holder.resume()
        await asyncio.gather(*tasks)

    asyncio.run(main())
