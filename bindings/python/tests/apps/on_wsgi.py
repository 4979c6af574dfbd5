"""Each request to /count adds one to a file, in steps that only the lock keeps apart."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import deltalock

lock = deltalock.Lock("a", reentrant=True)
total = Path(os.environ["DELTALOCK_SEGMENT"] + ".count")


def app(environ: dict[str, object], respond: Callable[[str, list], object]) -> list[bytes]:
    count = 0
    if environ["PATH_INFO"] == "/count":
        os.write(1, b"asking\n")
        with lock, lock:
            count = int(total.read_text()) + 1
            time.sleep(0.005)
            total.write_text(str(count))
    respond("200 OK", [])
    return [b"%d" % count]
