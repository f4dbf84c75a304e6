"""Each command and background job at N and at 10 N of each thing that it may depend on.

Times are the daemon's processor time, so they hold on any disks. These disks are folders in RAM.
"""

import contextlib
import os
import random
import subprocess
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from .plyfs import Plyfs
from .report import Results, Row
from .rig import MIB, Failure, Rig, run, timed
from .snapshots import MEMORY_BUDGET_MIB, Cost

PROBE_PAUSE_SECONDS = 0.05
BLOCK = bytes(range(256)) * 16
IMAGE_BYTES = 64 * MIB


class FolderPool(Plyfs):
    """A pool over plain folders, so that it can have many disks. Its files go into `data`."""

    def __init__(self, rig: Rig, options: Namespace, disks: int) -> None:
        super().__init__(rig, [None] * disks, options)
        self.rig, self.data = rig, self.path / "data"

    def __enter__(self) -> Self:
        run(self.binary, "create", *self.disks)
        try:
            self.mount()
            self.data.mkdir()
        except BaseException:
            self.crash()
            raise
        return self

    def snapshot(self, verb: str, *arguments: object) -> str:
        return str(run(self.binary, "snapshot", verb, self.path, *arguments))

    def pid(self) -> int:
        assert self.daemon
        return int(self.daemon.pid)

    def processor_seconds(self) -> float:
        """Reads the clock that `clock_getcpuclockid` would give for the daemon."""
        return time.clock_gettime(~self.pid() << 3 | 2)

    def settle(self) -> None:
        """Waits until the daemon has finished what a command left to it."""
        self.sync()
        before = -1.0
        while self.processor_seconds() - before > 0.01:
            before = self.processor_seconds()
            time.sleep(0.15)


def make_files(pool: FolderPool, count: int) -> None:
    for index in range(count):
        (pool.data / str(index)).write_bytes(BLOCK[:500])


def make_extents(pool: FolderPool, count: int) -> None:
    with open(pool.data / "sparse", "wb", buffering=0) as file:
        for index in range(count):
            os.pwrite(file.fileno(), BLOCK[:500], 2 * len(BLOCK) * index)


def make_clones(pool: FolderPool, count: int) -> None:
    chance = random.Random(count)
    (pool.data / "image").write_bytes(chance.randbytes(IMAGE_BYTES))
    for index in range(count):
        with open(pool.data / "image", "rb") as image, open(pool.data / str(index), "wb", buffering=0) as clone:
            while os.copy_file_range(image.fileno(), clone.fileno(), IMAGE_BYTES):
                pass
            for _ in range(20):
                os.pwrite(clone.fileno(), BLOCK, chance.randrange(IMAGE_BYTES - len(BLOCK)))


def make_snapshots(pool: FolderPool, count: int) -> None:
    for index in range(count):
        (pool.data / "always").write_bytes(BLOCK[: index % 100 + 1])
        (pool.data / str(index)).write_bytes(BLOCK)
        (pool.data / str(index - 1)).unlink(missing_ok=True)
        pool.snapshot("create", index)


def make_links(pool: FolderPool, count: int) -> None:
    (pool.data / "0").write_bytes(BLOCK)
    for index in range(1, count):
        os.link(pool.data / "0", pool.data / str(index))


def make_depth(pool: FolderPool, count: int) -> None:
    folder = pool.data
    for _ in range(count):
        folder /= "d"
        folder.mkdir()
        (folder / "file").write_bytes(BLOCK)


def make_stripes(pool: FolderPool, count: int) -> None:
    """The least budget gives the smallest full stripes."""
    pool.mount_options = (*pool.mount_options, "-o", "memory=64M")
    pool.chill()
    for index in range(count):
        (pool.data / str(index)).write_bytes(BLOCK * 2048)


def make_little(pool: FolderPool, _count: int) -> None:
    (pool.data / "file").write_bytes(BLOCK * 4096)


@dataclass
class Dimension:
    count: int
    fill: Callable[[FolderPool, int], None]


DIMENSIONS = {
    "files": Dimension(3000, make_files),
    "extents": Dimension(10_000, make_extents),
    "clones": Dimension(60, make_clones),
    "snapshots": Dimension(100, make_snapshots),
    "links": Dimension(3000, make_links),
    "depth": Dimension(100, make_depth),
    "stripes": Dimension(10, make_stripes),
    "disks": Dimension(12, make_little),
}


class Every(Cost):
    """Each figure is at most `limit`."""

    def judge(self, _row: Row, medians: dict[str, float]) -> tuple[str, bool | None]:
        return f"target at most {self.limit}", max(medians.values()) <= self.limit


class Reported:
    def judge(self, _row: Row, _medians: dict[str, float]) -> tuple[str, bool | None]:
        return "no target", None


