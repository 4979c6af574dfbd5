"""Callers that ask for what they hold, and the advice that they get."""

import ast
import asyncio
import contextlib
import itertools
import os
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import pytest

from deltalock import Lock, Semaphore, Timeout
from support import Start, is_free


@contextlib.asynccontextmanager
async def by_with(lock: Lock) -> AsyncIterator[None]:
    with lock:
        yield


@contextlib.asynccontextmanager
async def by_async_with(lock: Lock) -> AsyncIterator[None]:
    async with lock:
        yield


@contextlib.asynccontextmanager
async def by_acquire(lock: Lock) -> AsyncIterator[None]:
    lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextlib.asynccontextmanager
async def by_acquire_async(lock: Lock) -> AsyncIterator[None]:
    async with await lock.acquire_async():
        yield


@contextlib.asynccontextmanager
async def by_exit_stack(lock: Lock) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(lock)
        yield


STYLES = [by_with, by_async_with, by_acquire, by_acquire_async, by_exit_stack]


@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(STYLES, STYLES)))
def test_a_task_reenters_or_is_refused_through_any_object(outer: Callable, inner: Callable) -> None:
    async def main() -> None:
        lock, permit = Lock("a"), Semaphore("s", 1)
        for first, second, advice in [
            (lock, lock, "reentrant=True"),
            (lock, Lock("a"), "reentrant=True"),
            (lock, Lock("a", shared=True), "reentrant=True"),
            (
                Lock("a", shared=True, reentrant=True),
                Lock("a", reentrant=True),
                "a shared lock(?!.*reentrant)",
            ),
            (permit, permit, "every permit"),
            (permit, Semaphore("s", 1), "every permit"),
        ]:
            async with outer(first):
                with pytest.raises(RuntimeError, match=f"already holds.*{advice}"):
                    async with inner(second):
                        pass
        nesting = Lock("a", reentrant=True)
        for second in nesting, Lock("a", reentrant=True), Lock("a", reentrant=True, shared=True):
            async with outer(nesting):
                async with inner(second):
                    pass
                assert not is_free()
            assert is_free()

    asyncio.run(main())


def test_one_segment_by_two_paths_is_one_but_two_segments_are_two(segment: str) -> None:
    os.symlink(Path(segment).parent, f"{segment}.link")
    with Lock("a"), Lock("a", f"{segment}.other"), pytest.raises(RuntimeError, match="already"):
        Lock("a", f"{segment}.link/segment").acquire()


@pytest.mark.parametrize("make", [lambda: Lock("a"), lambda: Semaphore("s", 1)])
def test_a_task_waits_for_its_own_result_only_once_it_has_handed_it_on(make: Callable) -> None:
    async def finish(held: object) -> None:
        await asyncio.sleep(0.002)
        held.release()

    async def main() -> None:
        lock, tasks = make(), []
        held = await lock.acquire_async()
        for _ in range(2):
            with pytest.raises(RuntimeError, match=r"call release\(\) first"):
                await lock.acquire_async()
        lock.release()
        for _ in range(2):
            held = await lock.acquire_async()
            tasks.append(asyncio.create_task(finish(held)))
            tasks.append(asyncio.create_task(finish(await lock.acquire_async())))
        await asyncio.gather(*tasks)

    asyncio.run(main())


@pytest.mark.parametrize("style", STYLES)
def test_a_plain_wait_for_another_task_of_the_loop_is_refused(style: Callable) -> None:
    async def other() -> None:
        with pytest.raises(RuntimeError, match="use `async with`"), lock:
            pass
        with pytest.raises(Timeout):
            await lock.acquire_async(0.001)

    async def main() -> None:
        async with style(lock):
            await asyncio.create_task(other())

    lock = Lock("a", reentrant=True)
    asyncio.run(main())


def test_two_tasks_beneath_one_block_do_not_both_reenter() -> None:
    async def enter() -> None:
        async with lock:
            await asyncio.sleep(0)

    async def main() -> list[object]:
        return await asyncio.gather(enter(), enter(), return_exceptions=True)

    with (lock := Lock("a", reentrant=True)):
        first, second = asyncio.run(main())
    assert first is None and "has re-entered" in str(second)


def test_a_lone_thread_is_refused_without_thread_local_too(start: Start) -> None:
    child = start("""
        lock = deltalock.Lock("a", thread_local=False)
        lock.acquire()
        try:
            lock.acquire()
        except RuntimeError as error:
            print(error)
    """)
    assert "already holds" in child.line()


@pytest.mark.parametrize("in_tasks", [False, True])
@pytest.mark.parametrize("options", ["", "timeout=60", "thread_local=False", "shared=True"])
@pytest.mark.parametrize(
    "take",
    [
        "lock.acquire()",
        "lock.__enter__()",
        "await lock.acquire_async()",
        "held = await lock.acquire_async()",
    ],
)
def test_a_rerun_cell_can_release_what_it_took(take: str, options: str, in_tasks: bool) -> None:
    variables = {"Lock": Lock}

    async def cell(source: str) -> None:
        code = compile(source, "cell", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        if (coroutine := eval(code, variables)) is not None:
            await coroutine

    async def kernel() -> None:
        run = (lambda source: asyncio.create_task(cell(source))) if in_tasks else cell
        await run(source := f"lock = Lock('a', {options}); {take}")
        with pytest.raises(RuntimeError, match=r"call release\(\) first"):
            await run(source)
        assert not is_free()
        await run("lock.release()")

    asyncio.run(kernel())
    assert is_free()
