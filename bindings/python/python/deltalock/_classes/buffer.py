"""The data of a mutex as a buffer. It is imported on first use, since ctypes is slow to load."""

import ctypes
import functools
import os

from .._native import Held

os.register_at_fork(after_in_child=Held._close_all_data)


@functools.cache
def _array(size: int) -> type[ctypes.Array[ctypes.c_ubyte]]:
    return ctypes.c_ubyte * size


def array_at(address: int, size: int, mapping: object) -> ctypes.Array[ctypes.c_ubyte]:
    """Return the bytes at `address`. `mapping` lives as long as anything that is made from them."""
    array = _array(size).from_address(address)
    vars(array)["mapping"] = mapping
    return array
