"""Averaging over the interactions of a log-linear model, by jumps between models that keep a standard position.

Dropping a term shifts all the others, so a jump that held them fixed would seldom be accepted. Each model therefore
has a frame, centre + spread @ position, from a normal approximation to its posterior, and a jump holds the position
(Green 2003, in Highly Structured Stochastic Systems). The approximation sets the speed alone: jumps are judged by the
exact density. A coefficient that is out follows its prior, and is reported as zero.
"""

from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.nn import logsumexp
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import Bernoulli

from jaxeco.errors import InputError
from jaxeco.families.closed.loglinear.model import LoglinearStudy
from jaxeco.families.closed.loglinear.table import Cells
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Block, Parameter
from jaxeco.terms.labels import Quantity
from jaxeco.terms.links import softplus
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors, spell
from jaxeco.terms.priors.text import as_prior

MOST_JUMPS = 24
MOST_NEWTON_STEPS = 40
STEP_LENGTHS = np.array([0.0, 1.0, 0.5, 0.2, 0.05, 0.01])
LAZINESS = 0.1
"""The share of jumps refused outright. Without it, data that favour no model would make every term alternate."""


class Inclusion(Block):
    """An interaction whose lower terms are all in is in with its prior `chance`. Any other is out."""

    chance: np.ndarray  # [term]
    needs: np.ndarray  # [term, term]
    columns: np.ndarray  # [term, column]

    @classmethod
    def of(cls, cells: Cells, priors: Priors) -> Self:
        terms = {name: term for name, term in cells.terms.items() if (term[1] & cells.interacts).any()}
        if not terms:
            raise InputError('select needs interactions to choose from, as in cells = "~ (y1 + y2 + y3) ** 2".')
        quantity = Quantity({"interaction": list(terms)}, whole=True)
        each = [prior or as_prior("Bernoulli(0.5)", "included") for prior in priors.by_element("included", quantity)]
        chances = [dict(prior.arguments).get("probs") if prior.name.startswith("Bernoulli") else None for prior in each]
        if not all(isinstance(chance, float) and 0 < chance <= 1 for chance in chances):
            raise InputError('The prior on included must be such as "Bernoulli(0.5)", with a chance above 0, up to 1.')
        factors, columns = zip(*terms.values(), strict=True)
        return cls(
            name="included",
            reports={"included": quantity},
            priors=spell("included", quantity, each),
            chance=np.array(chances),
            needs=np.array([[lower < own for lower in factors] for own in factors], float),
            columns=np.array(columns, float),
        )

    @property
    def size(self) -> int:
        return 0

    def _eligible(self, included: Any) -> Array:
        return self.needs @ (1 - included) == 0

    def log_prior(self, included: Array) -> Array:
        chance = self.chance * self._eligible(included)
        return jnp.log(jnp.where(included > 0, chance, 1 - chance)).sum()

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        wanted = jax.random.bernoulli(key, self.chance).astype(float)
        return {self.name: wanted * self._eligible(wanted)}

    def as_numpyro(self, earlier: Arrays) -> Arrays:
        wanted = jnp.asarray(numpyro.sample("wanted", Bernoulli(self.chance)), float)
        return {self.name: numpyro.deterministic(self.name, wanted * self._eligible(wanted))}


class Selected(Block):
    """Coefficients that are zero where their term is out."""

    every: Parameter
    columns: np.ndarray  # [term, column]

    @classmethod
    def of(cls, every: Parameter, inclusion: Inclusion) -> Self:
        if every.joint:
            raise InputError(f"Under select, each element of {every.name} needs its own prior, such as Normal(0, 3).")
        return cls(name=every.name, reports=every.reports, priors=every.priors, every=every, columns=inclusion.columns)

    @property
    def size(self) -> int:
        return self.every.size

    @property
    def checked(self) -> bool:
        """The study itself says which of the models cannot identify N."""
        return False

    def mask(self, included: Any) -> Any:
        return 1 - (1 - included) @ self.columns

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        values, log_prior = self.every.constrain(free, earlier)
        return {self.name: values[self.name] * self.mask(earlier["included"])}, log_prior

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return {self.name: self.every.draw(key, earlier)[self.name] * self.mask(earlier["included"])}

    def as_numpyro(self, earlier: Arrays) -> Arrays:
        values = self.every.numpyro_site(f"{self.name}_if_included") * self.mask(earlier["included"])
        return {self.name: numpyro.deterministic(self.name, values)}


