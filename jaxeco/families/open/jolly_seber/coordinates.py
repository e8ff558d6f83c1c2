"""The sampler's coordinates for the classical model, in which phi, p and entry are free at every occasion.

With W[t] the share that is alive and unmarked, the data fix the first captures Q[t] = W[t] p[t] far better than entry
or p, and the wall entry = 0 cuts across that ridge. So the coordinates are log Q, phi and the seniority g[t], which is
the share of W[t] that was there before. Each has a range of its own, and the rest follows backwards in time:

    W[t] = Q[t] + g[t + 1] W[t + 1] / phi[t],    p[t] = Q[t] / W[t],    entry[t] = (1 - g[t]) W[t].

The last phi and p, of which the data fix only the product, are that product and the split of its logarithm.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betaln, gammaln

from jaxeco.families.open import survival
from jaxeco.families.open.jolly_seber.growth import Growth
from jaxeco.families.open.survival import Chance
from jaxeco.terms.blocks import stretched
from jaxeco.terms.formulas.predictor import Lookup, Predictor
from jaxeco.terms.links import log_probabilities, softplus
from jaxeco.terms.node import Arrays, Node, static

BEND = 0.1
"""How far from log(lambda) = log(phi) the intercept of growth starts to give way."""


class FreeCells(Node):
    """A probability with a beta prior of its own in each cell [time, group]."""

    shapes: np.ndarray  # [2, time, group]
    constant: float = static()
    as_reported: Lookup

    @classmethod
    def of(cls, predictor: Predictor, shape: tuple[int, int]) -> Self | None:
        block, shapes = predictor.blocks[0], predictor.beta_shapes()
        if predictor.cells is None or shapes is None or (predictor.shape, block.size) != (shape, np.prod(shape)):
            return None
        index = predictor.cells.index
        order = Lookup.of(np.argsort(index.ravel()).reshape(block.reports[block.name].shape), block.size)
        return cls(shapes=shapes[:, index], constant=-float(betaln(*shapes).sum()), as_reported=order)

    def log_prior(self, value: Chance) -> Array:
        return jnp.sum((self.shapes[0] - 1) * value.log_yes + (self.shapes[1] - 1) * value.log_no) + self.constant


class Seniority(Node):
    phi: FreeCells
    p: FreeCells
    concentration: np.ndarray  # [occasion, group]
    constant: float = static()
    entry_shape: tuple[int, ...] = static()
    intervals: np.ndarray | None

    @classmethod
    def of(cls, growth: Growth, capture: Predictor) -> Self | None:
        """None for any other model, or for priors on phi or p that are not beta distributions."""
        shape = growth.shape[0] + 1, growth.shape[1]
        phi, p = FreeCells.of(growth.phi, growth.shape), FreeCells.of(capture, shape)
        if phi is None or p is None or growth.shares is None or growth.share_of is None or growth.has_fixed_shares:
            return None
        if not np.array_equal(growth.share_of.index.T.ravel(), np.arange(np.prod(shape))):
            return None
        given = np.broadcast_to(growth.shares.runs[0][0]["concentration"], growth.shares.shape)
        concentration = given.reshape(shape[::-1]).T.astype(float)
        return cls(
            phi=phi,
            p=p,
            concentration=concentration,
            constant=float(gammaln(concentration.sum(0)).sum() - gammaln(concentration).sum()),
            entry_shape=growth.shares.shape,
            intervals=growth.intervals,
        )

    def near(self, new: Array) -> Array:
        """The position at which Q is in proportion to the numbers newly caught, and all else is middling."""
        log_new = jnp.log1p(new)
        return jnp.pad(log_new[1:] - log_new[0], ((2 * len(new) - 1, 0), (0, 0))).ravel()

    def constrain(self, position: Array) -> tuple[Arrays, Array]:
        """Rows of the position: phi but for the last, the product, its split, g, and log(Q / Q[1])."""
        occasions, groups = self.concentration.shape
        rows, last = position.reshape(-1, groups), occasions - 2
        logit, log_slope = stretched(rows[: 2 * occasions - 1])
        unit = survival.chance(logit)
        senior = Chance(*(part[occasions:] for part in unit))
        log_first = jnp.pad(rows[2 * occasions - 1 :], ((1, 0), (0, 0)))

        lengths = np.ones((occasions - 1, 1)) if self.intervals is None else self.intervals
        split = Chance(*(part[last + 1] for part in unit))
        last_phi, last_p, log_ridge = survival.factors(unit.log_yes[last : last + 1], split, lengths[-1])
        phi = _joined(Chance(*(part[:last] for part in unit)), last_phi)
        whole = phi if self.intervals is None else survival.from_log(phi.log_yes * lengths)

        first, carried = jnp.exp(log_first), senior.yes / whole.yes
        at_end = first[-1:] / last_p.yes
        unmarked = jnp.concatenate([survival.recur(first[:-1], carried, at_end[0], reverse=True), at_end])
        log_unmarked = jnp.log(unmarked)
        log_missed = senior.log_yes - whole.log_yes + log_unmarked[1:] - log_unmarked[:-1]
        missed = carried * unmarked[1:] / unmarked[:-1]
        p = _joined(Chance((first / unmarked)[:-1], missed, (log_first - log_unmarked)[:-1], log_missed), last_p)
        entry = unmarked * jnp.pad(senior.no, ((1, 0), (0, 0)), constant_values=1)
        total = entry.sum(0)
        log_total, log_entry = jnp.log(total), log_unmarked + jnp.pad(senior.log_no, ((1, 0), (0, 0)))

        log_jacobian = (
            jnp.sum(unit.log_yes + unit.log_no + log_slope)
            + jnp.sum(log_ridge - last_p.log_yes)
            + jnp.sum(log_unmarked[-1] - log_unmarked[0] - occasions * log_total)
            + jnp.sum(log_first)
            - jnp.sum(whole.log_yes)
        )
        log_dirichlet = jnp.sum((self.concentration - 1) * (log_entry - log_total)) + self.constant
        params = {
            "phi": self.phi.as_reported(phi.yes),
            "p": self.p.as_reported(p.yes),
            "entry": (entry / total).T.reshape(self.entry_shape),
            "_log_first": log_first - log_total,
            "_log_seen": jnp.log(first.sum(0)) - log_total,
        }
        for name, chance in (("phi", whole), ("p", p)):
            params |= {f"_{name}_{part}": values for part, values in chance._asdict().items()}
        return params, self.phi.log_prior(phi) + self.p.log_prior(p) + log_dirichlet + log_jacobian


def above_survival(growth: Growth, params: Arrays) -> tuple[Array, Array]:
    """Under a formula for growth: what to add to its intercept so that no births are negative, and the log Jacobian.

    The sampler then meets a slope in the place of a wall. Far from it, next to nothing is added.
    """
    assert growth.rate is not None
    shortfall = jnp.max(log_probabilities(growth.phi.linear(params))[0] - growth.rate.linear(params)) / BEND
    return BEND * softplus(shortfall), -softplus(shortfall)


def shortcut(params: Arrays, name: str) -> Chance:
    """Survival over whole intervals, or p, as `Seniority.constrain` left it."""
    return Chance(*(params[f"_{name}_{part}"] for part in Chance._fields))


def _joined(early: Chance, last: Chance) -> Chance:
    return Chance(*map(jnp.concatenate, zip(early, last, strict=True)))
