"""Conditions, values and the data of a mutex."""

import asyncio
import os
import pickle
import signal
import struct
import threading
import time
from collections.abc import Callable
from pathlib import Path

import pytest

from deltalock import Condition, Lock, Mutex, Timeout, Value
from support import Start, is_free, on_thread


def test_a_wait_needs_the_lock_and_restores_its_depth() -> None:
    lock = Lock("a", reentrant=True)
    condition = Condition("c", lock)
    for call in condition.wait, condition.notify, condition.notify_all:
        with pytest.raises(RuntimeError, match="does not hold"):
            call()
    freed = []
    with condition as held, lock:
        lock.acquire()
        before = held.token
        assert not condition.wait(0.01)
        assert not condition.wait(-1)
        assert condition.wait_for(lambda: 0, 0.01) == 0
        assert not condition.wait(cancel_check=lambda: freed.append(is_free()) or True)
        assert (lock.lock_counter, is_free(), freed[0]) == (3, False, True)
        assert held.token > before
        lock.release()
    assert is_free()


def test_processes_take_turns(start: Start) -> None:
    child = start("""
        condition = deltalock.Condition("c", deltalock.Mutex("m", 8))
        with condition as held:
            turn = held.data.cast("Q")
            for _ in range(200):
                condition.wait_for(lambda: turn[0] % 2)
                turn[0] += 1
                condition.notify()
    """)
    condition = pickle.loads(pickle.dumps(Condition("c", Mutex("m", 8))))
    with condition as held:
        turn = held.data.cast("Q")
        for _ in range(200):
            turn[0] += 1
            condition.notify_all()
            assert condition.wait_for(lambda: turn[0] % 2 == 0, 60)
        assert turn[0] == 400
    assert child.wait() == 0


def test_a_waiter_is_told_of_a_death_however_long_it_waits(start: Start) -> None:
    condition = Condition("c", Mutex("m", 2))
    with condition as held:
        start("""
            with deltalock.Mutex("m", 2) as held:
                held.data[0] = 1
                os.kill(os.getpid(), signal.SIGKILL)
        """)
        assert condition.wait_for(lambda: held.data[0], 60)
        condition.wait(0.01)
        assert held.owner_died
        condition.wait(0.01)
        assert not held.owner_died


def test_ctrl_c_ends_a_wait_with_the_lock_held(start: Start) -> None:
    child = start("""
        with (condition := deltalock.Condition("c", deltalock.Lock("a"))):
            try:
                print("waiting")
                while True:
                    condition.wait()
            except KeyboardInterrupt:
                print(condition.lock_counter)
        try:
            print("waiting")
            deltalock.Value("v", 1).wait_until(any)
        except KeyboardInterrupt:
            print("interrupted")
    """)
    for answer in "1", "interrupted":
        assert child.line() == "waiting"
        child.asleep()
        child.signal(signal.SIGINT)
        assert child.line() == answer


def test_tasks_wait_time_out_and_are_cancelled() -> None:
    condition, value, ready = Condition("c", Lock("a")), Value("v", 1), []

    async def waiter(predicate: Callable[[], object]) -> object:
        async with condition:
            try:
                assert not await condition.wait_async(0.01) or ready
                return await condition.wait_for_async(predicate)
            finally:
                assert condition.lock_counter == 1

    async def main() -> None:
        served, never = (asyncio.create_task(waiter(it)) for it in (lambda: ready, lambda: False))
        watcher = asyncio.create_task(value.wait_until_async(lambda now: now == b"b"))
        await asyncio.sleep(0.05)
        async with condition:
            ready.append(1)
            condition.notify(2)
        assert await served == [1]
        never.cancel()
        with pytest.raises(asyncio.CancelledError):
            await never
        await value.set_async(b"a")
        await value.update_async(lambda now: bytes([now[0] + 1]))
        assert await watcher == b"b"
        with pytest.raises(Timeout):
            await value.wait_until_async(lambda _: False, 0.01)

    asyncio.run(asyncio.wait_for(main(), 60))
    assert is_free()


