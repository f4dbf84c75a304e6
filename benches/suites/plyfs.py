"""A plyfs pool over ext4. Like its peers, it is formatted on entering `with` and gone on leaving."""

import json
import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .rig import Failure, drop_caches, is_mounted, run, timed, unmount, wait_until


def format_ext4(device, directory):
    # Lazy initialisation would write to the device during a measurement.
    run("mkfs.ext4", "-qF", "-b4096", "-m0", "-Enodiscard,lazy_journal_init=1", device.path)
    run("mount", "-o", "noatime,noinit_itable", device.path, directory)


class Plyfs:
    def __init__(self, rig, devices, options, code=(), mount_options=(), throttle=None):
        self.devices, self.binary = devices, options.binary
        self.code, self.mount_options, self.throttle = code, mount_options, throttle
        if options.mount_options:
            self.mount_options = ("-o", options.mount_options, *mount_options)
        self.disks = [rig.directory() for _ in devices]
        self.path = rig.directory()
        self.log = rig.directory() / "log"
        self.daemon = None

    def __enter__(self):
        try:
            with ThreadPoolExecutor(len(self.devices)) as threads:
                list(threads.map(format_ext4, self.devices, self.disks))
            run(self.binary, "create", *self.code, *self.disks)
            self.mount()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.crash()
        for disk in self.disks:
            unmount(disk)

    def command(self, name, *arguments):
        return run(self.binary, name, self.path, *arguments)

    def status(self):
        output = run(self.binary, "status", self.path, "--json", check=False)
        if not output:
            raise Failure(f"plyfs gives no status: {self.log.read_text()}")
        return json.loads(output)

    def wait_for(self, what, test):
        wait_until(what, lambda: test(self.status()))

    def mount(self):
        command = [self.binary, "mount", "--foreground", *self.mount_options, *self.disks, self.path]
        with open(self.log, "w") as log:
            enter = self.throttle and self.throttle.enter
            self.daemon = subprocess.Popen(command, stdout=log, stderr=log, preexec_fn=enter, start_new_session=True)
        wait_until("the mount", lambda: is_mounted(self.path) or self.daemon.poll() is not None, step=0.005)
        if self.daemon.poll() is not None:
            raise Failure(f"plyfs did not mount: {self.log.read_text()}")
        os.statvfs(self.path)

    def unmount(self):
        self.command("unmount")
        self.daemon.wait(60)

    def crash(self):
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()
        unmount(self.path)

    def sync(self):
        self.command("sync")

    def chill(self, missing=0):
        """Mounts again with nothing cached, and without the first `missing` disks."""
        self.unmount()
        for disk in self.disks[:missing]:
            unmount(disk)
        drop_caches()
        self.mount()

    def scrub(self):
        self.command("scrub", "--wait")

    def raw_bytes(self):
        return sum((s.f_blocks - s.f_bfree) * s.f_frsize for s in map(os.statvfs, self.disks))

    def peak_memory_bytes(self):
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.daemon.pid}/status").read_text())[1]) << 10

    def lose_first_disk(self):
        """Empties it, and holds the rebuild back so that noticing the loss is not timed."""
        self.chill()
        self.command("pause")
        for entry in self.disks[0].iterdir():
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        self.wait_for("the loss to be noticed", lambda s: s["disks"][0]["state"] == "rebuilding" and s["jobs"])

    def rebuild(self):
        """Returns the bytes of shards rebuilt, so that ext4's own writes do not count as progress."""
        self.command("resume")
        self.wait_for("the rebuild", lambda s: s["missing_shards"] == 0 and not s["jobs"])
        return self.status()["disks"][0]["repair_written_bytes"]

    def time_mount(self):
        drop_caches()
        return timed(self.mount)
