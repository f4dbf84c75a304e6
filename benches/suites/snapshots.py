"""What snapshots cost, on disks in RAM, beside btrfs raid6."""

import os
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from . import memory, work
from .btrfs import Btrfs
from .plyfs import Plyfs
from .report import Results, Row
from .rig import MIB, Rig, run, timed, wait_until

SNAPSHOTS = 1000
FILES_PER_DIRECTORY = 1000
MEMORY_BUDGET_MIB = 512


@dataclass
class Cost:
    """Each of plyfs's figures is at most `limit`."""

    limit: float

    def judge(self, _row: Row, medians: dict[str, float]) -> tuple[str, bool | None]:
        own = [value for column, value in medians.items() if column.startswith("plyfs")]
        return f"target at most {self.limit}", max(own) <= self.limit if own else None


WITH_MANY = "x the cost without snapshots"
ROWS = [
    Row("take-empty", "taking one in an empty pool, less starting the command", "small fsyncs", Cost(3)),
    Row("take-large", "the same with ten times --files", "small fsyncs", Cost(3)),
    Row("many-untar", "untar and rm -r of a source tree, with 1,000 snapshots", WITH_MANY, Cost(1.2)),
    Row("many-overwrite", "4 KiB overwrites with fsync, of a file that they have", WITH_MANY, Cost(1.2)),
    Row("many-read", "cold read of that file and `find -ls`", WITH_MANY, Cost(1.2)),
    Row("many-mount", "a cold mount", WITH_MANY, Cost(1.2)),
    Row("many-recode", "`recode`, for each byte stored", WITH_MANY, Cost(1.2)),
    Row("many-memory", "the daemon's peak meanwhile", "x its budget", Cost(1)),
    Row("delete-large", "freeing what one alone holds, with ten times --files", "x the cost when empty", Cost(2)),
    Row("read-back", "tar of 20,000 small files in a snapshot", "x the cost of the live files", Cost(2)),
    Row("restore", "bringing them back after rm -r; for btrfs, cp -a --reflink", "x the cost of writing them", Cost(1)),
]
System = Plyfs | Btrfs


def snapshot(system: System, name: str) -> None:
    if isinstance(system, Plyfs):
        run(system.binary, "snapshot", "create", system.path, name)
    else:
        run("btrfs", "subvolume", "snapshot", "-r", system.path / "live", system.path / name)


def idle_command(system: System) -> None:
    """Starts the same program and reaches the same pool, and writes nothing."""
    if isinstance(system, Plyfs):
        run(system.binary, "snapshot", "schedule", system.path)
    else:
        run("btrfs", "subvolume", "get-default", system.path)


def make_live(system: System) -> Path:
    live: Path = system.path / "live"
    run(*(("mkdir",) if isinstance(system, Plyfs) else ("btrfs", "subvolume", "create")), live)
    return live


def take_cost(system: System, live: Path, prefix: str) -> float:
    file, taken, idle, synced = live / "small", [], [], []
    file.write_bytes(bytes(work.BLOCK_BYTES))
    system.sync()
    for index in range(100):
        idle.append(timed(idle_command, system))
        # After another program has run, as the snapshot is.
        synced.append(1 / work.overwrite_blocks(file, [0]))
        taken.append(timed(snapshot, system, f"{prefix}{index}"))
    return float((median(taken) - median(idle)) / median(synced))


def delete_cost(system: System, live: Path, name: str) -> float:
    files = [live / f"doomed {index}" for index in range(20_000)]
    for file in files:
        file.write_bytes(b"x" * 1000)
    snapshot(system, name)
    for file in files:
        file.unlink()
    system.sync()
    if isinstance(system, Btrfs):
        return float(timed(run, "btrfs", "subvolume", "delete", system.path / name)) + float(
            timed(run, "btrfs", "subvolume", "sync", "-s1", system.path)
        )

    def delete() -> None:
        run(system.binary, "snapshot", "delete", system.path, name)
        wait_until("its room", lambda: not system.status()["snapshots"]["freeing"], step=0.01)

    return float(timed(delete))


