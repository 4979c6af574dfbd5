"""deltalock beside multiprocessing, asyncio, filelock and faster-fifo.

The two sides of a row take turns in short rounds, so that both meet the same machine. A ratio is
the median, over the rounds, of the peer's time divided by ours. All files are in /dev/shm, where
filelock is at its fastest.
"""

import asyncio
import importlib
import multiprocessing
import statistics
import struct
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from functools import partial
from multiprocessing.sharedctypes import Synchronized
from typing import NamedTuple, Protocol

import filelock

import deltalock

IS_QUICK = "--quick" in sys.argv
ROUNDS = 3 if IS_QUICK else 41
OPERATIONS = 2_000 if IS_QUICK else 20_000
PROCESSES = 4
FORK = multiprocessing.get_context("fork")
COUNTER = struct.Struct("Q")

# A load does this many operations, and returns the nanoseconds that each took.
Load = Callable[[int], float]


class Acquirable(Protocol):
    def acquire(self) -> object: ...
    def release(self) -> object: ...


class Channel(Protocol):
    def put(self, item: object, /) -> object: ...
    def get(self) -> object: ...


class Row(NamedTuple):
    what: str
    ours: Load
    peer_name: str
    peer: Load
    # The least ratio that is good enough.
    target: float


def with_block(lock: AbstractContextManager[object], operations: int) -> None:
    for _ in range(operations):
        with lock:
            pass


def acquire_release(lock: Acquirable, operations: int) -> None:
    for _ in range(operations):
        lock.acquire()
        lock.release()


def count_in_mutex(mutex: deltalock.Mutex, operations: int) -> None:
    for _ in range(operations):
        with mutex as held:
            held.data.cast("Q")[0] += 1


def increment(copy: bytearray) -> None:
    COUNTER.pack_into(copy, 0, COUNTER.unpack(copy)[0] + 1)


def count_in_value(value: deltalock.Value, operations: int) -> None:
    for _ in range(operations):
        value.update(increment)


def count_in_peer(counter: "Synchronized[int]", operations: int) -> None:
    for _ in range(operations):
        with counter.get_lock():
            counter.value += 1


def alone(work: Callable[[int], None]) -> Load:
    def load(operations: int) -> float:
        start = time.perf_counter_ns()
        work(operations)
        return (time.perf_counter_ns() - start) / operations

    return load


def in_task(lock: AbstractAsyncContextManager[object]) -> Load:
    async def load(operations: int) -> float:
        start = time.perf_counter_ns()
        for _ in range(operations):
            async with lock:
                pass
        return (time.perf_counter_ns() - start) / operations

    return lambda operations: asyncio.run(load(operations))


def contended(lock: AbstractContextManager[object]) -> Load:
    """Time from the first process's start to the last one's end, over all their operations."""

    def load(operations: int) -> float:
        together, times = FORK.Barrier(PROCESSES), FORK.SimpleQueue()

        def work() -> None:
            with_block(lock, 100)
            together.wait()
            start = time.perf_counter_ns()
            with_block(lock, 2 * operations)
            times.put((start, time.perf_counter_ns()))

        processes = [FORK.Process(target=work) for _ in range(PROCESSES)]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
            assert process.exitcode == 0
        starts, ends = zip(*(times.get() for _ in processes), strict=True)
        return float(max(ends) - min(starts)) / (2 * operations * PROCESSES)

    return load


def streamed(queue: Channel) -> Load:
    """Time small tuples from one process to another, from the first one's arrival to the last's."""

    def load(operations: int) -> float:
        def send() -> None:
            for number in range(operations + 1):
                queue.put((number, "job", 1.5))

        sender = FORK.Process(target=send)
        sender.start()
        queue.get()
        start = time.perf_counter_ns()
        for _ in range(operations):
            queue.get()
        end = time.perf_counter_ns()
        sender.join()
        return (end - start) / operations

    return load


