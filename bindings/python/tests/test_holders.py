"""Asking who holds an object, and what `deltalock status` makes of Python's holds."""

import json
import os
import subprocess
from pathlib import Path

import pytest

import deltalock
from support import DEADLINE, Child, Start, eventually


def test_holders_are_listed_until_they_die(holder: Child) -> None:
    lock, semaphore = deltalock.Lock("a"), deltalock.Semaphore("s", 1)
    (seen,) = lock.holders()
    assert (seen.pid, seen.slot, seen.shared) == (holder.pid, None, False)
    assert "import asyncio" in seen.command or len(seen.command) == 128
    assert semaphore.holders() == [deltalock.Holder(holder.pid, seen.command, 0, False)]
    holder.kill()
    assert lock.holders() == semaphore.holders() == []
    with deltalock.Lock("a", shared=True):
        assert [(it.pid, it.shared) for it in lock.holders()] == [(os.getpid(), True)]


@pytest.fixture(scope="module")
def binary() -> Path:
    root = Path(__file__).parents[3]
    build = ["cargo", "build", "--quiet", "--locked", "-p", "deltalock-daemon"]
    subprocess.run(build, cwd=root, check=True)
    return root / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/deltalock"


CROSSING = """
    import contextlib
    both = threading.Barrier(3)

    def in_block(first, second):
        with deltalock.Lock(first):
            both.wait()
            deltalock.Lock(second).acquire()

    def bare(first, second, **options):
        held = deltalock.Lock(first, **options).acquire()
        both.wait()
        deltalock.Lock(second).acquire()

    def for_any_thread(first, second):
        bare(first, second, thread_local=False)

    def in_generator(first, second):
        def hold():
            with deltalock.Lock(first).acquire():
                yield
        next(anybody_may_resume := hold())
        both.wait()
        deltalock.Lock(second).acquire()

    for names in "ab", "ba":
        threading.Thread(target={how}, args=names).start()
    both.wait()
    print("holding")
    input()
    deltalock.Lock("a").acquire()
"""


@pytest.mark.parametrize(
    ("how", "verdict"),
    [
        ("in_block", "unhealthy"),
        ("bare", "unhealthy"),
        ("for_any_thread", "healthy"),
        ("in_generator", "healthy"),
    ],
)
def test_status_names_a_deadlock_once_no_thread_could_release(
    start: Start, binary: Path, how: str, verdict: str
) -> None:
    def verdict_with(waiters: int) -> str | None:
        output = subprocess.check_output([binary, "status", "--json"], timeout=DEADLINE)
        status = json.loads(output)
        are_there = sum(it["waiters"] for it in status["objects"]) == waiters
        return status["verdict"] if are_there else None

    child = start(CROSSING.format(how=how))
    assert child.line() == "holding"
    assert eventually(lambda: verdict_with(2)) == verdict
    child.resume()
    assert eventually(lambda: verdict_with(3)) == "unhealthy"
