"""What a run shows as it goes: lines of text, and progress as bars on a terminal or plain lines elsewhere."""

import io
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SECONDS_BETWEEN_LINES = 5


def escape_what_cannot_be_shown() -> None:
    """On Windows a pipe is in a code page such as 1252, and printing a label outside it would raise an error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")


def say(*lines: str) -> None:
    """Print from within a user's own program, whose streams are left as they are."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding), flush=True)


@contextmanager
def progress(description: str, total: int, quiet: bool, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount of work just finished."""
    if quiet:
        yield lambda _: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        text = TextColumn("{task.description}", markup=False)
        columns = (
            SpinnerColumn("dots" if "utf" in sys.stderr.encoding.casefold() else "line"),
            text,
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
        )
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
