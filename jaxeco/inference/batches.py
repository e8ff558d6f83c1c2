"""Running a trial on a chunk of data sets: the choice of strategy, devices and lanes."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxeco.errors import InputError, choices
from jaxeco.inference import runtime
from jaxeco.inference.adaptation import LARGEST_DENSE
from jaxeco.inference.effort import Effort
from jaxeco.inference.trial import InLoops, Trial, in_lanes
from jaxeco.terms.node import Arrays

STRATEGIES = ("auto", "loop", "vmap")
DATASETS_A_LANE = 32
"""Lanes idle at the end of a chunk, for about one fit each. This many fits a lane keep that to a few per cent."""
MOST_LANES = {"cpu": 8}
MOST_ACCELERATOR_LANES = 4096
ASSUMED_MEMORY = 2 * 2**30
MEMORY_SHARE = 0.4
WORKING_COPIES = 40
"""A guess at the intermediate arrays that a gradient or a simulation holds, each the size of one data set."""


def resolve_strategy(strategy: str, device: jax.Device) -> str:
    if strategy not in STRATEGIES:
        raise InputError(f"strategy cannot be {strategy!r}. {choices(strategy, STRATEGIES)}")
    return strategy if strategy != "auto" else "loop" if device.platform == "cpu" else "vmap"


def lanes_that_fit(trial: Trial, device: jax.Device) -> int:
    """As many lanes as the device's memory holds, each with its share of the chunk's data sets and draws."""
    memory = (device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)
    shapes = jax.eval_shape(Trial.simulate, trial, runtime.key_for(0), np.int32(0))
    data = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    size, rows = trial.fitted.size, sum(count for _, count in trial.fitted_layout)
    chain = 3 * size * (size if size <= LARGEST_DENSE else 1) + 50 * size
    a_lane = DATASETS_A_LANE * (data + chain + trial.draws * (size + 8)) + WORKING_COPIES * (
        data + rows * trial.draws // 4
    )
    return int(
        np.clip(MEMORY_SHARE * memory // (8 * a_lane), 1, MOST_LANES.get(device.platform, MOST_ACCELERATOR_LANES))
    )


@dataclass(frozen=True, eq=False)
class Batch:
    """All that a worker needs, on this machine or another. With `lanes`, it takes up to `capacity` data sets."""

    trial: Trial
    seed: int
    attempt: int
    effort: Effort
    device: str
    precision: str
    lanes: int | None
    capacity: int

    def run(self, indexes: np.ndarray) -> Arrays:
        """A record for each data set, stacked, with its share of this process's CPU seconds."""
        _ledger.open()
        try:
            records = self.compile()(indexes)
        finally:
            seconds = _ledger.close()
        shares = {f"{name}_seconds": np.full(len(indexes), spent / len(indexes)) for name, spent in seconds.items()}
        return records | shares | {"index": indexes, "attempt": np.full(len(indexes), self.attempt)}

    def compile(self) -> Callable[[np.ndarray], Arrays]:
        devices = runtime.devices_named(self.device)
        setting = partial(runtime.computing, self.precision, devices[0])
        before: Any = (self.trial, runtime.key_for(self.seed))
        after: Any = (np.int32(self.attempt), self.effort.as_arrays())
        if self.lanes is None:
            with setting():
                in_loops = InLoops(*before)
            runtime.finish_compiling()

            def loop(indexes: np.ndarray) -> Arrays:
                with setting():
                    return in_loops.records(indexes, self.attempt, self.effort)

            return loop

        mesh = Mesh(np.array(devices), ("datasets",)) if len(devices) > 1 else None
        share = self.lanes * math.ceil(self.capacity / len(devices) / self.lanes)
        with setting():
            program = runtime.compiled(
                in_lanes, *before, np.zeros(share * len(devices), np.int32), *after, lanes=self.lanes, mesh=mesh
            )

        def vmap(indexes: np.ndarray) -> Arrays:
            place, owner = np.divmod(np.arange(len(indexes)), len(devices))
            slots, padded = owner * share + place, np.full(share * len(devices), -1, np.int32)
            padded[slots] = indexes
            with setting():
                return {
                    name: values[slots] for name, values in jax.device_get(program(*before, padded, *after)).items()
                }

        return vmap


class _Ledger:
    """Hands out this process's CPU time to the chunks that end, so that chunks on threads count none of it twice."""

    def __init__(self) -> None:
        self._lock, self._running, self._clock = threading.Lock(), 0, runtime.Clock()

    def open(self) -> None:
        with self._lock:
            self._clock = self._clock if self._running else runtime.Clock()
            self._running += 1

    def close(self) -> dict[str, float]:
        with self._lock:
            self._running -= 1
            seconds, self._clock = self._clock.read(), runtime.Clock()
            return seconds


_ledger = _Ledger()
