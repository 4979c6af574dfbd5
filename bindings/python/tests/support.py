"""Child processes that cannot hang a test or outlive it."""

import contextlib
import http.client
import os
import select
import signal
import socket
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import deltalock

T = TypeVar("T")
DEADLINE = 60


def eventually(probe: Callable[[], T]) -> T:
    """Poll until `probe` gives something true."""
    end = time.monotonic() + DEADLINE
    while not (value := probe()):
        assert time.monotonic() < end, "timed out"
        time.sleep(0.002)
    return value


def on_thread(function: Callable[[], T]) -> T:
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result(DEADLINE)


def is_free(name: str = "a") -> bool:
    """Whether a stranger could take the lock now."""

    def attempt() -> bool:
        try:
            with deltalock.Lock(name, blocking=False):
                return True
        except deltalock.Timeout:
            return False

    return on_thread(attempt)


def waiting_threads() -> int:
    """How many of the library's threads wait on behalf of coroutines."""
    count = 0
    for task in Path("/proc/self/task").iterdir():
        with contextlib.suppress(OSError):
            count += (task / "comm").read_text() == "deltalock-wait\n"
    return count


class Child:
    """A command in a process group of its own."""

    def __init__(self, command: list[str], pass_fds: tuple[int, ...] = ()) -> None:
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
            pass_fds=pass_fds,
        )
        self.pid = self.process.pid

    @classmethod
    def python(cls, script: str) -> "Child":
        # A background job of a shell inherits an ignored SIGINT.
        prelude = (
            "import asyncio, deltalock, os, signal, sys, threading, time\n"
            "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        )
        return cls([sys.executable, "-uc", prelude + textwrap.dedent(script)])

    def line(self) -> str:
        assert select.select([self.process.stdout], [], [], DEADLINE)[0], "timed out"
        return self.process.stdout.readline().decode().strip()

    def resume(self) -> None:
        """Let its `input()` return."""
        self.process.stdin.write(b"\n")

    def asleep(self, every_thread: bool = False) -> None:
        """Return once its main thread sleeps, or all of its threads do."""

        def states() -> set[str]:
            stats = Path(f"/proc/{self.pid}").glob("task/*/stat" if every_thread else "stat")
            return {stat.read_text().rpartition(") ")[2][0] for stat in stats}

        eventually(lambda: states() == {"S"})

    def signal(self, number: int) -> None:
        os.kill(self.pid, number)

    def wait(self) -> int:
        return self.process.wait(DEADLINE)

    def kill(self) -> None:
        # Once the child is reaped its id may be somebody else's.
        if self.process.returncode is None:
            os.killpg(self.pid, signal.SIGKILL)
        self.wait()
        self.process.stdin.close()
        self.process.stdout.close()


class Server(Child):
    """gunicorn or uvicorn, on a loopback port of its own."""

    def __init__(self, module: str, *arguments: str) -> None:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            number, self.port = listener.fileno(), listener.getsockname()[1]
            bind = f"--bind=fd://{number}" if module == "gunicorn" else f"--fd={number}"
            super().__init__([sys.executable, "-um", module, bind, *arguments], (number,))

    def get(self, path: str) -> str:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=DEADLINE)
        with contextlib.closing(connection):
            connection.request("GET", path)
            response = connection.getresponse()
            assert response.status == 200
            return response.read().decode()


Start = Callable[[str], Child]
Serve = Callable[..., Server]
