"""Telling the user, as soon as it can be known, that a run will be long."""

import sys
import threading
import time
from collections.abc import Callable

LONG_SECONDS = 30
LEAST_SECONDS, LEAST_SHARE = 2.0, 0.01
"""How much of a run is watched first. Its first steps are slower than the rest."""
PATIENCE = 20.0
"""After this many seconds, any share will do."""


class Forecast:
    """Call it with each share of the work as it is done, from any thread. A share of 0 starts the clock again."""

    def __init__(self, what: str, advice: str, quiet: bool, clock: Callable[[], float] = time.monotonic) -> None:
        self._what, self._advice, self._is_said, self._clock = what, advice, quiet, clock
        self._began, self._done, self._lock = clock(), 0.0, threading.Lock()

    def __call__(self, share: float) -> None:
        with self._lock:
            self._done += share
            if self._done == 0:
                self._began = self._clock()
                return
            spent = self._clock() - self._began
            left = spent * (1 - self._done) / self._done
            is_known = spent >= (LEAST_SECONDS if self._done >= LEAST_SHARE else PATIENCE)
            if is_known and left >= LONG_SECONDS and not self._is_said:
                self._is_said = True
                message = f"{self._what} will take a while: roughly {duration(left)} more, at the pace so far."
                print(message, self._advice, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{round(seconds / length)} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
