"""Trials of reading and writing, in which plyfs and btrfs take turns."""

import os
import tarfile
import time
from pathlib import Path

from .. import work
from ..rig import MIB, Failure, run
from . import load
from .trial import Trial

QUIET_REAL_SECONDS = 15


def one_file(trial: Trial) -> None:
    system, size = trial.filesystem(), trial.options.size
    file = system.path / "large"
    trial.add("write", trial.speed(size, work.write_file, file, size))
    if trial.wants("read"):
        system.chill()
        trial.add("read", trial.speed(size, load.read, file, size))
    if trial.wants("read4"):
        system.chill()
        part = size // 4 // MIB * MIB
        trial.add("read4", trial.speed(4 * part, load.together, lambda n: load.read(file, part, n * part), range(4)))


def six_files(trial: Trial) -> None:
    system, size = trial.filesystem(), trial.mebibytes(128)
    paths = [system.path / str(index) for index in range(6)]
    trial.add("write6", trial.speed(6 * size, load.together, lambda path: work.write_file(path, size), paths))
    if trial.wants("read6"):
        system.chill()
        trial.add("read6", trial.speed(6 * size, load.together, lambda path: load.read(path, size), paths))


def pack(source: Path, archive: Path, size_bytes: int) -> None:
    """Takes files in the order of their names, until it has `size_bytes`."""
    with tarfile.open(archive, "w", dereference=True) as tar:
        for path in sorted(source.rglob("*")):
            if size_bytes > 0 and path.is_file() and not path.is_symlink():
                tar.add(path, str(path.relative_to(source)))
                size_bytes -= path.stat().st_size


def contents(archive: Path) -> dict[str, bytes]:
    with tarfile.open(archive) as tar:
        return {os.path.normpath(member.name): file.read() for member in tar if (file := tar.extractfile(member))}


def tree(trial: Trial) -> None:
    original, copy = trial.rig.root / "original.tar", trial.rig.root / "copy.tar"
    pack(trial.options.tree, original, trial.scaled(19 * MIB))
    system = trial.filesystem()
    trial.add("untar", trial.seconds(lambda: (run("tar", "-xf", original, "-C", system.path), system.sync())))
    if trial.wants("find"):
        system.chill()
        trial.add("find", trial.seconds(run, "find", system.path, "-ls"))
    if trial.wants("tar"):
        system.chill()
        seconds = trial.seconds(run, "tar", "-cf", copy, "-C", system.path, ".")
        if contents(copy) != contents(original):
            raise Failure("the source tree came back wrong")
        trial.add("tar", seconds)


def fsynced_files(trial: Trial) -> None:
    system = trial.filesystem()
    paths = [system.path / str(index) for index in range(trial.scaled(40))]
    size = len(paths) * load.SMALL_FILE_BYTES
    trial.add("fsync-files", trial.speed(size, load.write_small_files, paths))
    if trial.wants("fsync-files-read"):
        system.chill()
        trial.add("fsync-files-read", trial.speed(size, load.read_small_files, paths))


def torrent(trial: Trial) -> None:
    system, size = trial.filesystem(), trial.mebibytes(96)
    file = system.path / "pieces"
    load.write_as_torrent(file, size)
    time.sleep(QUIET_REAL_SECONDS)
    system.chill()
    trial.add("torrent", trial.speed(size, load.read, file, size))


def overwrite(trial: Trial) -> None:
    system = trial.filesystem()
    file = system.path / "database"
    work.write_file(file, trial.mebibytes(256))
    system.chill()
    offsets = work.scattered_offsets(file, trial.scaled(200), seed=2)
    trial.add("overwrite", len(offsets) / trial.seconds(work.overwrite_blocks, file, offsets))
