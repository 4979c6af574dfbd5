"""Ctrl-C and other signals during a wait, and leaving the interpreter during one."""

import signal
import time

import pytest

from deltalock import Election, Lock, Semaphore
from support import Child, Start, eventually, is_free


def assert_all_free() -> None:
    for take in Lock("a").acquire, Semaphore("s", 1).acquire, Election("e").campaign:
        with take(blocking=False) as held:
            assert not held.owner_died


@pytest.mark.parametrize(
    "wait",
    [
        "deltalock.Lock('a').__enter__()",
        "deltalock.Lock('a', shared=True).acquire(600)",
        "deltalock.Semaphore('s', 1).acquire()",
        "deltalock.Election('e').campaign()",
        "list(deltalock.Election('e').observe())",
        "asyncio.run(deltalock.Lock('a').acquire_async())",
    ],
)
def test_ctrl_c_ends_a_wait_and_leaves_nothing(holder: Child, start: Start, wait: str) -> None:
    waiter = start(f"""
        try:
            print("waiting")
            {wait}
        except KeyboardInterrupt:
            print("interrupted")
        input()
    """)
    assert waiter.line() == "waiting"
    time.sleep(0.1)
    waiter.asleep()
    waiter.signal(signal.SIGINT)
    assert waiter.line() == "interrupted"
    holder.resume()
    assert holder.wait() == 0
    assert_all_free()


@pytest.mark.parametrize("take", ["Lock('a').acquire", "Election('e').campaign"])
def test_ctrl_c_with_the_grant_gives_it_back_and_keeps_the_death(
    holder: Child, start: Start, take: str
) -> None:
    waiter = start(f"""
        take = deltalock.{take}
        try:
            print("waiting")
            take()
        except KeyboardInterrupt:
            print(take(blocking=False).owner_died)
    """)
    assert waiter.line() == "waiting"
    waiter.asleep()
    waiter.signal(signal.SIGSTOP)
    holder.kill()
    waiter.signal(signal.SIGINT)
    waiter.signal(signal.SIGCONT)
    assert waiter.line() == "True"


def test_no_interrupt_falls_between_with_and_its_block(start: Start) -> None:
    child = start("""
        lock = deltalock.Lock("a")
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        def spin():
            with lock:
                pass
        for n in range(2000):
            try:
                signal.setitimer(signal.ITIMER_REAL, 1e-6 * (20 + n % 50))
                while True:
                    spin()
            except KeyboardInterrupt:
                assert not lock.is_locked
        print("done")
        input()
    """)
    assert child.line() == "done"
    assert is_free()


def test_a_handler_that_returns_does_not_end_the_wait(holder: Child, start: Start) -> None:
    waiter = start("""
        lock = deltalock.Lock("a")
        def handler(*_):
            with deltalock.Lock("other"):
                try:
                    lock.acquire()
                except RuntimeError as error:
                    print(error)
        signal.signal(signal.SIGUSR1, handler)
        print("waiting")
        with lock:
            print("acquired")
    """)
    assert waiter.line() == "waiting"
    waiter.asleep()
    waiter.signal(signal.SIGUSR1)
    assert "signal handler interrupted a wait" in waiter.line()
    holder.resume()
    assert waiter.line() == "acquired"


def test_a_handler_can_ask_who_leads_during_a_campaign(holder: Child, start: Start) -> None:
    waiter = start("""
        election = deltalock.Election("e")
        signal.signal(signal.SIGUSR1, lambda *_: print(election.leader().pid))
        print("waiting")
        election.campaign()
    """)
    assert waiter.line() == "waiting"
    time.sleep(0.1)
    waiter.asleep()
    waiter.signal(signal.SIGUSR1)
    assert waiter.line() == str(holder.pid)


def test_the_interpreter_exits_while_daemon_threads_wait(holder: Child, start: Start) -> None:
    waiter = start("""
        lock = deltalock.Lock("a")
        in_a_loop = lambda: asyncio.run(lock.acquire_async())
        for wait in lock.acquire, deltalock.Election("e").campaign, in_a_loop:
            threading.Thread(target=wait, daemon=True).start()
        time.sleep(0.1)
    """)
    assert waiter.wait() == 0
    holder.resume()
    assert holder.wait() == 0
    assert_all_free()


def test_the_interpreter_exits_although_a_daemon_thread_is_granted_meanwhile(
    holder: Child, start: Start
) -> None:
    waiter = start("""
        class Late:
            def __del__(self, write=os.write, read=os.read):
                write(1, b"finalizing\\n")
                read(0, 1)
        sys.modules["late"] = Late()
        for wait in deltalock.Lock("a").acquire, deltalock.Election("e").campaign:
            threading.Thread(target=wait, daemon=True).start()
        print("waiting")
        input()
    """)
    assert waiter.line() == "waiting"
    # Both threads sleep, and then neither holds or wants the GIL.
    waiter.asleep(every_thread=True)
    waiter.resume()
    assert waiter.line() == "finalizing"
    holder.resume()
    assert holder.wait() == 0
    eventually(lambda: not is_free() and Election("e").leader())
    waiter.resume()
    assert waiter.wait() == 0
    for take in Lock("a").acquire, Election("e").campaign:
        with take(blocking=False) as held:
            assert held.owner_died


@pytest.mark.parametrize("take", ["Lock('a').acquire", "Election('e').campaign"])
def test_a_child_forked_by_a_handler_waits_in_its_own_right(
    holder: Child, start: Start, take: str
) -> None:
    waiter = start(f"""
        def handler(*_):
            if os.fork() == 0:
                try:
                    deltalock.{take}(blocking=False)
                except deltalock.Timeout:
                    print("forked")
        signal.signal(signal.SIGUSR1, handler)
        take = deltalock.{take}
        print("waiting")
        with take() as held:
            os.write(1, b"in %d\\n" % held.owner_died)
            time.sleep(0.1)
            os.write(1, b"out\\n")
        input()
    """)
    assert waiter.line() == "waiting"
    waiter.asleep()
    waiter.signal(signal.SIGUSR1)
    assert waiter.line() == "forked"
    holder.resume()
    assert [waiter.line() for _ in range(4)] == ["in 0", "out"] * 2


@pytest.mark.parametrize("take", ["Lock('a').acquire", "Election('e').campaign"])
def test_a_child_forked_by_a_handler_holds_although_its_parent_is_gone(
    holder: Child, start: Start, take: str
) -> None:
    waiter = start(f"""
        def handler(*_):
            parent = os.getpid()
            if os.fork():
                os._exit(0)
            while os.getppid() == parent:
                time.sleep(0.001)
            print("forked")
        signal.signal(signal.SIGUSR1, handler)
        take = deltalock.{take}
        print("waiting")
        with take():
            print("acquired")
            input()
    """)
    assert waiter.line() == "waiting"
    waiter.asleep()
    waiter.signal(signal.SIGUSR1)
    assert waiter.line() == "forked"
    holder.resume()
    assert waiter.line() == "acquired"
    assert holder.wait() == 0
    assert not is_free() or Election("e").leader()