def rows_of(name: str, count: int) -> list[Row]:
    return [
        Row(f"{name}-time", f"processor time at {10 * count:,}", "ms", Reported()),
        Row(f"{name}-growth", "that time", f"x the time at {count:,}", Every(15)),
        Row(f"{name}-memory", "peak memory", "x the budget", Every(1)),
        Row(f"{name}-wait", "the longest wait of a small write meanwhile", "s", Every(1)),
    ]


ROWS = [row for name, dimension in DIMENSIONS.items() for row in rows_of(name, dimension.count)]


@dataclass
class Sample:
    seconds: float
    peak_bytes: int
    # The work of an unmounted pool keeps no writer waiting.
    wait_seconds: float | None = None


@contextlib.contextmanager
def probing(path: Path) -> Iterator[list[float]]:
    """Appends to a file now and then, and gathers how long each write took."""
    waits: list[float] = []
    done = threading.Event()
    with open(path, "ab", buffering=0) as file:

        def probe() -> None:
            while not waits or not done.wait(PROBE_PAUSE_SECONDS):
                waits.append(timed(file.write, b"x"))

        thread = threading.Thread(target=probe)
        thread.start()
        try:
            yield waits
        finally:
            done.set()
            thread.join()


def watch(pool: FolderPool, work: Callable[[], object]) -> Sample:
    pool.settle()
    Path(f"/proc/{pool.pid()}/clear_refs").write_text("5")
    before = pool.processor_seconds()
    with probing(pool.path / "probe") as waits:
        work()
        pool.settle()
    return Sample(pool.processor_seconds() - before, pool.peak_memory_bytes(), max(waits))


def offline(pool: FolderPool, command: str) -> Sample:
    child = subprocess.Popen([pool.binary, command, *pool.disks], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        raise Failure(f"plyfs {command} failed")
    return Sample(usage.ru_utime + usage.ru_stime, usage.ru_maxrss << 10)


def exercise(pool: FolderPool) -> Iterator[tuple[str, Sample]]:
    (pool.data / "always").write_bytes(BLOCK)
    new_disks = [pool.rig.directory(), pool.rig.directory()]
    yield "status", watch(pool, pool.status)
    yield "scrub", watch(pool, pool.scrub)
    yield "snapshot", watch(pool, lambda: pool.snapshot("create", "all"))
    yield "read it", watch(pool, lambda: run("tar", "-Scf", "/dev/zero", "-C", pool.path / ".snapshots/all", "data"))
    yield "recode", watch(pool, lambda: pool.command("recode", "--parity", 1, "--wait"))
    yield "upgrade", watch(pool, lambda: pool.command("upgrade", "--wait"))
    yield "add", watch(pool, lambda: pool.command("add", new_disks[0], "--wait"))
    yield "replace", watch(pool, lambda: pool.command("replace", new_disks[0], new_disks[1], "--wait"))
    yield "remove", watch(pool, lambda: pool.command("remove", new_disks[1], "--wait"))
    pool.lose_first_disk()
    yield "rebuild", watch(pool, pool.rebuild)
    yield "rm -r", watch(pool, lambda: run("rm", "-r", pool.data))
    yield "diff", watch(pool, lambda: pool.snapshot("diff", "all"))
    yield "list", watch(pool, lambda: pool.snapshot("list"))
    yield "versions", watch(pool, lambda: run(pool.binary, "snapshot", "versions", pool.data / "always"))
    yield "restore", watch(pool, lambda: pool.snapshot("restore", "all", "//data"))
    pool.unmount()
    yield "check", offline(pool, "check")
    pool.mount()
    pool.settle()
    yield "mount", Sample(pool.processor_seconds(), pool.peak_memory_bytes())
    run("rm", "-r", pool.data)
    yield "delete all", watch(pool, lambda: pool.snapshot("delete", *os.listdir(pool.path / ".snapshots")))


def sample(rig: Rig, options: Namespace, name: str, count: int) -> dict[str, Sample]:
    with rig.part() as part, FolderPool(part, options, count if name == "disks" else 6) as pool:
        DIMENSIONS[name].fill(pool, count)
        return dict(exercise(pool))


def measure(rig: Rig, options: Namespace, results: Results) -> None:
    for name, dimension in DIMENSIONS.items():
        is_wanted = results.wants(*(row.name for row in rows_of(name, dimension.count)))
        budget_bytes = (64 if name == "stripes" else MEMORY_BUDGET_MIB) * MIB
        for _ in range(options.rounds if is_wanted else 0):
            small, large = (sample(rig, options, name, count) for count in (dimension.count, 10 * dimension.count))
            for work, found in large.items():
                results.add(f"{name}-time", work, 1000 * found.seconds)
                results.add(f"{name}-growth", work, found.seconds / small[work].seconds)
                # `check` is no daemon, and always has the default budget.
                budget = MEMORY_BUDGET_MIB * MIB if work == "check" else budget_bytes
                results.add(f"{name}-memory", work, found.peak_bytes / budget)
                if found.wait_seconds is not None:
                    results.add(f"{name}-wait", work, found.wait_seconds)
