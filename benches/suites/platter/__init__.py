"""plyfs and btrfs raid6 on a model of hard disks. Every figure is in the model's time.

Each trial gets new disks. Every timing ends once the work is durable. Cold means after a new mount,
with all caches dropped.
"""

from argparse import Namespace
from collections.abc import Callable

from ..report import Results
from ..rig import Rig
from . import daemon, disks, files, film, repair, ssd
from .rows import ROWS
from .trial import Trial

__all__ = ["ROWS", "measure"]

# Each runs if one of its rows is wanted.
Trials = dict[Callable[[Trial], None], tuple[str, ...]]
BOTH: Trials = {
    files.one_file: ("write", "read", "read4"),
    files.six_files: ("write6", "read6"),
    files.tree: ("tar", "untar", "find"),
    files.fsynced_files: ("fsync-files", "fsync-files-read"),
    files.torrent: ("torrent",),
    files.overwrite: ("overwrite",),
}
PLYFS_ONLY: Trials = {
    repair.one_disk: ("rebuild", "scrub", "heal", "heal-large", "rebuild-slow", "rebuild-upgraded"),
    repair.scrub_and_rebuild: ("rebuild", "scrub", "rebuild-reads"),
    repair.heal: ("heal", "heal-vs-rs"),
    repair.heal_large: ("heal-large",),
    repair.heal_reed_solomon: ("heal-vs-rs",),
    repair.rebuild_slow: ("rebuild-slow",),
    repair.rebuild_upgraded: ("rebuild-upgraded",),
    film.during_work: ("film-rebuild", "film-scrub", "film-copy"),
    ssd.walk: ("find-ssd",),
    ssd.overwrite: ("overwrite-ssd",),
    daemon.stats: ("stat8",),
    daemon.crash_mount: ("crash-mount",),
    daemon.default_memory: ("memory",),
    daemon.least_memory: ("memory",),
}


def measure(rig: Rig, options: Namespace, results: Results) -> None:
    model = disks.compile_model(rig.root)
    for turn in range(options.rounds):
        # Each round the other contender goes first.
        both = ("btrfs", "plyfs") if turn % 2 else ("plyfs", "btrfs")
        plan = [(work, rows, ("plyfs",)) for work, rows in PLYFS_ONLY.items()]
        for work, rows, names in [*plan, *((work, rows, both) for work, rows in BOTH.items())]:
            for name in names:
                if name in options.contenders and results.wants(*rows):
                    with rig.part() as part:
                        work(Trial(part, options, results, model, name))
