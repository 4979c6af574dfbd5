"""Elections, and the scheduler example."""

import gc
import os
import re
import signal
from pathlib import Path

import pytest

from deltalock import Deposed, Election, Leader, Timeout
from support import Child, Serve


def test_a_standby_follows_a_killed_leader(holder: Child) -> None:
    election = Election("e")
    observer = election.observe()
    first = next(observer)
    assert first == election.leader() and (first.value, first.pid) == (b"holder", holder.pid)
    for arguments in {"timeout": 0.01}, {"blocking": False}:
        with pytest.raises(Timeout):
            election.campaign(**arguments)
    with pytest.raises(Timeout):
        observer.next(timeout=0.01)
    holder.kill()
    with election.campaign("Δ") as leadership:
        assert leadership.is_leader and leadership.owner_died and leadership.term > first.term
        assert next(observer) == Leader("Δ".encode(), leadership.term, os.getpid())
        leadership.proclaim(b"\0\xff")
        assert next(observer).value == b"\0\xff"
    assert next(observer) is None and not leadership.is_leader
    with pytest.raises(Deposed):
        leadership.proclaim("late")
    with election.campaign() as leadership:
        assert not leadership.owner_died
        leadership.abandon()
    with election.campaign() as leadership:
        assert leadership.owner_died


def test_a_lease_runs_out() -> None:
    with Election("e", lease=0.02).campaign() as old, Election("e").campaign() as new:
        assert new.owner_died and not old.is_leader
        new.renew()
        with pytest.raises(Deposed):
            old.renew()


def test_a_forgotten_leadership_lasts() -> None:
    Election("e").campaign("me")
    gc.collect()
    assert Election("e").leader().value == b"me"


def test_one_web_worker_schedules_and_another_takes_over(serve: Serve) -> None:
    examples = Path(__file__).parent.parent / "examples"
    server = serve("gunicorn", "--workers=3", f"--chdir={examples}", "scheduler:app")

    def ticks(count: int) -> set[tuple[int, ...]]:
        found = [re.fullmatch(r"tick pid=(\d+) term=(\d+)", server.line()) for _ in range(count)]
        return {tuple(map(int, match.groups())) for match in found}

    last_term = 0
    for count in 10, 3, 3:
        [(pid, term)] = ticks(count)
        assert term > last_term
        assert server.get("/") == f"the scheduler is worker {pid}\n"
        os.kill(pid, signal.SIGKILL)
        while not (line := server.line()).startswith("the last scheduler died"):
            assert line == f"tick pid={pid} term={term}"
        last_term = term
