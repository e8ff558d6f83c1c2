"""One compiled program that draws a truth, simulates a data set, fits it and scores the fit, under either strategy.

Data set i depends on the seed and on i alone.
"""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxeco.inference import chain, convergence, maximum, runtime
from jaxeco.inference.chain import Draw
from jaxeco.inference.effort import Effort
from jaxeco.inference.lanes import sample_lanes
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays, Node, host, static

RANKED_DRAWS = 63
LOG_LIKELIHOOD = "log_likelihood"

Layout = tuple[tuple[str, int], ...]


def simulate_dataset(study: Study, truth: Arrays, seed: Array, index: Array) -> tuple[Arrays, Arrays]:
    """The observed data, and every true value."""
    prior_key, data_key = jax.random.split(_key(seed, index, 0))
    params = study.draw_prior(prior_key, truth)
    observed, latents = study.simulate(data_key, params)
    return observed, params | study.derived(params) | latents


def _key(seed: Array, index: Array, purpose: Array | int) -> Array:
    return jax.random.fold_in(jax.random.fold_in(runtime.as_key(seed), index), purpose)


def _flatten(layout: Layout, values: Arrays) -> Array:
    rows = [
        jnp.ravel(values[name]).astype(float) if name in values else jnp.full(size, jnp.nan) for name, size in layout
    ]
    return jnp.concatenate(rows)


class Trial(Node):
    """`source` simulates and `fitted` is fitted. The summary rows that they share, `rows`, are compared."""

    source: Study
    fitted: Study
    truth: Arrays
    level: float
    source_rows: np.ndarray
    fitted_rows: np.ndarray
    whole: np.ndarray
    source_layout: Layout = static()
    fitted_layout: Layout = static()
    draws: int = static()
    ranks_likelihood: bool = static()
    wald: bool = static()
    rows: list[str] = host()

    @classmethod
    def of(cls, source: Study, fitted: Study, truth: Arrays, draws: int, level: float, wald: bool) -> Self:
        ours, theirs = (
            [(row, quantity.whole) for name, quantity in study.quantities().items() for row in quantity.rows(name)]
            for study in (source, fitted)
        )
        place = {row: index for index, (row, _) in enumerate(ours)}
        shared = [(index, row, whole) for index, (row, whole) in enumerate(theirs) if row in place]
        known = source.quantities()
        return cls(
            source=source.ready_to_simulate(truth),
            fitted=fitted,
            truth=truth,
            level=level,
            source_rows=np.array([place[row] for _, row, _ in shared], int),
            fitted_rows=np.array([index for index, _, _ in shared], int),
            whole=np.array([whole for _, _, whole in shared], bool),
            source_layout=tuple((name, quantity.size) for name, quantity in known.items()),
            fitted_layout=tuple((name, quantity.size) for name, quantity in fitted.quantities().items()),
            draws=draws,
            ranks_likelihood=type(source) is type(fitted)
            and all(known.get(name) == one for name, one in fitted.parameters.items()),
            wald=wald,
            rows=[row for _, row, _ in shared],
        )

    def simulate(self, seed: Array, index: Array) -> tuple[Arrays, Array]:
        """The prepared data, and the truth of each shared row followed by the log-likelihood at the truth."""
        observed, truth = simulate_dataset(self.source, self.truth, seed, index)
        data = self.fitted.prepare(observed)
        log_likelihood = self.fitted.log_likelihood(truth, data) if self.ranks_likelihood else jnp.nan
        return data, jnp.append(_flatten(self.source_layout, truth)[self.source_rows], log_likelihood)

    def score(self, key: Array, data: Arrays, truth: Array, kept: Draw) -> Arrays:
        latent_key, tie_key = jax.random.split(key)

        def report(draw: tuple[Array, Array, Arrays]) -> Array:
            params, _ = self.fitted.constrain(draw[1], draw[2], data)
            return _flatten(
                self.fitted_layout, self.fitted.report(jax.random.fold_in(latent_key, draw[0]), params, data)
            )

        values = jax.lax.map(report, (jnp.arange(self.draws), kept.position, kept.hidden)).T
        scores = convergence.normal_scores(convergence.split(jnp.vstack([values, kept.log_likelihood])[:, None]))
        ess, compared = convergence.effective_size(scores), values[self.fitted_rows]
        thinned = np.linspace(0, self.draws - 1, RANKED_DRAWS).round().astype(int)
        record = {
            "truth": truth,
            "rank": rank(tie_key, truth, jnp.vstack([compared, kept.log_likelihood])[:, thinned]),
            "mean": compared.mean(1),
            **self._interval(compared),
            "ess": ess[:-1].min(),
            "ess_with_likelihood": ess.min(),
            "r_hat": convergence.scale_reduction(scores).max(),
            "divergences": kept.divergences.sum(),
            "finite": jnp.isfinite(kept.log_density).all(),
        }
        if self.wald:
            found = maximum.wald(self.fitted, data, kept.position.mean(0), partial(_flatten, self.fitted_layout))
            names = ("wald_mean", "wald_se", "wald_boundary")
            record |= {name: rows[self.fitted_rows] for name, rows in zip(names, found, strict=True)}
        return record

    def _interval(self, values: Array) -> Arrays:
        """The k-th of n sorted draws has k / (n + 1) of the posterior below it, on average."""
        ordered, ends = jnp.sort(values, 1), {}
        for name, share in (("low", (1 - self.level) / 2), ("high", (1 + self.level) / 2)):
            place = jnp.clip(share * (self.draws + 1) - 1, 0, self.draws - 1)
            below, above = ordered[:, jnp.floor(place).astype(int)], ordered[:, jnp.ceil(place).astype(int)]
            ends[name] = below + (above - below) * jnp.where(self.whole, jnp.round(place % 1), place % 1)
        return ends


