"""Workloads on files that hold what `work.write_file` writes. Every byte read is checked."""

import os
import random
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from ..rig import MIB, Failure
from ..work import NOISE, stamp, write_file

SMALL_FILE_BYTES = 3 * MIB
TORRENT_BLOCK_BYTES = 16 << 10
TORRENT_PIECES_AT_ONCE = 30
Item = TypeVar("Item")


def content(offset: int, length: int) -> bytes:
    """The range starts at a multiple of its length, which divides a MiB."""
    index, start = divmod(offset, MIB)
    return NOISE[start : start + length] if start else stamp(index) + NOISE[8:length]


def together(work: Callable[[Item], object], items: Sequence[Item]) -> None:
    with ThreadPoolExecutor(len(items)) as threads:
        list(threads.map(work, items))


def read(path: Path, size_bytes: int, offset: int = 0) -> None:
    chunk, expected = bytearray(MIB), bytearray(NOISE)
    with open(path, "rb", buffering=0) as file:
        file.seek(offset)
        for index in range(offset // MIB, (offset + size_bytes) // MIB):
            expected[:8] = stamp(index)
            if file.readinto(chunk) != MIB or chunk != expected:
                raise Failure(f"MiB {index} of {path} came back wrong")


def write_small_files(paths: Sequence[Path]) -> None:
    for path in paths:
        write_file(path, SMALL_FILE_BYTES)


def read_small_files(paths: Sequence[Path]) -> None:
    for path in paths:
        read(path, SMALL_FILE_BYTES)


def write_as_torrent(path: Path, size_bytes: int) -> None:
    """Preallocates the file, then fills pieces of 1 MiB in random order, many at once, a block at a time."""
    dice = random.Random(1)
    waiting = list(range(0, size_bytes, MIB))
    dice.shuffle(waiting)
    running: list[int] = []
    with open(path, "wb", buffering=0) as file:
        os.posix_fallocate(file.fileno(), 0, size_bytes)
        while waiting or running:
            while waiting and len(running) < TORRENT_PIECES_AT_ONCE:
                running.append(waiting.pop())
            offset = running.pop(dice.randrange(len(running)))
            os.pwrite(file.fileno(), content(offset, TORRENT_BLOCK_BYTES), offset)
            if (offset + TORRENT_BLOCK_BYTES) % MIB:
                running.append(offset + TORRENT_BLOCK_BYTES)
        os.fsync(file.fileno())
