"""Rebuilding one disk of a pool on four servers with two disks each, beside plyfs's own Reed-Solomon setting."""

import shutil
from argparse import Namespace
from typing import Self

from . import work
from .lan import SERVERS, Lan
from .plyfs import Plyfs
from .report import Faster, Results, Row
from .rig import MIB, Failure, Rig, run, timed

DISKS_PER_SERVER = 2
LINK_MEGABITS_PER_SECOND = 1000
CODES = {"plyfs": (), "Reed-Solomon": ("-k", 6, "-d", 6, "-w", 6)}
TARGET = Faster(1.3, ("Reed-Solomon",))
ROWS = [
    Row("network-bytes", "on the servers' links during the rebuild of one disk", "MiB", TARGET),
    Row("network-rebuild", f"that rebuild, over links of {LINK_MEGABITS_PER_SECOND} Mbit/s", "s", TARGET),
]


class RemotePool(Plyfs):
    """A pool whose disks are sshfs mounts. The rig unmounts those."""

    def __init__(self, lan: Lan, options: Namespace, code: tuple[object, ...]) -> None:
        super().__init__(lan.rig, [], options, code)
        servers = [server for server in range(SERVERS) for _ in range(DISKS_PER_SERVER)]
        self.disks = [lan.mount_new_disk(server, options.disk_size) / "pool" for server in servers]

    def __enter__(self) -> Self:
        for disk in self.disks:
            disk.mkdir()
        run(self.binary, "create", *self.code, *self.disks)
        try:
            self.mount()
        except BaseException:
            self.crash()
            raise
        return self

    def lose_first_disk(self) -> None:
        """Empties it while the pool is unmounted, because sshfs cannot delete a file that is open."""
        self.command("pause")
        self.unmount()
        shutil.rmtree(self.disks[0])
        self.disks[0].mkdir()
        self.mount()
        self.wait_for("the loss to be noticed", lambda s: s["disks"][0]["state"] == "rebuilding" and s["jobs"])


def rebuild(rig: Rig, name: str, options: Namespace, results: Results) -> None:
    lan = Lan(rig)
    with RemotePool(lan, options, CODES[name]) as pool:
        work.write_file(pool.path / "large", options.size)
        pool.lose_first_disk()
        lan.limit(LINK_MEGABITS_PER_SECOND)
        before = lan.carried_bytes()
        seconds = timed(pool.rebuild)
        carried_bytes = lan.carried_bytes() - before
        disk = pool.status()["disks"][0]
        if disk["repair_written_bytes"] < 0.95 * disk["shard_bytes"]:
            raise Failure(f"{disk['repair_written_bytes']} bytes were rebuilt, of {disk['shard_bytes']}")
        results.add("network-bytes", name, carried_bytes / MIB)
        results.add("network-rebuild", name, seconds)


def measure(rig: Rig, options: Namespace, results: Results) -> None:
    for turn in range(options.rounds):
        for name in list(CODES)[:: -1 if turn % 2 else 1]:
            with rig.part() as part:
                rebuild(part, name, options, results)
