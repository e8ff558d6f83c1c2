"""Reading an array of parameters at the cells of a grid."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.terms.node import Node, static

LARGEST_ONE_HOT = 20_000

Change = Callable[[Any], Any]
"""A rearrangement of an array on a grid's axes."""


class Lookup(Node):
    """`values[index]`, written so that its gradient is no scatter, which would keep XLA from fusing the sampler."""

    index: np.ndarray
    in_order: bool = static()

    @classmethod
    def of(cls, index: np.ndarray, count: int) -> Self:
        return cls(index=index.astype(np.int32, order="C"), in_order=np.array_equal(index.ravel(), np.arange(count)))

    def __call__(self, values: Array) -> Array:
        values = values.ravel()
        if self.in_order:
            return values.reshape(self.index.shape)
        if values.size * self.index.size > LARGEST_ONE_HOT:
            return values[self.index]
        return jnp.where(self.index[..., None] == np.arange(values.size), values, 0).sum(-1)

    def arrays(self) -> list[Any]:
        return [self.index]

    def moved(self, change: Change, count: int) -> "Lookup":
        index = change(self.index)
        if index is self.index:
            return self
        return Lookup.of(index, count) if isinstance(index, np.ndarray) else Lookup(index=index, in_order=False)


def moved_stack(stack: Any, change: Change) -> Any:
    """`change` made to each of the arrays that lie along the first axis."""
    if isinstance(stack, np.ndarray) and isinstance(change(stack[0]), np.ndarray):
        return np.ascontiguousarray(np.stack([*map(change, stack)]))
    return jax.vmap(change)(stack)
