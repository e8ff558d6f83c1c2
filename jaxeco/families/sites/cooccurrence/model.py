"""Species that occur together, as a log-linear model (Rota and others 2016, Methods Ecol. Evol. 7:1164-1173).

A site's state z says which species are present. A term A is a set of up to `order` species, and z_A is 1 where all of
them are present. Each term has its own linear predictors psi_A, gamma_A and epsilon_A.

    Pr(z)           is proportional to  exp sum_A psi_A z_A
    Pr(z' after z)  is proportional to  exp sum_A [ gamma_A (1 - z_A) z'_A + epsilon_A z_A (1 - z'_A) ]
    y[k, j]         ~ Bernoulli(z_k p[k, j]),  where p may depend on which other species are present

So gamma_A is for the set coming together, and epsilon_A for its breaking up. With `order = 1` they are the logits of
independent species' occupancy, colonisation and extinction. The 2 ** species states are summed out.

With `detection = "pooled"`, the species' coefficients of p come from one normal distribution, as in a community. That
is what Link and Barker (2010, section 8.3.2) advise: a log-linear model of the states, and a hierarchy for the rest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.families.sites.cooccurrence.binding import Term, presence_levels
from jaxeco.families.sites.coordinates import Guided
from jaxeco.families.sites.dynamics import SeasonalStudy
from jaxeco.families.sites.study import Outlook
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.predictor import Predictor, parts_of
from jaxeco.terms.formulas.stacked import Stacked
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static


class CooccurrenceStudy(SeasonalStudy):
    terms: tuple[Term, ...] = static()
    company: tuple[tuple[str, Term], ...] = static()
    """For each parameter, the species whose presence its formulas use."""

    @property
    def holds(self) -> np.ndarray:
        """z_A [state, term]"""
        present = self.present
        return np.stack([present[:, term].prod(1) for term in self.terms], 1)

    def _combination(self, name: str) -> np.ndarray:
        """For each state, the combination of the parameter's company that is present."""
        company = list(dict(self.company)[name])
        return (self.present[:, company] @ 2 ** np.arange(len(company))).astype(np.int32)

    def _by_state(self, name: str, values: Array) -> Array:
        if not dict(self.company)[name]:
            return values[None]
        return values if len(values) == 1 else values[self._combination(name)]

    def chain(self, psi: Array, gamma: Array | None, epsilon: Array | None) -> tuple[Array, Array]:
        holds = self.holds
        initial = jax.nn.softmax(_over_species(holds, psi)[0], 0)[:, None]
        if gamma is None or epsilon is None:
            return initial, jnp.zeros((0, len(holds), len(holds), 1, 1))
        # Given z, the next state is log-linear too: with gamma_A where z_A is 0, and with -epsilon_A where it is 1.
        gamma, epsilon = self._by_state("gamma", gamma), self._by_state("epsilon", epsilon)
        natural = jnp.where(holds[:, None, :, None] > 0, -epsilon, gamma)
        return initial, jax.nn.softmax(jnp.einsum("ba,ftan->tfbn", holds, natural), 2)[:, :, :, None]

    def emissions(self, if_present: Array, found: Any) -> Array:
        present = self.present
        if dict(self.company)["p"]:
            log_chance = (self._by_state("p", if_present) * present[:, None, :, None]).sum(2).swapaxes(0, 1)
        else:
            log_chance = _over_species(present, if_present)
        found_yet_absent = _over_species(1 - present, found.astype(float))
        return jnp.where(found_yet_absent > 0, -jnp.inf, log_chance)[:, :, None]

    def p_given(self, params: Arrays, states: Array) -> Array:
        p = super().p_given(params, states)
        if not dict(self.company)["p"]:
            return p
        combination = jnp.asarray(self._combination("p"))[states] % len(p)
        return jnp.where(np.arange(len(p)).reshape(-1, 1, 1, 1, 1) == combination, p, 0).sum(0)

    # Marginal and conditional occupancy

    @property
    def _triples(self) -> list[tuple[int, int, int]]:
        """A species, another one, and whether that other is present."""
        species = range(self.together)
        return [(one, other, there) for one in species for other in species if one != other for there in (1, 0)]

    def conditional(self, states: Array) -> Array:
        """[season, condition, site], from the distribution of the states [season, state, 1, site]."""
        one, other, there = np.array(self._triples).T
        given = 1.0 * (self.present[:, other] == there)
        return ((given * self.present[:, one]).T @ states[:, :, 0]) / (given.T @ states[:, :, 0])

    @property
    def conditions(self) -> pd.DataFrame:
        names = self.coords["species"]
        rows = [(names[one], presence_levels(names[other])[there]) for one, other, there in self._triples]
        return pd.DataFrame(rows, columns=["species", "given"])

    def labels(self) -> dict[str, Quantity]:
        pairs = [", ".join(row) for row in self.conditions.to_numpy()]
        conditional = Quantity({"species:given": pairs, **self.over("season").axes})
        return super().labels() | {"conditional_occupancy": conditional}

    def averaged(self, outlook: Outlook, shares: Array) -> Arrays:
        at_a_random_site = (outlook.states * shares[:, None, :1]).sum(-1, keepdims=True)
        conditional = self.reported(self.conditional(at_a_random_site)[..., 0], "species", "season")
        return super().averaged(outlook, shares) | {"conditional_occupancy": conditional}

    # Parameters belong to the stacks, and not to the predictors within them

    @property
    def _stacks(self) -> list[Stacked]:
        return parts_of(list(self.formulas.values()), Stacked)

    @property
    def blocks(self) -> list[Block]:
        return [block for stack in self._stacks for block in stack.blocks]

    @property
    def predictors(self) -> dict[str, Predictor]:
        """They say which covariates are needed. None holds parameters of its own."""
        return {
            f"{part.name} of {stack.labels[first]}": part.replace(blocks=())
            for stack in self._stacks
            for part, first in zip(stack.parts, np.cumsum([0, *stack.lengths]), strict=False)
            if part is not None
        }


class PooledDetectionStudy(Guided, CooccurrenceStudy):
    @property
    def blocks(self) -> list[Block]:
        return super().blocks + parts_of(self.detection.p, Block)

    @property
    def predictors(self) -> dict[str, Predictor]:
        return super().predictors | {"p": self.formulas["p"]}


def _over_species(weights: Any, values: Array) -> Array:
    """[state, k] times [season, k, site]. XLA's compiler for GPUs fails on this as a matrix product."""
    return (weights[:, :, None] * values[:, None]).sum(2)
