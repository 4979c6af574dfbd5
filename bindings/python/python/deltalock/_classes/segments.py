"""Creating a segment with chosen sizes, and removing an object from one."""

import os
import sys

from .._native import Segment
from .named import Group, Location, Name, access, locate, stored_name


def create_segment(
    segment: Location = None,
    *,
    threads: int | None = None,
    objects: int | None = None,
    data_bytes: int | None = None,
    mode: int | None = None,
    group: Group = None,
) -> None:
    """Create a segment with these limits, unless it exists. Call it before opening any object.

    A limit that is not given comes from DELTALOCK_THREADS, DELTALOCK_OBJECTS or DELTALOCK_DATA, or
    is the default. Without `data_bytes`, the data grows on demand.
    """
    sizes = threads, objects, data_bytes
    for size in sizes:
        if size is not None and not 0 <= size <= sys.maxsize:
            raise ValueError(f"{size} is not a limit that a segment can have")
    Segment(locate(segment), *access(mode, group), sizes=sizes)


def remove(name: Name, segment: Location = None) -> bool:
    """Remove an object and its data. Return False if there is none of this name.

    It raises `InUse` while any process has the object open, this one included.
    """
    try:
        opened = Segment(locate(segment), None, None, create=False)
    except FileNotFoundError:
        return False
    return opened.remove(stored_name(os.fsdecode(name)))
