"""A Python contender: see referee.py."""

import os
import sys
import time

import deltalock

me, name, entries = sys.argv[1:]
lock = deltalock.Lock(name)
for left in reversed(range(int(entries))):
    with lock as held:
        os.write(1, f"in {me} {held.token} {held.owner_died:d}\n".encode())
        if left == 0:
            os.write(1, f"stall {me}\n".encode())
            time.sleep(300)
        time.sleep(1e-4)
        os.write(1, f"out {me}\n".encode())
