"""What a wait needs from trio. It is imported only where trio is running."""

from contextlib import AbstractContextManager

import trio

from .loops import PIPE_CHECK, Action

# Inside `shield` trio delivers no cancellation, so there is none to catch.
CANCELLATIONS: tuple[type[BaseException], ...] = ()


def current_loop() -> object:
    """Return an object that stands for the running event loop."""
    return trio.lowlevel.current_trio_token()


def now() -> float:
    """Return the loop's time in seconds."""
    return trio.current_time()


def watch(descriptor: int, action: Action) -> Action:
    """Do as `loops.Watch` says."""
    scope = trio.CancelScope()

    async def read() -> None:
        with scope:
            while not scope.cancel_called:
                try:
                    with trio.move_on_after(PIPE_CHECK):
                        await trio.lowlevel.wait_readable(descriptor)
                except (OSError, trio.BusyResourceError):
                    # The program has closed or reused the descriptor. `action` replaces the pipe.
                    await trio.sleep(0.01)
                if not scope.cancel_called:
                    action()

    trio.lowlevel.spawn_system_task(read, name="deltalock")
    # Cancelling makes trio forget the descriptor at once, so the pipe may then be closed.
    return scope.cancel


def shield() -> AbstractContextManager[object]:
    """Return a block that the cancel scopes around it do not affect."""
    return trio.CancelScope(shield=True)


class Alarm:
    """Wakes one task."""

    def __init__(self) -> None:
        self.event = trio.Event()

    def ring(self) -> None:
        self.event.set()

    async def sleep(self, seconds: float | None) -> None:
        """Wait for `ring`, for at most `seconds`."""
        with trio.CancelScope() if seconds is None else trio.move_on_after(seconds):
            await self.event.wait()
        self.event = trio.Event()
