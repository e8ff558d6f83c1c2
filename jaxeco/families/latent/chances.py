"""A probability for each occasion, which a Gibbs sampler integrates out where its priors are beta distributions."""

from functools import reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxeco.data.survey import Survey
from jaxeco.families.latent.gammas import Gammas
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.draws import MOST_TRIES
from jaxeco.terms.formulas.coefficients import Coefficients
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays, Node
from jaxeco.terms.priors.given import Priors

TRIES_AT_ONCE = 10
"""Each fails with a chance below 0.05, so that all do about once in 10^13 draws."""


class ByOccasion(Node):
    """Throughout, `trials` holds successes and failures, [2, occasion].

    shapes   [2, cell]: those of the beta priors, or None where the formula or a prior is not conjugate.
    members  [cell, occasion]: which occasions share a cell, or None where each has its own.
    rise     A direction in the first block's free coordinates that raises every occasion's value about alike.
    """

    predictor: Predictor
    shapes: np.ndarray | None = None
    members: np.ndarray | None = None
    rise: np.ndarray | None = None

    @classmethod
    def of(cls, name: str, formula: str, survey: Survey, priors: Priors) -> Self:
        predictor = Predictor.of(name, formula, Grid.over(survey, "occasion").with_axis("time", "occasion"), priors)
        block = predictor.blocks[0]
        if predictor.cells is None:
            assert predictor.matrix is not None and isinstance(block, Coefficients)
            # The intercept, or the indicators of a factor that stand in for it.
            last = np.argmax(np.all(np.cumsum(predictor.matrix, 0) == 1, axis=1))
            return cls(predictor=predictor, rise=block.of_coordinates(1.0 * (np.arange(len(predictor.matrix)) <= last)))
        if (shapes := predictor.beta_shapes()) is None:
            return cls(predictor=predictor, rise=np.ones(block.size))
        cell, cells = np.broadcast_to(predictor.cells.index, survey.size("occasion")), np.arange(shapes.shape[1])
        members = None if np.array_equal(cell, cells) else 1.0 * (cell == cells[:, None])
        return cls(predictor=predictor, shapes=shapes, members=members)

    @property
    def name(self) -> str:
        return self.predictor.name

    @property
    def conjugate(self) -> bool:
        return self.shapes is not None

    def logs(self, params: Arrays) -> Array:
        """log(p) and log(1 - p), [2, occasion] or [2, 1]. They are finite even where a draw has rounded to 0 or 1."""
        return jnp.stack(log_probabilities(jnp.clip(self.predictor.linear(params), -700, 700)))

    def log_probability(self, params: Arrays, trials: Array) -> Array:
        return jnp.sum(trials * self.logs(params))

    def posterior_shapes(self, trials: Array) -> Array:
        return jnp.stack(self.integral(trials).above)

    def _posterior_shape(self, trials: Array, which: int) -> Array:
        assert self.shapes is not None
        return self.shapes[which] + (trials[which] if self.members is None else (trials[which] * self.members).sum(-1))

    def integral(self, trials: Array) -> Gammas:
        """The probability of the trials, up to a constant, with the conjugate cells integrated out."""
        successes, failures = self._posterior_shape(trials, 0), self._posterior_shape(trials, 1)
        return Gammas((successes, failures), (successes + failures,))

    def as_reported(self, cells: Array) -> Array:
        """A value for each conjugate cell, in the shape of their block."""
        block = self.predictor.blocks[0]
        assert isinstance(block, Parameter)
        return cells.reshape(block.shape)


def draw_shares(key: Array | None, concentration: Array) -> Array:
    """Dirichlet draws along the first axis, or with no key their mean. They keep off 0 and 1, to have finite logs."""
    shares = jax.nn.softmax(jnp.log(concentration) if key is None else _draw_log_of_gamma(key, concentration), 0)
    limits = jnp.finfo(shares.dtype)
    return jnp.clip(shares, limits.tiny, 1 - limits.epsneg)


def _draw_log_of_gamma(key: Array, shape: Array) -> Array:
    """Marsaglia and Tsang (2000), on all elements at once. JAX's own takes three times as long to compile and run."""
    centre = shape + 2 / 3

    def proposed(tries: Array) -> Array:
        """NaN where it is rejected."""
        luck = jax.random.uniform(jax.random.fold_in(key, tries), (3, *shape.shape), minval=jnp.finfo(shape.dtype).tiny)
        normal = ndtri(luck[0])
        log_cube = 3 * jnp.log1p(normal * jax.lax.rsqrt(9 * centre))
        accept = jnp.log(luck[1]) < normal**2 / 2 + centre * (log_cube - jnp.expm1(log_cube))
        return jnp.where(accept, jnp.log(centre) + log_cube + jnp.log(luck[2]) / shape, jnp.nan)

    def first_accepted(drawn: Array, later: Array) -> Array:
        return jnp.where(jnp.isnan(drawn), later, drawn)

    def in_turn() -> Array:
        return jax.lax.while_loop(
            lambda state: (state[0] < MOST_TRIES) & jnp.any(jnp.isnan(state[1]) & (shape > 0)),
            lambda state: (state[0] + 1, first_accepted(state[1], proposed(state[0]))),
            (jnp.int32(0), shape * jnp.nan),
        )[1]

    def at_once() -> Array:
        """An accelerator would stall on a loop of unknown length."""
        return reduce(first_accepted, [*jax.vmap(proposed)(jnp.arange(TRIES_AT_ONCE)), jnp.log(shape)])

    return jax.lax.platform_dependent(cpu=in_turn, default=at_once)
