"""Blocks that outlive the thread that entered them, and pool threads that move on to other work."""

import asyncio
import contextlib
import functools
import gc
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from multiprocessing.pool import ThreadPool

import pytest

from deltalock import Held, Lock, Semaphore, Timeout
from support import DEADLINE, eventually, is_free, on_thread

Either = Lock | Semaphore
# It enters, and returns what leaves.
Style = Callable[[Either], tuple[Held, Callable[[], object]]]


def holding(lock: object) -> Iterator[Held]:
    with lock as held:
        yield held


class Wrapper:
    def __init__(self, lock: Either) -> None:
        self.lock = lock

    def open(self) -> Held:
        return self.lock.__enter__()

    def close(self) -> None:
        self.lock.__exit__(None, None, None)


def by_generator(lock: Either) -> tuple:
    generator = holding(lock)
    return next(generator), generator.close


def by_acquire_in_generator(lock: Either) -> tuple:
    return by_generator(lock.acquire())


def by_contextmanager(lock: Either) -> tuple:
    manager = contextlib.contextmanager(holding)(lock)
    return manager.__enter__(), lambda: manager.__exit__(None, None, None)


def by_exit_stack(lock: Either) -> tuple:
    with contextlib.ExitStack() as stack:
        return stack.enter_context(lock), stack.pop_all().close


def by_wrapper(lock: Either) -> tuple:
    wrapper = Wrapper(lock)
    return wrapper.open(), wrapper.close


STYLES = [by_generator, by_acquire_in_generator, by_contextmanager, by_exit_stack, by_wrapper]


def on_ended_thread(function: Callable[[], object]) -> object:
    """Return once the kernel, too, is done with the thread."""
    outcome, thread = on_thread(lambda: (function(), threading.get_native_id()))
    eventually(lambda: not os.path.exists(f"/proc/self/task/{thread}"))
    return outcome


@pytest.mark.parametrize("style", STYLES)
def test_a_block_outlives_its_thread(style: Style) -> None:
    lock = Lock("a")
    _, leave = on_ended_thread(lambda: style(lock))
    assert not is_free()
    on_thread(leave)
    with lock.acquire(0) as held:
        assert not held.owner_died


@pytest.mark.parametrize("style", STYLES)
def test_each_block_gives_back_its_own_permit(style: Style) -> None:
    gpus = Semaphore("gpus", 3, blocking=False)
    with ThreadPoolExecutor(1) as pool:
        leaves = [pool.submit(style, gpus).result()[1] for _ in range(3)]
        for slot in 1, 0, 2:
            pool.submit(leaves[slot]).result()
            assert gpus.acquire().slot == slot
    gpus.release(force=True)


@contextlib.contextmanager
def plain_pool() -> Iterator[Callable]:
    def serve() -> None:
        for job, future in iter(jobs.get, None):
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)

    def run(job: Callable) -> object:
        jobs.put((job, future := Future()))
        return future.result(DEADLINE)

    jobs = queue.Queue()
    threading.Thread(target=serve, daemon=True).start()
    yield run
    jobs.put(None)


@contextlib.contextmanager
def executor() -> Iterator[Callable]:
    with ThreadPoolExecutor(1) as pool:
        yield lambda job: pool.submit(job).result(DEADLINE)


@contextlib.contextmanager
def multiprocessing_pool() -> Iterator[Callable]:
    with ThreadPool(1) as pool:
        yield pool.apply


@pytest.mark.parametrize("pool", [plain_pool, executor, multiprocessing_pool])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("style", STYLES)
def test_the_next_job_of_a_pool_thread_waits(style: Style, reentrant: bool, pool: Callable) -> None:
    lock = Lock("a", reentrant=reentrant, timeout=0.001)

    def job(first: bool) -> object:
        if first:
            return style(lock)
        lock.release(force=True)
        assert not lock.is_locked
        with lock:
            pass

    with pool() as run:
        _, leave = run(lambda: job(True))
        for again in lambda: job(True), lambda: job(False), functools.partial(job, False):
            with pytest.raises(Timeout):
                run(again)
        lock.timeout = -1
        threading.Timer(0.005, leave).start()
        run(lambda: job(False))
    assert is_free()


