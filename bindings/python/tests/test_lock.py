"""Locks and semaphores, as a user of filelock would try them."""

import gc
import math
import os
import pickle
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import pytest

import deltalock
from deltalock import Lock, Semaphore, Timeout
from support import Child, eventually, is_free, on_thread


@pytest.mark.parametrize("warm_up", [0, 20_000])
def test_each_style_holds_and_tokens_rise(warm_up: int) -> None:
    lock = Lock("a")
    for _ in range(warm_up):
        with lock:
            pass
    with lock as first:
        assert lock.is_locked and not is_free() and not on_thread(lambda: lock.is_locked)
    with lock.acquire(timeout=5) as second:
        assert not is_free()
    third = lock.acquire()
    assert not is_free()
    lock.release()
    assert is_free() and not lock.is_locked
    assert first.token < second.token < third.token
    assert not (first.owner_died or second.owner_died or third.owner_died)


def test_a_decorated_function_holds() -> None:
    lock = Lock("a")
    assert lock(is_free)() is False and lock(is_free).__name__ == "is_free"
    assert is_free()

    def generator() -> Iterator[None]:
        yield

    with pytest.raises(TypeError, match="generator"):
        lock(generator)


def test_timeouts(holder: Child) -> None:
    for lock in Lock("a", timeout=0.05), Semaphore("s", 1, timeout=0.05):
        began = time.monotonic()
        with pytest.raises(TimeoutError, match=repr(lock.name)) as caught, lock:
            pass
        assert time.monotonic() - began >= 0.05
        copy = pickle.loads(pickle.dumps(caught.value))
        assert isinstance(copy, Timeout) and copy.name == lock.name
        lock.timeout = -1
        for arguments in {"timeout": 0}, {"blocking": False}, {"timeout": 999, "blocking": False}:
            with pytest.raises(Timeout):
                lock.acquire(**arguments)
        assert not lock.is_locked


@pytest.mark.parametrize("endless", [-1, math.inf, 1e300])
def test_a_killed_holder_is_reported_once(holder: Child, endless: float) -> None:
    killer = threading.Timer(0.05, holder.kill)
    killer.start()
    for lock in Lock("a", timeout=0), Semaphore("s", 1, blocking=False):
        for died in True, False:
            with lock.acquire(endless, blocking=True) as held:
                assert held.owner_died is died
    killer.join()


def test_an_exception_is_no_death_but_abandoning_is() -> None:
    lock = Lock("a")
    with pytest.raises(KeyError), lock:
        raise KeyError
    with lock as held:
        assert not held.owner_died
        held.abandon()
        assert not lock.is_locked
    with lock as held:
        assert held.owner_died


def test_a_thread_that_ends_inside_has_died() -> None:
    lock = Lock("a")
    on_thread(lock.acquire)
    with lock as held:
        assert held.owner_died


def test_garbage_collection_releases_nothing() -> None:
    Lock("b").acquire()
    gc.collect()
    assert not is_free("b")


def test_nesting_is_an_error_unless_asked_for() -> None:
    lock, nesting = Lock("a"), Lock("a", reentrant=True)
    with lock:
        for again in lock, nesting:
            with pytest.raises(RuntimeError, match="reentrant=True"):
                again.acquire()
    with nesting as outer:
        with nesting as inner:
            assert inner.token == outer.token and nesting.lock_counter == 2
            with pytest.raises(Timeout):
                on_thread(lambda: nesting.acquire(0))
        assert not is_free()
    nesting.acquire()
    nesting.acquire()
    nesting.release(force=True)
    nesting.release(force=True)
    assert is_free()


def test_only_the_holder_releases() -> None:
    lock = Lock("a")
    with pytest.raises(RuntimeError, match="does not hold"):
        lock.release()
    with lock as held:
        for release in lock.release, held.release, lambda: lock.__exit__(None, None, None):
            with pytest.raises(RuntimeError, match="does not hold"):
                on_thread(release)
        assert not is_free()
    with lock:
        held.release()
        assert not is_free()


def test_readers_share() -> None:
    reader = Lock("a", shared=True)
    with reader:
        on_thread(lambda: reader.acquire(0).release())
        assert not is_free()
    with Lock("a"), pytest.raises(Timeout):
        on_thread(lambda: reader.acquire(0.01))


def test_readers_and_permits_have_tokens_and_readers_leave_a_death_on_record() -> None:
    with Lock("a") as writer:
        writer.abandon()
    for lock in Lock("a", shared=True), Lock("a"):
        with lock as held:
            assert held.owner_died and held.token > writer.token
    with Semaphore("s", 1) as first:
        pass
    with Semaphore("s", 1) as second:
        assert second.token > first.token


def test_permits_are_numbered_and_blocks_release_their_own() -> None:
    gpus = Semaphore("gpus", 2)
    with gpus as outer:
        with gpus as inner:
            assert (outer.slot, inner.slot) == (0, 1)
            with pytest.raises(Timeout):
                gpus.acquire(0.01)
            with pytest.raises(RuntimeError, match="already holds"):
                gpus.acquire()
            inner.release()
        with gpus as again:
            assert again.slot == 1
    assert gpus.lock_counter == 0


def test_threads_exclude_each_other_and_wait_without_the_gil() -> None:
    lock, total = Lock("a"), [0]

    def count() -> None:
        for _ in range(200):
            with lock:
                before = total[0]
                time.sleep(0)
                total[0] = before + 1

    threads = [threading.Thread(target=count) for _ in range(4)]
    with lock:
        for thread in threads:
            thread.start()
        time.sleep(0.05)
        assert total == [0]
    eventually(lambda: not any(thread.is_alive() for thread in threads))
    assert total == [800]


def test_bad_input_names_its_cause(segment: str) -> None:
    lock = Lock("a")
    for make, cause in [
        (lambda: Lock(""), "invalid name"),
        (lambda: Lock("a\0"), "invalid name"),
        (lambda: Lock("a", ""), "invalid name"),
        (lambda: Lock("a", timeout=math.nan), "NaN"),
        (lambda: lock.acquire(math.nan), "NaN"),
        (lambda: Semaphore("a", 2), "lock.*semaphore"),
        (lambda: Semaphore("s", 0), "0 slots"),
        (lambda: Semaphore("s", -1), "-1 slots"),
        (lambda: deltalock.Election("e", lease=-1), "lease"),
        (lambda: deltalock.Election("e", lease=0), "lease"),
        (lambda: deltalock.Election("e").campaign(b"x" * 1025), "1025 bytes"),
    ]:
        with pytest.raises(ValueError, match=cause):
            make()
    with pytest.raises(TypeError):
        lock.acquire("soon")
    with pytest.raises(FileNotFoundError, match="create the directory"):
        Lock("a", f"{segment}.missing/segment")
    Path(f"{segment}.txt").write_text("precious")
    with pytest.raises(deltalock.SegmentError, match="not a deltalock segment"):
        Lock("a", f"{segment}.txt")
    assert Path(f"{segment}.txt").read_text() == "precious"


def test_a_path_object_is_always_a_path(segment: str, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(Path(segment).parent)
    with Lock("a", Path("segment")):
        assert not is_free()


def test_a_deleted_segment_can_be_replaced_once_unused(segment: str) -> None:
    lock = Lock("a")
    os.unlink(segment)
    with pytest.raises(deltalock.SegmentError, match="deleted or replaced"):
        Lock("a")
    del lock
    assert is_free()
    os.unlink(segment)
    assert is_free()
