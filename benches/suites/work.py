"""The workloads: one thread of plain buffered calls, as an application would make them."""

import os
import random
import time

from .rig import MIB, Failure, timed

BLOCK_BYTES = 4096
NOISE = random.Random(0).randbytes(MIB)


def stamp(index):
    return index.to_bytes(8, "little")


def write_file(path, size_bytes):
    """MiB/s, up to the end of fsync. Each MiB starts with its number."""
    chunk = bytearray(NOISE)
    start = time.perf_counter()
    with open(path, "wb", buffering=0) as file:
        for index in range(size_bytes // MIB):
            chunk[:8] = stamp(index)
            if file.write(chunk) != MIB:
                raise Failure(f"{path} is out of room; raise --disk-size")
        os.fsync(file.fileno())
    return size_bytes // MIB / (time.perf_counter() - start)


def read_file(path, stop=lambda: False):
    """MiB/s, up to the end of the file or until told to stop."""
    chunk = bytearray(MIB)
    count, total = 0, path.stat().st_size // MIB
    start = time.perf_counter()
    with open(path, "rb", buffering=0) as file:
        while count < total and not (count and stop()):
            if file.readinto(chunk) != MIB or chunk[:8] != stamp(count) or chunk[-64:] != NOISE[-64:]:
                raise Failure(f"MiB {count} of {path} came back wrong")
            count += 1
    return count / (time.perf_counter() - start)


def scattered_offsets(path, count, seed):
    """No block comes twice, so that none is answered by the page cache."""
    blocks = path.stat().st_size // BLOCK_BYTES
    return [block * BLOCK_BYTES for block in random.Random(seed).sample(range(blocks), min(count, blocks))]


def read_blocks(path, offsets):
    """Reads a second."""
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        return len(offsets) / timed(lambda: [os.pread(file.fileno(), BLOCK_BYTES, at) for at in offsets])


def overwrite_blocks(path, offsets):
    """Overwrites a second, each with its own fsync."""
    block = NOISE[-BLOCK_BYTES:]
    start = time.perf_counter()
    with open(path, "r+b", buffering=0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), block, offset)
            os.fsync(file.fileno())
    return len(offsets) / (time.perf_counter() - start)
