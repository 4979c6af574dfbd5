"""Dependencies that FastAPI enters on one pool thread and leaves on any other."""

import asyncio
import os
import threading
from collections.abc import Iterator
from typing import Annotated

from anyio._backends._asyncio import WorkerThread
from anyio.to_thread import run_sync
from fastapi import Depends, FastAPI

import deltalock

# Idle threads are retired after 10 s, which is too long for a test.
assert WorkerThread.MAX_IDLE_TIME
WorkerThread.MAX_IDLE_TIME = 0.2

app = FastAPI()
lock, gpus = deltalock.Lock("a", reentrant=True), deltalock.Semaphore("gpus", 3)
finish, inside = asyncio.Event(), []


def locked() -> Iterator[threading.Thread]:
    with lock:
        yield threading.current_thread()


def gpu() -> Iterator[int]:
    with gpus.acquire(timeout=60) as held:
        yield held.slot


async def use(what: object) -> int:
    inside.append(what)
    count = inside.count(what)
    await asyncio.sleep(0.005)
    inside.remove(what)
    return count


@app.get("/lock", dependencies=[Depends(locked)])
async def use_lock() -> int:
    return await use("lock")


@app.get("/gpu")
async def use_gpu(slot: Annotated[int, Depends(gpu)]) -> int:
    return await use(slot)


@app.get("/long")
async def long(thread: Annotated[threading.Thread, Depends(locked)]) -> None:
    # The pool retires its idle threads when it is given other work.
    while thread.is_alive():
        await asyncio.gather(run_sync(int), run_sync(int))
        await asyncio.sleep(0.25)
    os.write(1, b"its thread has ended\n")
    await finish.wait()


@app.get("/finish")
async def let_finish() -> None:
    finish.set()
