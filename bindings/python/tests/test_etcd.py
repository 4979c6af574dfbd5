"""Locks and elections across hosts, against a real etcd. Each host has a segment of its own."""

import asyncio
import os
import pickle
import shutil
import signal
import socket
import subprocess
from collections.abc import Iterator

import pytest

from deltalock import Deposed, Election, Leader, Lock, Semaphore, Timeout
from support import DEADLINE, Child, Start, eventually


def free_url() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"http://127.0.0.1:{listener.getsockname()[1]}"


class Etcd(Child):
    def __init__(self, directory: str) -> None:
        self.url, peer = free_url(), free_url()
        flags = f"""--heartbeat-interval=50 --election-timeout=500 --unsafe-no-fsync --logger=zap
            --log-level=error --initial-cluster=default={peer} --listen-peer-urls={peer}
            --initial-advertise-peer-urls={peer} --listen-client-urls={self.url}
            --advertise-client-urls={self.url}"""
        super().__init__(["etcd", f"--data-dir={directory}/data", *flags.split()])

    def ctl(self, *arguments: str) -> str:
        command = ["etcdctl", f"--endpoints={self.url}", *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE).stdout

    def contenders(self, name: str) -> int:
        return len(self.ctl("get", "--prefix", "--keys-only", f"{name}/").split())


@pytest.fixture(scope="module")
def etcd(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Etcd]:
    if not (shutil.which("etcd") and shutil.which("etcdctl")):
        assert "DELTALOCK_TEST_STRICT" not in os.environ, "etcd is not on PATH"
        pytest.skip("etcd is not on PATH")
    directory = tmp_path_factory.mktemp("etcd")
    with pytest.MonkeyPatch.context() as patch:
        for variable in [name for name in os.environ if name.startswith(("ETCD_", "ETCDCTL_"))]:
            patch.delenv(variable)
        server = Etcd(str(directory))
        try:
            eventually(lambda: "OK" in server.ctl("put", "ready", "yes"))
            yield server
        finally:
            server.kill()
            shutil.rmtree(directory)


def test_what_cannot_work_across_hosts_is_refused() -> None:
    url = free_url()
    for words, make in {
        "no readers": lambda: Lock("a", etcd=url, shared=True),
        "no semaphores": lambda: Semaphore("s", 2, etcd=url),
        "cannot see": lambda: Lock("a", etcd=url).holders(),
        "needs no lease": lambda: Lock("a", lease=5),
        "from 1 s": lambda: Election("e", etcd=url, lease=0.1),
    }.items():
        with pytest.raises(ValueError, match=words):
            make()
    with Lock("a", reentrant=True), pytest.raises(RuntimeError, match="same etcd"):
        Lock("a", etcd=url, reentrant=True).acquire()


