"""Random words for a sampler's innermost loop, where JAX's own hash would cost more than the step that uses it."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def split_mix(seed: Array, count: Array) -> Array:
    """The word at this place in a seed's stream: SplitMix (Steele, Lea and Flood 2014), in 32 bits."""
    bits = seed + count.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)
