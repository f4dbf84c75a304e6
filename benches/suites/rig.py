"""Loop devices in RAM, throttles and commands. Whatever is set up here is undone on any exit."""

import contextlib
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

MIB = 1 << 20
SECTOR_BYTES = 512


class Failure(Exception):
    pass


def run(*command, check=True, timeout=900, **settings):
    words = [str(word) for word in command]
    if not shutil.which(words[0]):
        raise Failure(f"{words[0]} is not installed")
    try:
        done = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **settings)
    except subprocess.TimeoutExpired:
        raise Failure(f"`{' '.join(words)}` did not end in {timeout} s") from None
    if check and done.returncode != 0:
        raise Failure(f"`{' '.join(words)}` failed: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def wait_until(what, test, timeout=600, step=0.05):
    deadline = time.monotonic() + timeout
    while not test():
        if time.monotonic() > deadline:
            raise Failure(f"waited {timeout} s for {what}")
        time.sleep(step)


def timed(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def drop_caches():
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def is_mounted(path):
    """Asks the mount table, since a dead FUSE mount answers no `stat`."""
    listed = str(path).replace(" ", "\\040")
    return any(line.split()[1] == listed for line in Path("/proc/self/mounts").read_text().splitlines())


def unmount(path):
    if is_mounted(path):
        run("umount", path, check=False)
    if is_mounted(path):
        run("umount", "--lazy", path)


class Device:
    def __init__(self, path):
        self.path = path
        self.sysfs = Path("/sys/class/block") / Path(path).name

    def _counter(self, field):
        return int((self.sysfs / "stat").read_text().split()[field]) * SECTOR_BYTES

    def read_bytes(self):
        return self._counter(2)

    def written_bytes(self):
        return self._counter(6)

    def wipe(self):
        """Zeroes both ends, where filesystems keep their labels. A discard would free the memory."""
        with open(self.path, "r+b", buffering=0) as device:
            device.write(bytes(MIB))
            device.seek(-MIB, os.SEEK_END)
            device.write(bytes(MIB))
            os.fsync(device.fileno())


class Throttle:
    """A cgroup v1 blkio group. It holds its processes' reads, direct writes and fsyncs."""

    def __init__(self, path):
        self.path = path

    def limit(self, device, **limits):
        """Takes read_bps, write_bps, read_iops and write_iops. Zero lifts a limit."""
        number = (device.sysfs / "dev").read_text().strip()
        for name, value in limits.items():
            (self.path / f"blkio.throttle.{name}_device").write_text(f"{number} {int(value)}")

    def enter(self):
        (self.path / "cgroup.procs").write_text("0")


class Rig:
    """A scratch directory in RAM, and the devices made in it."""

    def __init__(self, cleanup):
        self.cleanup = cleanup
        self.root = Path(tempfile.mkdtemp(prefix="plyfs-bench-")).resolve()
        cleanup.callback(self.root.rmdir)
        run("mount", "-t", "tmpfs", "-o", "size=90%,mode=700", "plyfs-bench", self.root)
        cleanup.callback(unmount, self.root)

    @contextlib.contextmanager
    def part(self):
        """A rig that gives its memory back before this one ends."""
        with contextlib.ExitStack() as cleanup:
            yield Rig(cleanup)

    def directory(self):
        return Path(tempfile.mkdtemp(dir=self.root))

    def device(self, size_bytes, sparse, *flags):
        image = self.directory() / "image"
        with open(image, "wb", buffering=0) as file:
            # Memory touched for the first time is slow on virtual machines; no contender should pay that.
            zeros = bytes(MIB)
            for _ in range(0 if sparse else size_bytes // MIB):
                file.write(zeros)
            file.truncate(size_bytes)
        path = run("losetup", "--find", "--show", *flags, image).strip()
        self.cleanup.callback(run, "losetup", "--detach", path)
        return Device(path)

    def devices(self, count, size_bytes, sparse):
        return [self.device(size_bytes, sparse) for _ in range(count)]

    def partitions(self, count, size_bytes, sparse):
        """One device, and its partitions. A throttle on it holds them all together."""
        whole = self.device(count * size_bytes, sparse, "--partscan")
        sectors = size_bytes // SECTOR_BYTES
        for index in range(count):
            run("addpart", whole.path, index + 1, index * sectors, sectors)
        return whole, [Device(f"{whole.path}p{index + 1}") for index in range(count)]

    def throttle(self):
        groups = Path("/sys/fs/cgroup/blkio")
        if not groups.is_dir():
            raise Failure(f"slow disks need the cgroup v1 blkio controller at {groups}")
        path = Path(tempfile.mkdtemp(prefix="plyfs-bench-", dir=groups))
        self.cleanup.callback(path.rmdir)
        return Throttle(path)
