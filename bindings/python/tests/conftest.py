import tempfile
from collections.abc import Iterator

import pytest

from support import Child, Start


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
