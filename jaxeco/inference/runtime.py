"""Compiling once, in memory and on disk, and running on every core."""

import os
import queue
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import jax
import numpy as np

from jaxeco.errors import InputError, choices, whole_number
from jaxeco.inference.programs import WHILE_TRACING, Program, shape_of
from jaxeco.protocol.compiled import runners
from jaxeco.xla_flags import request_fused_loops

Item = TypeVar("Item")
Result = TypeVar("Result")

PROGRAMS_IN_MEMORY = 96
SECONDS_BETWEEN_LOOKS = 0.2
"""On Windows, Ctrl-C cannot interrupt a wait that has no time limit."""
LEAST_CELLS_FOR_AN_ACCELERATOR = 1_000_000
PRECISIONS = ("double", "single")
CPU_OPTIONS: dict[str, Any] = {
    # XLA would hand any sum of 4,096 cells or more to a library, and then could not fuse the loop around it.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # With each of these the samplers run as fast, and compile in three quarters of the time.
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}
BRIEF_OPTIONS = {"xla_backend_optimization_level": 0}

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()

request_fused_loops()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def devices_named(name: str | None) -> list[jax.Device]:
    """The devices of a platform ("cpu", "gpu"), or some of them by number ("gpu:0", "gpu:0,2")."""
    platform, _, numbers = str(name or "auto").casefold().partition(":")
    try:
        found = jax.local_devices(backend=None if platform == "auto" else platform)
        return [found[int(number)] for number in numbers.split(",")] if numbers else found
    except (RuntimeError, ValueError, IndexError):
        here = ", ".join(f"{device.platform}:{index}" for index, device in enumerate(jax.local_devices()))
        raise InputError(f"There is no device {name!r}. JAX sees {here}. A GPU needs the cuda extra.") from None


def device_for_fit(name: str | None, study: Any) -> jax.Device:
    """One fit's few chains cannot fill an accelerator, so "auto" is the CPU unless each gradient is large."""
    cells = sum(np.size(leaf) for leaf in jax.tree.leaves((study, study.observed)))
    if str(name or "auto").casefold() == "auto" and cells < LEAST_CELLS_FOR_AN_ACCELERATOR:
        with suppress(InputError):
            return devices_named("cpu")[0]
    return devices_named(name)[0]


def device_of(run: Mapping[str, Any]) -> jax.Device:
    """The device of a fit, for all that is asked of it later. On a machine without it, the first."""
    platform, _, number = str(run.get("device")).partition(":")
    with suppress(InputError, StopIteration):
        return next(device for device in devices_named(platform) if str(device.id) == number)
    return devices_named("auto")[0]


def key_for(seed: object) -> np.ndarray:
    """A seed as the raw data of a key, which is the same in either precision."""
    return np.array(divmod(whole_number(seed, "seed", 0, 2**63 - 1), 2**32), np.uint32)


def as_key(data: Any) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


@contextmanager
def computing(precision: str = "double", device: jax.Device | None = None) -> Iterator[None]:
    """Precision and device for this thread alone, so that the user's own JAX settings stand.

    With no device, one that was already chosen holds.
    """
    device = device or jax.default_device.value
    if precision not in PRECISIONS:
        raise InputError(f"precision cannot be {precision!r}. {choices(precision, PRECISIONS)}")
    # Left to itself, a recent GPU multiplies single-precision matrices with ten bits.
    with jax.enable_x64(precision == "double"), jax.default_device(device), jax.default_matmul_precision("highest"):
        yield


class _Compiling:
    """The span in which any thread is compiling. It is timed, and our settings of JAX hold for it alone."""

    def __init__(self) -> None:
        self._threads, self._began, self._seconds = 0, 0.0, 0.0
        self._users_settings: dict[str, Any] = {}

    def read(self) -> tuple[float, float]:
        """This process's CPU seconds so far: compiling, with any span that is still open, and the rest."""
        with _lock:
            now = time.process_time()
            # Neither is found from the other, so the one that stands still gains no rounding error.
            since = self._began if self._threads else now
            return self._seconds + (now - since), since - self._seconds

    def __enter__(self) -> None:
        with _lock:
            self._threads += 1
            if self._threads == 1:
                self._began = time.process_time()
                self._users_settings = {name: jax.config.values[name] for name in WHILE_TRACING}
                _use(WHILE_TRACING)

    def __exit__(self, *_: object) -> None:
        with _lock:
            self._threads -= 1
            if self._threads == 0:
                _use(self._users_settings)
                self._seconds += time.process_time() - self._began


