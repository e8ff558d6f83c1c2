"""Where single precision is too coarse for the numbers that a fit met."""

from typing import Any

from jaxeco.errors import Caution

LARGEST_IN_SINGLE = 100_000
"""Here single precision steps by 0.008, and a sum's errors begin to show in the ratio of two densities."""


def magnitude(log_density: Any, *counts: Any) -> Any:
    """The largest of a fit's log densities and counts that are finite. For NumPy or JAX arrays."""
    xp = log_density.__array_namespace__()
    values = xp.abs(xp.concatenate([xp.ravel(each) for each in (log_density, *counts)]))
    return xp.where(xp.isfinite(values), values, 0).max()


def precision_cautions(precision: str, largest: float) -> list[Caution]:
    message = (
        f"A log density or a count reached {largest:,.0f}. Past {LARGEST_IN_SINGLE:,}, single precision is too coarse "
        "for the sampler, and the answer may be wrong. Use --precision double."
    )
    return [Caution("single_precision", message)] if precision == "single" and largest > LARGEST_IN_SINGLE else []
