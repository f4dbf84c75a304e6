"""Compression beside btrfs raid6, both with zstd at level 3: on disks in RAM, and on the model of hard disks."""

import os
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from . import memory, work
from .btrfs import Btrfs
from .platter import disks
from .plyfs import Plyfs
from .report import Faster, Results, Row
from .rig import MIB, Device, Failure, Rig, run, timed

OPTION = "compress=zstd:3"


@dataclass
class ShareOfBtrfs:
    limit: float

    def judge(self, _row: Row, medians: dict[str, float]) -> tuple[str, bool | None]:
        if len(medians) < 2:
            return f"target at most {self.limit} x btrfs", None
        share = medians["plyfs"] / medians["btrfs"]
        return f"{share:.2f} x btrfs; target at most {self.limit}", share <= self.limit


AS_FAST = Faster(1.0, ("btrfs",))
ROWS = [
    Row("tree-bytes", "a source tree on the disks, with parity and metadata", "MiB", ShareOfBtrfs(0.6)),
    Row("text-bytes", "the same for one large text", "MiB", ShareOfBtrfs(1.05)),
    Row("text-write", "writing that text, with fsync", "MB/s", AS_FAST),
    Row("text-read", "reading it cold", "MB/s", AS_FAST),
    Row("text-write-platter", "writing it to hard disks", "MB/s", AS_FAST),
    Row("text-read-platter", "reading it cold from them", "MB/s", AS_FAST),
    Row("noise-write", "writing random bytes, beside compression off", "MiB/s", Faster(0.9, ("off",))),
]


def source_text(tree: Path) -> bytes:
    """Far longer than a run, so repeating it gains neither anything."""
    files = (path for path in sorted(tree.rglob("*")) if path.is_file() and not path.is_symlink())
    text = b"".join(path.read_bytes() for path in files)
    if len(text) < 16 * MIB:
        raise Failure(f"{tree} has under 16 MiB of files; name another with --tree")
    return text[: len(text) // MIB * MIB]


def write_text(path: Path, text: bytes, size_bytes: int) -> None:
    with open(path, "wb", buffering=0) as file:
        file.writelines(memoryview(text)[at % len(text) :][:MIB] for at in range(0, size_bytes, MIB))
        os.fsync(file.fileno())


def read_text(path: Path, text: bytes, size_bytes: int) -> None:
    chunk = bytearray(MIB)
    with open(path, "rb", buffering=0) as file:
        for at in range(0, size_bytes, MIB):
            if file.readinto(chunk) != MIB or not text.startswith(chunk[-64:], at % len(text) + MIB - 64):
                raise Failure(f"{path} came back wrong")


def compressing(name: str, rig: Rig, devices: list[Device], options: Namespace) -> Plyfs | Btrfs:
    if name == "plyfs":
        return Plyfs(rig, devices, options, mount_options=("-o", OPTION))
    return Btrfs(rig, devices, options, (OPTION,))


def text_trial(system: Plyfs | Btrfs, name: str, suffix: str, text: bytes, options: Namespace, results: Results) -> None:
    file, size, before = system.path / "text", options.size, system.raw_bytes()
    results.add(f"text-write{suffix}", name, size / 1e6 / timed(write_text, file, text, size))
    system.chill()
    memory.touch_free(size)
    results.add(f"text-read{suffix}", name, size / 1e6 / timed(read_text, file, text, size))
    results.add(f"text-bytes{suffix}", name, (system.raw_bytes() - before) / MIB)


def measure(rig: Rig, options: Namespace, results: Results) -> None:
    text, devices = source_text(options.tree), rig.devices(8, options.disk_size, options.sparse)
    for turn in range(options.rounds):
        for name in [name for name in ("plyfs", "btrfs")[:: -1 if turn % 2 else 1] if name in options.contenders]:
            if results.wants("tree-bytes"):
                with compressing(name, rig, devices, options) as system:
                    before = system.raw_bytes()
                    run("cp", "-a", options.tree, system.path)
                    system.chill()
                    results.add("tree-bytes", name, (system.raw_bytes() - before) / MIB)
            if results.wants("text-bytes", "text-write", "text-read"):
                with compressing(name, rig, devices, options) as system:
                    text_trial(system, name, "", text, options, results)
            if results.wants("text-write-platter", "text-read-platter"):
                # At their true speed, since slowing them would hide the time that compressing takes.
                with rig.part() as part:
                    slow = disks.start(part, disks.compile_model(part.root), 8, 4 << 30, 1)
                    with compressing(name, part, slow, options) as system:
                        text_trial(system, name, "-platter", text, options, results)
        flags = {"plyfs": ("-o", OPTION), "off": ()}
        for column in list(flags)[:: -1 if turn % 2 else 1] if results.wants("noise-write") else ():
            with Plyfs(rig, devices, options, mount_options=flags[column]) as pool:
                results.add("noise-write", column, work.write_file(pool.path / "noise", options.size))
