"""The one process-wide setting that jaxeco needs. XLA reads it when JAX first computes, and takes it no other way."""

import os
from functools import cache
from importlib.metadata import version

OPTIONS = "--xla_backend_extra_options"


@cache
def request_fused_loops() -> None:
    """Before JAX 0.12, XLA runs all but the tiniest CPU loops one operation at a time, several times more slowly."""
    flags = os.environ.get("XLA_FLAGS", "")
    if OPTIONS not in flags and tuple(map(int, version("jax").split(".")[:2])) < (0, 12):
        os.environ["XLA_FLAGS"] = f"{flags} {OPTIONS}=xla_cpu_small_while_loop_byte_threshold=100000000".strip()
