"""How much of a posterior an improper prior on a population size leaves: none, or one with no mean, or with no sd.

Summed over N, the likelihood is L(theta) / s^k, where L is that given the animals seen, s is the chance of being seen,
and k is 0 under Reciprocal and 1 under Flat. N is about n / s. So all turns on how fast the posterior under Reciprocal
dies away as s vanishes. If it has P(s < e) ~ e^order, then N has the moments below order - k, and no others.

In M0 with p ~ Beta(a, b), the prior gives e^a and each recapture one more power: the order is a + recaptures.
"""

import math

import jax
import numpy as np

from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Block, beta_shapes
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.priors.given import support_of
from jaxeco.terms.priors.text import Prior, as_prior

FAR = np.array([40.0, 80.0])
"""Two points on a logarithmic scale, between which the slope of a tail is read."""


def moment_limit(total: PopulationSize, order: float | np.ndarray, sizes: int | np.ndarray = 1) -> np.ndarray:
    """N has the moments below this. `sizes` counts the groups whose N all grow as that chance vanishes."""
    return np.asarray(math.inf if total.proper else order - sizes * (total.kind == "Flat"), float)


def priors_of(block: Block) -> list[Prior | None]:
    """The prior of each element, or None for one that has none."""
    texts = [block.priors.get(row, block.priors.get(block.name)) for row in block.reports[block.name].rows(block.name)]
    read = {text: _parsed(text) for text in set(texts)}
    return [read[text] for text in texts]


def _parsed(text: str | None) -> Prior | None:
    try:
        prior = None if text is None else as_prior(text, "")
    except ValueError:
        return None
    return prior["prior"] if prior is not None and prior.name == "Centred" else prior


def tail_orders(block: Block, towards: str) -> np.ndarray:
    """For each element, the power of e in the prior's chance of a value below e, or beyond -log(e) or log(e).

    `towards` is "zero", "low" or "high". The power is infinite for a tail that is normal, or that is cut off.
    """
    priors = priors_of(block)
    orders = {prior: _tail_order(prior, towards) for prior in set(priors)}
    shape = block.reports[block.name].shape
    return np.array([np.broadcast_to(orders[prior], shape).flat[at] for at, prior in enumerate(priors)])


def _tail_order(prior: Prior | None, towards: str) -> float | np.ndarray:
    if prior is None or prior.name == ("LogNormal" if towards == "zero" else "Normal"):
        return math.inf
    if towards == "zero" and (shapes := beta_shapes(prior)):
        return shapes[0]
    if (towards, prior.name) in (("zero", "Dirichlet"), ("high", "Gamma")):
        return np.array(prior["concentration" if towards == "zero" else "rate"])
    built, sign = prior.build(), -1 if towards == "low" else 1
    low, high = support_of(built)
    if built.event_shape or {"zero": low > 0, "low": low > -math.inf, "high": high < math.inf}[towards]:
        return math.inf
    with jax.enable_x64(True):
        points = np.exp(-FAR * 2) if towards == "zero" else sign * 1e3 * FAR
        near, far = (np.asarray(prior.build().log_prob(point)) for point in points)
    slope = (near - far) / (2 * np.diff(FAR)) + 1 if towards == "zero" else (near - far) / (1e3 * np.diff(FAR))
    return np.where(slope < 100, slope.round(3), math.inf).reshape(near.shape)


def prior_moment_limit(block: Block) -> float:
    """The prior of one positive number has the moments below this."""
    (prior,) = priors_of(block)
    if prior is None or prior.name == "LogNormal" or support_of(prior.build())[1] < math.inf:
        return math.inf
    with jax.enable_x64(True):
        near, far = np.asarray(prior.build().log_prob(np.exp(FAR))).tolist()
    order = (near - far) / np.diff(FAR).item() - 1
    return round(order, 3) if order < 100 else math.inf


def rarity(p: Predictor) -> float:
    """The power of e in the prior's chance that p is below e in every cell. With coefficients, the intercept sinks."""
    return float(tail_orders(p.blocks[0], "low")[0] if p.cells is None else tail_orders(p.blocks[0], "zero").sum())


def recaptures(captures: np.ndarray, freq: np.ndarray) -> float:
    """The captures after each record's first."""
    return float(freq @ np.maximum((captures > 0).sum(1) - 1, 0))
