"""The general latent multinomial (Link, Yoshizaki, Bailey and Pollock 2010; Link and Barker 2010, chapter 10).

    x ~ Multinomial(N, probabilities(params))    the latent table
    f = x @ A                                    the recorded counts

A row of zeros in A is a cell that leaves no record. Those cells and N are summed out and drawn afterwards. A Gibbs
sweep moves the rest of x with f fixed, and NUTS takes the parameters.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import logsumexp

from jaxeco.errors import InputError
from jaxeco.families.latent.counts import size_limits
from jaxeco.families.latent.latent_multinomial import markov_bases
from jaxeco.families.latent.latent_multinomial.declaration import (
    Declaration,
)
from jaxeco.families.latent.latent_multinomial.moves import Moves
from jaxeco.protocol.study import Study
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.gamma import log_factorial
from jaxeco.terms.node import Arrays, host, static


class LatentMultinomialStudy(Study):
    """The hidden state is `latent`, in which the cells that leave no record stay at 0 until `latents` fills them."""

    total: PopulationSize
    unknowns: tuple[Parameter, ...]
    matrix: np.ndarray
    solver: np.ndarray
    moves: Moves
    probabilities: Callable[[Arrays], Array] = static()
    recorded: tuple[bool, ...] = static()
    declared: Declaration = host()

    thin: ClassVar[int] = 4
    """The table and the parameters are drawn in turn, and each pins the other."""

    def _cells(self, params: Arrays) -> Array:
        return jnp.ravel(jnp.asarray(self.probabilities({block.name: params[block.name] for block in self.unknowns})))

    def _logs(self, params: Arrays) -> tuple[Array, Array, Array]:
        """The log-probability of each cell that leaves a record, of all those together, and of the others together."""
        cells, recorded = self._cells(params), np.array(self.recorded)
        tiny = jnp.finfo(cells.dtype).tiny
        seen, unseen = cells[recorded].sum(), cells[~recorded].sum()
        log_seen = jnp.where(seen < 0.5, jnp.log(seen), jnp.log1p(-jnp.minimum(unseen, 0.75)))
        return jnp.log(jnp.maximum(cells[recorded], tiny)), log_seen, jnp.log(jnp.maximum(unseen, tiny))

    def _log_tables(self, tables: Array, params: Arrays) -> Array:
        """The log-probability of the recorded cells' counts, along the last axis, with N summed out."""
        log_cells, log_seen, _ = self._logs(params)

        def log_sizes(seen: Array) -> Array:
            return self.total.log_marginal(seen, log_seen) + self.total.log_constant(seen)

        return jnp.sum(tables * log_cells - log_factorial(tables), -1) + jnp.vectorize(log_sizes)(tables.sum(-1))

    def _table(self, params: Arrays) -> Array:
        return jnp.asarray(params["latent"])[np.array(self.recorded)]

    def _as_hidden(self, table: Array) -> Arrays:
        return {"latent": jnp.where(np.array(self.recorded), table[np.cumsum(self.recorded) - 1], 0)}

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return self._log_tables(self._table(params), params)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        cells, animals = self._cells(params), self.total.capacity
        cell = jax.random.choice(key, len(cells), (animals,), p=cells)
        latent = tally(cell, jnp.arange(animals) < params["N"], len(cells))
        counts = latent @ self.matrix
        # The start comes from the counts alone. One at the truth would let a stuck chain pass calibration.
        return {"counts": counts, "start": jnp.round(counts @ self.solver)}, {"latent": latent}

    def first_hidden(self, key: Array, data: Arrays) -> Arrays:
        """A feasible table, scrambled under random probabilities so that chains start apart."""
        cell_key, move_key = jax.random.split(key)
        low, high = size_limits(self.total)
        table = self.moves.descend(data["start"].astype(float), high)
        log_cells = jax.nn.log_softmax(jax.random.normal(cell_key, table.shape))
        log_unseen = jnp.array(-700.0 if all(self.recorded) else -1.0)
        table = self.moves.sweep(move_key, table, jnp.maximum(table.sum(), low), log_cells, log_unseen, self.total)
        return self._as_hidden(table)

    def sweep(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        size_key, move_key = jax.random.split(key)
        table, (log_cells, log_seen, log_unseen) = self._table(params), self._logs(params)
        size = self.total.draw_given(size_key, table.sum(), log_seen)
        return self._as_hidden(self.moves.sweep(move_key, table, size, log_cells, log_unseen, self.total))

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        size_key, cell_key = jax.random.split(key)
        table, unseen = self._table(params), np.flatnonzero(~np.array(self.recorded))
        size, latent = self.total.draw_given(size_key, table.sum(), self._logs(params)[1]), self._as_hidden(table)
        shared_out = size - table.sum()
        if len(unseen) > 1:
            cells = self._cells(params)[unseen]
            shared_out = jax.random.multinomial(cell_key, shared_out, cells / cells.sum())
        return {"N": size, "latent": latent["latent"].at[unseen].set(shared_out)}

    def tallies(self, data: Arrays) -> Arrays:
        return {"recorded counts": data["counts"].astype(float)}

    def refuse_impossible(self, source: str) -> None:
        self.total.refuse_impossible(self.observed["start"].sum(), source)
        if all(self.recorded) and self.total.has_floor:
            table = markov_bases.smallest_table(self.declared.matrix, self.observed["counts"], float(self.total.first))
            if table is None or table.sum() > self.total.second:
                raise InputError(
                    f"{source}: every latent cell leaves a record, and no table that gives these counts has a total "
                    "within the prior on N. Widen the prior."
                )

    def _total_limits(self) -> tuple[float, float]:
        """The limits that the prior on N sets to the total of the cells that leave a record."""
        low, high = size_limits(self.total)
        return float(low) * (all(self.recorded) and self.total.has_floor), float(high)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        doubt = self.declared.doubt(self.observed["counts"], *self._total_limits())
        return [("not_connected", doubt)] if doubt else []

    def numpyro_model(self) -> Callable[..., Any]:
        """The latent tables are listed and summed out, which only small counts allow."""
        tables = self.declared.tables(self.observed["counts"], *self._total_limits())
        if tables is None:
            raise InputError(
                f"These counts have too many latent tables to sum over (the limit is {markov_bases.MOST_TABLES:,}), so "
                "there is no plain NumPyro model for them. Use fit, whose Gibbs sampler has no such limit."
            )

        def model(latents: bool = False) -> None:
            """With `latents=True`, as under `Predictive`, it also draws N and the latent table."""
            params: Arrays = {}
            for block in self.blocks:
                params |= block.as_numpyro(params)
            listed = jnp.asarray(tables, float)
            joint = self._log_tables(listed, params)
            numpyro.factor("log_likelihood", logsumexp(joint))
            if latents:
                table_key, size_key = jax.random.split(jnp.asarray(numpyro.prng_key()))
                hidden = self._as_hidden(listed[jax.random.categorical(table_key, joint)])
                for name, value in self.latents(size_key, params | hidden, {}).items():
                    numpyro.deterministic(name, value)

        return model
