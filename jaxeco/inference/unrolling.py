"""Short scans written out in full on an accelerator, where each turn of a loop costs several launches.

It is done to the trace, so that a family writes its recursion once, as the scan that a CPU compiles most quickly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

LONGEST_SCAN = 16
MOST_OPERATIONS = 8000
"""In one scan once it is unrolled. Past this, the compiler's time would outweigh the launches."""


def unrolled_on_accelerators(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    cpu, other = (partial(jaxpr_as_fun(each), *jax.tree.leaves(arguments)) for each in (trace, _unrolled(trace)[0]))
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.platform_dependent(cpu=cpu, default=other))


def _unrolled(part: Any) -> tuple[Any, int]:
    """A trace, or any other setting of an operation, with the number of operations that it then holds."""
    if getattr(part, "jaxpr", part) is not part and hasattr(part, "eqns"):
        inner, size = _unrolled(part.jaxpr)
        return part.replace(jaxpr=inner), size
    if not hasattr(part, "eqns"):
        return part, 0
    operations, total = [], 0
    for operation in part.eqns:
        found = {name: _unrolled(value) for name, value in operation.params.items()}
        settings, size = {name: each[0] for name, each in found.items()}, 1 + sum(each[1] for each in found.values())
        length = settings["length"] if operation.primitive.name == "scan" else 0
        if 0 < length <= min(LONGEST_SCAN, MOST_OPERATIONS // size):
            settings, size = settings | {"unroll": length}, size * length
        operations.append(operation.replace(params=settings))
        total += size
    return part.replace(eqns=operations), total
