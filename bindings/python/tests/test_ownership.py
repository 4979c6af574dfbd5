"""The holder is the thread, greenlet or task that made the call, within its context."""

import asyncio
import contextlib
import contextvars
import functools
import pickle
import random
import sys
import threading
import time
import unittest
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from deltalock import Lock, Mutex, RLock, Semaphore, Timeout, Value
from support import DEADLINE, Child, Start, is_free, on_thread

REENTRANT = [RLock, functools.partial(Lock, reentrant=True)]


async def through_gather(call: Awaitable) -> object:
    return (await asyncio.gather(call))[0]


WRAPPERS = [
    lambda call: call,
    lambda call: asyncio.wait_for(call, DEADLINE),
    asyncio.shield,
    asyncio.ensure_future,
    through_gather,
]


def is_refused(lock: Lock) -> bool:
    try:
        lock.acquire(False).release()
    except Timeout:
        return True
    return False


def test_rlock_passes_cpythons_own_tests() -> None:
    lock_tests = pytest.importorskip("test.lock_tests", reason="this Python lacks its test suite")
    names = iter(range(10_000))

    class Adapter:
        def __init__(self) -> None:
            self.lock = RLock(str(next(names)))
            self.release = self.lock.release

        def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
            # deltalock takes every number as a timeout, where threading refuses some.
            threading.Lock().acquire(blocking, timeout)
            try:
                return bool(self.lock.acquire(blocking, timeout))
            except Timeout:
                return False

        def locked(self) -> bool:
            return bool(self.lock.holders())

        def __enter__(self) -> object:
            return self.lock.__enter__()

        def __exit__(self, *exception: object) -> None:
            self.lock.__exit__(*exception)

    class Tests(lock_tests.RLockTests):
        locktype = Adapter

    private = "repr", "release_save", "recursion_count", "is_owned"
    every = unittest.defaultTestLoader.getTestCaseNames(Tests)
    suite = unittest.TestSuite(Tests(it) for it in every if not any(part in it for part in private))
    result = suite.run(unittest.TestResult())
    assert result.testsRun >= 12 and not result.errors and not result.failures


@pytest.mark.parametrize("run", [lambda job: job(), on_thread])
@pytest.mark.parametrize("make", REENTRANT)
def test_a_hold_is_seen_beneath_its_context_and_not_beside_it(
    make: Callable, run: Callable
) -> None:
    def job() -> None:
        lock = make("a")
        lock.acquire().release()
        first, second = contextvars.copy_context(), contextvars.copy_context()
        held = first.run(lock.acquire)
        assert is_refused(lock) and second.run(is_refused, lock)
        assert not first.run(is_refused, lock) and not first.copy().run(is_refused, lock)
        with RLock("b"):
            assert not first.run(lambda: RLock("c").acquire().release() or is_refused(lock))
        held.release()

    run(job)


def test_an_rlock_belongs_to_a_bare_pools_thread() -> None:
    lock, stack = RLock("a"), contextlib.ExitStack()
    with ThreadPoolExecutor(1) as pool, stack:
        pool.submit(stack.enter_context, lock).result()
        assert not pool.submit(is_refused, lock).result() and is_refused(lock)
    assert is_free()


def test_a_pools_next_job_waits_although_it_runs_the_same_function() -> None:
    lock = Lock("a", reentrant=True)

    def job(stack: contextlib.ExitStack | None) -> object:
        return stack.enter_context(lock) if stack else is_refused(lock)

    with ThreadPoolExecutor(1) as pool:
        for _ in range(20):
            with contextlib.ExitStack() as stack:
                pool.submit(job, stack).result()
                assert pool.submit(job, None).result() is True


@pytest.mark.parametrize("make", REENTRANT)
def test_frames_are_left_alone_and_tracing_changes_nothing(make: Callable) -> None:
    lock = make("a", blocking=False)

    @contextlib.contextmanager
    def transaction() -> Iterator[None]:
        with lock:
            yield

    def job() -> None:
        frame = sys._getframe()
        before = frame.f_trace
        with transaction():
            assert frame.f_trace is before
            for frame.f_trace in (lambda *_: None), None, before:
                with transaction():
                    assert lock.lock_counter == 2

    on_thread(job)


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("make", [Lock, *REENTRANT])
def test_acquire_async_belongs_to_the_task_that_called_it(make: Callable, wrap: Callable) -> None:
    async def stranger() -> None:
        assert not lock.is_locked
        with pytest.raises(RuntimeError, match="does not hold"):
            lock.release()
        with pytest.raises(Timeout):
            await wrap(lock.acquire_async(0.001))
        was_refused.set()
        async with lock:
            order.append("stranger")

    async def main() -> None:
        await wrap(lock.acquire_async())
        other = asyncio.create_task(stranger())
        await asyncio.wait_for(was_refused.wait(), 60)
        if make is RLock:
            (await wrap(lock.acquire_async(0))).release()
        order.append(lock.lock_counter)
        lock.release()
        await other

    lock, order, was_refused = make("a"), [], asyncio.Event()
    asyncio.run(main())
    assert order == [1, "stranger"]


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("make", REENTRANT)
def test_a_task_reenters_through_a_wrapper(make: Callable, wrap: Callable) -> None:
    async def main() -> None:
        async with lock:
            (await wrap(lock.acquire_async())).release()
        held = await lock.acquire_async()
        (await wrap(lock.acquire_async())).release()
        held.release()
        # To `reentrant=True`, a result that some future still has might have been passed on.
        await (wrap if make is RLock else WRAPPERS[1])(lock.acquire_async())
        async with lock:
            assert lock.lock_counter == 2
        lock.release()

    lock = make("a", blocking=False)
    asyncio.run(main())
    assert is_free()


