"""Several permits at once, and more locks at once than the segment has slots."""

import asyncio
import os

import pytest

from deltalock import Lock, Semaphore, Timeout
from support import Start, is_free


def test_permits_come_all_or_none() -> None:
    gpus = Semaphore("s", 4)
    with gpus as first, gpus.acquire(count=2) as held:
        assert (first.slots, held.slot, held.slots) == ([0], 1, [1, 2])
        with pytest.raises(Timeout):
            gpus.acquire(count=2, timeout=0.01)
        with pytest.raises(RuntimeError, match="too many permits"):
            gpus.acquire(count=2)
        with gpus as last, pytest.raises(RuntimeError, match="every permit"):
            assert last.slots == [3]
            gpus.acquire()
    gpus.acquire(count=4, blocking=False)
    gpus.release()


def test_tasks_beneath_a_permit_wait_on_one_thread() -> None:
    permits, threads = Semaphore("s", 4), []

    async def job() -> None:
        async with permits:
            threads.append(len(os.listdir("/proc/self/task")))
            await asyncio.sleep(0.001)

    async def main() -> None:
        await asyncio.wait_for(asyncio.gather(*(job() for _ in range(200))), 60)

    before = len(os.listdir("/proc/self/task"))
    with permits:
        asyncio.run(main())
    assert len(threads) == 200
    assert max(threads) < before + 10


def test_a_small_further_request_does_not_wait_behind_a_large_one() -> None:
    permits = Semaphore("s", 4)

    async def job(count: int) -> None:
        async with permits:
            await asyncio.sleep(0.01 * (4 - count))
            async with await permits.acquire_async(count=count, timeout=30):
                pass

    async def main() -> None:
        async with await permits.acquire_async(count=2):
            jobs = asyncio.gather(job(3), job(1))
            await asyncio.sleep(0.1)
        await jobs

    asyncio.run(main())


def test_a_holder_gets_a_free_permit_while_a_large_request_waits(start: Start) -> None:
    gpus = Semaphore("s", 4)

    async def further() -> None:
        async with gpus, await gpus.acquire_async(timeout=30):
            pass

    with gpus:
        large = start("""
            print("asking")
            with deltalock.Semaphore("s", 4).acquire(count=4):
                print("holding")
        """)
        assert large.line() == "asking"
        newcomer = start("""
            while True:
                try:
                    deltalock.Semaphore("s", 4).acquire(blocking=False).release()
                except deltalock.Timeout:
                    break
            print("refused")
        """)
        assert newcomer.line() == "refused"
        with gpus.acquire(blocking=False), gpus.acquire(count=2, timeout=30):
            pass
        asyncio.run(further())
    assert large.line() == "holding"


@pytest.mark.parametrize("count", [-1, 0, 5])
def test_a_bad_count_is_refused(count: int) -> None:
    with pytest.raises(ValueError, match="give 1 to 4"):
        Semaphore("s", 4).acquire(count=count)
    with pytest.raises(ValueError, match="only a Semaphore"):
        asyncio.run(Lock("a").acquire_async(count=count))


def test_a_task_waits_for_a_dead_holders_permits(start: Start) -> None:
    child = start("""
        with deltalock.Semaphore("s", 3).acquire(count=2):
            print("holding")
            input()
    """)
    assert child.line() == "holding"

    async def main() -> None:
        waiter = asyncio.create_task(Semaphore("s", 3).acquire_async(count=3))
        assert not (await asyncio.wait([waiter], timeout=0.1))[0]
        child.kill()
        async with await waiter as held:
            assert held.owner_died and held.slots == [0, 1, 2]

    asyncio.run(main())


def test_one_thread_holds_more_locks_than_there_are_slots(start: Start) -> None:
    child = start("""
        locks = [deltalock.Lock(str(n), shared=n % 3 == 0) for n in range(2100)]
        held = [lock.acquire() for lock in locks]
        held[2000].release()
        print("holding")
        input()
    """)
    assert child.line() == "holding"
    assert [is_free(str(n)) for n in range(1998, 2002)] == [False, False, True, False]
    child.kill()
    with Lock("1999") as held:
        assert held.owner_died