def test_other_greenlets_run_during_a_wait(start: Start) -> None:
    child = start("""
        import gevent
        condition = deltalock.Condition("c", deltalock.Lock("a"))
        value = deltalock.Value("v", 1)

        def waiter():
            with condition:
                assert not condition.wait(0.01)
                return condition.wait_for(lambda: any(value.get()))

        def add(copy):
            gevent.sleep(0.01)
            copy[0] += 1

        waiters = [gevent.spawn(waiter), gevent.spawn(value.wait_until, lambda now: now[0] == 2)]
        gevent.sleep(0.2)
        gevent.joinall([gevent.spawn(value.update, add) for _ in range(2)], raise_error=True)
        with condition:
            condition.notify()
        print(*(it.get() for it in waiters))
    """)
    assert child.line() == r"True b'\x02'"


def test_a_value_changes_entirely_or_not_at_all(start: Start, tmp_path: Path) -> None:
    size = 1 << 20
    value = pickle.loads(pickle.dumps(Value(tmp_path / "v", size)))
    value.set(b"a" * size)
    with pytest.raises(ZeroDivisionError):
        value.update(lambda copy: (copy.reverse(), copy.__setitem__(0, 1), 1 / 0))
    with pytest.raises(ValueError, match="bytes"):
        value.update(lambda copy: copy.append(0))
    with pytest.raises(TypeError):
        value.set(size)
    with pytest.raises(RuntimeError, match="already holds"):
        value.update(value.set)
    child = start(f"""
        def stall(copy):
            copy[0] = 1
            print("inside")
            input()
        deltalock.Value({value.name!r}, {size}).update(stall)
    """)
    assert child.line() == "inside"
    with pytest.raises(Timeout):
        value.set(bytes(size), timeout=0.01)
    assert (value.get(), value.version) == (b"a" * size, 1)
    child.signal(signal.SIGKILL)
    assert value.update(bytearray.upper) == b"A" * size


def test_a_value_is_waited_for() -> None:
    value = Value("v", 1)
    with pytest.raises(Timeout):
        value.wait_until(any, 0.01)
    with pytest.raises(Timeout):
        value.wait_until(any, cancel_check=lambda: True)
    threading.Timer(0.02, value.set, [b"x"]).start()
    assert value.wait_until(any, 60) == b"x"


def test_data_is_out_of_reach_after_the_release() -> None:
    mutex = Mutex("m", 5000)
    with mutex as held:
        data, part = held.data, held.data[4990:]
        struct.pack_into("2s", part, 0, b"ok")
        if (child := os.fork()) == 0:
            part[0] = 0
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
    for use in (lambda: data[0]), (lambda: held.data):
        with pytest.raises(ValueError, match="released"):
            use()
    part[0] = 0
    # A join returns before the thread's holds have ended, so the next hold comes first.
    left_behind = on_thread(lambda: mutex.acquire().data[:])
    with mutex as held:
        left_behind[4991] = 0
        assert held.data[4990:4992] == b"ok"
    with Lock("a") as held:
        assert not hasattr(held, "data")


def test_a_timed_wait_can_be_interrupted_while_it_retakes_the_lock(start: Start) -> None:
    condition = Condition("c", Lock("a"))
    child = start("""
        condition = deltalock.Condition("c", deltalock.Lock("a"))
        def interrupt(*_):
            print("interrupted")
            raise KeyboardInterrupt
        signal.signal(signal.SIGINT, interrupt)
        try:
            with condition:
                print("waiting")
                condition.wait(60)
        except KeyboardInterrupt:
            print("left")
    """)
    assert child.line() == "waiting"
    with condition:
        condition.notify()
        for _ in range(2):
            time.sleep(0.1)
            child.asleep()
            child.signal(signal.SIGINT)
            assert child.line() == "interrupted"
        assert child.line() == "left"
