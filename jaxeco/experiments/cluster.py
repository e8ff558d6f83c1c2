"""Chunks on a dask.distributed cluster. A lost worker's chunks are run again elsewhere, with the same result."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxeco.errors import InputError
from jaxeco.inference.batches import Batch
from jaxeco.terms.node import Arrays

SECONDS_TO_CONNECT = 10
CHUNKS_A_THREAD = 3

Task = tuple[int, Batch, np.ndarray]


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
    with own:
        yield own


def _same(batch: Batch) -> Batch:
    return batch


def on_cluster(client: Any, tasks: Sequence[Task]) -> Iterator[tuple[Task, Arrays]]:
    """Results as they finish. Only a few chunks a thread are in flight, so that memory stays flat."""
    from distributed import KilledWorker, as_completed

    waiting, finished = list(reversed(tasks)), as_completed(loop=client.loop)
    running: dict[Any, Task] = {}
    # A worker compiles once for each copy of a batch that it unpacks, so each batch is sent once, as a task of its own.
    batches = {batch: client.submit(_same, batch, pure=False) for batch in {task[1] for task in tasks}}

    def top_up() -> None:
        while waiting and len(running) < CHUNKS_A_THREAD * max(sum(client.nthreads().values()), 1):
            task = waiting.pop()
            future = client.submit(Batch.run, batches[task[1]], task[2], pure=False)
            running[future] = task
            finished.add(future)

    try:
        top_up()
        for future in finished:
            yield running.pop(future), future.result()
            top_up()
    except KilledWorker:
        raise InputError(
            "A chunk killed several workers. Give them more memory, and run the same command to resume."
        ) from None
    finally:
        client.cancel(list(running))
