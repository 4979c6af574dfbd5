"""The job queue of the examples, in three languages at once, under SIGKILL."""

import collections
import os
import random
import struct
import subprocess
import sys
from pathlib import Path

import pytest

import deltalock
from support import eventually

KILLS = 1000
ROOM = 8


class Worker:
    """A producer, which has an id, or a consumer."""

    def __init__(self, command: list[str], output: Path, producer: int | None) -> None:
        self.command, self.output, self.producer = command, output, producer
        arguments = [] if producer is None else [str(producer)]
        with output.open("w") as file:
            self.process = subprocess.Popen(command + arguments, stdout=file)

    def has_worked(self) -> bool:
        assert self.process.poll() is None, f"{self.command} ended by itself"
        return self.output.stat().st_size > 0

    def kill(self) -> int:
        self.process.kill()
        return self.process.wait()

    def jobs(self) -> list[tuple[int, ...]]:
        # A kill may cut the last line short.
        return [tuple(map(int, line.split())) for line in self.output.read_text().split("\n")[:-1]]


def test_the_queue_stays_whole_through_a_thousand_kills(tmp_path: Path) -> None:
    if "JOB_QUEUE_C" not in os.environ:
        assert "DELTALOCK_TEST_STRICT" not in os.environ, "the examples have not been built"
        pytest.skip("bindings/test builds the C and Rust examples")
    python = [sys.executable, "-S", str(Path(__file__).parent.parent / "examples/job_queue.py")]
    commands = [[os.environ["JOB_QUEUE_RUST"]], [os.environ["JOB_QUEUE_C"]], python]
    value, everybody, dice = deltalock.Value("queue", 16 + 16 * ROOM), [], random.Random(1)

    def start(command: list[str], is_producer: bool) -> Worker:
        number = len(everybody) + 1
        everybody.append(Worker(command, tmp_path / str(number), number if is_producer else None))
        return everybody[-1]

    try:
        running = [start(command, role) for command in commands for role in (True, False)]
        # Python takes longest to start, so it is killed least.
        for at in dice.choices(range(6), weights=[10, 10, 10, 10, 1, 1], k=KILLS):
            victim = running[at]
            eventually(victim.has_worked)
            assert victim.kill() == -9
            running[at] = start(victim.command, victim.producer is not None)
        for worker in running:
            size = worker.output.stat().st_size
            eventually(lambda worker=worker, size=size: worker.output.stat().st_size > size)
    finally:
        for worker in everybody:
            worker.kill()

    taken, put, *ring = struct.unpack(f"{2 + 2 * ROOM}Q", value.get())
    assert 0 <= put - taken <= ROOM
    left = [tuple(ring[at % ROOM * 2 :][:2]) for at in range(taken, put)]
    consumers = [worker.jobs() for worker in everybody if worker.producer is None]
    seen = collections.Counter(left + [job for jobs in consumers for job in jobs])
    assert max(seen.values()) == 1, "a job was duplicated"

    producers = {it.producer: it.jobs() for it in everybody if it.producer is not None}
    confirmed = {job for jobs in producers.values() for job in jobs}
    in_hand = {(producer, len(jobs)) for producer, jobs in producers.items()}
    assert seen.keys() <= confirmed | in_hand, "a job was invented or torn"
    lost = put - len(seen)
    assert len(confirmed - seen.keys()) <= lost <= len(consumers)
    for jobs in consumers:
        latest = {}
        for producer, number in jobs:
            assert latest.get(producer, -1) < number, "jobs came out of order"
            latest[producer] = number
    print(f"{put} jobs, {lost} lost with {len(consumers)} consumers")
