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
from jaxeco.inference.batches import DATASETS_A_LANE, Batch, lanes_that_fit, resolve_strategy
from jaxeco.inference.chain import Effort, default_warmup
from jaxeco.inference.trial import Trial
from jaxeco.progress import progress
from jaxeco.results.storage import Folder
from jaxeco.terms.node import Arrays

ATTEMPTS = 3
LEAST_ESS = 100
LARGEST_R_HAT = 1.05
MOST_DIVERGENT_SHARE = 0.01
MOST_DATASETS = 1_000_000
DESIGNS_AT_A_TIME = 16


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
    lanes           Data sets in flight on each device under "vmap". By default as many as fit.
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


def effort_for(trial: Trial, warmup: int | None, attempt: int) -> Effort:
    """Each rerun thins four times as much, so that the draws that are ranked are all but independent."""
    first = default_warmup(trial.fitted) if warmup is None else warmup
    return Effort(first * 2**attempt, 4**attempt, min(1 - (1 - trial.fitted.target_accept) / 3**attempt, 0.99))


def is_poor(records: Arrays, draws: int) -> np.ndarray:
    transitions = draws * 4.0 ** records["attempt"]
    sound = (records["ess_with_likelihood"] >= min(LEAST_ESS, draws / 4)) & (records["r_hat"] <= LARGEST_R_HAT)
    return ~(sound & records["finite"] & (records["divergences"] <= MOST_DIVERGENT_SHARE * transitions))


def run_trials(trials: Sequence[Trial], options: Options, chunks: Chunks) -> Outcome:
    done: list[list[Arrays]] = [[] for _ in trials]
    wanted = [np.arange(options.datasets)] * len(trials)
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
                done[design] += own
                wanted[design] = np.sort(
                    np.concatenate([[], *(part["index"][is_poor(part, options.draws)] for part in own)])
                ).astype(int)

    def total_of(name: str) -> float:
        return float(sum(part[name].sum(dtype=float) for own in done for part in own))

    seconds = {"compile": compiling + total_of("compile_seconds"), "sample": total_of("sample_seconds")}
    utilisation = total_of("gradients") / max(total_of("evaluated"), 1)
    return Outcome([_latest(own, options.draws) for own in done], seconds, utilisation, resumed)


def _tasks(
    design: int, trial: Trial, attempt: int, wanted: np.ndarray, saved: list[Arrays], options: Options
) -> list[Task]:
    missing = np.setdiff1d(wanted, np.concatenate([[], *(part["index"] for part in saved)]))
    if not len(missing):
        return []
    lanes, size = None, int(np.clip(math.ceil(len(wanted) / 40), 1, 100))
    if options.strategy == "vmap":
        # Sized from all that is wanted, not from what is missing, so that a resumed run compiles the same program.
        devices = runtime.devices_named(options.device)
        with runtime.computing(options.precision):
            most = options.lanes or lanes_that_fit(trial, devices[0])
        busy = 2 ** int(math.log2(max(len(wanted) / len(devices) / 8, 1)))
        lanes = most if options.lanes and not attempt else min(most, busy)
        size = min(lanes * DATASETS_A_LANE * len(devices), 2 ** math.ceil(math.log2(len(wanted))))
    size = min(options.chunk, len(wanted)) if options.chunk else size
    effort = effort_for(trial, options.warmup, attempt)
    batch = Batch(trial, options.seed, attempt, effort, options.device, options.precision, lanes, size)
    return [(design, batch, missing[start : start + size].astype(int)) for start in range(0, len(missing), size)]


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


def _latest(parts: list[Arrays], draws: int) -> Arrays:
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((joined["attempt"], joined["index"]))
    last = order[np.append(np.diff(joined["index"][order]) > 0, True)]
    records = {name: values[last] for name, values in joined.items()}
    return records | {"failed": is_poor(records, draws)}
