import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from support import Child, Serve, Server, Start


@pytest.fixture(autouse=True)
def segment(monkeypatch: pytest.MonkeyPatch) -> Iterator[str]:
    """Give the test and its children a default segment of their own."""
    with tempfile.TemporaryDirectory(prefix="deltalock-test-", dir="/dev/shm") as scratch:
        monkeypatch.setenv("DELTALOCK_SEGMENT", f"{scratch}/segment")
        yield f"{scratch}/segment"


@pytest.fixture
def children() -> Iterator[list[Child]]:
    started: list[Child] = []
    yield started
    for child in started:
        child.kill()


@pytest.fixture
def start(children: list[Child]) -> Start:
    """Run a script in a new interpreter."""

    def start(script: str) -> Child:
        children.append(Child.python(script))
        return children[-1]

    return start


@pytest.fixture
def serve(children: list[Child], tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Serve:
    """Run a web server."""
    for variable in "HOME", "XDG_RUNTIME_DIR":
        monkeypatch.setenv(variable, str(tmp_path))

    def serve(*arguments: str) -> Server:
        children.append(server := Server(*arguments))
        return server

    return serve


@pytest.fixture
def holder(start: Start) -> Child:
    """Start a process that has lock "a", the one permit of "s" and office "e" until resumed."""
    child = start("""
        with deltalock.Lock("a"), deltalock.Semaphore("s", 1):
            with deltalock.Election("e").campaign("holder"):
                print("holding")
                input()
    """)
    assert child.line() == "holding"
    return child
