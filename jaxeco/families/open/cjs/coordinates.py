"""The sampler's coordinates where phi and p are both free at the end, so that the data fix only their product."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.families.open import survival
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, Node


class Ridges(Node):
    """Pairs of a last phi and a last p. What the two blocks give for them is read as their product and its split."""

    picks: dict[str, np.ndarray]  # [pair, cell], by parameter: 1 at the pair's cell
    shapes: dict[str, np.ndarray]  # [2, pair], by parameter: those of the beta priors
    length: np.ndarray  # of the last interval

    @classmethod
    def of(cls, phi: Predictor, p: Predictor, used: np.ndarray, length: float) -> Self | None:
        """The predictors are on [animal, interval], as is `used`. None if there is no such pair with beta priors."""
        shapes = {each.name: own for each in (phi, p) if (own := each.beta_shapes()) is not None}
        if phi.cells is None or p.cells is None or len(shapes) < 2:
            return None
        cells = {"phi": np.broadcast_to(phi.cells.index, used.shape), "p": np.broadcast_to(p.cells.index, used.shape)}
        pairs = np.unique(np.stack([own[used[:, -1], -1] for own in cells.values()]), axis=1)
        is_ridge = np.ones(pairs.shape[1], bool)
        for own, last in zip(cells.values(), pairs, strict=True):
            is_ridge &= (np.bincount(last)[last] == 1) & ~np.isin(last, own[:, :-1][used[:, :-1]])
        if not is_ridge.any():
            return None
        ends = dict(zip(cells, pairs[:, is_ridge], strict=True))
        return cls(
            picks={name: 1.0 * (ends[name][:, None] == np.arange(own.shape[1])) for name, own in shapes.items()},
            shapes={name: own[:, ends[name]] for name, own in shapes.items()},
            length=np.array(length, float),
        )

    def straightened(self, params: Arrays) -> tuple[Arrays, Array]:
        """The parameters with the true last phi and p, and the change in the log prior, with the Jacobian."""
        product, split = (
            survival.chance((self.picks[name] * params[f"_logit_{name}"].ravel()).sum(1)) for name in ("phi", "p")
        )
        phi, p, log_jacobian = survival.factors(product.log_yes, split, self.length)
        params, change = dict(params), log_jacobian.sum()
        for name, new, old in (("phi", phi, product), ("p", p, split)):
            (a, b), picks = self.shapes[name] - 1, self.picks[name]
            change += jnp.sum(a * (new.log_yes - old.log_yes) + b * (new.log_no - old.log_no))
            for key, values in ((name, new.yes), (f"_logit_{name}", new.log_yes - new.log_no)):
                placed = jnp.where(picks.any(0), (values[:, None] * picks).sum(0), params[key].ravel())
                params[key] = placed.reshape(params[key].shape)
        return params, change
