"""Exactly one of several web workers runs the scheduler, and another takes over if it is killed.

    gunicorn --workers 4 --chdir bindings/python/examples scheduler:app

Any worker answers a request with the pid of the one that schedules. Kill that one, and ask again.
With `--preload`, call `start_scheduler` from a `post_fork` hook instead: a fork copies no thread.
"""

import os
import threading
import time
from collections.abc import Callable

import deltalock

election = deltalock.Election("scheduler")


def run_jobs(term: int) -> None:
    """Stand in for APScheduler, `schedule` or a loop of your own."""
    while True:
        os.write(1, f"tick pid={os.getpid()} term={term}\n".encode())
        time.sleep(0.1)


def stand_by() -> None:
    """Sleep until this worker leads. If the jobs raise an exception, another worker takes over."""
    with election.campaign(f"worker {os.getpid()}") as leadership:
        if leadership.owner_died:
            os.write(1, b"the last scheduler died: look for a job that it left half done\n")
        run_jobs(leadership.term)


def start_scheduler() -> None:
    threading.Thread(target=stand_by, name="scheduler", daemon=True).start()


def app(
    environ: dict[str, object], start_response: Callable[[str, list[tuple[str, str]]], object]
) -> list[bytes]:
    leader = election.leader()
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [b"the scheduler is %s\n" % (leader.value if leader else b"being chosen")]


start_scheduler()
