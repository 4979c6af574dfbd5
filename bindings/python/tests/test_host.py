"""Programs that exit, embed Python, or close and reuse descriptors."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from deltalock import Lock
from support import DEADLINE, Child, Start, is_free

EXIT_HOOK = """
import atexit, deltalock
def use():
    with deltalock.Lock("a") as held, deltalock.Election("e").campaign():
        deltalock.Semaphore("s", 1).acquire().release()
        print(held.owner_died)
use()
atexit.register(use)
"""


def assert_hook_runs(*command: object) -> None:
    done = subprocess.run([*command, EXIT_HOOK], capture_output=True, text=True, timeout=DEADLINE)
    assert (done.returncode, done.stdout, done.stderr) == (0, "False\nFalse\n", "")
    with Lock("a", blocking=False) as held:
        assert not held.owner_died


def test_an_exit_hook_takes_locks() -> None:
    assert_hook_runs(sys.executable, "-c")


def test_an_exit_hook_takes_locks_in_embedded_python(tmp_path: Path) -> None:
    include, lib, version = sysconfig.get_config_vars("INCLUDEPY", "LIBDIR", "LDVERSION")
    needed = Path(include, "Python.h"), Path(lib, f"libpython{version}.so")
    if not shutil.which("cc") or not all(map(Path.exists, needed)):
        pytest.skip("it needs cc, Python.h and a shared libpython")
    source, program = Path(__file__).with_name("embedded.c"), tmp_path / "embedded"
    flags = f"-I{include}", f"-Wl,-rpath,{lib}"
    subprocess.run(["cc", source, needed[1], *flags, "-o", program], check=True, timeout=DEADLINE)
    assert_hook_runs(program)


def test_a_program_that_only_takes_locks_has_one_thread(holder: Child, start: Start) -> None:
    child = start("""
        lock, taken = deltalock.Lock("b"), deltalock.Lock("a")
        for _ in range(20_000):
            with lock:
                pass
            lock.acquire().release()
        print("waiting")
        with lock, taken, deltalock.Semaphore("s", 1):
            print(len(os.listdir("/proc/self/task")))
    """)
    assert child.line() == "waiting"
    child.asleep()
    holder.resume()
    assert child.line() == "1"


WAITING = """
    import contextlib, stat, tempfile
    def pipes():
        found = set()
        for number in range(64):
            with contextlib.suppress(OSError):
                if stat.S_ISFIFO(os.fstat(number).st_mode):
                    found.add(number)
        return found
    async def waiting():
        lock, before = deltalock.Lock("a"), pipes()
        task = asyncio.create_task(lock.acquire_async())
        await asyncio.sleep(0.01)
        return task, sorted(pipes() - before)
"""


def test_the_pipe_leaves_the_standard_descriptors_alone(holder: Child, start: Start) -> None:
    child = start(f"""{WAITING}
    async def main():
        out = os.dup(1)
        os.closerange(0, 3)
        _, ends = await waiting()
        os.write(out, b"%d %d\\n" % (len(ends), min(ends) > 2))
    asyncio.run(main())
    """)
    assert child.line() == "2 1"


@pytest.mark.parametrize("lost", ["ends", "ends[:1]", "ends[1:]"])
def test_a_wait_outlasts_its_pipe_and_spares_what_took_its_place(
    holder: Child, start: Start, lost: str
) -> None:
    child = start(f"""{WAITING}
    async def main():
        file = tempfile.TemporaryFile(buffering=0)
        file.write(b"precious")
        file.seek(0)
        task, ends = await waiting()
        for number in {lost}:
            os.dup2(file.fileno(), number)
        print("replaced")
        (await task).release()
        await asyncio.sleep(0.05)
        print(file.read(), all(os.path.sameopenfile(n, file.fileno()) for n in {lost}))
    asyncio.run(main())
    """)
    assert child.line() == "replaced"
    holder.resume()
    assert child.line() == "b'precious' True"


def test_a_forked_child_closes_nothing_that_it_has_reused(holder: Child, start: Start) -> None:
    child = start(f"""{WAITING}
    loop = asyncio.new_event_loop()
    task, ends = loop.run_until_complete(waiting())
    if os.fork() == 0:
        for number in ends:
            os.dup2(1, number)
        task.get_coro().close()
        print(all(os.path.sameopenfile(number, 1) for number in ends))
        os._exit(0)
    os.wait()
    print(loop.run_until_complete(task).owner_died)
    """)
    assert child.line() == "True"
    holder.resume()
    assert child.line() == "False"


def test_a_child_of_a_thread_holds_after_that_thread_has_ended(start: Start) -> None:
    child = start("""
        import os, sys, threading, time

        def work(block):
            while open(f"/proc/{os.getpid()}/stat").read().rsplit(") ")[1][0] != "Z":
                time.sleep(0.01)
            with block, deltalock.Lock("a"):
                print("holding", flush=True)
                os.read(0, 1)
            os._exit(0)

        def fork():
            if pid := os.fork():
                os.waitpid(pid, 0)
                return
            block = deltalock.Lock("b", thread_local=False).acquire()
            deltalock.Lock("a").acquire().release()
            threading.Thread(target=work, args=[block]).start()

        threading.Thread(target=fork).start()
    """)
    assert child.line() == "holding"
    assert not is_free("a") and not is_free("b")