def rank(key: Array, truth: Array, draws: Array) -> Array:
    """How many draws lie below the truth, with ties, to within rounding, broken at random. NaN ties with NaN."""
    truth, draws = (jnp.where(jnp.isnan(values), -jnp.inf, values) for values in (truth[:, None], draws))
    rounding = 16 * jnp.finfo(draws.dtype).eps * (jnp.abs(truth) + 1e-3)
    tied = (draws == truth) | (jnp.abs(draws - truth) < jnp.where(jnp.isfinite(truth), rounding, 0))
    extra = jnp.floor(jax.random.uniform(key, (len(draws),)) * (tied.sum(1) + 1))
    return (((draws < truth) & ~tied).sum(1) + extra).astype(jnp.int32)


def one_by_one(trial: Trial, seed: Array, index: Array, attempt: Array, effort: Effort) -> Arrays:
    """The `loop` strategy: one data set, with the sampler as nested loops."""
    data, truth = trial.simulate(seed, index)
    chain_key, score_key = jax.random.split(_key(seed, index, 1 + attempt))
    kept, gradients = chain.sample(trial.fitted, data, chain_key, effort, trial.draws)
    return trial.score(score_key, data, truth, kept) | {"gradients": gradients, "evaluated": gradients.astype(float)}


def in_lanes(
    trial: Trial, seed: Array, indexes: Array, attempt: Array, effort: Effort, *, lanes: int, mesh: Mesh | None = None
) -> Arrays:
    """The `vmap` strategy. `indexes` is padded with -1, in each device's share where there is a `mesh` of several."""
    if mesh is not None:
        whole, shared = PartitionSpec(), PartitionSpec(*mesh.axis_names)
        specs = (whole, whole, shared, whole, whole)
        sharded = jax.shard_map(
            partial(in_lanes, lanes=lanes), mesh=mesh, in_specs=specs, out_specs=shared, check_vma=False
        )
        return sharded(trial, seed, indexes, attempt, effort)
    count, indexes = (indexes >= 0).sum(), jnp.maximum(indexes, 0)
    data, truth = jax.lax.map(partial(trial.simulate, seed), indexes, batch_size=lanes)
    keys = jax.vmap(lambda index: jax.random.split(_key(seed, index, 1 + attempt)))(indexes)
    kept, gradients, evaluated = sample_lanes(trial.fitted, data, keys[:, 0], count, effort, trial.draws, lanes)
    record = jax.lax.map(lambda one: trial.score(*one), (keys[:, 1], data, truth, kept), batch_size=lanes)
    return record | {"gradients": gradients, "evaluated": jnp.full(len(indexes), evaluated / jnp.maximum(count, 1))}
