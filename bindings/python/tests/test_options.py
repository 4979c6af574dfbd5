"""Paths as names, the mode and group of a new segment, and cancelling a wait."""

import asyncio
import functools
import grp
import os
import pickle
import threading
from collections.abc import Callable
from pathlib import Path

import pytest

from deltalock import Election, Lock, Semaphore, Timeout
from support import Child, is_free, on_thread

KINDS = [Lock, functools.partial(Semaphore, slots=1), Election]


def test_a_path_names_what_its_text_does(tmp_path: Path) -> None:
    for path in tmp_path / "model.lock", Path("relative/Δ.lock"):
        with (lock := Lock(path)):
            assert lock.name == str(path) and not is_free(str(path)) and not path.exists()
    assert Semaphore(Path("s"), 1).name == "s" and Election(Path("e")).name == "e"
    with pytest.raises(TypeError):
        Lock(7)


@pytest.mark.parametrize("length", [256, 300, 4095])
def test_a_path_may_be_as_long_as_linux_allows(length: int) -> None:
    start = ("/directory" * 410)[: length - 2]
    path, neighbour = Path(f"{start}.a"), Path(f"{start}.b")
    with Lock(path):
        assert not is_free(str(path)) and is_free(str(neighbour))


def test_a_path_may_have_any_bytes() -> None:
    paths = [Path(os.fsdecode(raw)) for raw in (b"/caf\xe9", b"/caf\xe8", b"/caf\n", rb"/caf\xe9")]
    with Lock(paths[0]), Lock(paths[1]), Lock(paths[2]), Lock(paths[3]):
        for path in paths:
            with pytest.raises(Timeout):
                on_thread(Lock(path, blocking=False).acquire)


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_segment_gets_the_mode_and_group(kind: Callable, segment: str) -> None:
    usable = [group.gr_gid for group in grp.getgrall()] if os.geteuid() == 0 else os.getgroups()
    gid = max([os.getegid(), *usable])
    for group in gid, str(gid), *(it.gr_name for it in grp.getgrall() if it.gr_gid == gid):
        pickled = pickle.dumps(kind("a", mode=0o660, group=group))
        for _ in range(2):
            kind("a", mode=0o600)
            assert (os.stat(segment).st_mode & 0o777, os.stat(segment).st_gid) == (0o660, gid)
            os.unlink(segment)
            pickle.loads(pickled)
        os.unlink(segment)


@pytest.mark.parametrize(
    "options", [{"mode": 660}, {"mode": -1}, {"group": "no such"}, {"group": -1}, {"group": 2**32}]
)
def test_a_bad_mode_or_group_creates_nothing(options: dict, segment: str) -> None:
    with pytest.raises(ValueError, match=next(iter(options))):
        Lock("a", **options)
    assert not os.path.exists(segment)


@pytest.mark.parametrize("where", ["main", "thread", "task"])
def test_another_thread_cancels_a_wait(holder: Child, where: str) -> None:
    observer = Election("e").observe()
    next(observer)
    waits = [(Lock("a"), "acquire"), (Semaphore("s", 1), "acquire"), (Election("e"), "campaign")]

    def wait(owner: object, method: str, check: object) -> object:
        if where == "task":
            return asyncio.run(getattr(owner, f"{method}_async")(cancel_check=check))
        call = functools.partial(getattr(owner, method), cancel_check=check)
        return call() if where == "main" else on_thread(call)

    for owner, method in *waits, (observer, "next"):
        stop = threading.Event()
        threading.Timer(0.01, stop.set).start()
        with pytest.raises(Timeout):
            wait(owner, method, stop.is_set)
        assert stop.is_set()
        with pytest.raises(ZeroDivisionError):
            wait(owner, method, lambda: 1 / 0)
        with pytest.raises(TypeError, match="is_set"):
            wait(owner, method, stop)
    holder.resume()
    assert holder.wait() == 0
    for owner, method in waits:
        with getattr(owner, method)(cancel_check=lambda: False) as held:
            assert not held.owner_died