@pytest.mark.parametrize("run", [lambda job: job(), on_thread])
@pytest.mark.parametrize("style", STYLES)
def test_the_job_that_entered_is_the_holder(style: Style, run: Callable) -> None:
    def job() -> None:
        lock, nesting = Lock("a"), Lock("a", reentrant=True)
        _, leave = style(lock)
        assert lock.is_locked
        with pytest.raises(RuntimeError, match="already holds"):
            lock.acquire()
        leave()
        outer, leave = style(nesting)
        with nesting as inner:
            assert inner.token == outer.token
        leave()

    run(job)
    assert is_free()


def test_a_loop_in_one_job_is_no_pool() -> None:
    def job() -> None:
        lock = Lock("a", reentrant=True, thread_local=False, blocking=False)
        with contextlib.ExitStack() as stack:
            for _ in range(2):
                stack.enter_context(lock)
        for _ in range(2):
            lock.acquire()
        assert lock.lock_counter == 2
        lock.release(force=True)

    on_thread(job)


def test_a_generator_is_the_holder_on_whichever_thread_resumes_it() -> None:
    def steps() -> Iterator[int]:
        with lock:
            yield 0
            with lock:
                count = lock.lock_counter
        yield count

    lock = Lock("a", reentrant=True, blocking=False)
    generator = steps()
    assert [on_thread(generator.__next__) for _ in range(2)] == [0, 2]
    assert is_free()


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_thread_waits_for_its_generator_while_another_runs_it(reentrant: bool) -> None:
    def steps() -> Iterator[int]:
        with lock as held:
            yield held.token
            resumed.set()
            asked.wait(DEADLINE)

    lock, resumed, asked = Lock("a", reentrant=reentrant), threading.Event(), threading.Event()
    generator = steps()
    token = next(generator)
    threading.Thread(target=list, args=(generator,)).start()
    resumed.wait(DEADLINE)
    with lock.acquire(cancel_check=asked.set) as held:
        assert held.token > token


def test_a_forgotten_generator_leaves_its_block() -> None:
    def job() -> None:
        generator = holding(Lock("a"))
        next(generator)

    on_thread(job)
    gc.collect()
    assert is_free()


@pytest.mark.parametrize("reentrant", [False, True])
def test_without_thread_local_any_thread_releases(reentrant: bool) -> None:
    lock = Lock("a", thread_local=False, reentrant=reentrant)
    on_ended_thread(lock.acquire)
    assert lock.is_locked and not is_free()
    with pytest.raises(Timeout):
        lock.acquire(0)
    lock.release()
    with ThreadPoolExecutor(1) as pool:
        assert not pool.submit(lock.acquire).result().owner_died
        second = pool.submit(lock.acquire)
        assert not wait([second], 0.02).done
        lock.release()
        second.result(DEADLINE).release()
    asyncio.run(lock.acquire_async())
    on_thread(lock.release)
    assert is_free()


def test_without_thread_local_a_thread_waits_for_what_it_has_handed_on() -> None:
    lock = Lock("a", thread_local=False)
    first = lock.acquire()
    threading.Timer(0.02, lock.release).start()
    with lock as second:
        assert second.token > first.token


def test_without_thread_local_a_generator_releases_its_own_permit() -> None:
    def dependency() -> Iterator[None]:
        gpus.acquire()
        yield
        gpus.release()

    gpus = Semaphore("gpus", 2, thread_local=False)
    first, second = dependency(), dependency()
    for step in first, second, first:
        on_thread(functools.partial(next, step, None))
    assert gpus.acquire().slot == 0
    gpus.release(force=True)