def beside_faster_fifo(tuples: Load) -> list[Row]:
    try:
        peer = importlib.import_module("faster_fifo").Queue()
    except ImportError:
        print("SKIPPED the row for faster-fifo: it is not installed")
        return []
    return [Row("small tuples, 1 to 1", tuples, "faster-fifo", streamed(peer), 1)]


def rows(scratch: str) -> list[Row]:
    segment, mp = f"{scratch}/segment", "multiprocessing"
    lock, file_lock = deltalock.Lock("lock", segment), filelock.FileLock(f"{scratch}/file")
    pairs: list[tuple[str, deltalock.Lock | deltalock.Semaphore, AbstractContextManager[object]]]
    pairs = [
        ("Lock", lock, FORK.Lock()),
        ("RLock", deltalock.RLock("rlock", segment), FORK.RLock()),
        ("Semaphore", deltalock.Semaphore("semaphore", 2, segment), FORK.Semaphore(2)),
    ]
    found = []
    for name, ours, peer in pairs:
        mine, theirs = alone(partial(with_block, ours)), alone(partial(with_block, peer))
        found.append(Row(f"with {name}", mine, mp, theirs, 1))
    for name, ours, peer in pairs:
        what = f"with {name}, {PROCESSES} processes"
        found.append(Row(what, contended(ours), mp, contended(peer), 1))

    by_calls, by_with = alone(partial(acquire_release, lock)), alone(partial(with_block, lock))
    peer_calls = alone(partial(acquire_release, FORK.Lock()))
    update = alone(partial(count_in_value, deltalock.Value("value", 8, segment)))
    data = alone(partial(count_in_mutex, deltalock.Mutex("mutex", 8, segment)))
    peer_counter = alone(partial(count_in_peer, FORK.Value("Q")))
    file_with = alone(partial(with_block, file_lock))
    file_calls = alone(partial(acquire_release, file_lock))
    tuples = streamed(deltalock.Queue("queue", segment=segment))
    return [
        *found,
        Row("Value.update", update, mp, peer_counter, 1),
        Row("acquire and release", by_calls, mp, peer_calls, 0.5),
        Row("a counter in Mutex.data", data, mp, peer_counter, 0.5),
        Row("async with Lock", in_task(lock), "asyncio.Lock", in_task(asyncio.Lock()), 0.5),
        Row("small tuples, 1 to 1", tuples, mp, streamed(FORK.Queue()), 5),
        *beside_faster_fifo(tuples),
        # filelock is so much slower that a hundredth of the operations takes as long.
        Row("with Lock", by_with, "filelock", lambda count: file_with(count // 100), 100),
        Row("acquire and release", by_calls, "filelock", lambda n: file_calls(n // 100), 100),
    ]


def measure(row: Row) -> bool:
    """Print the row, and return whether it meets its target."""
    times = [(row.ours(OPERATIONS), row.peer(OPERATIONS)) for _ in range(ROUNDS)]
    ours, peer = (statistics.median(side) for side in zip(*times, strict=True))
    low, ratio, high = statistics.quantiles([theirs / mine for mine, theirs in times])
    verdict = "met" if ratio >= row.target else "MISSED"
    print(
        f"{row.what:30}{ours:9.0f}  {row.peer_name:16}{peer:9.0f}{ratio:9.2f}"
        f"{f'{low:.2f} to {high:.2f}':>19}{row.target:8g}  {verdict}",
        flush=True,
    )
    return ratio >= row.target


def main() -> bool:
    print(f"Python {sys.version.split()[0]}, filelock {filelock.__version__}, {ROUNDS} rounds")
    print(f"{'':30}{'ns':>9}  {'peer':16}{'ns':>9}{'ratio':>9}{'quartiles':>19}{'target':>8}")
    with tempfile.TemporaryDirectory(prefix="deltalock-bench-", dir="/dev/shm") as scratch:
        verdicts = [measure(row) for row in rows(scratch)]
    return IS_QUICK or all(verdicts)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
