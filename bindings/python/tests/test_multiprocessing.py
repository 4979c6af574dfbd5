"""Objects that reach other processes by fork or by pickle."""

import asyncio
import multiprocessing
import pickle
import time
from pathlib import Path

import pytest

from deltalock import Election, Lock, Semaphore, Timeout
from support import DEADLINE, Start, is_free

METHODS = ["fork", "spawn", "forkserver"]


def count(lock: Lock, file: Path) -> None:
    for _ in range(100):
        with lock:
            before = int(file.read_text())
            time.sleep(0)
            file.write_text(str(before + 1))


def be_refused(lock: Lock, semaphore: Semaphore, election: Election) -> None:
    assert not lock.is_locked and not semaphore.is_locked
    for take in lock.acquire, semaphore.acquire, election.campaign:
        with pytest.raises(Timeout):
            take()
    with pytest.raises(Timeout):
        asyncio.run(lock.acquire_async())


def run(method: str, copies: int, target: object, *args: object) -> None:
    context = multiprocessing.get_context(method)
    processes = [context.Process(target=target, args=args, daemon=True) for _ in range(copies)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(DEADLINE)
        process.kill()
    assert [process.exitcode for process in processes] == [0] * copies


@pytest.mark.parametrize("method", METHODS)
def test_workers_lose_no_update(method: str, segment: str) -> None:
    lock, file = Lock("a"), Path(f"{segment}.count")
    file.write_text("0")
    for _ in range(20_000):
        with lock:
            pass
    run(method, 3, count, lock, file)
    assert file.read_text() == "300"


@pytest.mark.parametrize("method", METHODS)
def test_a_child_holds_nothing_of_its_parents(method: str) -> None:
    lock = Lock("a", timeout=0.01, reentrant=True)
    semaphore, election = Semaphore("s", 1, blocking=False), Election("e", timeout=0)
    with lock, semaphore, election.campaign() as leadership:
        run(method, 1, be_refused, lock, semaphore, election)
        assert not is_free() and leadership.is_leader


def test_a_forked_child_that_leaves_the_block_releases_nothing(start: Start) -> None:
    parent = start("""
        with deltalock.Lock("a"), deltalock.Election("e").campaign() as leadership:
            if os.fork():
                print(os.wait()[1])
                input()
            assert not leadership.is_leader
    """)
    assert parent.line() == "0"
    assert not is_free() and Election("e").leader().pid == parent.pid


def test_a_pickle_keeps_its_segment_and_settings(monkeypatch: pytest.MonkeyPatch) -> None:
    reader = Lock("a", timeout=3, shared=True)
    pickled = pickle.dumps(reader)
    monkeypatch.setenv("DELTALOCK_SEGMENT", f"{reader.segment}.other")
    copy = pickle.loads(pickled)
    assert (copy.name, copy.segment, copy.timeout) == ("a", reader.segment, 3)
    with copy as first:
        pass
    with copy as second:
        assert first.token == second.token