def get_back(system: System, name: str, results: Results) -> None:
    live = make_live(system)
    old = system.path / (".snapshots/whole/live" if isinstance(system, Plyfs) else "whole")

    def write() -> None:
        for index in range(20_000):
            folder = live / "home" / "mail" / str(index // 2000) / str(index // 100)
            folder.mkdir(parents=True, exist_ok=True)
            (folder / str(index)).write_bytes(b"x" * 1000)
        system.sync()

    def read(top: Path) -> float:
        system.chill()
        return float(timed(run, "sh", "-c", 'tar -cf - -C "$0" home | cat >/dev/null', top))

    def restore() -> None:
        if isinstance(system, Plyfs):
            run(system.binary, "snapshot", "restore", system.path, "whole", "/live/home")
        else:
            run("cp", "-a", "--reflink", old / "home", live)
        system.sync()

    writing = timed(write)
    snapshot(system, "whole")
    results.add("read-back", name, read(old) / read(live))
    run("rm", "-r", live / "home")
    system.sync()
    results.add("restore", name, timed(restore) / writing)


def by_size(system: System, name: str, options: Namespace, results: Results) -> None:
    live = make_live(system)
    results.add("take-empty", name, take_cost(system, live, "empty"))
    when_empty = delete_cost(system, live, "first")
    for index in range(10 * options.files):
        folder = live / str(index // FILES_PER_DIRECTORY)
        if index % FILES_PER_DIRECTORY == 0:
            folder.mkdir()
        os.mknod(folder / str(index))
    results.add("take-large", name, take_cost(system, live, "large"))
    results.add("delete-large", name, delete_cost(system, live, "second") / when_empty)


def work_costs(system: System, options: Namespace, archive: Path, has_snapshots: bool) -> dict[str, float]:
    """Both pools get the same history, but only one keeps it."""
    live, costs = make_live(system), {}
    file, tree = live / "large", live / "tree"
    work.write_file(file, options.size // 2)
    run("tar", "-xf", archive, "-C", live)
    for index in range(SNAPSHOTS):
        work.overwrite_blocks(file, [at + work.BLOCK_BYTES for at in range(0, options.size // 2, MIB)][index % 50 :: 50])
        (live / f"note {index % 100}").write_text(str(index))
        if has_snapshots:
            snapshot(system, str(index))
    system.chill()
    memory.touch_free(options.size)
    costs["many-read"] = timed(lambda: (work.read_file(file), run("find", live, "-ls")))
    tree.mkdir()
    costs["many-untar"] = timed(lambda: (run("tar", "-xf", archive, "-C", tree), run("rm", "-r", tree), system.sync()))
    costs["many-overwrite"] = 1 / work.overwrite_blocks(file, work.scattered_offsets(file, options.operations // 5, 1))
    costs["many-mount"] = median(timed(system.chill) for _ in range(5))
    if isinstance(system, Plyfs):
        used_bytes = system.status()["space"]["used_bytes"]
        memory.touch_free(options.size)
        costs["many-recode"] = timed(system.command, "recode", "--parity", "1", "--wait") / used_bytes
    return costs


def measure(rig: Rig, options: Namespace, results: Results) -> None:
    archive, devices = rig.root / "tree.tar", rig.devices(8, options.disk_size, options.sparse)
    run("tar", "-cf", archive, "-C", options.tree.parent, options.tree.name)
    for turn in range(options.rounds):
        for name, kind in {"plyfs": Plyfs, "btrfs": Btrfs}.items():
            if name in options.contenders and results.wants("take-empty", "take-large", "delete-large"):
                with kind(rig, devices, options) as system:
                    by_size(system, name, options, results)
            if name in options.contenders and results.wants("read-back", "restore"):
                with kind(rig, devices, options) as system:
                    get_back(system, name, results)
            if name in options.contenders and results.wants(*(row.name for row in ROWS if "many" in row.name)):
                costs = {}
                for has_snapshots in (turn % 2 == 0, turn % 2 == 1):
                    with kind(rig, devices, options) as system:
                        costs[has_snapshots] = work_costs(system, options, archive, has_snapshots)
                        if has_snapshots and isinstance(system, Plyfs):
                            results.add("many-memory", name, system.peak_memory_bytes() / MIB / MEMORY_BUDGET_MIB)
                for row, cost in costs[True].items():
                    results.add(row, name, cost / costs[False][row])
