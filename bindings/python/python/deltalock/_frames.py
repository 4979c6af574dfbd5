"""What the native module asks about the running code, apart from on the quickest path."""

import opcode
import sys
import weakref
from collections.abc import Iterator
from types import FrameType

# The opcodes by which a `with` statement enters, and how many bytes before the call they stand.
if "LOAD_SPECIAL" in opcode.opmap:
    WITH_STATEMENT = [opcode.opmap["LOAD_SPECIAL"]], 2
else:
    # Numbers from 256 on are the compiler's own.
    _NAMES = "SETUP_WITH", "BEFORE_WITH", "BEFORE_ASYNC_WITH"
    WITH_STATEMENT = [opcode.opmap[name] for name in _NAMES if opcode.opmap.get(name, 256) < 256], 0

_COROUTINE = 0x80
# What can follow the start of a call within it. A frame may report any of these as its position.
_REST_OF_CALL = {opcode.opmap.get("CACHE"), opcode.opmap.get("CALL")}


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _exit_stack(frame: FrameType | None) -> object:
    """Return the callbacks of the ExitStack whose method this is. They survive `pop_all`."""
    if frame is None or frame.f_globals.get("__name__") != "contextlib":
        return None
    return getattr(frame.f_locals.get("self"), "_exit_callbacks", None)


def self_of(frame: FrameType | None) -> int:
    """Return an address that stands for a method's `self`, or 0."""
    if frame is None or frame.f_code.co_varnames[:1] != ("self",):
        return 0
    callbacks = _exit_stack(frame)
    return id(frame.f_locals.get("self") if callbacks is None else callbacks)


def _has_moved(frame: FrameType, position: int) -> bool:
    first, last = sorted((position, frame.f_lasti))
    return not _REST_OF_CALL.issuperset(frame.f_code.co_code[first + 2 : last + 2 : 2])


class Job:
    """The work that a thread is doing, as opposed to the next that a pool will give it.

    Every pool has a loop that starts each job from the same instruction. So the innermost frame
    that two moments have in common decides: if it has moved on, they belong to one job.
    """

    def __init__(self, frame: FrameType | None) -> None:
        callbacks = _exit_stack(frame)
        self.exit_stack = None if callbacks is None else weakref.ref(callbacks)
        self.positions: dict[int, tuple[object, int]] = {}
        for outer in _stack(frame):
            # A frame has no weak references and its address is used again, so each gets a mark. A
            # trace function of a frame's own is called only while a debugger traces, if at all.
            if outer.f_trace is None:
                outer.f_trace = lambda *_: None
            self.positions[id(outer)] = outer.f_trace, outer.f_lasti

    def continues_in(self, frame: FrameType | None) -> bool:
        callbacks = _exit_stack(frame)
        if callbacks is not None and self.exit_stack and self.exit_stack() is callbacks:
            return True
        for outer in _stack(frame):
            mark, position = self.positions.get(id(outer), (self, 0))
            if mark is outer.f_trace:
                # A loop that itself says `acquire` is no pool's.
                return _has_moved(outer, position) or (
                    outer is frame and "acquire" in outer.f_code.co_names
                )
        return False


def has_all_references(frame: FrameType | None, held: object, references: int) -> bool:
    """Whether only variables of the running coroutines or top-level code refer to `held`."""
    for outer in _stack(frame) if references else ():
        code = outer.f_code
        if code.co_flags & _COROUTINE or (outer is frame and code.co_name == "<module>"):
            shared = code.co_cellvars + code.co_freevars
            variables = outer.f_locals
            for name, value in list(variables.items()):
                if type(value) is type(held) and name not in shared:
                    references -= value is held
                    # Before Python 3.13 this is a copy, which would count as a reference next time.
                    if isinstance(variables, dict) and name in code.co_varnames:
                        del variables[name]
    return references <= 0


def is_executing(address: int) -> bool:
    """Whether any thread is in the frame that has this address."""
    return address in (id(it) for top in sys._current_frames().values() for it in _stack(top))


def is_alone() -> bool:
    """Whether the process has no other thread or task that could release anything."""
    asyncio = sys.modules.get("asyncio")
    if asyncio and asyncio._get_running_loop() and len(asyncio.all_tasks()) > 1:
        return False
    return len(sys._current_frames()) == 1


async def ready(value: object) -> object:
    """Return `value`, for an `__aenter__` or `__aexit__` that has nothing to wait for."""
    return value
