"""Work on a dask.distributed cluster. A lost worker's share is run again elsewhere, with the same result."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from jaxeco.errors import InputError

Item = TypeVar("Item")

SECONDS_TO_CONNECT = 10
SECONDS_A_WAIT = 0.5
"""Windows cannot interrupt a wait that has no end."""
SECONDS_BEFORE_NOTICE, SECONDS_BETWEEN_NOTICES = 5, 300
ITEMS_A_THREAD = 3
RESUME = "What had finished is saved if the run has a folder: run the same command again to resume."


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A user's own Client is left open. One made here from an address is closed."""
    if not isinstance(client, str):
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs dask.distributed. Install jaxeco with its cluster extra.") from None
    try:
        own = Client(client, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No scheduler answers at {client}: {error}. Check the address, and that it is running."
        ) from None
    try:
        yield own
    finally:
        with suppress(OSError):
            own.close()


def on_cluster(client: Any, submit: Callable[[Item], Any], items: Sequence[Item]) -> Iterator[tuple[Item, Any]]:
    """Results as they finish. `submit` gives an item's future. Few are in flight a thread, so memory stays flat."""
    from distributed import KilledWorker, wait

    waiting, running = list(reversed(items)), dict[Any, Item]()
    notice_at = time.monotonic() + SECONDS_BEFORE_NOTICE
    try:
        while waiting or running:
            with _needing_scheduler(client):
                threads = sum(client.nthreads().values())
                while waiting and len(running) < ITEMS_A_THREAD * max(threads, 1):
                    item = waiting.pop()
                    running[submit(item)] = item
                with suppress(TimeoutError), client.as_current():
                    wait(list(running), SECONDS_A_WAIT, "FIRST_COMPLETED")
                finished = [future for future in running if future.done()]
            if threads:
                notice_at = time.monotonic() + SECONDS_BEFORE_NOTICE
            elif time.monotonic() > notice_at:
                notice_at += SECONDS_BETWEEN_NOTICES
                _say_no_workers(client)
            for future in finished:
                with _needing_scheduler(client):
                    result = future.result()
                yield running.pop(future), result
    except KilledWorker:
        raise InputError(f"One piece of work killed several workers. Give them more memory. {RESUME}") from None
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))


def _say_no_workers(client: Any) -> None:
    """It is no error, since a batch queue may take hours to start them."""
    print(
        f"The scheduler has no workers, so jaxeco is waiting for one. Start some with: dask worker "
        f"{client.scheduler.address}\nOr stop with Ctrl-C. {RESUME}",
        file=sys.stderr,
        flush=True,
    )


@contextmanager
def _needing_scheduler(client: Any) -> Iterator[None]:
    """dask shows a lost scheduler in many ways, by what the client was doing at that moment."""
    from distributed.comm import CommClosedError

    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise InputError(f"The scheduler was lost, or cancelled this work. Start it again. {RESUME}") from None
