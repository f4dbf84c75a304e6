"""Rows, their targets, and the table of medians."""

import sys
from dataclasses import dataclass
from statistics import median


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


@dataclass
class Faster:
    """plyfs is at least `factor` times as fast as the fastest of `others`."""

    factor: float
    others: tuple

    def judge(self, row, medians):
        ratios = {
            other: (medians["plyfs"] / medians[other]) ** (1 if row.unit.endswith("/s") else -1)
            for other in medians
            if other != "plyfs" and "plyfs" in medians
        }
        against = self.others[0] if len(self.others) == 1 else "the faster peer"
        found = "".join(f"{ratio:.2f} x {other}; " for other, ratio in ratios.items())
        known = all(other in ratios for other in self.others)
        met = min(ratios[other] for other in self.others) >= self.factor if known else None
        return f"{found}target {self.factor} x {against}", met


@dataclass
class AtMost:
    limit: float

    def judge(self, _row, medians):
        return f"target at most {self.limit}", medians["plyfs"] <= self.limit if "plyfs" in medians else None


@dataclass
class Growth:
    """The large pool's cost is at most `factor` times the small pool's."""

    factor: float

    def judge(self, _row, medians):
        if len(medians) < 2:
            return f"target at most {self.factor} x", None
        growth = medians["large"] / medians["small"]
        return f"{growth:.2f} x the cost; target at most {self.factor} x", growth <= self.factor


@dataclass
class Row:
    name: str
    title: str
    unit: str
    target: object


class Results:
    def __init__(self, suite, rows):
        self.suite = suite
        self.rows = {row.name: row for row in rows}
        self.samples = {}

    def wants(self, *names):
        return any(name in self.rows for name in names)

    def add(self, name, column, value):
        if name in self.rows:
            self.samples.setdefault(name, {}).setdefault(column, []).append(value)
            print(f"  {name}, {column}: {number(value)} {self.rows[name].unit}", file=sys.stderr)

    def show(self):
        """Prints what has been measured. Returns how many targets were missed."""
        missed = 0
        if self.samples:
            print(f"\n{self.suite}: median (least to most)")
        for row in self.rows.values():
            if columns := self.samples.get(row.name):
                print(f"\n{row.name}: {row.title}, {row.unit}")
                for column, values in columns.items():
                    print(f"  {column:14}{number(median(values)):>9}  ({number(min(values))} to {number(max(values))})")
                verdict, met = row.target.judge(row, {column: median(values) for column, values in columns.items()})
                print(f"  {verdict}: " + {True: "met", False: "MISSED", None: "not judged"}[met], flush=True)
                missed += met is False
        return missed
