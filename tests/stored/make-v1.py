#!/usr/bin/env python3
"""Made the pool in v1/. Needs root.

    tests/stored/make-v1.py PLYFS NEW_DIRECTORY

Never replace v1/: its worth is that an old build wrote it. A new format gets a new pool beside it.
expected.rs states what this script writes.
"""

import os
import shutil
import signal
import stat
import struct
import subprocess
import sys
import time
from pathlib import Path

DISKS = [Path(f"/mnt/sample{number}/tank") for number in range(1, 6)]
MNT = Path("/mnt/tank")
SECOND = 10**9
USUAL_TIME = 1_600_000_000 * SECOND + 123_456_789


def text(tag, length):
    """Numbered lines: no two blocks are alike, yet they compress."""
    return "".join(f"{tag}{line:014}\n" for line in range(length // 16 + 1)).encode()[:length]


def write(name, data, offset=0):
    file = os.open(name, os.O_WRONLY | os.O_CREAT, 0o644)
    assert os.pwrite(file, data, offset) == len(data)
    os.close(file)


def share(source, target, offset, length):
    with open(source, "rb") as old, open(target, "wb") as new:
        assert os.copy_file_range(old.fileno(), new.fileno(), length, offset, 0) == length


def commit():
    """Not `plyfs sync`, which would empty the journal."""
    root = os.open(".", os.O_RDONLY)
    os.fsync(root)
    os.close(root)


def acl(owner, user_77, group, mask, others):
    entries = [(1, owner, -1), (2, user_77, 77), (4, group, -1), (16, mask, -1), (32, others, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def first_mount():
    """One stripe, with two blocks in a symbol."""
    os.chmod(".", 0o777)  # So that any user can run the test.
    write("long", text("a", 100_000))
    write("overwritten", text("b", 12_000))
    write("sparse", text("c", 5_000), 1 << 20)
    os.truncate("sparse", 3 << 20)


def second_mount():
    """A second stripe, and a tree of two levels."""
    write("long", text("d", 30_000), 100_000)
    write("overwritten", text("e", 4_000), 3_000)
    share("long", "shared", 8_192, 110_000)
    os.makedirs("dir/empty")
    write("dir/linked", b"one file, two names\n")
    os.link("dir/linked", "hard-link")
    os.chown("hard-link", 1234, 70_000)
    os.chmod("hard-link", 0o6755)
    os.symlink("dir/linked", "symlink")
    os.mkfifo("fifo", 0o640)
    os.mknod("socket", stat.S_IFSOCK | 0o600)
    os.mknod("char", stat.S_IFCHR | 0o600, os.makedev(240, 7))
    os.mknod("block", stat.S_IFBLK | 0o600, os.makedev(300, 70_000))
    write(b"caf\xe9 \xff\n", b"not UTF-8\n")
    write("old", b"")
    write("attributes", b"")
    os.setxattr("attributes", "user.empty", b"")
    os.setxattr("attributes", "user.short", b"\0\xff")
    os.setxattr("attributes", "user.long", text("f", 3_000))
    os.setxattr("attributes", "system.posix_acl_access", acl(6, 6, 4, 6, 4))
    os.setxattr("dir", "system.posix_acl_default", acl(7, 5, 5, 5, 0))
    os.chmod("dir/empty", 0o1777)
    os.mkdir("many")
    for number in range(24):
        write(f"many/{number:n>200}", text("g", number))
    write("deleted", text("h", 500))
    write("old-name", b"renamed in the journal\n")
    plyfs("limit", MNT, "50M")


def third_mount():
    """Only in the journal, in three records or more."""
    write("long", text("i", 2_000), 130_000)
    commit()
    write("journal-only", text("j", 4_500))
    os.unlink("deleted")
    os.rename("old-name", "dir/new-name")
    commit()
    write("unlinked", text("k", 300))
    orphan = os.open("unlinked", os.O_RDONLY)
    os.unlink("unlinked")
    for path in Path().rglob("*"):
        os.utime(path, ns=(USUAL_TIME + SECOND, USUAL_TIME), follow_symlinks=False)
    os.utime("old", ns=(-SECOND, -1_000_000_000 * SECOND + 250))
    os.fsync(orphan)  # Left open until the daemon is killed.


def plyfs(*words):
    subprocess.run([PLYFS, *words], check=True, timeout=60)


def mounted(work, then_crash=False):
    daemon = subprocess.Popen([PLYFS, "mount", "--foreground", *DISKS, MNT])
    try:
        while not MNT.is_mount():
            assert daemon.poll() is None, "the pool did not mount"
            time.sleep(0.05)
        os.chdir(MNT)
        work()
        os.chdir("/")
        if not then_crash:
            plyfs("unmount", MNT)
            assert daemon.wait(60) == 0
    finally:
        daemon.send_signal(signal.SIGKILL)
        daemon.wait()


def store(disk, target):
    shutil.copytree(disk, target)
    for journal in target.glob("*/journal-?"):
        used = len(journal.read_bytes().rstrip(b"\0"))
        os.truncate(journal, used + -used % 4096)


if sys.argv[-1] != "--unshared":
    os.execvp("unshare", ["unshare", "--mount", sys.executable, *sys.argv, "--unshared"])
PLYFS, OUT = (Path(word).resolve() for word in sys.argv[1:3])
os.umask(0o022)
OUT.mkdir()
subprocess.run(["mount", "-t", "tmpfs", "none", "/mnt"], check=True)
MNT.mkdir()
for disk in DISKS:
    disk.parent.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1G", "none", disk.parent], check=True)
    disk.mkdir()
plyfs("create", *DISKS)
mounted(first_mount)
mounted(second_mount)
mounted(third_mount, then_crash=True)
for number, disk in enumerate(DISKS):
    store(disk, OUT / f"disk{number}")
