"""Rust, C, Python and `deltalock lock` contend for one lock while holders are killed.

    referee.py RUST_CONTENDER C_CONTENDER DELTALOCK

A contender takes the arguments ME LOCK ENTRIES. Inside the lock it prints `in ME TOKEN OWNER_DIED`
and then `out ME`; in its last entry it prints `stall ME` instead, and waits to be killed. The
referee prints `kill ME` before each kill. All of them write to one pipe, so the witness is the
kernel's order of those writes, and owes nothing to deltalock.
"""

import itertools
import os
import random
import select
import signal
import subprocess
import sys
import time
from collections import Counter

STALLS = 8
COMMAND = """
    for left in $(seq "$3" -1 1); do
        ME=$1 LEFT=$left "$0" lock "$2" -c '
            echo in $ME $DELTALOCK_TOKEN $DELTALOCK_OWNER_DIED
            if [ $LEFT = 1 ]; then echo stall $ME; sleep 300; fi
            echo out $ME' || exit
    done
"""


class Overlap(Exception):
    """Two were inside at once."""


class Witness:
    def __init__(self) -> None:
        self.inside: str | None = None
        self.token = 0
        self.killed: set[str] = set()
        self.entries: Counter[str] = Counter()
        self.deaths_inside: Counter[str] = Counter()

    def see(self, event: str, who: str, token: str = "", owner_died: str = "") -> None:
        if event == "kill":
            self.killed.add(who)
        elif event == "in":
            if self.inside is not None:
                if self.inside not in self.killed:
                    raise Overlap(f"{who} entered while {self.inside} was inside")
                self.deaths_inside[kind_of(self.inside)] += 1
            self.entries[kind_of(who)] += 1
            self.check_news(who, int(token), owner_died == "1")
            self.inside = who
        elif who != self.inside:
            raise Overlap(f"{who} was still at work after {self.inside} had entered")
        elif event == "out":
            self.inside = None

    def check_news(self, who: str, token: int, owner_died: bool) -> None:
        assert owner_died or self.inside is None, f"{who} was not told that {self.inside} died"
        assert token > self.token, f"{who} got token {token} after {self.token}"
        self.token = token


class OverlapWitness(Witness):
    """For contenders that have a lock each, and so have unrelated tokens."""

    def check_news(self, who: str, token: int, owner_died: bool) -> None:
        pass


def kind_of(who: str) -> str:
    return who.partition("-")[0]


def contend(commands: dict[str, list[str]], witness: Witness, one_lock: bool) -> None:
    chance, serial = random.Random(7), itertools.count()
    reading, writing = os.pipe()
    running: dict[str, subprocess.Popen[bytes]] = {}
    stalls: Counter[str] = Counter()

    def start(kind: str) -> None:
        who = f"{kind}-{next(serial)}"
        entries = chance.randint(2, 5 if kind == "command" else 100)
        command = [*commands[kind], who, "mixed" if one_lock else kind, str(entries)]
        running[who] = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=writing, start_new_session=True
        )

    def kill(who: str) -> None:
        process = running.pop(who)
        os.killpg(process.pid, signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL, f"{who} had ended by itself"

    def replace(who: str) -> None:
        os.write(writing, f"kill {who}\n".encode())
        kill(who)
        start(kind_of(who))

    try:
        for kind in commands:
            start(kind)
        while min(stalls[kind] for kind in commands) < STALLS:
            assert select.select([reading], [], [], 60)[0], "nobody has entered for a minute"
            # Each line is written whole, and this reads all that the pipe can hold.
            for line in os.read(reading, 1 << 20).decode().splitlines():
                event, who, *news = line.split()
                witness.see(event, who, *news)
                if event == "stall" and who in running:
                    stalls[kind_of(who)] += 1
                    # Time for an intruder to show itself.
                    time.sleep(0.02)
                    replace(who)
                elif event == "out" and chance.random() < 0.005:
                    replace(chance.choice(list(running)))
    finally:
        for who in list(running):
            kill(who)


def main(rust: str, c: str, deltalock: str) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    commands = {
        "rust": [rust],
        "c": [c],
        "python": [sys.executable, os.path.join(os.path.dirname(__file__), "contender.py")],
        "command": ["sh", "-c", COMMAND, deltalock],
    }
    witness = Witness()
    contend(commands, witness, one_lock=True)
    for kind in commands:
        entries, deaths = witness.entries[kind], witness.deaths_inside[kind]
        print(f"{kind}: {entries} entries, {deaths} killed inside, no overlap")
        assert deaths >= STALLS - 1
    try:
        contend(commands, OverlapWitness(), one_lock=False)
    except Overlap as overlap:
        print(f"with a lock each, the witness objects as it should: {overlap}")
    else:
        sys.exit("the witness saw no overlap even with a lock each")


if __name__ == "__main__":
    main(*sys.argv[1:])
