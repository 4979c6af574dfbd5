"""A bounded job queue that any of its users may be killed in.

`job_queue.py ID` puts jobs for ever, and `job_queue.py` takes them. Both print each job.
"""

import itertools
import struct
import sys

import deltalock

ROOM = 8
COUNTS = struct.Struct("QQ")  # How many jobs have been taken, and how many put.
JOB = struct.Struct("QQ")  # Its producer's id and a number.

changed = deltalock.Condition("queue.changed", deltalock.Lock("queue.lock"))
value = deltalock.Value("queue", COUNTS.size + ROOM * JOB.size)

is_producer = len(sys.argv) > 1
for number in itertools.count():
    # A death leaves nothing to repair, since the value is always whole.
    with changed:
        while True:
            queue = bytearray(value.get())
            taken, put = COUNTS.unpack_from(queue)
            if put - taken != (ROOM if is_producer else 0):
                break
            changed.wait()
        place = COUNTS.size + (put if is_producer else taken) % ROOM * JOB.size
        if is_producer:
            JOB.pack_into(queue, place, int(sys.argv[1]), number)
        COUNTS.pack_into(queue, 0, taken + (not is_producer), put + is_producer)
        # Notifying comes first, so that no death can leave a change untold.
        changed.notify_all()
        value.set(queue)
    print(*JOB.unpack_from(queue, place), flush=True)
