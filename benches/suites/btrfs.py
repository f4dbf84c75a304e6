"""btrfs with two parity disks for data and three copies of the metadata."""

import re

from .rig import drop_caches, run, unmount


class Btrfs:
    def __init__(self, rig, devices, _options, mount_options=()):
        self.devices, self.mount_options = devices, mount_options
        self.path = rig.directory()

    def __enter__(self):
        paths = [device.path for device in self.devices]
        run("mkfs.btrfs", "-qf", "--nodiscard", "-d", "raid6", "-m", "raid1c3", *paths)
        self._mount(missing=0)
        return self

    def __exit__(self, *_):
        self._unmount()

    def _mount(self, missing):
        present = self.devices[missing:]
        options = ["noatime", "nodiscard", *self.mount_options] + [f"device={device.path}" for device in present]
        if missing:
            options.append("degraded")
        run("mount", "-t", "btrfs", "-o", ",".join(options), present[0].path, self.path)

    def _unmount(self):
        unmount(self.path)
        for device in self.devices:
            run("btrfs", "device", "scan", "--forget", device.path, check=False)

    def sync(self):
        run("sync", "--file-system", self.path)

    def chill(self, missing=0):
        self._unmount()
        for device in self.devices[:missing]:
            device.wipe()
        drop_caches()
        self._mount(missing)

    def scrub(self):
        run("btrfs", "scrub", "start", "-B", self.path)

    def raw_bytes(self):
        # btrfs reports no raw use for raid6, so it is worked out from the two profiles.
        usage = run("btrfs", "filesystem", "df", "--raw", self.path)
        cost = {"RAID6": len(self.devices) / (len(self.devices) - 2), "RAID1C3": 3}
        return sum(int(used) * cost[kind] for kind, used in re.findall(r"(RAID\w+):.*used=(\d+)", usage))

    def lose_first_disk(self):
        self.chill(missing=1)

    def rebuild(self):
        run("btrfs", "replace", "start", "-Bf", "--nodiscard", 1, self.devices[0].path, self.path)
