"""Memory, mount time, and the cost of an operation in a small pool and in one ten times as large.

The two pools stand side by side and take turns. Each sample starts cold and ends durable.
"""

import itertools
import os
import random
from concurrent.futures import ThreadPoolExecutor

from . import work
from .plyfs import Plyfs
from .report import AtMost, Growth, Row
from .rig import MIB, run, timed
from .throttled import slow_down

WRITERS = 64
BUDGET = AtMost(512)
SMALL_FILE = work.NOISE[:200]
LAYOUTS = {"tree": "1,000 files to a directory", "flat": "all files in one directory"}
ORDERS = {"run": "files made one after another", "random": "files chosen at random"}
FILE_OPERATIONS = ("create", "stat", "read", "unlink")
ROWS = [
    Row("memory-writers", f"the daemon's peak with {WRITERS} writers", "MiB", BUDGET),
    Row("memory-slow", f"the daemon's peak with {WRITERS} writers on slow disks", "MiB", BUDGET),
    *(
        row
        for layout, title in LAYOUTS.items()
        for row in [
            *(
                Row(f"{layout}-{name}-{order}", f"{name} of {which}, {title}", "us", Growth(1.5))
                for order, which in ORDERS.items()
                for name in FILE_OPERATIONS
            ),
            Row(f"{layout}-memory", f"the daemon's peak in the large pool, {title}", "MiB", BUDGET),
            Row(f"{layout}-mount", f"mounting the large pool, {title}", "s", AtMost(2)),
            Row(f"{layout}-crash", f"mounting it after kill -9, {title}", "s", AtMost(2)),
        ]
    ),
    Row("bytes-write", "writing one more MiB, by bytes stored", "us", Growth(1.5)),
    Row("bytes-random", "a 4 KiB random read, by bytes stored", "us", Growth(1.5)),
    Row("bytes-overwrite", "a 4 KiB overwrite with fsync, by bytes stored", "us", Growth(1.5)),
    Row("bytes-memory", "the daemon's peak while storing the larger amount", "MiB", BUDGET),
]


def new_pool(rig, options, holding_bytes, throttle=None):
    devices = rig.devices(8, max(options.disk_size, holding_bytes // 4), sparse=True)
    return rig.cleanup.enter_context(Plyfs(rig, devices, options, throttle=throttle))


def writers(rig, options, results, row):
    throttle = rig.throttle() if row == "memory-slow" else None
    pool = new_pool(rig, options, options.size, throttle)
    if throttle:
        slow_down(throttle, pool.devices)
    files = [pool.path / str(index) for index in range(WRITERS)]
    with ThreadPoolExecutor(WRITERS) as threads:
        list(threads.map(lambda file: work.write_file(file, max(MIB, options.size // WRITERS)), files))
    results.add(row, "plyfs", pool.peak_memory_bytes() / MIB)


def create(path):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    os.write(descriptor, SMALL_FILE)
    os.close(descriptor)


def read(path):
    descriptor = os.open(path, os.O_RDONLY)
    os.read(descriptor, work.BLOCK_BYTES)
    os.close(descriptor)


def many_files(rig, options, results, layout):
    def folder(pool, index):
        return f"{pool.path}/{index // 1000 if layout == 'tree' else 0}"

    def path(pool, index):
        return f"{folder(pool, index)}/file-{index}"

    def cost_us(pool, operation, paths):
        pool.chill()
        seconds = timed(lambda: ([operation(each) for each in paths], pool.sync()))
        return seconds / len(paths) * 1e6

    counts = {"small": options.files, "large": 10 * options.files}
    pools = {name: new_pool(rig, options, counts["large"] * 8192) for name in counts}
    large = pools["large"]
    for name, pool in pools.items():
        for index in range(counts[name]):
            if index % 1000 == 0:
                os.makedirs(folder(pool, index), exist_ok=True)
            create(path(pool, index))
        pool.sync()
    peak_bytes = large.peak_memory_bytes()

    for turn in range(options.rounds):
        # Scattered changes, and only an fsync: recovery must replay them and rewrite much of the tree.
        for index in random.Random(turn).sample(range(counts["large"]), 5 * options.operations):
            os.utime(path(large, index))
        run("sync", path(large, 0))
        large.crash()
        results.add(f"{layout}-crash", "plyfs", large.time_mount())
        large.unmount()
        results.add(f"{layout}-mount", "plyfs", large.time_mount())

    operations = {"stat": os.stat, "read": read, "unlink": os.unlink, "create": create}
    sample = min(options.operations, options.files)
    for order, turn, name in itertools.product(ORDERS, range(options.rounds), pools):
        pool, dice = pools[name], random.Random(turn)
        start = dice.randrange(counts[name] - sample + 1)
        chosen = range(start, start + sample) if order == "run" else dice.sample(range(counts[name]), sample)
        # The files that are unlinked are created again, so the pool keeps its size.
        for title, operation in operations.items():
            cost = cost_us(pool, operation, [path(pool, index) for index in chosen])
            results.add(f"{layout}-{title}-{order}", name, cost)
            peak_bytes = max(peak_bytes, large.peak_memory_bytes())
    results.add(f"{layout}-memory", "plyfs", peak_bytes / MIB)


def many_bytes(rig, options, results):
    sizes = {"small": options.size, "large": 10 * options.size}
    pools = {name: new_pool(rig, options, sizes["large"]) for name in sizes}
    for name, pool in pools.items():
        work.write_file(pool.path / "large", sizes[name])
    results.add("bytes-memory", "plyfs", pools["large"].peak_memory_bytes() / MIB)
    for turn in range(options.rounds):
        for name, pool in pools.items():
            file = pool.path / "large"
            pool.chill()
            offsets = work.scattered_offsets(file, options.operations, seed=turn)
            results.add("bytes-random", name, 1e6 / work.read_blocks(file, offsets))
            pool.chill()
            results.add("bytes-overwrite", name, 1e6 / work.overwrite_blocks(file, offsets[::5]))
            results.add("bytes-write", name, 1e6 / work.write_file(pool.path / "more", max(MIB, options.size // 4)))
            (pool.path / "more").unlink()
            pool.sync()


def measure(rig, options, results):
    def wants_any(prefix):
        return any(name.startswith(prefix) for name in results.rows)

    for row in filter(results.wants, ["memory-writers", "memory-slow"] * options.rounds):
        with rig.part() as part:
            writers(part, options, results, row)
    for layout in filter(wants_any, LAYOUTS):
        with rig.part() as part:
            many_files(part, options, results, layout)
    if wants_any("bytes"):
        many_bytes(rig, options, results)
