"""plyfs beside btrfs raid6 and zfs-fuse raidz2, taking turns on the same eight devices.

Every timing ends once the work is durable. Cold means after a new mount, with all caches dropped.
"""

import subprocess
import tarfile

from . import memory, work
from .btrfs import Btrfs
from .plyfs import Plyfs
from .report import AtMost, Faster, Row
from .rig import MIB, run, timed
from .zfs import Zfs

CONTENDERS = {"plyfs": Plyfs, "btrfs": Btrfs, "zfs-fuse": Zfs}
BTRFS, ZFS, BOTH = ("btrfs",), ("zfs-fuse",), ("btrfs", "zfs-fuse")
ROWS = [
    Row("write", "sequential write with fsync", "MiB/s", Faster(1.5, BOTH)),
    Row("read", "cold sequential read", "MiB/s", Faster(1.0, BTRFS)),
    Row("read-1", "cold sequential read, one disk missing", "MiB/s", Faster(2, BOTH)),
    Row("read-2", "cold sequential read, two disks missing", "MiB/s", Faster(1.3, BOTH)),
    Row("random", "cold 4 KiB random reads", "reads/s", Faster(3, ZFS)),
    Row("random-bytes", "read from the devices for each of those", "KiB", AtMost(16)),
    Row("overwrite", "4 KiB overwrite with fsync", "writes/s", Faster(1.5, BOTH)),
    Row("untar", "untar of the source tree", "s", Faster(2, ZFS)),
    Row("find", "cold `find -ls` of it", "s", Faster(2, ZFS)),
    Row("rm", "cold `rm -rf` of it", "s", Faster(2, ZFS)),
    Row("space", "raw space for it", "bytes a byte", AtMost(1.5)),
    Row("scrub", "scrub", "MiB/s", Faster(1.5, BOTH)),
    Row("rebuild-reads", "read from the helpers in a rebuild", "bytes a byte rebuilt", AtMost(4.2)),
]


def read_bytes(devices):
    return sum(device.read_bytes() for device in devices)


def large_file(system, options, wants, add):
    file = system.path / "large"
    add("write", work.write_file(file, options.size))
    if wants("read"):
        system.chill()
        memory.touch_free(options.size)
        add("read", work.read_file(file))
    if wants("random", "random-bytes"):
        system.chill()
        offsets = work.scattered_offsets(file, options.operations, seed=1)
        before = read_bytes(system.devices)
        add("random", work.read_blocks(file, offsets))
        add("random-bytes", (read_bytes(system.devices) - before) / len(offsets) / 1024)
    if wants("scrub"):
        system.chill()
        memory.touch_free(options.size)
        add("scrub", options.size / MIB / timed(system.scrub))
    for missing in (1, 2):
        if wants(f"read-{missing}"):
            system.chill(missing)
            memory.touch_free(options.size)
            add(f"read-{missing}", work.read_file(file))


def overwrite(system, options, _wants, add):
    file = system.path / "database"
    work.write_file(file, max(MIB, options.size // 4))
    system.chill()
    add("overwrite", work.overwrite_blocks(file, work.scattered_offsets(file, options.operations // 5 + 1, seed=2)))


def tree(system, options, wants, add):
    def durably(*command):
        run(*command)
        system.sync()

    root = system.path / "tree"
    root.mkdir()
    system.sync()
    empty_bytes = system.raw_bytes()
    add("untar", timed(durably, "tar", "-xf", options.archive, "-C", root))
    if wants("find", "space"):
        system.chill()
        add("find", timed(lambda: subprocess.run(["find", root, "-ls"], stdout=subprocess.DEVNULL, check=True)))
        add("space", (system.raw_bytes() - empty_bytes) / options.tree_bytes)
    if wants("rm"):
        system.chill()
        add("rm", timed(durably, "rm", "-rf", root))


def rebuild(system, options, _wants, add):
    work.write_file(system.path / "large", options.size)
    system.lose_first_disk()
    new, *helpers = system.devices
    read, written = read_bytes(helpers), new.written_bytes()
    rebuilt = system.rebuild() or new.written_bytes() - written
    add("rebuild-reads", (read_bytes(helpers) - read) / rebuilt)


# Each starts from a new filesystem, and runs if one of its rows is wanted.
TRIALS = {
    large_file: ("write", "read", "read-1", "read-2", "random", "random-bytes", "scrub"),
    overwrite: ("overwrite",),
    tree: ("untar", "find", "rm", "space"),
    rebuild: ("rebuild-reads",),
}


def measure(rig, options, results):
    if results.wants(*TRIALS[tree]):
        options.archive = rig.root / "tree.tar"
        run("tar", "-cf", options.archive, "-C", options.tree, ".")
        with tarfile.open(options.archive) as archive:
            options.tree_bytes = sum(member.size for member in archive)
    devices = rig.devices(8, options.disk_size, options.sparse)
    names = options.contenders
    for turn in range(options.rounds):
        for trial in (trial for trial, rows in TRIALS.items() if results.wants(*rows)):
            # Each round another contender goes first.
            for name in names[turn % len(names) :] + names[: turn % len(names)]:
                for device in devices:
                    device.wipe()
                with CONTENDERS[name](rig, devices, options) as system:
                    trial(system, options, results.wants, lambda row, value: results.add(row, name, value))
