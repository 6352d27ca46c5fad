"""What the user sees while work goes on: progress bars on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

from ..core.threads import report_progress

if TYPE_CHECKING:
    from rich.progress import Progress

log = logging.getLogger("sr2csd_app")
_bars: ContextVar["Progress | None"] = ContextVar("bars", default=None)
_job: ContextVar[str] = ContextVar("job", default="")


def printable(text: str) -> str:
    """`text` without the control characters by which a file name could steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def write_line(line: str) -> None:
    """Looks standard error up for each line, because the progress display replaces it while it runs."""
    sys.stderr.write(line + "\n")
    sys.stderr.flush()


class _Lines(logging.Handler):
    def __init__(self, write: Callable[[str], None]) -> None:
        super().__init__()
        self._write = write

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname}: " if record.levelno >= logging.WARNING else ""
        job = f"{_job.get()}: " if _job.get() else ""
        with suppress(OSError):  # A closed pipe or a full disk under the log must not end the work.
            self._write(printable(f"{time.strftime('%H:%M:%S')} {level}{job}{record.getMessage()}"))


@contextmanager
def show_log(*, bars: bool = False, write: Callable[[str], None] = write_line) -> Iterator[None]:
    """Write the package's log as lines, with progress bars if asked and if standard error is a terminal."""
    handler, level = _Lines(write), log.level
    with ExitStack() as stack:
        if bars and sys.stderr.isatty():
            stack.callback(_bars.reset, _bars.set(stack.enter_context(_progress_display())))
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        stack.callback(log.setLevel, level)
        stack.callback(log.removeHandler, handler)
        yield


def _progress_display() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)


@contextmanager
def working_on(name: str) -> Iterator[None]:
    """Open the enclosed log lines with `name`."""
    token = _job.set(name)
    try:
        yield
    finally:
        _job.reset(token)


@contextmanager
def bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A function that shows so many done out of so many, where there are progress bars."""
    bars = _bars.get()
    if bars is None:
        yield lambda done, total: None
        return
    task = bars.add_task(printable(f"{_job.get()} {label}".strip()), total=None)
    try:
        yield lambda done, total: bars.update(task, completed=done, total=total)
    finally:
        bars.remove_task(task)


@contextmanager
def step(label: str, seconds: dict[str, float] | None = None) -> Iterator[None]:
    """Show a bar that follows the enclosed `thread_map`s, then log the time and add it to `seconds`."""
    start = time.perf_counter()
    with bar(label) as show, report_progress(show):
        yield
    elapsed = time.perf_counter() - start
    if seconds is not None:
        seconds[label] = round(seconds.get(label, 0) + elapsed, 3)
    log.info("%s (%.1f s)", label, elapsed)
