"""zfs-fuse with raidz2, under a daemon of our own."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from .rig import Failure, drop_caches, run, unmount, wait_until

# A starting daemon imports the pools listed here.
KNOWN_POOLS = Path("/var/lib/zfs/zpool.cache")


def daemon_answers():
    return subprocess.run(["zpool", "list"], capture_output=True).returncode == 0


class Zfs:
    def __init__(self, rig, devices, _options):
        self.devices = devices
        self.path = rig.directory()
        self.name = f"bench{os.getpid()}"
        # An import searches this directory alone, so it sees no device but ours.
        self.links = rig.directory()
        self.daemon = None

    def __enter__(self):
        if not shutil.which("zfs-fuse"):
            raise Failure("zfs-fuse is not installed; install it, or leave it out with --contenders")
        if daemon_answers() or (KNOWN_POOLS.exists() and b"pool_guid" in KNOWN_POOLS.read_bytes()):
            raise Failure("this machine has ZFS running or pools of its own; leave it out with --contenders")
        try:
            self.daemon = subprocess.Popen(
                ["zfs-fuse", "--no-daemon", "--no-kstat-mount"],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            wait_until("zfs-fuse to start", daemon_answers, timeout=20)
            for index, device in enumerate(self.devices):
                self._link(index).unlink(missing_ok=True)
                self._link(index).symlink_to(device.path)
            links = map(self._link, range(len(self.devices)))
            settings = ["-o", "cachefile=none", "-o", "ashift=12", "-O", "atime=off", "-m", self.path]
            run("zpool", "create", "-f", *settings, self.name, "raidz2", *links)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()
        unmount(self.path)

    def _link(self, index):
        return self.links / f"disk{index}"

    def _wait_while(self, words):
        wait_until(f"the end of `{words}`", lambda: words not in run("zpool", "status", self.name))

    def sync(self):
        # `sync` does not reach a FUSE daemon, but setting a property waits for a transaction group.
        run("zfs", "set", f"bench:synced={time.time_ns()}", self.name)

    def chill(self, missing=0):
        run("zpool", "export", self.name)
        for device in self.devices[:missing]:
            device.wipe()
        drop_caches()
        run("zpool", "import", "-d", self.links, "-o", "cachefile=none", self.name)

    def scrub(self):
        run("zpool", "scrub", self.name)
        self._wait_while("in progress")

    def raw_bytes(self):
        text = run("zpool", "list", "-H", "-o", "allocated", self.name).strip()
        return float(text[:-1]) * 1024 ** ("KMGT".index(text[-1]) + 1)

    def lose_first_disk(self):
        self.chill(missing=1)

    def rebuild(self):
        run("zpool", "replace", "-f", self.name, self._link(0))
        self._wait_while("replacing")
