"""A film that plays while the pool does heavy work."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..rig import Failure, run
from ..work import write_file
from . import load, repair
from .trial import Trial

BYTES_PER_SECOND = 10_000_000
READ_BYTES = 256 << 10


def play(film: Path, slow: int, stop: threading.Event) -> float:
    """The longest wait for a read, up to the end of the film or until told to stop."""
    longest, start = 0.0, time.perf_counter()
    with open(film, "rb", buffering=0) as file:
        for offset in range(0, film.stat().st_size, READ_BYTES):
            asked = time.perf_counter()
            found = file.read(READ_BYTES)
            longest = max(longest, time.perf_counter() - asked)
            if found != load.content(offset, READ_BYTES):
                raise Failure(f"{film} came back wrong at byte {offset}")
            if stop.wait(start + slow * (offset + READ_BYTES) / BYTES_PER_SECOND - time.perf_counter()):
                break
    return longest / slow


def longest_wait(trial: Trial, film: Path, work: Callable[[], object]) -> float:
    stop = threading.Event()
    with ThreadPoolExecutor(1) as thread:
        player = thread.submit(play, film, trial.options.slow, stop)
        try:
            work()
        finally:
            stop.set()
        return player.result()


def during_work(trial: Trial) -> None:
    pool = trial.pool()
    large, film, copy = repair.fill(trial, pool), pool.path / "film", pool.path / "copy"
    write_file(film, trial.mebibytes(256))
    if trial.wants("film-scrub"):
        pool.chill()
        trial.add("film-scrub", longest_wait(trial, film, pool.scrub))
    if trial.wants("film-rebuild"):
        pool.lose_first_disk()
        trial.add("film-rebuild", longest_wait(trial, film, pool.rebuild))
    if trial.wants("film-copy"):
        pool.chill()
        # cp would share the bytes instead of moving them.
        command = ("dd", f"if={large}", f"of={copy}", "bs=1M", "conv=fsync")
        trial.add("film-copy", longest_wait(trial, film, lambda: run(*command)))
