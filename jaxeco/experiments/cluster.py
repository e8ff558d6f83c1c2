"""An experiment's chunks on a cluster."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxeco.inference import cluster
from jaxeco.inference.batches import Batch
from jaxeco.inference.cluster import connected
from jaxeco.terms.node import Arrays

__all__ = ["Task", "connected", "on_cluster"]

Task = tuple[int, Batch, np.ndarray]


def _same(batch: Batch) -> Batch:
    return batch


def on_cluster(client: Any, tasks: Sequence[Task]) -> Iterator[tuple[Task, Arrays]]:
    sent: dict[Batch, Any] = {}

    def submit(task: Task) -> Any:
        # A worker compiles once for each copy of a batch that it unpacks, so each is sent once, as a task of its own.
        if task[1] not in sent:
            sent[task[1]] = client.submit(_same, task[1], pure=False)
        return client.submit(Batch.run, sent[task[1]], task[2], pure=False)

    return cluster.on_cluster(client, submit, tasks)
