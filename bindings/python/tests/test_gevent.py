"""Greenlets. Each test has an interpreter of its own, since monkey-patching cannot be undone."""

import sys
import textwrap
from collections.abc import Callable

import pytest

from support import Child, Start, is_free

PATCH = "from gevent import monkey; monkey.patch_all()\n"
IMPORT = "import deltalock; from deltalock import *\n"
ORDERS = {"before": PATCH + IMPORT, "after": IMPORT + PATCH, "unpatched": IMPORT}


@pytest.fixture(params=ORDERS)
def green(request: pytest.FixtureRequest, children: list[Child]) -> Start:
    def start(script: str) -> Child:
        source = ORDERS[request.param] + "import gevent, os\n" + textwrap.dedent(script)
        children.append(Child([sys.executable, "-uc", source]))
        return children[-1]

    return start


def test_greenlets_exclude_each_other(green: Start) -> None:
    child = green("""
        def most_inside(enter):
            inside, seen = [], []
            def work():
                with enter():
                    inside.append(None)
                    seen.append(len(inside))
                    gevent.sleep(0.005)
                    inside.pop()
            gevent.joinall([gevent.spawn(work) for _ in range(5)], raise_error=True)
            return max(seen)
        plain, nesting = Lock("a"), Lock("a", reentrant=True)
        roaming = Lock("a", reentrant=True, thread_local=False)
        print(*map(most_inside, [
            lambda: plain, lambda: nesting, nesting.acquire, roaming.acquire,
            lambda: Semaphore("s", 2), Lock("a", shared=True).acquire, Election("e").campaign,
        ]))

        def outer():
            with nesting, nesting:
                stranger = gevent.spawn(lambda: (nesting.release(force=True), nesting.is_locked))
                print(stranger.get()[1], nesting.lock_counter)
        gevent.spawn(outer).get()

        gevent.spawn(plain.acquire).get()
        print(plain.acquire().owner_died)
    """)
    assert [child.line() for _ in range(3)] == ["1 1 1 1 2 5 1", "False 2", "True"]


def test_every_wait_lets_other_greenlets_run(holder: Child, green: Start) -> None:
    child = green("""
        observer = Election("e").observe()
        next(observer)
        waits = [Lock("a").acquire, Lock("a", shared=True).acquire, Semaphore("s", 1).acquire,
                 Election("e").campaign, observer.next]
        def outcome(wait, **arguments):
            try:
                result = wait(**arguments)
            except Timeout:
                return "timeout"
            if isinstance(result, (Held, Leadership)):
                with result:
                    pass
            return "done"
        for wait in waits:
            assert gevent.spawn(outcome, wait, timeout=0.01).get() == "timeout"
            stop = []
            gevent.spawn_later(0.01, stop.append, None)
            assert outcome(wait, cancel_check=lambda: stop) == "timeout"
            with gevent.Timeout(0.01, False):
                wait()
            killed = gevent.spawn(wait)
            gevent.sleep(0.001)
            killed.kill()
        waiting = [gevent.spawn(outcome, wait) for wait in waits]
        gevent.sleep(0.02)
        print(any(greenlet.dead for greenlet in waiting))
        print(*{greenlet.get() for greenlet in waiting})
        input()
    """)
    assert child.line() == "False"
    holder.resume()
    assert child.line() == "done"
    assert is_free()


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_greenlet_with_no_hub_is_refused_a_wait_that_would_stop_the_holder(
    start: Callable[[str], Child], reentrant: bool
) -> None:
    child = start(f"""
        import greenlet
        lock = deltalock.Lock("a", reentrant={reentrant})
        with lock:
            try:
                greenlet.greenlet(lock.acquire).switch()
            except RuntimeError as error:
                print(error)
    """)
    assert "another task or greenlet" in child.line()
