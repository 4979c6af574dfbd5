"""Lock and unlock with nobody else about: deltalock beside filelock.

The two take turns in short rounds, so that both meet the same machine. Both files are in /dev/shm,
where filelock is at its fastest.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable

import filelock

import deltalock

ROUNDS = 101
TARGET = 100

AnyLock = deltalock.Lock | filelock.BaseFileLock


def with_block(lock: AnyLock, pairs: int) -> None:
    for _ in range(pairs):
        with lock:
            pass


def acquire_release(lock: AnyLock, pairs: int) -> None:
    for _ in range(pairs):
        lock.acquire()
        lock.release()


def nanoseconds(style: Callable[[AnyLock, int], None], lock: AnyLock, pairs: int) -> float:
    start = time.perf_counter_ns()
    style(lock, pairs)
    return (time.perf_counter_ns() - start) / pairs


def report(what: str, samples: list[float]) -> float:
    low, median, high = statistics.quantiles(samples)
    print(f"  {what:26} {median:9.1f}  (quartiles {low:.1f} to {high:.1f})")
    return median


def main() -> bool:
    met = True
    print(f"Python {sys.version.split()[0]}, uncontended: medians of {ROUNDS} rounds")
    with tempfile.TemporaryDirectory(prefix="deltalock-bench-", dir="/dev/shm") as scratch:
        lock = deltalock.Lock("bench", f"{scratch}/segment")
        peer = filelock.FileLock(f"{scratch}/file")
        for style in with_block, acquire_release:
            ours, theirs = [], []
            for _ in range(ROUNDS):
                ours.append(nanoseconds(style, lock, 20_000))
                theirs.append(nanoseconds(style, peer, 200))
            print(style.__name__.replace("_", " "))
            report("deltalock, ns", ours)
            report(f"filelock {filelock.__version__}, ns", theirs)
            ratios = [slow / fast for slow, fast in zip(theirs, ours, strict=True)]
            met &= report(f"times as fast (target {TARGET})", ratios) >= TARGET
    return met


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
