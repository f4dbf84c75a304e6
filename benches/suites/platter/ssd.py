"""Trials of metadata disks, for which loop devices in RAM stand in. They are not slowed, so use --slow 1."""

from pathlib import Path

from .. import work
from ..plyfs import Plyfs, format_ext4
from ..rig import MIB, run, unmount
from .trial import GIB, Trial

FILES_PER_DIRECTORY = 20


def add_metadata_disks(trial: Trial, pool: Plyfs, count: int) -> None:
    for device in trial.rig.devices(count, GIB, sparse=True):
        directory = trial.rig.directory()
        format_ext4(device, directory)
        pool.disks.append(directory)
        pool.command("add", "--metadata", directory, "--wait")


def grow_tree(root: Path, files: int) -> None:
    """Adds to all its folders in turn, as the years do to a library."""
    folders = [root / f"{index // 100}/{index}" for index in range(max(1, files // FILES_PER_DIRECTORY))]
    for folder in folders:
        folder.mkdir(parents=True)
    for index in range(files):
        (folders[index % len(folders)] / f"file {index}").touch()


def walk(trial: Trial) -> None:
    pool = trial.pool()
    grow_tree(pool.path, trial.scaled(200_000))
    add_metadata_disks(trial, pool, 1)
    for column in ("plyfs", "without"):
        pool.chill()
        trial.add("find-ssd", trial.seconds(run, "du", "-s", pool.path), column)
        pool.unmount()
        unmount(pool.disks[-1])
        pool.mount()


def overwrite(trial: Trial) -> None:
    pool = trial.pool()
    file = pool.path / "database"
    work.write_file(file, 64 * MIB)
    for column, disks in {"without": 0, "plyfs": 4}.items():
        add_metadata_disks(trial, pool, disks)
        pool.chill()
        offsets = work.scattered_offsets(file, trial.scaled(1000), seed=disks)
        trial.add("overwrite-ssd", len(offsets) / trial.seconds(work.overwrite_blocks, file, offsets), column)
