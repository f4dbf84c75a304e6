"""Trials of the daemon itself: metadata from many threads, recovery, and memory."""

import os
import random
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from ..rig import MIB, Failure, run
from ..work import NOISE, write_file
from . import load
from .trial import Trial

FILES_PER_DIRECTORY = 1000
FILE_BYTES = 200
ATTRIBUTE_BYTES = 11_000


def stat_each(paths: Sequence[Path]) -> None:
    for path in paths:
        if path.stat().st_size != FILE_BYTES:
            raise Failure(f"{path} has the wrong size")


def stats(trial: Trial) -> None:
    pool = trial.pool()
    paths = [pool.path / f"{index // FILES_PER_DIRECTORY}/{index}" for index in range(trial.scaled(100_000))]
    for path in paths[::FILES_PER_DIRECTORY]:
        path.parent.mkdir()
    for path in paths:
        path.write_bytes(NOISE[:FILE_BYTES])
    # Or the cleaner would be merging their small stripes during the first timing only.
    pool.command("pause")
    # Few of the files, so that one stat seldom fetches the page of another.
    sample = random.Random(3).sample(paths, max(8, trial.scaled(400)))
    for column, threads in {"plyfs": 8, "one thread": 1}.items():
        pool.chill()
        shares = [sample[index::threads] for index in range(threads)]
        trial.add("stat8", len(sample) / trial.seconds(load.together, stat_each, shares), column)


def use(path: Path) -> None:
    write_file(path, MIB)
    load.read(path, MIB)


def crash_mount(trial: Trial) -> None:
    # The whole tree stays cached until the crash, or setting it up would take minutes.
    pool, dice = trial.pool(mount_option="memory=4G"), random.Random(4)
    paths = [pool.path / f"x{index}" for index in range(trial.scaled(9000))]
    for path in paths:
        path.touch()
        path.chmod(0o644)
    # Large attributes, set in random order between checkpoints, scatter the files' pages over the disks.
    for index, path in enumerate(dice.sample(paths, len(paths))):
        os.setxattr(path, "user.a", dice.randbytes(ATTRIBUTE_BYTES))
        if index % 150 == 0:
            pool.sync()
    pool.sync()
    run("chmod", "-R", "go-r", pool.path)
    run("sync", paths[0])
    pool.crash()
    pool.mount_options = pool.mount_options[:-2]
    trial.add("crash-mount", pool.time_mount() / trial.options.slow)
    # Both begin while the first checkpoint is under way, and the second ends after it.
    trial.add("crash-mount", trial.seconds(use, paths[-1]), "then an fsync")
    trial.add("crash-mount", trial.seconds(pool.sync), "then a sync")
    if any(path.stat().st_mode & 0o044 for path in paths[::100]):
        raise Failure("a chmod was lost in the crash")


def memory(trial: Trial, budget_mib: int) -> None:
    option = f"memory={budget_mib}M"
    pool, size = trial.pool(mount_option=option), trial.mebibytes(256)
    paths = [pool.path / str(index) for index in range(6)]
    # Each mount starts a new daemon, with a peak of its own.
    load.together(lambda path: write_file(path, size), paths)
    writing = pool.peak_memory_bytes()
    pool.chill()
    load.together(lambda path: load.read(path, size), paths)
    reading = pool.peak_memory_bytes()
    pool.lose_first_disk()
    readers = [partial(load.read, path, size // 4, part * size // 4) for path in paths for part in range(4)]
    writers = [partial(write_file, pool.path / f"new {index}", size // 4) for index in range(2)]
    works: list[Callable[[], object]] = [pool.rebuild, *readers, *writers]
    load.together(lambda work: work(), works)
    trial.add("memory", max(writing, reading, pool.peak_memory_bytes()) / (budget_mib * MIB), option)


def default_memory(trial: Trial) -> None:
    memory(trial, 512)


def least_memory(trial: Trial) -> None:
    memory(trial, 64)
