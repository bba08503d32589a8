"""One progress bar for a whole job, which each pass relabels."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rattus_dist.settings import settings

QUIET_SECONDS, _SECONDS_BETWEEN_LINES = 2.0, 30.0
TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%z"


class _Bar:
    """Opens only once the job has proved long, so that short ones neither print nor import."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._shown: Any = None
        self._next_line = 0.0

    def show(self, label: str, done: int, total: int) -> None:
        if time.monotonic() - self._started < QUIET_SECONDS:
            return
        if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
            self._log(f"{label}: {done} of {total} tasks")
            return
        if self._shown is None:
            from tqdm import tqdm

            self._shown = tqdm(
                desc=label,
                total=total,
                leave=False,
                miniters=0,
                mininterval=0.2,
                bar_format="{desc}: {bar:20} {n_fmt}/{total_fmt} tasks, {elapsed}",
            )
        self._shown.desc, self._shown.total = label, total
        self._shown.update(done - self._shown.n)

    def _log(self, text: str) -> None:
        """A file cannot redraw a bar, so it gets a line now and then."""
        if time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(time.strftime(TIME_FORMAT), text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


_bar: ContextVar[_Bar | None] = ContextVar("rattus_dist_progress", default=None)


@contextmanager
def job() -> Iterator[None]:
    if _bar.get() is not None or not settings().progress:
        yield
        return
    bar = _Bar()
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        bar.close()


def reporter(label: str, total: int) -> Callable[[int], None]:
    """Start a pass of `total` tasks. Call the result with the number that have ended."""
    bar = _bar.get()

    def report(done: int) -> None:
        if bar is not None:
            bar.show(label, done, total)

    report(0)
    return report
