"""plyfs on slow disks. The throttle limits bytes and requests, and models no seeks.

The disks are sparse, since the throttle is far slower than untouched memory.
"""

import time
from concurrent.futures import ThreadPoolExecutor

from . import work
from .plyfs import Plyfs, format_ext4
from .report import Faster, Row
from .rig import MIB, drop_caches, run, timed, unmount

DISK_BYTES_PER_SECOND = 50_000_000
DISK_IOPS = 150
LINK_BYTES_PER_SECOND = 100_000_000
ROWS = [
    Row("slow-write", "one sequential writer, with fsync", "MiB/s", Faster(4.5, ("one disk",))),
    Row("slow-read", "one cold sequential reader", "MiB/s", Faster(4.5, ("one disk",))),
    Row("link-rebuild", "rebuild with all disks behind a 100 MB/s link", "s", Faster(1.3, ("Reed-Solomon",))),
    Row("spare", "healing into free space on 13 disks", "lost MiB/s", Faster(1.8, ("one disk",))),
    Row("rebuild-reader", "a sequential reader during a rebuild", "MiB/s", Faster(0.7, ("degraded",))),
]


def slow_down(throttle, devices):
    speed = DISK_BYTES_PER_SECOND
    for device in devices:
        throttle.limit(device, read_bps=speed, write_bps=speed, read_iops=DISK_IOPS, write_iops=DISK_IOPS)


def one_disk(rig, options, results):
    """The yardstick: direct transfers to plain ext4 under the same throttle."""
    device, throttle, directory = rig.device(options.disk_size, sparse=True), rig.throttle(), rig.directory()
    format_ext4(device, directory)
    rig.cleanup.callback(unmount, directory)
    slow_down(throttle, [device])
    # Never less, since the throttle lets a first burst through.
    count = max(128, options.size // 4 // MIB)

    def speed(*operands):
        return count / timed(lambda: run("dd", "bs=1M", f"count={count}", *operands, preexec_fn=throttle.enter))

    writing = speed("if=/dev/zero", f"of={directory}/file", "oflag=direct", "conv=fsync")
    results.add("slow-write", "one disk", writing)
    results.add("spare", "one disk", writing)
    results.add("slow-read", "one disk", speed(f"if={directory}/file", "of=/dev/null", "iflag=direct"))


def streams(rig, options, results):
    devices, throttle = rig.devices(8, options.disk_size, sparse=True), rig.throttle()
    with Plyfs(rig, devices, options, throttle=throttle) as pool:
        slow_down(throttle, devices)
        file = pool.path / "large"
        results.add("slow-write", "plyfs", work.write_file(file, options.size))
        if results.wants("slow-read"):
            pool.chill()
            results.add("slow-read", "plyfs", work.read_file(file))
        if results.wants("rebuild-reader"):
            pool.lose_first_disk()
            results.add("rebuild-reader", "degraded", work.read_file(file))
            drop_caches()
            with ThreadPoolExecutor() as threads:
                rebuild = threads.submit(pool.rebuild)
                results.add("rebuild-reader", "plyfs", work.read_file(file, stop=rebuild.done))
                rebuild.result()


def link(rig, options, results):
    whole, devices = rig.partitions(8, options.disk_size, sparse=True)
    throttle = rig.throttle()
    for name, code in {"plyfs": (), "Reed-Solomon": ("-k", 6, "-d", 6, "-w", 6)}.items():
        throttle.limit(whole, read_bps=0, write_bps=0)
        with Plyfs(rig, devices, options, code=code, throttle=throttle) as pool:
            work.write_file(pool.path / "large", options.size)
            pool.lose_first_disk()
            # The kernel limits reads and writes apart, so the link is split as each code would use it.
            reads = pool.status()["code"]["repair_reads"]
            share = LINK_BYTES_PER_SECOND / (reads + 1)
            throttle.limit(whole, read_bps=share * reads, write_bps=share)
            results.add("link-rebuild", name, timed(pool.rebuild))


def spare(rig, options, results):
    devices, throttle = rig.devices(13, options.disk_size, sparse=True), rig.throttle()
    with Plyfs(rig, devices, options, ("--spare", 1, "-w", 4), ("-o", "spare_delay=1s"), throttle) as pool:
        # Twice the usual size, since one of 13 disks holds so little of it.
        work.write_file(pool.path / "large", 2 * options.size)
        pool.chill()
        lost_bytes = pool.status()["disks"][0]["shard_bytes"]
        pool.command("pause")
        unmount(pool.disks[0])
        pool.wait_for("the loss to be noticed", lambda status: status["missing_shards"] > 0)
        time.sleep(2)
        slow_down(throttle, devices)
        results.add("spare", "plyfs", lost_bytes / MIB / timed(pool.rebuild))


TRIALS = {
    one_disk: ("slow-write", "slow-read", "spare"),
    streams: ("slow-write", "slow-read", "rebuild-reader"),
    link: ("link-rebuild",),
    spare: ("spare",),
}


def measure(rig, options, results):
    for _ in range(options.rounds):
        for trial in (trial for trial, rows in TRIALS.items() if results.wants(*rows)):
            with rig.part() as part:
                trial(part, options, results)
