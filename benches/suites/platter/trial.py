"""What a trial works with: new disks, a filesystem on them, and the model's clock."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..btrfs import Btrfs
from ..plyfs import Plyfs
from ..report import Results
from ..rig import MIB, Device, Rig, timed
from . import disks

GIB = 1 << 30


@dataclass
class Trial:
    rig: Rig
    options: Namespace
    results: Results
    model: Path
    contender: str

    def devices(self, count: int) -> list[Device]:
        return disks.start(self.rig, self.model, count, max(4 * GIB, self.options.disk_size), self.options.slow)

    def pool(self, count: int = 8, code: tuple[str, ...] = (), mount_option: str = "") -> Plyfs:
        flags = ("-o", mount_option) if mount_option else ()
        return self.rig.cleanup.enter_context(Plyfs(self.rig, self.devices(count), self.options, code, flags))

    def filesystem(self) -> Plyfs | Btrfs:
        if self.contender == "plyfs":
            return self.pool()
        return self.rig.cleanup.enter_context(Btrfs(self.rig, self.devices(8), self.options))

    def scaled(self, amount: int) -> int:
        """`amount` at the default --size, and in proportion at another."""
        return max(1, amount * self.options.size // GIB)

    def mebibytes(self, amount: int) -> int:
        """The bytes in a scaled, whole number of MiB."""
        return self.scaled(amount) * MIB

    def seconds(self, work: Callable[..., object], *arguments: object) -> float:
        return timed(work, *arguments) / self.options.slow

    def speed(self, size_bytes: float, work: Callable[..., object], *arguments: object) -> float:
        """MB/s."""
        return size_bytes / 1e6 / self.seconds(work, *arguments)

    def wants(self, *rows: str) -> bool:
        return self.results.wants(*rows)

    def add(self, row: str, value: float, column: str = "") -> None:
        self.results.add(row, column or self.contender, value)
