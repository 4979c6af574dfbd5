"""The one coroutine that the native module needs."""


async def ready(value: object) -> object:
    """Return `value`, for an `__aenter__` or `__aexit__` that has nothing to wait for."""
    return value
