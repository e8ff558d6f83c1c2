"""Log-linear models for an incomplete table of lists (Fienberg 1972; Link and Barker 2010, section 9.4.3).

    counts ~ Multinomial(N, softmax(eta)),    eta[cell] = formula(cell) - formula(the cell of no list)

over the 2^k cells of k lists. Nobody in the cell of no list is seen, so N takes the place of the intercept. The odds
of being seen are sum exp(eta) over the other cells. N is summed out, and drawn afterwards.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxeco.errors import InputError
from jaxeco.families.closed.cautions import tail_cautions
from jaxeco.families.closed.histories import history_tallies, weights_of
from jaxeco.families.closed.loglinear.table import Cells, histories_of
from jaxeco.protocol.study import Study
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import PopulationSize
from jaxeco.sums.tails import moment_limit
from jaxeco.terms.blocks import Block
from jaxeco.terms.links import softplus
from jaxeco.terms.node import Arrays

MOST_LISTS_TALLIED = 6
COEFFICIENTS = "cells_coef"


class LoglinearStudy(Study):
    total: PopulationSize
    coefficients: Block
    cells: Cells

    def reduce(self, observed: Arrays) -> Arrays:
        refuse_incomplete(observed, "The simulation")
        weight, cell = weights_of(observed), observed["captures"].astype(int) @ 2 ** np.arange(self.cells.lists)
        counts = tally(cell, weight, 2**self.cells.lists)[1:]
        return {"weight": weight, "cell": cell, "counts": counts, "seen": weight.sum()}

    def _eta(self, params: Arrays) -> Array:
        return self.cells.eta(params[COEFFICIENTS])

    def _log_seen(self, params: Arrays) -> Array:
        return -softplus(-logsumexp(self._eta(params)))

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        eta = self._eta(params)
        histories = data["counts"] @ eta - data["seen"] * softplus(logsumexp(eta))
        return histories + self.total.log_marginal(data["seen"], self._log_seen(params))

    def log_constant(self, data: Arrays) -> Array:
        return self.total.log_constant(data["seen"])

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        return jax.nn.log_softmax(self._eta(params))[jnp.maximum(data["cell"] - 1, 0)], data["weight"]

    def first_position(self, key: Array, data: Arrays) -> Array:
        # A term such as captures ** 2 reaches the hundreds, so the usual range would start absurdly far out.
        return super().first_position(key, data) / self.cells.lists

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        chances = jax.nn.softmax(jnp.pad(self._eta(params), (1, 0)))
        cell = jax.random.choice(key, len(chances), (self.total.capacity,), p=chances)
        exists = jnp.arange(self.total.capacity) < params["N"]
        observed = {"captures": histories_of(cell, self.cells.lists).astype(jnp.int8), "freq": exists.astype(int)}
        return observed, {"unseen": jnp.sum(exists & (cell == 0), dtype=float)}

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        total = self.total.draw_given(key, data["seen"], self._log_seen(params))
        return {"N": total, "unseen": total - data["seen"]}

    def number_seen(self, data: Arrays) -> Arrays:
        return {"N": data["seen"], "unseen": jnp.zeros(())}

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        total, variance = self.total.estimate(data["seen"], self._log_seen(params))
        return {"N": (total, variance), "unseen": (total - data["seen"], variance)}

    @property
    def explained(self) -> Arrays:
        return {}

    def tallies(self, data: Arrays) -> Arrays:
        by_history = {"animals by history": data["counts"]} if self.cells.lists <= MOST_LISTS_TALLIED else {}
        return history_tallies(data) | by_history

    def refuse_impossible(self, source: str) -> None:
        self.total.refuse_impossible(self.observed["freq"].sum(), source)

    def moment_limits(self) -> dict[str, np.ndarray]:
        order = math.inf if self.total.proper else self.cells.tail_order(self.coefficients, self.observed)
        return dict.fromkeys(("N", "unseen"), moment_limit(self.total, order))

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        return tail_cautions(draws["N"])


def refuse_incomplete(observed: Arrays, source: str) -> None:
    if {"lost", "watched"} & set(observed):
        raise InputError(
            f"{source} has {'animals removed on capture' if 'lost' in observed else 'blank cells'}, and a log-linear "
            'model needs every animal to be on or off every list. Use family = "closed".'
        )
