"""Timing, memory, ledgers and printed tables."""

import json
import os
import platform
import statistics
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from rattus_dist import configure


def begin() -> None:
    warnings.simplefilter("ignore")
    configure(progress=False)
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    memory = psutil.virtual_memory().total / 2**30
    print(
        f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"Python {platform.python_version()}\n"
    )


def show(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).fillna("").to_markdown(index=False, disable_numparse=True)
    print(f"## {title}\n\n{table}\n", flush=True)


def show_frame(title: str, frame: pd.DataFrame, form: str = "{:.2f}") -> None:
    show(title, frame.map(form.format, na_action="ignore").reset_index().to_dict("records"))


def recorded(
    ledger: Path, runs: Iterable[dict[str, Any]], measure: Callable[..., Mapping[str, Any]]
) -> pd.DataFrame:
    """The ledger, after `measure(**run)` has been added to it for each run that it lacked."""
    rows = list(map(json.loads, ledger.read_text().splitlines())) if ledger.exists() else []
    for run in runs:
        if not any(run.items() <= row.items() for row in rows):
            rows.append({**run, **measure(**run)})
            with ledger.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
    return pd.DataFrame(rows)


def race(
    runs: Mapping[str, Callable[[], Any]], repeats: int
) -> tuple[dict[str, float], dict[str, Any]]:
    """Median seconds and last results. The runs take turns, so that noise hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for _ in range(repeats):
        for name, run in runs.items():
            start = time.perf_counter()
            results[name] = run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}, results


def own_memory() -> int:
    return psutil.Process().memory_info().rss


@contextmanager
def peak_memory(
    resident: Callable[[], int] = own_memory, every: float = 0.01
) -> Iterator[list[int]]:
    """Gives [bytes at the start, most bytes since]."""
    found, stop = [resident()] * 2, threading.Event()

    def watch() -> None:
        while not stop.wait(every):
            found[1] = max(found[1], resident())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        stop.set()
        watcher.join()
