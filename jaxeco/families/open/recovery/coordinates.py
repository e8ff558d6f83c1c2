"""The sampler's coordinates for Brownie's f, in which no release can give back more bands than it had."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.open import survival
from jaxeco.terms.formulas.lookup import Lookup
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, Node


class Room(Node):
    """What the block gives for an f is read as its share of the most that S and the later years' f leave it."""

    of_grid: Lookup  # Each cell's place in the grid of f.
    shapes: np.ndarray  # [2, cell]: those of the beta priors
    released: np.ndarray  # [year, kind]

    @classmethod
    def of(cls, f: Predictor, released: np.ndarray) -> Self | None:
        """Both are on [year, kind]. None unless each f has a beta prior, and one place in its grid."""
        shapes = f.beta_shapes()
        if f.cells is None or shapes is None or f.edge is not None:
            return None
        places = np.argsort(f.cells.index, axis=None)
        if not np.array_equal(f.cells.index.ravel()[places], np.arange(shapes.shape[1])):
            return None
        return cls(of_grid=Lookup.of(places, len(places)), shapes=shapes, released=released)

    def confined(self, params: Arrays, f: Predictor, s: Array) -> tuple[Arrays, Array]:
        """The parameters with the true f, and the change in the log prior, with the Jacobian."""
        room = self.of_grid(self._room(f(params), s))
        share, (a, b) = survival.chance(params["_logit_f"].ravel()), self.shapes - 1
        log_f, log_rest = share.log_yes + jnp.log(room), jnp.log(share.no + share.yes * (1 - room))
        values = {"f": share.yes * room, "_logit_f": log_f - log_rest}
        change = jnp.sum((a + 1) * jnp.log(room) + b * (log_rest - share.log_no))
        return params | {name: own.reshape(params[name].shape) for name, own in values.items()}, change

    def _room(self, share: Array, s: Array) -> Array:
        """On the grid of f. Where kinds share an f, the least room counts."""

        def least(values: Array) -> Array:
            return jnp.minimum(values.min(-1, keepdims=True) if share.shape[1] == 1 else values, 1)

        s = jnp.pad(s, ((0, 1), (0, 0)))
        if len(share) == 1:
            years_alive = survival.recur(jnp.ones_like(s), s, 0.0, reverse=True)
            return least(1 / jnp.where(self.released, years_alive, 1).max(0, keepdims=True))

        def earlier(returned: Array, year: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """`returned` is the share of those alive a year later whose bands come back."""
            survives, most, share = year
            room = least(most - survives * returned)
            return share * room + survives * returned, room

        # The share of the latest release that is still alive sets the most that may come back from here on.
        alive = survival.recur(1.0 * self.released, ~self.released * jnp.roll(s, 1, 0), 0.0)
        years = s, 1 / jnp.maximum(alive, 0.5 / len(s)), share
        return jax.lax.scan(earlier, jnp.zeros(s.shape[1]), years, reverse=True)[1]
