"""What a compiled program depends on, as text that is the same in every process and can be had without tracing.

Only jaxeco's own code can be named so. Anything of a user's raises `Unnamed`, and is then known by its trace alone.
"""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import cache, partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxeco import xla_flags

PACKAGE = Path(__file__).resolve().parents[1]
TRACED_LAYERS = ("jaxeco.inference", "jaxeco.protocol", "jaxeco.sums", "jaxeco.terms")
NEVER_TRACED = ("runtime", "programs", "program_store", "signature", "batches")
VERSIONED = ("numpy", "scipy", "numpyro")
NOT_THE_USERS = {"jaxeco", "jax", "jaxlib", "pandas", "xarray", "formulaic", *VERSIONED, *sys.stdlib_module_names}
PLAIN = (type(None), bool, int, float, str, bytes, np.number, np.bool_, np.dtype, range)


class Unnamed(Exception):
    pass


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def of_compiler(device: jax.Device, options: dict[str, Any]) -> str:
    """All that decides which machine code a given trace becomes."""
    kind = device.platform, device.id, device.device_kind, device.client.platform_version
    flags = os.environ.get("XLA_FLAGS"), xla_flags.came_too_late()
    return digest(jax.__version__, jaxlib.__version__, kind, _processor(), flags, sorted(options.items()))


def of_trace(function: Any, static: dict[str, Any], structure: Any, shapes: list[Any], ignored: tuple[str, ...]) -> str:
    """All that decides the trace. `ignored` are settings of JAX that the caller fixes."""
    if _source() is None:
        raise Unnamed
    loaded = sorted(name for name in list(sys.modules) if name.startswith("jaxeco."))
    call = repr([_named(function), _named(sorted(static.items())), _tree(structure)])
    layers = [*TRACED_LAYERS, *(name for name in loaded if name.count(".") == 2 and name in call)]
    modules = [name for name in loaded if name.startswith(tuple(layers)) and not name.endswith(NEVER_TRACED)]
    settings = sorted((name, str(value)) for name, value in jax.config.values.items() if name not in ignored)
    versions = [sys.version, *(getattr(sys.modules.get(name), "__version__", None) for name in VERSIONED)]
    return digest(call, shapes, settings, versions, _source(), [[*_as_loaded(sys.modules[name])] for name in modules])


@cache
def _processor() -> list[str]:
    """A home folder may be shared by unlike machines. Where the processor cannot be read, the host stands for it."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        first = [*iter(lambda: lines.readline().strip(), "")]
        if found := [line for line in first if line.startswith(("model", "flags", "Features", "CPU "))]:
            return [platform.machine(), *found]
    return [platform.machine(), platform.node(), platform.processor(), platform.release()]


def source_is_as_imported() -> bool:
    """A file that changed after the package was imported may not be the code that runs."""
    try:
        times = [max(status.st_mtime, status.st_ctime) for status in map(os.stat, _files())]
    except OSError:
        return False
    return bool(times) and max(times) < xla_flags.IMPORTED


def _files() -> list[str]:
    found = []
    for folder, inner, names in os.walk(PACKAGE):
        inner[:] = [name for name in inner if name != "__pycache__"]
        found += [f"{folder}{os.sep}{name}" for name in names if name.endswith(".py")]
    return sorted(found)


@cache
def _source() -> str | None:
    with suppress(OSError):
        start = len(str(PACKAGE))
        contents = [(file[start:], hashlib.sha256(Path(file).read_bytes()).digest()) for file in _files()]
        return digest(contents) if source_is_as_imported() else None
    return None


def _as_loaded(owner: ModuleType | type) -> Iterator[Any]:
    """A module's constants, and where its functions come from, since a user may have replaced any of them."""
    for name, value in list(vars(owner).items()):
        if isinstance(value, type):
            _refuse_users(value.__module__)
            if value.__module__ == owner.__name__:
                yield from _as_loaded(value)
        elif isinstance(value, PLAIN) and not name.startswith("__"):
            yield name, value
        elif isinstance(value, property | classmethod | partial) or (callable(value) and not name.startswith("__")):
            inner = next(
                (getattr(value, part) for part in ("fget", "__wrapped__", "func") if hasattr(value, part)), value
            )
            is_function = isinstance(inner, FunctionType)
            _refuse_users(inner.__globals__.get("__name__", "") if is_function else type(inner).__module__)
            yield name, inner.__qualname__ if is_function else type(inner).__name__
        elif isinstance(value, FunctionType) and value.__globals__.get("__name__") in sys.modules:
            _refuse_users(value.__globals__["__name__"])


def _refuse_users(module: str) -> None:
    if module.partition(".")[0] not in NOT_THE_USERS or module.startswith("unittest"):
        raise Unnamed


def _tree(structure: Any) -> Any:
    return _named(structure.node_data()), [_tree(child) for child in structure.children()]


def _named(value: Any) -> Any:
    if isinstance(value, type):
        _refuse_users(value.__module__)
        if value.__module__ != "builtins" and getattr(sys.modules[value.__module__], value.__name__, None) is not value:
            raise Unnamed
        return f"{value.__module__}.{value.__name__}"
    kind = _named(type(value)) if not callable(value) else type(value).__name__
    if isinstance(value, (*PLAIN, Enum)):
        return kind, repr(value)
    if isinstance(value, tuple | list):
        return kind, [_named(each) for each in value]
    if isinstance(value, frozenset):
        return sorted(repr(_named(each)) for each in value)
    if dataclasses.is_dataclass(value):
        return _named(type(value)), [_named(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, partial):
        return _named((value.func, value.args, sorted(value.keywords.items())))
    if isinstance(value, FunctionType):
        module, code = value.__globals__.get("__name__", ""), value.__code__
        _refuse_users(module)
        held = [cell.cell_contents for cell in value.__closure__ or ()], value.__defaults__
        keywords = sorted((value.__kwdefaults__ or {}).items())
        return module, code.co_qualname, code.co_firstlineno, code.co_linetable, _named((held, keywords))
    if type(value).__module__.startswith("jax") and hasattr(value, "__wrapped__"):
        return kind, _named(value.__wrapped__)
    raise Unnamed
