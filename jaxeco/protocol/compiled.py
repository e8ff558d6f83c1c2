"""A family's own small programs, run from the host: for its warnings, its report and the room in a simulation."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any

import jax


def _plainly(function: Callable[..., Any], *arguments: Any, **static: Hashable) -> Any:
    return jax.device_get(jax.jit(function, static_argnames=tuple(static))(*arguments, **static))


runners: list[Callable[..., Any]] = [_plainly]
"""The last is used. The engine adds its own, which compiles faster and keeps its programs on disk."""


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.jit`, for a function that no other compiled code calls. Keywords are static, and results NumPy's."""

    @wraps(function)
    def run(*arguments: Any, **static: Hashable) -> Any:
        return runners[-1](function, *arguments, **static)

    return run
