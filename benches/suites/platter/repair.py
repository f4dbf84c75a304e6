"""Trials of rebuilding, scrubbing and healing, and the one disk that they are held against."""

import sys
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from statistics import mean

from ..plyfs import Plyfs
from ..rig import MIB, Failure, run, unmount, wait_until
from ..work import write_file
from . import load
from .trial import Trial

STORED_MIB = 2048
IDLE_REAL_SECONDS = 20


def one_disk(trial: Trial) -> None:
    (device,) = trial.devices(1)
    command = ("dd", f"if={device.path}", "of=/dev/null", "iflag=direct", "bs=4M", "count=32")
    speed = trial.speed(128 * MIB, run, *command)
    for row in ("rebuild", "scrub", "heal", "heal-large", "rebuild-slow", "rebuild-upgraded"):
        trial.add(row, speed, "one disk")


def fill(trial: Trial, pool: Plyfs, stored_mib: int = STORED_MIB) -> Path:
    file = pool.path / "large"
    write_file(file, trial.mebibytes(stored_mib))
    return file


def check_repair(pool: Plyfs, file: Path) -> None:
    """Reads the start of a file without two other disks, so that the repaired shards must serve."""
    pool.unmount()
    for disk in pool.disks[1:3]:
        unmount(disk)
    pool.mount()
    load.read(file, min(file.stat().st_size, 32 * MIB))


def rebuild(trial: Trial, pool: Plyfs, file: Path) -> tuple[float, float]:
    """MB/s, and the bytes read for each byte rebuilt."""
    pool.lose_first_disk()
    helpers = pool.devices[1:]
    before = sum(device.read_bytes() for device in helpers)
    seconds = trial.seconds(pool.rebuild)
    read_bytes = sum(device.read_bytes() for device in helpers) - before
    rebuilt_bytes = pool.status()["disks"][0]["repair_written_bytes"]
    check_repair(pool, file)
    return rebuilt_bytes / 1e6 / seconds, read_bytes / rebuilt_bytes


def scrub_and_rebuild(trial: Trial) -> None:
    pool = trial.pool()
    file = fill(trial, pool)
    if trial.wants("scrub"):
        pool.chill()
        seconds = trial.seconds(pool.scrub)
        scrubs = [disk["scrub"] for disk in pool.status()["disks"]]
        if any(scrub["mended_bytes"] or scrub["lost_bytes"] for scrub in scrubs):
            raise Failure("the scrub found damage in a new pool")
        trial.add("scrub", mean(scrub["checked_bytes"] for scrub in scrubs) / 1e6 / seconds)
    if trial.wants("rebuild", "rebuild-reads"):
        speed, reads = rebuild(trial, pool, file)
        trial.add("rebuild", speed)
        trial.add("rebuild-reads", reads)


def wait_until_idle(pool: Plyfs) -> None:
    def stays_quiet() -> bool:
        def moved_bytes() -> int:
            return sum(device.read_bytes() + device.written_bytes() for device in pool.devices)

        before = moved_bytes()
        for _ in range(IDLE_REAL_SECONDS):
            time.sleep(1)
            if moved_bytes() != before:
                return False
        return True

    wait_until("the pool to fall idle", stays_quiet, timeout=1800)


def rebuild_slow(trial: Trial) -> None:
    pool = trial.pool()
    paths = [pool.path / str(index) for index in range(trial.scaled(STORED_MIB * MIB // load.SMALL_FILE_BYTES))]
    load.write_small_files(paths)
    wait_until_idle(pool)
    speed, _ = rebuild(trial, pool, paths[0])
    trial.add("rebuild-slow", speed)


def rebuild_upgraded(trial: Trial) -> None:
    if not trial.options.format_1:
        print("  rebuild-upgraded: not measured without --format-1", file=sys.stderr)
        return
    older = Namespace(**{**vars(trial.options), "binary": trial.options.format_1.resolve()})
    pool = replace(trial, options=older).pool()
    file = fill(trial, pool)
    pool.binary = trial.options.binary
    pool.chill()
    pool.command("upgrade", "--wait")
    speed, _ = rebuild(trial, pool, file)
    trial.add("rebuild-upgraded", speed)


def healing_speed(trial: Trial, *code: str, stored_mib: int = STORED_MIB) -> float:
    pool = trial.pool(13, ("--spare", "1", *code), "spare_delay=1s")
    file = fill(trial, pool, stored_mib)
    pool.chill()
    lost_bytes = pool.status()["disks"][0]["shard_bytes"]
    pool.command("pause")
    unmount(pool.disks[0])
    pool.wait_for("the loss to be noticed", lambda status: status["missing_shards"] > 0)
    time.sleep(2)  # outlasts spare_delay
    speed = trial.speed(lost_bytes, pool.rebuild)
    check_repair(pool, file)
    return speed


def heal(trial: Trial) -> None:
    speed = healing_speed(trial, "-w", "4")
    trial.add("heal", speed)
    trial.add("heal-vs-rs", speed)


def heal_large(trial: Trial) -> None:
    trial.add("heal-large", healing_speed(trial, "-w", "4", stored_mib=4 * STORED_MIB))


def heal_reed_solomon(trial: Trial) -> None:
    trial.add("heal-vs-rs", healing_speed(trial, "-k", "10", "-d", "10", "-w", "10"), "Reed-Solomon")
