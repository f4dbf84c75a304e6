"""The rows and their targets."""

from dataclasses import dataclass

from ..report import AtMost, Faster, Row


@dataclass
class EachAtMost:
    limit: float

    def judge(self, _row: Row, medians: dict[str, float]) -> tuple[str, bool]:
        return f"target at most {self.limit} each", max(medians.values()) <= self.limit


BTRFS, DISK = ("btrfs",), ("one disk",)
ROWS = [
    Row("rebuild", "rebuild onto an empty disk", "MB/s", Faster(0.8, DISK)),
    Row("scrub", "scrub, on each disk", "MB/s", Faster(0.8, DISK)),
    Row("heal", "healing into spare space on 13 disks", "lost MB/s", Faster(1.6, DISK)),
    Row("heal-vs-rs", "the same, beside plyfs's Reed-Solomon", "lost MB/s", Faster(1.7, ("Reed-Solomon",))),
    Row("heal-large", "healing with four times as much stored", "lost MB/s", Faster(1.6, DISK)),
    Row("write", "one writer, with fsync", "MB/s", Faster(1.0, BTRFS)),
    Row("write6", "six writers, with fsync", "MB/s", Faster(1.0, BTRFS)),
    Row("read", "one cold reader", "MB/s", Faster(1.0, BTRFS)),
    Row("read4", "four cold readers in quarters of one file", "MB/s", Faster(1.0, BTRFS)),
    Row("read6", "six cold readers of their own files", "MB/s", Faster(1.0, BTRFS)),
    Row("tar", "cold `tar c` of a source tree", "s", Faster(2.0, BTRFS)),
    Row("untar", "untar of that tree", "s", Faster(1.0, BTRFS)),
    Row("find", "cold `find -ls` of that tree", "s", Faster(4.0, BTRFS)),
    Row("fsync-files", "files of 3 MiB, each written with fsync", "MB/s", Faster(1.0, BTRFS)),
    Row("fsync-files-read", "those files, read cold in order", "MB/s", Faster(1.0, BTRFS)),
    Row("torrent", "cold read of a file written in random 16 KiB pieces", "MB/s", Faster(0.8, BTRFS)),
    Row("overwrite", "4 KiB overwrites with fsync", "writes/s", Faster(2.0, BTRFS)),
    Row("rebuild-slow", "rebuild of a pool filled with an fsync every 3 MiB", "MB/s", Faster(0.8, DISK)),
    Row("rebuild-upgraded", "rebuild of a pool of format 1, after `plyfs upgrade`", "MB/s", Faster(0.8, DISK)),
    Row("film-rebuild", "a film's longest wait during a rebuild", "s", AtMost(0.5)),
    Row("film-scrub", "a film's longest wait during a scrub", "s", AtMost(0.5)),
    Row("film-copy", "a film's longest wait during a bulk copy", "s", AtMost(0.5)),
    Row("stat8", "cold stats from eight threads", "stats/s", Faster(3, ("one thread",))),
    Row("find-ssd", "cold `du` of 200,000 files, with a metadata disk", "s", Faster(10, ("without",))),
    Row("overwrite-ssd", "4 KiB overwrites with fsync, with four metadata disks", "writes/s", Faster(10, ("without",))),
    Row("crash-mount", "mount after kill -9, with scattered changes in the journal", "s", AtMost(10)),
    Row("rebuild-reads", "read from the helpers in a rebuild", "bytes a byte rebuilt", AtMost(4.2)),
    Row("memory", "the daemon's peak while it writes, reads and rebuilds", "x its budget", EachAtMost(1)),
]