class SelectionStudy(LoglinearStudy):
    """NUTS moves the coefficients in the frame of the current model, and `sweep` jumps between models."""

    inclusion: Inclusion
    coefficients: Selected

    @property
    def blocks(self) -> list[Block]:
        """The coefficients need to know which terms are in, so they come last."""
        return [self.total, self.inclusion, self.coefficients]

    @property
    def gibbs_blocks(self) -> tuple[str, ...]:
        return ("included",)

    def reduce(self, observed: Arrays) -> Arrays:
        data = super().reduce(observed)
        return data | information(self.coefficients.every, self.cells, self.total, data)

    def for_maximum(self) -> Self:
        raise InputError(
            "select averages over models, so it has no maximum likelihood fit. Fit its posterior, or take select out "
            "and list the formulas for cells under [candidates], to rank them by AICc."
        )

    def first_hidden(self, key: Array, data: Arrays) -> Arrays:
        return frame_for(self.coefficients, jnp.ones(len(self.coefficients.columns)), data)

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        frame = hidden if "_centre" in hidden else frame_for(self.coefficients, hidden["included"], data)
        values, log_prior = self.coefficients.constrain(frame["_centre"] + frame["_spread"] @ position, frame)
        return frame | values | {"_position": position}, log_prior + frame["_log_volume"]

    def sweep(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        def judged(included: Array) -> tuple[Array, Arrays]:
            frame = frame_for(self.coefficients, included, data)
            moved, log_prior = self.constrain(params["_position"], frame, data)
            return self.inclusion.log_prior(included) + log_prior + self.log_likelihood(moved, data), frame

        return jump(key, params["included"], judged)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        included = draws["included"].reshape(-1, draws["included"].shape[-1])
        models, visits = np.unique(included, axis=0, return_counts=True)
        if self.cells.identifies_total(np.ones(len(self.cells.columns), bool)):
            return super().cautions(draws)
        blind = np.array([not self.cells.identifies_total(self.coefficients.mask(model) > 0) for model in models])
        message = (
            f"{visits @ blind / len(included):.0%} of the posterior lies on models that cannot identify N, in which "
            "it rests on the priors. Take the highest interaction, or C(captures), out of the formula for cells."
        )
        return [("not_identified", message)] if blind.any() else super().cautions(draws)


def information(every: Parameter, cells: Cells, total: PopulationSize, data: Arrays) -> Arrays:
    """Quadratics, pull @ u - u @ precision @ u / 2, for the prior and, at the full model's mode, the likelihood."""
    seen, zeros = data["seen"], jnp.zeros(every.size)
    slopes = jax.vmap(jax.grad(lambda free: every.constrain(free, {})[1]))(zeros + np.array([[-1.0], [1.0]]))
    prior_pull, prior_precision = slopes.mean(0), jnp.maximum((slopes[0] - slopes[1]) / 2, 1e-4)

    def eta(free: Array) -> Array:
        return cells.eta(every.constrain(free, {})[0][every.name])

    def about_total(log_odds: Array) -> Array:
        """What the prior on N says of the odds of being seen."""
        return total.log_marginal(seen, -softplus(-log_odds)) - seen * softplus(-log_odds)

    def height(free: Array) -> Array:
        each = eta(free)
        likelihood = data["counts"] @ jax.nn.log_softmax(each) + about_total(logsumexp(each))
        return likelihood + (prior_pull - prior_precision * free / 2) @ free

    def expanded(free: Array) -> tuple[Array, Array]:
        each, jacobian = eta(free), jax.jacfwd(eta)(free)
        shares = jax.nn.softmax(each)
        mean = shares @ jacobian
        before, slope, after = jax.vmap(jax.grad(about_total))(logsumexp(each) + np.array([-0.1, 0, 0.1]))
        precision = seen * (jacobian - mean).T @ (shares[:, None] * (jacobian - mean))
        precision += jnp.maximum((before - after) / 0.2, 0) * jnp.outer(mean, mean)
        return precision, data["counts"] @ (jacobian - mean) + slope * mean + precision @ free

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, free = state[:2]
        precision, pull = expanded(free)
        target = jnp.linalg.solve(precision + jnp.diag(prior_precision), pull + prior_pull)
        tried = free + STEP_LENGTHS[:, None] * (target - free)
        heights = jax.vmap(height)(tried)
        best = jnp.nanargmax(heights)
        return steps + 1, tried[best], precision, pull, heights[best] > heights[0] + 0.01

    start = jnp.int32(0), zeros, jnp.diag(zeros), zeros, jnp.bool_(True)
    precision, pull = jax.lax.while_loop(lambda state: state[4] & (state[0] < MOST_NEWTON_STEPS), improve, start)[2:4]
    return {"precision": precision, "pull": pull, "prior precision": prior_precision, "prior pull": prior_pull}


def frame_for(selected: Selected, included: Array, data: Arrays) -> Arrays:
    mask = selected.mask(included)
    lower = jnp.linalg.cholesky(jnp.outer(mask, mask) * data["precision"] + jnp.diag(data["prior precision"]))
    inverse = solve_triangular(lower, jnp.eye(len(mask)), lower=True)
    return {
        "included": included,
        "_centre": inverse.T @ (inverse @ (mask * data["pull"] + data["prior pull"])),
        "_spread": inverse.T,
        "_log_volume": -jnp.log(jnp.diag(lower)).sum(),
    }


def jump(key: Array, included: Array, judged: Callable[[Array], tuple[Array, Arrays]]) -> Arrays:
    """Metropolis steps that each add or drop one term, in turn. `judged` gives a model's density and frame."""
    terms, (start_key, accept_key) = len(included), jax.random.split(key)
    jumps = min(terms, MOST_JUMPS)
    order = (jax.random.randint(start_key, (), 0, terms) + jnp.arange(jumps)) % terms

    def attempt(current: tuple[Array, Arrays], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Arrays], None]:
        term, luck = inputs
        now = current[1]["included"]
        proposed = judged(jnp.where(np.arange(terms) == term, 1 - now, now))
        accepted = luck < (1 - LAZINESS) * jnp.exp(jnp.minimum(proposed[0] - current[0], 0))
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current), None

    return jax.lax.scan(attempt, judged(included), (order, jax.random.uniform(accept_key, (jumps,))))[0][1]