@pytest.mark.parametrize("make", REENTRANT)
def test_nobody_enters_on_the_hold_of_a_finished_task(make: Callable) -> None:
    async def take(is_plain: bool) -> None:
        lock.acquire() if is_plain else await lock.acquire_async()

    async def main(is_plain: bool) -> None:
        await asyncio.create_task(take(is_plain))
        assert is_refused(lock)
        with pytest.raises(Timeout):
            await lock.acquire_async(0.001)

    for is_plain in False, True:
        lock = make(f"lock {is_plain}")
        asyncio.run(main(is_plain))


def test_a_task_beneath_an_rlocks_block_is_told_instead_of_hanging() -> None:
    async def main() -> None:
        async with lock:
            pass

    with (lock := RLock("a")), pytest.raises(RuntimeError, match="around this event loop"):
        asyncio.run(main())


@pytest.mark.parametrize("make", [Lock, *REENTRANT])
def test_two_jobs_of_to_thread_on_one_thread_are_two_holders(make: Callable) -> None:
    async def main() -> None:
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        with lock:
            pass
        first = await asyncio.to_thread(lock.acquire)
        second = asyncio.ensure_future(asyncio.to_thread(lock.acquire))
        with first:
            assert not (await asyncio.wait([second], timeout=0.02))[0]
        with await second as held:
            assert held.token > first.token

    lock = make("a")
    asyncio.run(main())


@pytest.mark.parametrize("make", REENTRANT)
def test_a_trio_task_is_not_its_parent(make: Callable) -> None:
    @contextlib.asynccontextmanager
    async def transaction() -> AsyncIterator[None]:
        async with lock:
            yield

    async def child() -> None:
        with pytest.raises(Timeout):
            await lock.acquire_async(0.001)

    async def main() -> None:
        async with transaction(), transaction(), trio.open_nursery() as nursery:
            nursery.start_soon(child)

    lock = make("a")
    trio.run(main)


def test_a_held_that_the_program_keeps_never_stands_for_a_later_acquisition() -> None:
    lock, kept = Lock("a"), []
    for _ in range(20):
        with lock:
            pass
        with lock as held:
            kept.append((held, held.token))
    with lock:
        for held, token in kept:
            held.release()
            assert held.token == token and not held.is_held
        assert not is_free()


def test_a_flag_as_the_first_argument_says_whether_to_wait(holder: Child) -> None:
    lock = Lock("a", timeout=0)
    for call in (False,), (True, 0.01):
        with pytest.raises(Timeout):
            lock.acquire(*call)
        with pytest.raises(Timeout):
            asyncio.run(lock.acquire_async(*call))
    with pytest.raises(Timeout):
        lock.acquire(True, timeout=0.01)
    with pytest.raises(TypeError, match="one timeout"):
        lock.acquire(1, 2)
    threading.Timer(1.1, holder.resume).start()
    lock.acquire(True).release()


def test_an_error_names_its_segment_and_advises_what_the_class_has(segment: str) -> None:
    def complaint(lock: Lock | Semaphore) -> str:
        with lock, pytest.raises(RuntimeError) as caught:
            lock.acquire()
        assert segment in str(caught.value)
        return str(caught.value)

    assert "RLock" in complaint(Lock("a"))
    assert "RLock" not in complaint(Mutex("m", 1)) and "reentrant" in complaint(Mutex("m", 1))
    assert "reentrant" not in complaint(Semaphore("s", 1))
    value = Value("v", 1)
    with pytest.raises(RuntimeError, match="its own update") as caught:
        value.update(value.set)
    assert "reentrant" not in str(caught.value) and "with" not in str(caught.value).split()
    with Lock("a"), pytest.raises(Timeout, match=segment):
        on_thread(Lock("a", blocking=False).acquire)


def test_a_signal_handler_takes_the_same_name_in_another_segment(
    holder: Child, start: Start
) -> None:
    child = start("""
        other = deltalock.Lock("a", os.environ["DELTALOCK_SEGMENT"] + "2")
        signal.signal(signal.SIGALRM, lambda *_: print(other.acquire().is_held))
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        deltalock.Lock("a").acquire()
    """)
    assert child.line() == "True"


