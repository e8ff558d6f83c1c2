"""Fit every data set of every design, rerunning the poor fits with more effort and saving chunks as they come."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxeco.errors import whole_number
from jaxeco.experiments.chunks import Chunks
from jaxeco.experiments.cluster import Task, connected, on_cluster
from jaxeco.inference import runtime
from jaxeco.inference.batches import DATASETS_A_LANE, Batch, most_lanes, resolve_strategy
from jaxeco.inference.effort import ATTEMPTS, EXPERIMENTS, Effort, first_effort, next_effort
from jaxeco.inference.trial import Trial
from jaxeco.progress import progress
from jaxeco.results.storage import Folder
from jaxeco.terms.node import Arrays

MOST_DATASETS = 1_000_000
DESIGNS_AT_A_TIME = 16

Efforts = dict[int, Effort]
"""The data sets that are still to be fitted, by index."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that `calibrate` and `coverage` share.

    datasets, seed  Data set i depends on the seed and on i alone.
    draws, warmup   For each fit's one chain.
    out             A folder for the results. An experiment that was cut short resumes from it.
    overwrite       Replace what the folder holds, unless it is this very experiment, cut short.
    strategy        "loop", "vmap", or "auto" for the one that suits the device.
    device          "auto", "cpu", "gpu", or some by number, as "gpu:0,1". Under "vmap" several are all used.
    precision       "double" or "single".
    chunk           Data sets saved together.
    workers         Threads on this machine.
    lanes           The most data sets in flight on each device under "vmap". Fewer are taken if memory is short.
    client          A dask.distributed Client, or its scheduler's address.
    """

    datasets: int = 1000
    seed: int = 0
    draws: int = 512
    warmup: int | None = None
    out: Folder | None = None
    overwrite: bool = False
    report: bool = True
    quiet: bool = False
    strategy: str = "auto"
    device: str = "auto"
    precision: str = "double"
    chunk: int | None = None
    workers: int | None = None
    lanes: int | None = None
    client: Any = None

    def __post_init__(self) -> None:
        limits = {
            "datasets": (1, MOST_DATASETS),
            "seed": (0, 2**63 - 1),
            "draws": (128, 100_000),
            "warmup": (0, 100_000),
        }
        limits |= {"chunk": (1, MOST_DATASETS), "workers": (1, 4096), "lanes": (1, 65_536)}
        for name, (least, most) in limits.items():
            if getattr(self, name) is not None or getattr(Options, name) is not None:
                object.__setattr__(self, name, whole_number(getattr(self, name), name, least, most))
        with runtime.computing(self.precision):
            object.__setattr__(self, "strategy", resolve_strategy(self.strategy, runtime.devices_named(self.device)[0]))


@dataclass(frozen=True)
class Outcome:
    """The last record of each data set of each design, in order, and what all the attempts cost.

    `resumed` counts the data sets that an earlier run had fitted.
    """

    records: list[Arrays]
    cpu_seconds: dict[str, float]
    lane_utilisation: float
    resumed: int


def run_trials(trials: Sequence[Trial], options: Options, chunks: Chunks) -> Outcome:
    done: list[list[Arrays]] = [[] for _ in trials]
    wanted = [dict.fromkeys(range(options.datasets), first_effort(each.fitted, options.warmup)) for each in trials]
    compiling, resumed = 0.0, 0
    with connected(options.client) as client:
        for attempt in range(ATTEMPTS):
            parts = [chunks.saved(design, attempt) for design in range(len(trials))]
            tasks = [
                task
                for design, trial in enumerate(trials)
                for task in _tasks(design, trial, attempt, wanted[design], parts[design], options)
            ]
            total = sum(map(len, wanted))
            saved = total - sum(len(task[2]) for task in tasks)
            if saved and not attempt:
                resumed = saved
                if not options.quiet:
                    print(f"Resuming with {saved:,} of {total:,} data sets from an earlier run.", flush=True)
            title = "Poor fits again, with more effort" if attempt else "Data sets"
            with progress(title, total, options.quiet or not tasks, saved) as advance:
                for first in range(0, len(trials), DESIGNS_AT_A_TIME):
                    some = [task for task in tasks if first <= task[0] < first + DESIGNS_AT_A_TIME]
                    compiling += _compile_here(some, options) if client is None else 0
                    for (design, _, indexes), records in _results(some, options, client):
                        chunks.save(design, attempt, records)
                        parts[design].append(records)
                        advance(len(indexes))
            for design, own in enumerate(parts):
                judged = [_judged(part, wanted[design], options.draws) for part in own]
                done[design] += judged
                wanted[design] = _reruns(trials[design], judged, wanted[design])

    def total_of(name: str) -> float:
        return float(sum(part[name].sum(dtype=float) for own in done for part in own))

    seconds = {"compile": compiling + total_of("compile_seconds"), "sample": total_of("sample_seconds")}
    utilisation = total_of("gradients") / max(total_of("evaluated"), 1)
    return Outcome([_latest(own) for own in done], seconds, utilisation, resumed)


def _judged(records: Arrays, efforts: Efforts, draws: int) -> Arrays:
    transitions = np.array([draws * efforts[index].thin for index in records["index"]])
    slow = EXPERIMENTS.is_slow(records["ess_with_likelihood"], records["r_hat"], draws) | ~records["finite"]
    return records | {"slow": slow, "diverged": EXPERIMENTS.diverged(records["divergences"], transitions)}


def _reruns(trial: Trial, judged: list[Arrays], efforts: Efforts) -> Efforts:
    return {
        int(index): effort
        for part in judged
        for index, slow, diverged in zip(part["index"], part["slow"], part["diverged"], strict=True)
        if (slow or diverged) and (effort := next_effort(trial.fitted, efforts[index], EXPERIMENTS, slow, diverged))
    }


def _tasks(
    design: int, trial: Trial, attempt: int, wanted: Efforts, saved: list[Arrays], options: Options
) -> list[Task]:
    missing: dict[Effort, list[int]] = {}
    for index in sorted(wanted.keys() - {index for part in saved for index in part["index"].tolist()}):
        missing.setdefault(wanted[index], []).append(index)
    if not missing:
        return []
    lanes, size = None, int(np.clip(math.ceil(len(wanted) / 40), 1, 100))
    if options.strategy == "vmap":
        # Sized from all that is wanted, not from what is missing, so that a resumed run compiles the same program.
        devices = runtime.devices_named(options.device)
        most = options.lanes or most_lanes(devices[0])
        busy = 2 ** int(math.log2(max(len(wanted) / len(devices) / 8, 1)))
        lanes = most if options.lanes and not attempt else min(most, busy)
        size = min(lanes * DATASETS_A_LANE * len(devices), 2 ** math.ceil(math.log2(len(wanted))))
    size = min(options.chunk, len(wanted)) if options.chunk else size
    tasks = []
    for effort, indexes in missing.items():
        batch = Batch(trial, options.seed, attempt, effort, options.device, options.precision, lanes, size)
        tasks += [(design, batch, np.array(indexes[start : start + size])) for start in range(0, len(indexes), size)]
    return tasks


def _compile_here(tasks: Sequence[Task], options: Options) -> float:
    """Designs compile side by side, and before any sampling, which would otherwise be timed as compilation."""
    clock = runtime.Clock()
    list(
        runtime.on_threads(Batch.compile, dict.fromkeys(task[1] for task in tasks), options.workers or runtime.cores())
    )
    return sum(clock.read().values())


def _results(tasks: Sequence[Task], options: Options, client: Any) -> Iterator[tuple[Task, Arrays]]:
    if client is not None:
        return on_cluster(client, tasks)
    devices = runtime.devices_named(options.device)
    shares_cores = devices[0].platform == "cpu" and (options.strategy == "loop" or len(devices) == 1)
    threads = options.workers or (runtime.cores() if shares_cores else 1)
    return runtime.on_threads(lambda task: task[1].run(task[2]), tasks, threads)


def _latest(parts: list[Arrays]) -> Arrays:
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((joined["attempt"], joined["index"]))
    last = order[np.append(np.diff(joined["index"][order]) > 0, True)]
    records = {name: values[last] for name, values in joined.items()}
    return records | {"failed": records["slow"] | records["diverged"]}
