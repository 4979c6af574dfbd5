"""Removing objects, temporary and unnamed ones, and the sizes of a new segment."""

import os
import pickle
from collections.abc import Callable
from pathlib import Path

import pytest

import deltalock
from deltalock import InUse, Lock, Queue, SegmentError, Value, create_segment, remove
from support import Start

CLASSES: list[Callable[..., object]] = [
    deltalock.Lock,
    deltalock.RLock,
    deltalock.Election,
    deltalock.Event,
    deltalock.Queue,
    lambda name, **rest: deltalock.Semaphore(name, 2, **rest),
    lambda name, **rest: deltalock.Mutex(name, 8, **rest),
    lambda name, **rest: deltalock.Value(name, 8, **rest),
    lambda name, **rest: deltalock.Barrier(name, 2, **rest),
    lambda name, **rest: deltalock.Condition(name, Lock(), **rest),
]


@pytest.mark.parametrize("make", CLASSES)
def test_each_class_can_be_removed_temporary_or_unnamed(make: Callable[..., object]) -> None:
    lasting = make("a")
    with pytest.raises(InUse):
        remove("a")
    del lasting
    assert (remove("a"), remove("a")) == (True, False)
    make("a", temporary=True)
    assert not remove("a")
    one, other = make(None), make(None)
    assert pickle.loads(pickle.dumps(one)).name == one.name != other.name


def test_a_lock_that_was_used_can_be_removed() -> None:
    with Lock("a"):
        pass
    Value("v", 1).set(b"x")
    assert remove("a") and remove("v")


def test_removing_creates_no_segment(segment: str) -> None:
    assert not remove("a") and not os.path.exists(segment)


def test_the_pickle_of_an_unnamed_object_that_has_gone_is_refused() -> None:
    data = pickle.dumps(Queue())
    with pytest.raises(SegmentError, match="has gone"):
        pickle.loads(data)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_unnamed_objects_reach_children(method: str, start: Start, tmp_path: Path) -> None:
    # The child touches `jobs` only after its parent has dropped it.
    (tmp_path / "work.py").write_text(
        "import time\ndef work(jobs, results): time.sleep(0.2); results.put(jobs.get() + 1)"
    )
    child = start(f"""
        import multiprocessing
        sys.path.append({str(tmp_path)!r})
        from work import work
        def launch(results):
            jobs = deltalock.Queue()
            jobs.put(41)
            context = multiprocessing.get_context({method!r})
            context.Process(target=work, args=(jobs, results)).start()
        launch(results := deltalock.Queue())
        print(results.get(timeout=20))
    """)
    assert child.line() == "42"


def test_a_new_segment_gets_the_sizes_that_are_given() -> None:
    with pytest.raises(ValueError, match="-1"):
        create_segment(objects=-1)
    create_segment(threads=8, objects=4, data_bytes=4096)
    with pytest.raises(SegmentError, match="full"):
        Value("large", 1 << 20)
    with pytest.raises(SegmentError, match="full"):
        [Lock(str(number)) for number in range(100)]
