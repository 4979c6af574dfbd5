"""A leader on one host that renews by itself, and is told of its loss."""

import asyncio
import signal
import threading
import time

import pytest

from deltalock import Deposed, Election, Lock
from support import Start


def test_a_wait_ends_with_the_lease() -> None:
    began = time.monotonic()
    with Election("e", lease=0.3).campaign() as leadership:
        assert leadership.wait_lost()
        assert time.monotonic() - began >= 0.3 and not leadership.is_leader
        with pytest.raises(Deposed):
            leadership.keep_renewing()


def test_a_wait_ends_when_another_thread_gives_up_the_hold() -> None:
    leadership, held = Election("e").campaign(), Lock("a", thread_local=False).acquire()
    for hold, end in (leadership, leadership.resign), (held, held.release):
        assert not hold.wait_lost(0) and not hold.wait_lost(0.02)
        assert not hold.wait_lost(cancel_check=lambda: True)
        threading.Timer(0.05, end).start()
        assert hold.wait_lost()


def test_a_task_awaits_the_loss() -> None:
    async def main() -> None:
        async with await Election("e", lease=0.2).campaign_async() as leadership:
            await asyncio.create_task(leadership.lost())
            assert not leadership.is_leader

    asyncio.run(main())


@pytest.mark.parametrize("prelude", ["", "import gevent; gevent.get_hub()"])
def test_a_leader_renews_itself_until_it_is_stopped(start: Start, prelude: str) -> None:
    child = start(f"""
        {prelude}
        leadership = deltalock.Election("e", lease=0.5).campaign()
        leadership.keep_renewing()
        print(leadership.wait_lost(1.2))
        print(leadership.wait_lost())
    """)
    assert child.line() == "False"
    child.signal(signal.SIGSTOP)
    with Election("e").campaign() as leadership:
        assert leadership.owner_died
        child.signal(signal.SIGCONT)
        assert child.line() == "True"
