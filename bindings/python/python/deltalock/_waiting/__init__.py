"""Waiting for the native module's futures on asyncio, trio and gevent.

The native module imports this file while it loads, so this file imports nothing.
"""


async def ready(value: object) -> object:
    """Return `value`, for an `__aenter__` or `__aexit__` that has nothing to wait for."""
    return value
