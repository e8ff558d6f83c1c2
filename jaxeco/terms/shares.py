"""Shares that sum to one, of which [fixed] may give some. The others divide what is left, as a Dirichlet does."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError, listing
from jaxeco.terms.blocks import Block, Parameter
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.densities import constrain_shares
from jaxeco.terms.priors.given import PROBABILITY, Priors

ROUNDING = 1e-9


def fixable_shares(name: str, priors: Priors, quantity: Quantity, known: np.ndarray | None = None) -> Parameter:
    """As `Parameter.shares`, for a study that reaches them only through the block's `constrain` and `draw`.

    `known` holds values that the family has fixed itself, with NaN for the others.
    """
    plain = Parameter.shares(name, priors, quantity)
    given = priors.fixed.elements(name, quantity, PROBABILITY)
    if known is not None:
        given = np.where(np.isnan(given), np.ravel(known), given)
    if np.isnan(given).all():
        return plain
    given = given.reshape(-1, quantity.shape[-1])
    free, left = np.isnan(given), 1 - np.nansum(given, 1)
    for row in np.flatnonzero((left < -ROUNDING) | ((left > ROUNDING) & ~free.any(1)))[:1]:
        rows = np.reshape(quantity.rows(name), given.shape)[row][~free[row]]
        raise InputError(
            f"[fixed] gives {listing(rows)} a sum of {1 - left[row]:g}, but the shares must sum to 1. Mend them."
        )
    is_settled = (free.sum(1) == 1) | (left <= ROUNDING)
    given = np.where(free & is_settled[:, None], np.where(left > ROUNDING, left, 0)[:, None], given)
    size = int(np.maximum(np.isnan(given).sum(1) - 1, 0).sum())
    known_rows = tuple(tuple(None if np.isnan(value) else float(value) for value in row) for row in given)
    return PartlyFixedShares(
        **vars(plain.replace(free_size=size, priors=plain.priors if size else {})), rows=known_rows
    )


class PartlyFixedShares(Parameter):
    rows: tuple[tuple[float | None, ...], ...] = static()

    @property
    def _known(self) -> np.ndarray:
        return np.array(self.rows, float)

    def _sets(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the rows with equally many free shares: their flat places and concentrations, [row, share]."""
        free = np.isnan(self._known)
        concentration = np.broadcast_to(self.runs[0][0]["concentration"], self.shape).ravel()
        counts = free.sum(1, keepdims=True)
        places = [
            np.flatnonzero(free & (counts == count)).reshape(-1, count) for count in np.unique(counts[counts > 0])
        ]
        return [(own, concentration[own]) for own in places]

    def _placed(self, parts: list[Array]) -> Arrays:
        known = self._known
        left = np.broadcast_to(1 - np.nansum(known, 1, keepdims=True), known.shape).ravel()
        values = jnp.asarray(np.nan_to_num(known).ravel())
        for (places, _), part in zip(self._sets(), parts, strict=True):
            values += left * jnp.where(places.reshape(-1, 1) == np.arange(known.size), part.reshape(-1, 1), 0).sum(0)
        return {self.name: values.reshape(self.shape)}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        parts, log_prior, start = [], jnp.zeros(()), 0
        for places, concentration in self._sets():
            stop = start + places.size - len(places)
            shares, log_density = constrain_shares(concentration, free[start:stop].reshape(len(places), -1))
            parts.append(shares)
            log_prior, start = log_prior + log_density, stop
        return self._placed(parts), log_prior

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        sets = enumerate(self._sets())
        return self._placed([jax.random.dirichlet(jax.random.fold_in(key, at), own) for at, (_, own) in sets])

    def as_numpyro(self, earlier: Arrays) -> Arrays:
        return Block.as_numpyro(self, earlier)

    def fixed_values(self) -> dict[str, np.ndarray]:
        return {self.name: self._known.reshape(self.shape)}
