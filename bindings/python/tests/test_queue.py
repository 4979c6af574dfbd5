"""The queue: multiprocessing's interface, deaths, pickles, signals and event loops."""

import asyncio
import os
import pickle
import signal
import struct
import sys
from pathlib import Path
from queue import Empty, Full

import anyio
import pytest

from deltalock import Queue, SegmentError, UnreadableItem
from support import DEADLINE, Child, Start, eventually


def test_it_works_as_multiprocessings_does() -> None:
    queue = Queue("q", 2)
    assert (queue.empty(), queue.full(), queue.qsize()) == (True, False, 0)
    queue.put(None)
    queue.put_nowait((1, "two"))
    assert (queue.empty(), queue.full(), queue.qsize()) == (False, True, 2)
    for arguments in (False,), (True, 0.01), (True, -1):
        with pytest.raises(Full):
            queue.put(3, *arguments)
    assert not queue.join(0.01)
    assert [queue.get(), queue.get_nowait()] == [None, (1, "two")]
    for arguments in (False,), (True, 0.01), (True, -1):
        with pytest.raises(Empty):
            queue.get(*arguments)
    assert queue.join()
    queue.close()
    queue.join_thread()
    queue.cancel_join_thread()
    for call in queue.get, lambda: queue.put(1):
        with pytest.raises(ValueError, match="is closed"):
            call()


def test_bad_input_names_its_cause() -> None:
    queue = Queue("q", 2, 16, raw=True)
    assert (Queue("q").maxsize, Queue("q").item_size) == (2, 16)
    with pytest.raises(ValueError, match=r"17.*16"):
        queue.put(bytes(17))
    with pytest.raises(ValueError, match=r"2.*3|3.*2"):
        Queue("q", 3)
    with pytest.raises(ValueError, match="NaN"):
        queue.get(timeout=float("nan"))
    with pytest.raises(TypeError, match="bytes-like"):
        queue.put(5)
    assert queue.empty()


def test_a_message_goes_back_unless_its_block_ends_well(start: Start) -> None:
    queue = Queue("q")
    queue.put("first")
    queue.put("second")
    with pytest.raises(KeyError), queue.receive():
        raise KeyError
    queue.receive()  # Nobody keeps this one, so it goes back.
    child = start("""
        with deltalock.Queue("q").receive() as message:
            print(message.item, message.attempt)
            input()
    """)
    assert child.line() == "first 3"
    child.kill()
    with queue.receive() as message:
        assert (message.item, message.attempt) == ("first", 4)
    assert (message.item, queue.get(), queue.join(0)) == ("first", "second", True)


def test_an_unreadable_item_is_handed_over_and_blocks_nothing() -> None:
    queue, raw = Queue("q"), Queue("q", raw=True)
    for data in b"one", bytearray(b"two"), pickle.dumps(3):
        raw.put(data)
    with pytest.raises(UnreadableItem) as first:
        queue.get()
    with pytest.raises(UnreadableItem) as second, queue.receive() as message:
        print(message.item)
    assert (first.value.data, second.value.data, queue.get()) == (b"one", b"two", 3)
    assert first.value.__cause__ is not None and queue.join(0)


def test_pickles_that_another_user_could_write_are_read_only_if_trusted() -> None:
    queue = Queue("q", mode=0o660)
    queue.put(1)
    queue.put(2)
    for call in queue.get, queue.receive, lambda: asyncio.run(queue.get_async()):
        with pytest.raises(SegmentError, match="trust_pickles"):
            call()
    assert Queue("q", trust_pickles=True).get() == 1
    assert Queue("q", raw=True).get() == pickle.dumps(2)


def test_an_interrupt_during_get_leaves_the_item_in_the_queue() -> None:
    class Interrupts:
        def __reduce__(self) -> tuple[object, ...]:
            return signal.default_int_handler, (signal.SIGINT, None)

    queue = Queue("q")
    queue.put(Interrupts())
    with pytest.raises(KeyboardInterrupt):
        queue.get()
    with queue.receive(False) as message:
        assert message.attempt == 1


