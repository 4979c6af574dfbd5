"""CPython's own tests of `threading.Event` and `threading.Barrier`, on this package's classes."""

from functools import partial

import pytest

from deltalock import Barrier, Event

lock_tests = pytest.importorskip("test.lock_tests", reason="this Python lacks its own tests")


class TestEvent(lock_tests.EventTests):
    eventtype = staticmethod(Event)
    test_at_fork_reinit = None  # It calls a private method of threading's class.
    test_repr = None  # It expects the repr of threading's class.


class TestBarrier(lock_tests.BarrierTests):
    barriertype = staticmethod(partial(Barrier, None))
    test_repr = None  # It expects the repr of threading's class.
