"""Taking a virtual machine's slow first touch of free memory out of a timing."""

import mmap


def touch_free(size_bytes: int) -> None:
    """Its host takes free pages back. Whoever had just used and freed some would otherwise read twice as fast."""
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_POPULATE
    mmap.mmap(-1, 2 * size_bytes, flags).close()