def _use(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)


_compiling = _Compiling()


class Clock:
    """CPU seconds of every thread of this process, split into compiling and the rest."""

    def __init__(self) -> None:
        self._began = _compiling.read()

    def read(self) -> dict[str, float]:
        compiling, rest = (max(now - then, 0.0) for now, then in zip(_compiling.read(), self._began, strict=True))
        return {"compile": compiling, "sample": rest}


def run(function: Callable[..., Result], *arguments: Any, **static: Hashable) -> Result:
    """Call `function` compiled, and get NumPy arrays. Arguments of one structure and shape share a compilation."""
    return jax.device_get(compiled(function, *arguments, **static)(*arguments))


runners.append(run)


def compiled(function: Callable[..., Any], *arguments: Any, **static: Hashable) -> Program:
    return begun(function, *arguments, **static).wait()


def begun(function: Callable[..., Any], *arguments: Any, briefly: Any = False, **static: Hashable) -> Program:
    """Trace here, and leave the compiling to another core. An argument may be a `jax.ShapeDtypeStruct`.

    A program that will run only `briefly` is not optimised: it compiles in half the time and runs five times slower.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes, device = tuple(map(shape_of, leaves)), _device()
    key = function, tuple(static.items()), structure, shapes, jax.enable_x64.value, device, briefly
    with _lock:
        own_lock, program = _programs.setdefault(key, (threading.Lock(), []))
        _programs.move_to_end(key)
        if len(_programs) > PROGRAMS_IN_MEMORY:
            _programs.popitem(last=False)
    with own_lock:
        if not program or program[0].failed:
            options = _options_for(function) | (BRIEF_OPTIONS if briefly and device.platform == "cpu" else {})
            with _compiling:
                program[:] = [Program(function, static, arguments, device, options, _compiling)]
    return program[0]


def finish_compiling() -> None:
    """Wait for all that was `begun`, so that what follows has the cores, and is not timed as compilation."""
    with _lock:
        programs = [each for _, held in _programs.values() for each in held]
    for program in programs:
        with suppress(Exception):  # It is raised for whoever calls that program.
            program.wait()


def _device() -> jax.Device:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def _options_for(function: Callable[..., Any]) -> dict[str, Any]:
    """The same for every function here. The tests choose by function, to compile most with less care."""
    return dict(CPU_OPTIONS) if _device().platform == "cpu" else {}


def on_threads(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[tuple[Item, Result]]:
    """Results as they finish. XLA releases the interpreter's lock, so each thread keeps a core busy.

    The threads are daemons, since compiled code cannot be interrupted and Ctrl-C must not wait for it.
    """
    waiting: queue.SimpleQueue[Item] = queue.SimpleQueue()
    finished: queue.SimpleQueue[tuple[Item, Any, BaseException | None]] = queue.SimpleQueue()
    stop = threading.Event()
    for item in items:
        waiting.put(item)
    count = waiting.qsize()

    def serve() -> None:
        while not stop.is_set():
            try:
                item = waiting.get_nowait()
            except queue.Empty:
                return
            try:
                finished.put((item, work(item), None))
            except BaseException as error:  # Raised again in the caller's thread.
                finished.put((item, None, error))

    servers = [threading.Thread(target=serve, daemon=True) for _ in range(min(threads, count))]
    for server in servers:
        server.start()
    try:
        for _ in range(count):
            item, result, error = _next_in(finished)
            if error is not None:
                # Work that outlived the error would run into whatever the caller does next.
                stop.set()
                for server in servers:
                    while server.is_alive():
                        server.join(SECONDS_BETWEEN_LOOKS)
                raise error
            yield item, result
    finally:
        stop.set()


def _next_in(results: "queue.SimpleQueue[Result]") -> Result:
    while True:
        with suppress(queue.Empty):
            return results.get(timeout=SECONDS_BETWEEN_LOOKS)
