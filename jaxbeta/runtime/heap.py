"""Handing freed memory back to the system.

XLA takes about a megabyte to compile each kernel, and so half a gigabyte for a batch. glibc keeps
all that once it is freed, in heaps from which Python's own objects are never served.
"""

import ctypes
import sys


def release_freed_memory() -> None:
    """It does nothing under another C library."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
