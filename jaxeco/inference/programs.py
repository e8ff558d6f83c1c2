"""One compiled function: from the disk if it is there, and else traced and compiled.

Machine code is stored under a digest of its trace, so it cannot be stale. Where the function and its arguments are all
jaxeco's own, a second entry leads to it from their signature, which spares the tracing too.
"""

import json
import os
import re
import threading
import zlib
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import make_single_device_sharding

from jaxeco.inference import program_store, signature
from jaxeco.inference.result_shapes import decoded, encoded, nodes_in

WHILE_TRACING = {name: 2**31 - 1 for name in ("jax_embedded_constants_max_bytes",) if name in jax.config.values}
"""Later versions of JAX keep large constants outside the machine code, which could then not be stored alone."""
_FREE_CORES = threading.BoundedSemaphore(max(os.cpu_count() or 1, 2))


class Program:
    """`returns` has the shapes of its results at once. It may still be compiling, and a call waits for that."""

    returns: Any

    def __init__(
        self,
        function: Callable[..., Any],
        static: dict[str, Any],
        arguments: tuple[Any, ...],
        device: jax.Device,
        options: dict[str, Any],
        span: AbstractContextManager[None],
    ) -> None:
        leaves, self._structure = jax.tree.flatten(arguments)
        self._takes, self._device = [shape_of(leaf) for leaf in leaves], device
        self._executable: Any = None
        self._as_jax_has_it: jax.stages.Compiled | None = None
        self._error: BaseException | None = None
        self._compiling: threading.Thread | None = None
        compiler, name = signature.of_compiler(device, options), None
        with suppress(signature.Unnamed, RecursionError):
            shapes = [(each.shape, str(each.dtype), each.weak_type) for each in self._takes]
            trace = signature.of_trace(function, static, self._structure, shapes, tuple(WHILE_TRACING))
            name = signature.digest(compiler, trace)
        if name is None or not self._load_by_name(name):
            jitted = jax.jit(partial(function, **static), keep_unused=True)
            lowered = jitted.lower(*jax.tree.unflatten(self._structure, self._takes))
            self.returns = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), lowered.out_info)
            name = name if signature.source_is_as_imported() else None
            span.__enter__()
            self._compiling = threading.Thread(target=self._finish, args=(lowered, options, compiler, name, span))
            self._compiling.daemon = False  # Python must not end beneath the compiler.
            self._compiling.start()
        self._results = jax.tree.structure(self.returns)

    def wait(self) -> "Program":
        while self._compiling is not None and self._compiling.is_alive():
            self._compiling.join(0.2)
        if self._error is not None:
            raise self._error
        return self

    @property
    def failed(self) -> bool:
        return self._error is not None

    @property
    def memory(self) -> int:
        """The bytes that a call takes on each device, by the compiler's account, or 0 where it gives none."""
        whole = self.wait()._as_jax_has_it
        return bytes_in(self._executable.get_compiled_memory_stats() if whole is None else whole.memory_analysis())

    def __call__(self, *arguments: Any) -> Any:
        self.wait()
        leaves, structure = jax.tree.flatten(arguments)
        if structure != self._structure:  # type: ignore[operator]
            raise TypeError(f"The program was compiled for {self._structure}, not {structure}.")
        leaves = [_as_taken(leaf, shape) for leaf, shape in zip(leaves, self._takes, strict=True)]
        if self._as_jax_has_it is not None:
            return self._as_jax_has_it(*jax.tree.unflatten(structure, leaves))
        return self._execute([_placed(leaf, self._device) for leaf in leaves])

    def given(self, *first: Any) -> Callable[..., Any]:
        """As a function of its other arguments, which are arrays. For many short calls: these are checked once."""
        if self.wait()._as_jax_has_it is not None:
            return partial(self, *first)
        leaves = jax.tree.leaves(first)
        if jax.tree.structure(first).children() != self._structure.children()[: len(first)]:  # type: ignore[attr-defined]
            raise TypeError(f"The program was compiled for {self._structure}, and not for these arguments.")

        def placed(leaves: Iterable[Any], shapes: list[jax.ShapeDtypeStruct]) -> list[Any]:
            return [_placed(_as_taken(*pair), self._device) for pair in zip(leaves, shapes, strict=True)]

        ready, others = placed(leaves, self._takes[: len(leaves)]), self._takes[len(leaves) :]
        return lambda *arrays: self._execute(ready + placed(arrays, others))

    def _execute(self, placed: list[Any]) -> Any:
        results = self._executable.execute_sharded(placed).disassemble_into_single_device_arrays()
        return jax.tree.unflatten(self._results, [each[0] for each in results])

    def _nodes(self) -> list[Any]:
        return nodes_in(jax.tree.unflatten(self._structure, self._takes))

    def _load_by_name(self, name: str) -> bool:
        if (stored := program_store.read(name)) is None:
            return False
        entry = json.loads(stored)
        if entry["lapack"]:
            _load_lapack()
        self.returns = decoded(entry["returns"], self._nodes())
        return self._load(entry["code"])

    def _load(self, code: str) -> bool:
        if (stored := program_store.read(code)) is not None:
            with suppress(RuntimeError, TypeError, AttributeError):
                loaded = self._device.client.deserialize_executable(zlib.decompress(stored), [self._device])
                self._executable = loaded
        return self._executable is not None

    def _finish(self, lowered: Any, options: dict[str, Any], compiler: str, name: str | None, span: Any) -> None:
        try:
            text = lowered.as_text()
            code, calls = signature.digest(compiler, text), set(re.findall(r"custom_call @\"?([\w.]+)", text))
            stands_alone = self._stands_alone(text, calls)
            if not (stands_alone and self._load(code)):
                with _FREE_CORES:
                    compiled = compile_with(lowered, options)
                if not (stands_alone and self._store(code, compiled.runtime_executable())):
                    self._as_jax_has_it = compiled
                    return
            # Lowering is what loads a library, and only LAPACK can be loaded without it.
            if name and all(call.startswith("lapack_") for call in calls):
                with suppress(signature.Unnamed):
                    entry = {"code": code, "lapack": bool(calls), "returns": encoded(self.returns, self._nodes())}
                    program_store.write(name, json.dumps(entry).encode())
        except BaseException as error:  # Raised again in the thread that waits.
            self._error = error
        finally:
            span.__exit__(None, None, None)

    def _stands_alone(self, text: str, calls: set[str]) -> bool:
        """Whether the machine code takes just our arguments and returns plain arrays, on one device with no Python."""
        heading = next(line for line in text.splitlines() if "@main(" in line)
        return (
            len(re.findall(r"%arg\d+:", heading)) == len(self._takes)
            and "mhlo.num_partitions = 1 :" in text
            and not any("callback" in call for call in calls)
            and not any(_is_key(each) or each.dtype == jax.dtypes.float0 for each in jax.tree.leaves(self.returns))
        )

    def _store(self, code: str, executable: Any) -> bool:
        if not hasattr(executable, "execute_sharded"):
            return False
        if program_store.folder() is not None:
            with suppress(RuntimeError, AttributeError):
                program_store.write(code, zlib.compress(self._device.client.serialize_executable(executable), 1))
        self._executable = executable
        return True


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """XLA's options come and go. One that this version lacks is left out."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if f"compile option: '{name}'" not in str(error)}
        if known == options:
            raise
        return compile_with(lowered, known)


def bytes_in(account: Any) -> int:
    if account is None:
        return 0
    return account.argument_size_in_bytes + account.output_size_in_bytes + account.temp_size_in_bytes


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _is_key(shape: Any) -> bool:
    return jax.dtypes.issubdtype(shape.dtype, jax.dtypes.prng_key)


def _as_taken(leaf: Any, shape: jax.ShapeDtypeStruct) -> Any:
    """An argument in the type that it was compiled for. The machine code checks nothing itself."""
    if np.shape(leaf) != shape.shape:
        raise TypeError(f"The program was compiled for an array of shape {shape.shape}, not {np.shape(leaf)}.")
    if isinstance(leaf, jax.Array) and leaf.dtype == shape.dtype:
        return leaf
    return np.asarray(leaf).astype(shape.dtype, order="C", casting="same_kind")


def _placed(leaf: Any, device: jax.Device) -> Any:
    if isinstance(leaf, np.ndarray):
        return _quickest_put(device)(leaf)
    leaf = leaf if isinstance(leaf.dtype, np.dtype) else jax.random.key_data(leaf)
    return leaf if leaf.devices() == {device} else jax.device_put(leaf, device)


@cache
def _quickest_put(device: jax.Device) -> Callable[[np.ndarray], Any]:
    """`device_put` takes as long as ten gradients of a small model. What it calls in the end is used if it is there."""
    sharding = make_single_device_sharding(device)
    try:
        from jaxlib.xla_client import batched_device_put

        def put(array: np.ndarray) -> Any:
            shape = jax.core.ShapedArray(array.shape, array.dtype)
            return batched_device_put(shape, sharding, [array], [device], enable_x64=True)

        put(np.zeros(1, np.float32))
    except (ImportError, TypeError, AttributeError):
        return partial(jax.device_put, device=device)
    return put


@cache
def _load_lapack() -> None:
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((2, 2), np.float32))
