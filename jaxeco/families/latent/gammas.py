"""The ratios of factorials and gamma functions that weigh latent tables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.terms.gamma import log_gamma


class Gammas(NamedTuple):
    """A ratio of products of gamma functions, by their arguments. It is 0 if any argument is not positive."""

    above: tuple[Array, ...]
    below: tuple[Array, ...]

    @classmethod
    def of_factorials(cls, above: list[Array], below: list[Array]) -> "Gammas":
        return cls(tuple(each + 1 for each in above), tuple(each + 1 for each in below))

    def times(self, other: "Gammas") -> "Gammas":
        return Gammas(self.above + other.above, self.below + other.below)

    def log(self) -> Array:
        """All in one vector, which is quick to compile, and takes few launches on an accelerator."""
        arguments = jnp.concatenate([jnp.ravel(each) for each in self.above + self.below])
        signs = np.where(np.arange(len(arguments)) < sum(map(jnp.size, self.above)), 1.0, -1.0)
        return jnp.where(arguments > 0, signs * log_gamma(arguments), -jnp.inf).sum()
