"""The one process-wide setting that jaxeco needs. XLA reads it when JAX first computes, and takes it no other way."""

import os
import sys
import time
import warnings
from functools import cache

OPTIONS = "--xla_backend_extra_options"
THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
IMPORTED = time.time()
"""When the package was imported, of which this is the first module."""


def request_fused_loops() -> None:
    """Before JAX 0.12, XLA runs all but the tiniest CPU loops one operation at a time, several times more slowly."""
    came_too_late()


@cache
def came_too_late() -> bool:
    from importlib.metadata import version

    flags = os.environ.get("XLA_FLAGS", "")
    if THRESHOLD in flags or tuple(map(int, version("jax").split(".")[:2])) >= (0, 12):
        return False
    bridge = sys.modules.get("jax._src.xla_bridge")
    if bridge is not None and bridge.backends_are_initialized():
        return True
    ours = f"{OPTIONS}={THRESHOLD}=100000000"
    os.environ["XLA_FLAGS"] = (
        flags.replace(f"{OPTIONS}=", f"{ours},") if f"{OPTIONS}=" in flags else f"{flags} {ours}".strip()
    )
    return False


@cache
def say_if_too_late() -> None:
    if came_too_late():
        warnings.warn(
            "JAX computed before jaxeco was first used, so XLA missed the flag that makes its samplers several times "
            "faster on a CPU. The answers are not affected. For speed, restart Python and write "
            "`from jaxeco import fit` before any other use of JAX, or upgrade to JAX 0.12.",
            RuntimeWarning,
            stacklevel=2,
        )
