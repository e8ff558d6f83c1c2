"""Progress as bars on a terminal, and as plain lines anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SECONDS_BETWEEN_LINES = 5


@contextmanager
def progress(description: str, total: int, quiet: bool, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount of work just finished."""
    if quiet:
        yield lambda _: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        text = TextColumn("{task.description}", markup=False)
        columns = SpinnerColumn(), text, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(description, total=total, completed=done)
            yield lambda amount: bar.advance(task, amount)
    else:
        last_line = time.monotonic()

        def advance(amount: int) -> None:
            nonlocal done, last_line
            is_first, done = done == 0, done + amount
            if done >= total or (is_first and amount > 1) or time.monotonic() - last_line > SECONDS_BETWEEN_LINES:
                print(f"{description}: {done} of {total}", file=sys.stderr, flush=True)
                last_line = time.monotonic()

        yield advance
