"""The Python member of a pool in which senders and receivers of all languages are killed.

`pool_worker.py SEGMENT send|receive LOG` uses the existing queue "pool" for ever. A message is a
little-endian u64 id and then `id % 200` bytes that each equal `id % 251`. Each step is appended to
LOG as three native u64: its kind, the message's id, and who received it at which attempt.
"""

import itertools
import os
import struct
import sys

import deltalock

SENDING, SENT, RECEIVED, DONE, TORN = range(1, 6)
RECORD = struct.Struct("=3Q")

segment, role, log_path = sys.argv[1:]
queue = deltalock.Queue("pool", segment=segment, raw=True)
log = os.open(log_path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
me = os.getpid() << 32


def record(kind: int, number: int, extra: int = 0) -> None:
    os.write(log, RECORD.pack(kind, number, extra))


def body(number: int) -> bytes:
    return number.to_bytes(8, "little") + bytes([number % 251]) * (number % 200)


def send() -> None:
    for number in itertools.count(me | 1):
        record(SENDING, number)
        queue.put(body(number))
        record(SENT, number)


def receive() -> None:
    while True:
        with queue.receive() as message:
            number = int.from_bytes(message.item[:8], "little")
            if message.item == body(number):
                record(RECEIVED, number, me | message.attempt)
            else:
                record(TORN, number)
        record(DONE, number, me)


{"send": send, "receive": receive}[role]()
