"""Running a trial on a chunk of data sets: the choice of strategy, devices and lanes."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.sharding import Mesh

from jaxeco.errors import InputError, choices
from jaxeco.inference import runtime
from jaxeco.inference.effort import Effort
from jaxeco.inference.programs import Program
from jaxeco.inference.trial import InLoops, Trial, in_lanes
from jaxeco.terms.node import Arrays

STRATEGIES = ("auto", "loop", "vmap")
DATASETS_A_LANE = 32
"""Lanes idle at the end of a chunk, for about one fit each. This many fits a lane keep that to a few per cent."""
MOST_LANES = {"cpu": 8}
MOST_ACCELERATOR_LANES = 4096
ASSUMED_MEMORY = 2**30
MEMORY_SHARE = 0.8

_lanes_found: "WeakKeyDictionary[Batch, int]" = WeakKeyDictionary()
_turns: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)


def resolve_strategy(strategy: str, device: jax.Device) -> str:
    if strategy not in STRATEGIES:
        raise InputError(f"strategy cannot be {strategy!r}. {choices(strategy, STRATEGIES)}")
    return strategy if strategy != "auto" else "loop" if device.platform == "cpu" else "vmap"


def most_lanes(device: jax.Device) -> int:
    return MOST_LANES.get(device.platform, MOST_ACCELERATOR_LANES)


def memory_for_lanes(device: jax.Device) -> float:
    return MEMORY_SHARE * (device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)


@dataclass(frozen=True, eq=False)
class Batch:
    """All that a worker needs, on this machine or another.

    With `lanes`, it takes up to `capacity` data sets at once. Where memory is short, the worker lowers both.
    """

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
        if self.lanes is not None:
            self._program_that_fits()
            return lambda indexes: jax.tree.map(lambda *parts: np.concatenate(parts), *self._in_lanes(indexes))
        with self._setting():
            in_loops = InLoops(self.trial, runtime.key_for(self.seed))
        runtime.finish_compiling()

        def loop(indexes: np.ndarray) -> Arrays:
            with self._setting():
                return in_loops.records(indexes, self.attempt, self.effort)

        return loop

    def arguments(self, indexes: np.ndarray) -> tuple[Any, ...]:
        """Those of `in_lanes`."""
        return self.trial, runtime.key_for(self.seed), indexes, np.int32(self.attempt), self.effort.as_arrays()

    def _setting(self) -> AbstractContextManager[None]:
        return runtime.computing(self.precision, runtime.devices_named(self.device)[0])

    def _program_that_fits(self) -> tuple[Program, int, int]:
        """With its lanes and data sets on each device: as many as the compiler's own account of memory allows."""
        assert self.lanes is not None
        devices = runtime.devices_named(self.device)
        mesh = Mesh(np.array(devices), ("datasets",)) if len(devices) > 1 else None
        while True:
            lanes = _lanes_found.get(self, self.lanes)
            share = lanes * math.ceil(self.capacity / len(devices) / self.lanes)
            try:
                with self._setting():
                    arguments = self.arguments(np.zeros(share * len(devices), np.int32))
                    program = runtime.compiled(in_lanes, *arguments, lanes=lanes, mesh=mesh)
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                self._halve(lanes, error)
                continue
            excess = program.memory / min(map(memory_for_lanes, devices))
            if excess <= 1 or lanes == 1:
                return program, lanes, share
            _lanes_found[self] = max(lanes >> math.ceil(math.log2(excess)), 1)

    def _in_lanes(self, indexes: np.ndarray) -> Iterator[Arrays]:
        devices = runtime.devices_named(self.device)
        while len(indexes):
            program, lanes, share = self._program_that_fits()
            some, padded = indexes[: share * len(devices)], np.full(share * len(devices), -1, np.int32)
            place, owner = np.divmod(np.arange(len(some)), len(devices))
            padded[owner * share + place] = some
            try:
                # Each program may take all of an accelerator's memory, so threads that share one take turns.
                with self._setting(), nullcontext() if devices[0].platform == "cpu" else _turns[devices[0].platform]:
                    records = jax.tree.map(np.asarray, program(*self.arguments(padded)))
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                self._halve(lanes, error)
                continue
            yield {name: values[owner * share + place] for name, values in records.items()}
            indexes = indexes[len(some) :]

    def _halve(self, lanes: int, error: Exception) -> None:
        """Nothing is lost: a data set depends on its index alone, and those that were in flight start again."""
        text = str(error).casefold()
        if not (isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text):
            raise error
        if lanes == 1:
            raise InputError(
                f"The device {self.device!r} ran out of memory with a single lane. Free its memory, ask for fewer "
                "draws or a smaller --chunk, or use --device cpu --strategy loop."
            ) from None
        _lanes_found[self] = min(_lanes_found.get(self, lanes), lanes // 2)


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