def test_a_storm_of_interrupts_loses_no_message(start: Start) -> None:
    child = start("""
        queue, seen, is_armed = deltalock.Queue("q", 4), set(), False
        def interrupt(*_):
            global is_armed
            if is_armed:
                is_armed = False
                raise KeyboardInterrupt
        signal.signal(signal.SIGALRM, interrupt)
        signal.setitimer(signal.ITIMER_REAL, 0.0002, 0.0002)
        while 2999 not in seen:
            try:
                is_armed = True
                with queue.receive() as message:
                    seen.add(message.item)
                is_armed = False
            except KeyboardInterrupt:
                message = None
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(len(seen))
    """)
    queue = Queue("q", 4)
    for number in range(3000):
        queue.put(number, timeout=DEADLINE)
    assert child.line() == "3000"


def test_a_signal_handler_may_put_while_its_thread_gets(start: Start) -> None:
    child = start("""
        queue = deltalock.Queue("q")
        signal.signal(signal.SIGTERM, lambda *_: queue.put("stop"))
        print("waiting")
        print(queue.get())
    """)
    assert child.line() == "waiting"
    child.asleep()
    child.signal(signal.SIGTERM)
    assert child.line() == "stop"


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_tasks_pass_items_and_a_cancelled_one_changes_nothing(backend: str) -> None:
    queue, got = Queue("q", 1), []

    async def consume() -> None:
        for _ in range(25):
            got.append(await queue.get_async())
            async with await queue.receive_async() as message:
                got.append(message.item)

    async def main() -> None:
        with anyio.move_on_after(0.01):
            await queue.get_async()
        with pytest.raises(Empty):
            await queue.get_async(timeout=0.01)
        await queue.put_async(0, False)
        with anyio.move_on_after(0.01):
            await queue.put_async("cancelled")
        with pytest.raises(Full):
            await queue.put_async("late", timeout=0.01)
        async with anyio.create_task_group() as group:
            group.start_soon(consume)
            for number in range(1, 50):
                await queue.put_async(number)
            assert await queue.join_async()

    anyio.run(main, backend=backend)
    assert got == list(range(50))


def test_greenlets_wait_for_a_queue_an_event_and_a_barrier(start: Start) -> None:
    child = start("""
        import gevent
        queue, event, barrier = deltalock.Queue(1), deltalock.Event(), deltalock.Barrier(2)
        def consume():
            return event.wait(), [queue.get() for _ in range(5)], barrier.wait() in (0, 1)
        consumer = gevent.spawn(consume)
        gevent.sleep(0.01)
        event.set()
        for number in range(5):
            queue.put(number)
        queue.join()
        barrier.wait()
        print(*consumer.get())
    """)
    assert child.line() == "True [0, 1, 2, 3, 4] True"


def test_the_pool_worker_logs_each_step(
    segment: str, children: list[Child], tmp_path: Path
) -> None:
    queue, log = Queue("pool", 4, 256), tmp_path / "log"
    log.touch()
    worker = [sys.executable, os.path.dirname(__file__) + "/pool_worker.py", segment]
    sender, receiver = (Child([*worker, role, str(log)]) for role in ("send", "receive"))
    children += sender, receiver
    eventually(lambda: log.stat().st_size > 24 * 2000)
    sender.kill()
    assert queue.join(DEADLINE)
    receiver.kill()
    records = list(struct.iter_unpack("=3Q", log.read_bytes()))
    first, who = sender.pid << 32 | 1, receiver.pid << 32
    steps = sorted((kind, extra) for kind, number, extra in records if number == first)
    assert steps == [(1, 0), (2, 0), (3, who | 1), (4, who)]
    assert all(kind != 5 for kind, _, _ in records)
