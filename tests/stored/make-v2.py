#!/usr/bin/env python3
"""Made the pool in v2/. Needs root.

    unshare --mount tests/stored/make-v2.py PLYFS NEW_DIRECTORY

Never replace v2/: its worth is that an old build wrote it. version_2.rs states what this script writes.
"""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

PLYFS, OUT = (Path(word).resolve() for word in sys.argv[1:3])
VERSION_1 = sorted((Path(__file__).resolve().parent / "v1").iterdir())
# The last is for metadata. The sizes call for two widths.
GIBIBYTES = [1, 1, 4, 4, 4, 4, 4, 1]
DISKS = [Path(f"/mnt/sample{number}/tank") for number in range(len(GIBIBYTES))]
MNT = Path("/mnt/tank")


def run(*words):
    subprocess.run(words, check=True, timeout=60)


def text(tag, length):
    return "".join(f"{tag}{line:014}\n" for line in range(length // 16 + 1)).encode()[:length]


def write(name, data, offset=0):
    file = os.open(MNT / name, os.O_WRONLY | os.O_CREAT, 0o666)
    assert os.pwrite(file, data, offset) == len(data)
    os.fsync(file)
    os.close(file)


@contextmanager
def mounted(*flags):
    """The daemon is killed unless the pool was unmounted."""
    daemon = subprocess.Popen([PLYFS, "mount", "--foreground", *flags, *DISKS, MNT])
    try:
        while not MNT.is_mount():
            assert daemon.poll() is None, "the pool did not mount"
            time.sleep(0.05)
        yield
    finally:
        daemon.kill()
        daemon.wait()


def store(disk, target):
    shutil.copytree(disk, target, ignore=shutil.ignore_patterns("reserve-?"))
    for journal in target.glob("*/journal-?"):
        used = len(journal.read_bytes().rstrip(b"\0"))
        os.truncate(journal, used + -used % 4096)


assert os.readlink("/proc/self/ns/mnt") != os.readlink(f"/proc/{os.getppid()}/ns/mnt"), "run it under unshare"
os.umask(0)  # So that any user can run the test.
OUT.mkdir()
run("mount", "-t", "tmpfs", "none", "/mnt")
MNT.mkdir()
for disk, size in zip(DISKS, GIBIBYTES, strict=True):
    disk.parent.mkdir()
    run("mount", "-t", "tmpfs", "-o", f"size={size}G", "none", disk.parent)
    disk.mkdir()
run(PLYFS, "create", "--spare", "1", "--metadata", DISKS[-1], *DISKS[:-1])

with mounted():
    MNT.chmod(0o777)
    run(PLYFS, "extract", *VERSION_1, "--to", MNT / "old")
    write("changed", text("a", 9_000))
    write("deleted", text("b", 5_000))
    run(PLYFS, "snapshot", "create", MNT, "first")
    run(PLYFS, "scrub", MNT, "--wait")
    run(PLYFS, "unmount", MNT)

with mounted("-o", "compress=zstd"):
    write("compressed", text("c", 400_000))
    run(PLYFS, "sync", MNT)
    write("compressed", text("d", 1_000), 140_000)
    run("cp", "--reflink=auto", MNT / "compressed", MNT / "shared")
    write("changed", text("e", 2_000), 3_000)
    (MNT / "deleted").unlink()
    (MNT / "logs").mkdir()
    run("chattr", "+c", MNT / "logs")
    run("fallocate", "--length", "1MiB", MNT / "held")
    run(PLYFS, "snapshot", "create", MNT, "second")
    run(PLYFS, "unmount", MNT)

with mounted():
    run(PLYFS, "pause", MNT)
    run(PLYFS, "recode", MNT, "-w", "2")
    (MNT / "changed").rename(MNT / "logs/renamed")
    write("logs/renamed", text("f", 500))
    run(PLYFS, "snapshot", "create", MNT, "third")
    run(PLYFS, "snapshot", "schedule", MNT, "--monthly", "12")
    write("journal-only", text("g", 4_500))

for number, disk in enumerate(DISKS):
    store(disk, OUT / f"disk{number}")
