"""Keeping temporary objects in being while they pass to a child process.

A temporary object goes with its last user, and a parent often drops its own reference as soon as
it has started a child. So the parent goes on using the object until the child does.
"""

import contextlib
import os
import sys
import weakref
from _thread import get_ident

from .._errors import Error
from .._native import Segment

# The segment of each temporary object that this process has open.
_temporary: dict[weakref.ref[object], Segment] = {}
# For each thread that is forking, the pipe on which its child reports.
_pipes: dict[int, tuple[int, int]] = {}


def keep_through_forks(named: object, segment: Segment) -> None:
    """Make each `fork` return in the parent only once the child is a user of `named` too."""
    _temporary[weakref.ref(named, _temporary.pop)] = segment


def keep_for_spawned_child(named: object) -> None:
    """If multiprocessing is pickling `named` for a new process, keep it as long as that process."""
    context = sys.modules.get("multiprocessing.context")
    if context and (child := context.get_spawning_popen()) is not None:
        vars(child).setdefault("_deltalock_objects", []).append(named)


def _before_fork() -> None:
    if _temporary:
        _pipes[get_ident()] = os.pipe()


def _wait_for_child() -> None:
    if pipe := _pipes.pop(get_ident(), None):
        os.close(pipe[1])
        try:
            # This also returns if the fork failed or the child has died.
            os.read(pipe[0], 1)
        finally:
            os.close(pipe[0])


def _report_to_parent() -> None:
    for segment in _temporary.copy().values():
        # If the segment is unusable, the child's own first use of it will say so.
        with contextlib.suppress(Error, OSError):
            segment.join()
    if pipe := _pipes.get(get_ident()):
        os.write(pipe[1], b"\0")
    # The other threads' pipes have no use in this process either.
    while _pipes:
        for end in _pipes.popitem()[1]:
            os.close(end)


os.register_at_fork(
    before=_before_fork, after_in_parent=_wait_for_child, after_in_child=_report_to_parent
)
