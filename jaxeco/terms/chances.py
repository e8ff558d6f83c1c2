"""A probability for each occasion, which a Gibbs sampler integrates out where its priors are beta distributions."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxeco.data.survey import Survey
from jaxeco.terms.blocks import Parameter, beta_shapes
from jaxeco.terms.grid import Grid
from jaxeco.terms.node import Arrays, Node
from jaxeco.terms.numerics import log_probabilities
from jaxeco.terms.predictor import Predictor
from jaxeco.terms.priors import Priors


class Chance(Node):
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
            assert predictor.matrix is not None
            # The intercept, or the indicators of a factor that stand in for it.
            last = np.argmax(np.all(np.cumsum(predictor.matrix, 0) == 1, axis=1))
            return cls(predictor=predictor, rise=1.0 * (np.arange(block.size) <= last))
        assert isinstance(block, Parameter)
        shapes = [beta_shapes(prior) for prior, count in block.runs for _ in range(count)]
        if not all(shapes):
            return cls(predictor=predictor, rise=np.ones(block.size))
        cell = np.broadcast_to(predictor.cells.index, survey.size("occasion"))
        own_cells = np.array_equal(cell, np.arange(len(shapes)))
        members = None if own_cells else 1.0 * (cell == np.arange(len(shapes))[:, None])
        return cls(predictor=predictor, shapes=np.array(shapes, float).T, members=members)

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

    def _posterior_shapes(self, trials: Array) -> Array:
        return self.shapes + (trials if self.members is None else (trials[:, None] * self.members).sum(-1))

    def log_weight(self, params: Arrays, trials: Array) -> Array:
        """The log-probability of the trials, up to a constant, with conjugate cells integrated out."""
        if not self.conjugate:
            return self.log_probability(params, trials)
        shapes = self._posterior_shapes(trials)
        return gammaln(shapes).sum() - gammaln(shapes.sum(0)).sum()

    def draw_given(self, key: Array, trials: Array) -> Array:
        """The conjugate cells, from their full conditional."""
        block = self.predictor.blocks[0]
        assert isinstance(block, Parameter)
        return draw_shares(key, self._posterior_shapes(trials))[0].reshape(block.shape)


def draw_shares(key: Array, concentration: Array) -> Array:
    """Dirichlet draws along the first axis, kept off 0 and 1 so that their logarithms are finite."""
    shares = jax.nn.softmax(jax.random.loggamma(key, concentration), 0)
    limits = jnp.finfo(shares.dtype)
    return jnp.clip(shares, limits.tiny, 1 - limits.epsneg)