def test_pickles_use_the_module_names_that_earlier_releases_have() -> None:
    pickled = pickle.dumps(Lock("a"), 0)
    assert b"cdeltalock._named\n_reopen" in pickled and b"cdeltalock\nLock" in pickled
    assert pickle.loads(pickled.replace(b"cdeltalock\n", b"cdeltalock._locks\n")).name == "a"
    with (copy := pickle.loads(pickle.dumps(RLock("a")))), copy:
        assert type(copy) is RLock


def test_the_import_is_refused_with_the_gil_off(children: list[Child]) -> None:
    script = (
        "import sys\nsys._is_gil_enabled = lambda: False\n"
        "try: import deltalock\nexcept ImportError as error: print(error)"
    )
    children.append(Child([sys.executable, "-uc", script]))
    assert "needs the GIL" in children[0].line()


class Mixture:
    """Threads, pool jobs and tasks that enter one lock in random ways, and note any overlap."""

    def __init__(self, lock: Lock, is_reentrant: bool) -> None:
        self.lock, self.is_reentrant = lock, is_reentrant
        self.inside: list[object] = []
        self.entries = self.most = 0

    @contextlib.contextmanager
    def witness(self) -> Iterator[None]:
        self.inside.append(me := object())
        self.entries += 1
        try:
            self.most = max(self.most, len(self.inside))
            yield
        finally:
            self.inside.remove(me)

    @contextlib.contextmanager
    def wrapped(self) -> Iterator[None]:
        with self.lock:
            yield

    @contextlib.asynccontextmanager
    async def wrapped_async(self) -> AsyncIterator[None]:
        async with self.lock:
            yield

    def enter(self, stack: contextlib.ExitStack, chance: random.Random) -> None:
        way = chance.randrange(4)
        if way == 0:
            self.lock.acquire()
            stack.callback(self.lock.release)
        else:
            stack.enter_context([lambda: self.lock, self.wrapped, self.lock.acquire][way - 1]())

    def job(self, seed: float) -> None:
        chance = random.Random(seed)
        with contextlib.ExitStack() as stack:
            self.enter(stack, chance)
            if self.is_reentrant:
                self.enter(stack, chance)
            with self.witness():
                time.sleep(chance.random() * 5e-4)

    async def task(self, seed: float) -> None:
        chance = random.Random(seed)
        await asyncio.sleep(chance.random() * 0.02)
        async with contextlib.AsyncExitStack() as stack:
            way = chance.randrange(4)
            if way == 0:
                await stack.enter_async_context(chance.choice([self.lock, self.wrapped_async()]))
            elif way == 1:
                # A job enters, and leaves its block open for this task.
                inner = stack.enter_context(contextlib.ExitStack())
                entering = asyncio.ensure_future(asyncio.to_thread(inner.enter_context, self.lock))
                await finished(entering)
            else:
                # The wrapper's own task may win the lock just as this one is cancelled.
                entering = asyncio.ensure_future(chance.choice(WRAPPERS)(self.lock.acquire_async()))
                try:
                    await finished(entering)
                finally:
                    stack.callback(self.lock.release if way == 2 else entering.result().release)
            with self.witness():
                await asyncio.sleep(chance.random() * 5e-4)

    async def tasks(self, seed: float) -> None:
        chance, loop = random.Random(seed), asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(2))
        tasks = [asyncio.create_task(self.task(chance.random())) for _ in range(30)]
        for task in chance.sample(tasks, 10):
            loop.call_later(chance.random() * 0.04, task.cancel)
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            assert outcome is None or isinstance(outcome, asyncio.CancelledError), outcome

    async def trio_tasks(self, seed: float) -> None:
        async def task(patience: float) -> None:
            with trio.move_on_after(patience):
                async with self.wrapped_async():
                    with self.witness():
                        await trio.sleep(2e-4)

        chance = random.Random(seed)
        async with trio.open_nursery() as nursery:
            for _ in range(15):
                nursery.start_soon(task, chance.choice([DEADLINE, chance.random() * 0.02]))


async def finished(future: asyncio.Future) -> None:
    """Wait for the future even if the caller is cancelled once."""
    try:
        await asyncio.wait([future])
    finally:
        await future


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [Lock, *REENTRANT])
def test_there_is_never_a_second_holder(make: Callable, seed: int) -> None:
    chance, mixture = random.Random(seed), Mixture(make("a", timeout=DEADLINE), make is not Lock)
    with ThreadPoolExecutor(3) as loops, ThreadPoolExecutor(2) as pool:
        work = [loops.submit(asyncio.run, mixture.tasks(chance.random())) for _ in range(2)]
        work.append(loops.submit(trio.run, mixture.trio_tasks, chance.random()))
        work += [pool.submit(mixture.job, chance.random()) for _ in range(30)]
        for future in work:
            future.result()
    assert mixture.most == 1 and mixture.entries >= 70 and is_free()