def test_an_absent_etcd_is_an_error_and_no_local_lock(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("ETCDCTL_COMMAND_TIMEOUT", "300ms")
    lock = Lock("a", etcd=[free_url(), free_url()])
    with pytest.raises(ConnectionError, match="cannot reach etcd"):
        lock.acquire()
    with pytest.raises(ConnectionError):
        asyncio.run(lock.acquire_async(blocking=False))


def test_two_hosts_take_turns(etcd: Etcd, segment: str) -> None:
    here = Lock("turns", etcd=etcd.url, reentrant=True)
    there = pickle.loads(pickle.dumps(Lock("turns", f"{segment}2", etcd=etcd.url)))
    with here as first:
        with here as nested:
            assert nested.token == first.token
        assert first.is_held and etcd.contenders("turns") == 1
        for timeout in 0, 0.1:
            with pytest.raises(Timeout):
                there.acquire(timeout)
    second = there.acquire(blocking=False)
    assert second.token > first.token and not second.owner_died and not first.is_held
    second.abandon()
    with here as third:
        assert third.owner_died
    assert etcd.contenders("turns") == 0


def test_a_loss_is_reported(etcd: Etcd) -> None:
    lock = Lock("loss", etcd=etcd.url)
    with pytest.raises(Deposed, match="lost before"), lock as held:
        etcd.ctl("del", "--prefix", "loss/")
        assert held.wait_lost(DEADLINE) and not held.is_held

    async def main() -> None:
        async with lock as held:
            assert held.owner_died
            etcd.ctl("del", "--prefix", "loss/")
            await held.lost()

    with pytest.raises(Deposed):
        asyncio.run(main())


def test_an_election_spans_hosts(etcd: Etcd, segment: str) -> None:
    here, there = (Election("office", it, etcd=etcd.url) for it in (segment, f"{segment}2"))
    observer = there.observe()
    assert observer.next() is None
    with here.campaign("one") as leadership:
        leadership.renew()
        assert observer.next() == there.leader() == Leader(b"one", leadership.term, None)
        leadership.proclaim("two")
        assert asyncio.run(observer.next_async(DEADLINE)).value == b"two"
        with pytest.raises(Timeout):
            asyncio.run(there.campaign_async(blocking=False))
        etcd.ctl("del", "--prefix", "office/")
        assert leadership.wait_lost(DEADLINE)
        with pytest.raises(Deposed):
            leadership.proclaim("three")
    with asyncio.run(there.campaign_async()) as successor:
        assert successor.term > leadership.term and successor.owner_died
    assert here.leader() is None


def test_tasks_take_turns_and_can_be_cancelled(etcd: Etcd, segment: str) -> None:
    locks, tokens = [Lock("tasks", it, etcd=etcd.url) for it in (segment, f"{segment}2")], []

    async def work(lock: Lock, timeout: float) -> None:
        async with await lock.acquire_async(timeout) as held:
            tokens.append(held.token)
            await asyncio.sleep(0.01)
            assert tokens[-1] == held.token

    async def main() -> None:
        await asyncio.gather(*(work(lock, t) for lock in locks * 2 for t in (-1, DEADLINE)))
        async with locks[0]:
            for timeout in -1, DEADLINE:
                waiter = asyncio.create_task(work(locks[1], timeout))
                await asyncio.to_thread(eventually, lambda: etcd.contenders("tasks") == 2)
                waiter.cancel()
                await asyncio.to_thread(eventually, lambda: etcd.contenders("tasks") == 1)

    asyncio.run(main())
    assert len(tokens) == 8 and tokens == sorted(set(tokens))


@pytest.mark.parametrize("kind", ["asyncio", "gevent"])
def test_a_loop_runs_while_etcd_is_slow(etcd: Etcd, start: Start, kind: str) -> None:
    # Only the loop itself lets etcd go on, so a call that blocked it would fail.
    child = start(f"""
        lock = deltalock.Lock("{kind}", etcd="{etcd.url}", blocking=False)
        def stall(later):
            os.kill({etcd.pid}, signal.SIGSTOP)
            later(0.1, os.kill, {etcd.pid}, signal.SIGCONT)
        async def main():
            stall(asyncio.get_running_loop().call_later)
            async with lock:
                stall(asyncio.get_running_loop().call_later)
        if "{kind}" == "asyncio":
            asyncio.run(main())
        else:
            import gevent
            stall(gevent.spawn_later)
            with lock:
                stall(gevent.spawn_later)
        print("done")
    """)
    try:
        assert child.line() == "done"
        assert etcd.contenders(kind) == 0
    finally:
        etcd.signal(signal.SIGCONT)


def test_an_interrupt_leaves_no_key_and_a_child_releases_nothing(etcd: Etcd, start: Start) -> None:
    child = start(f"""
        lock = deltalock.Lock("keys", os.environ["DELTALOCK_SEGMENT"] + "2", etcd="{etcd.url}")
        input()
        try:
            lock.acquire()
        except KeyboardInterrupt:
            print("interrupted")
        input()
        with lock as held:
            if pid := os.fork():
                print(os.waitpid(pid, 0)[1], held.wait_lost(0.2))
            else:
                assert held.wait_lost()
    """)
    with Lock("keys", etcd=etcd.url):
        child.resume()
        eventually(lambda: etcd.contenders("keys") == 2)
        child.signal(signal.SIGINT)
        assert child.line() == "interrupted" and etcd.contenders("keys") == 1
    child.resume()
    assert child.line() == "0 False" and child.wait() == 0
