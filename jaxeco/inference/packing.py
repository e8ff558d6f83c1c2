"""Many small arrays as one, for a loop on an accelerator, where each array that a step writes may cost a launch."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def packer(example: Any) -> tuple[Callable[[Any], Array], Callable[[Array], Any]]:
    """Functions that pack a tree like this one into [lane, word], and unpack it. Every bit is kept."""
    leaves, structure = jax.tree.flatten(example)
    real = jnp.zeros(()).dtype
    word = np.dtype(f"uint{8 * real.itemsize}")
    ends = np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])

    def pack(tree: Any) -> Array:
        columns = [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate([as_words(each) for each in columns if each.size], 1)

    def as_words(values: Array) -> Array:
        is_real = jnp.issubdtype(values.dtype, jnp.floating)
        return lax.bitcast_convert_type(values.astype(real), word) if is_real else values.astype(word)

    def unpack(words: Array) -> Any:
        parts = []
        for leaf, end in zip(leaves, ends, strict=True):
            own = words[:, end - math.prod(leaf.shape[1:]) : end].reshape(leaf.shape)
            is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
            parts.append((lax.bitcast_convert_type(own, real) if is_real else own).astype(leaf.dtype))
        return jax.tree.unflatten(structure, parts)

    return pack, unpack
