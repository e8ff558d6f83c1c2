"""A trial draws a truth, simulates a data set, fits it and scores the fit, under either strategy.

Data set i depends on the seed and on i alone.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxeco.inference import chain, convergence, looped, runtime
from jaxeco.inference.chain import Draw
from jaxeco.inference.effort import Effort, first_effort
from jaxeco.inference.lanes import sample_lanes
from jaxeco.inference.maximum.batched import wald
from jaxeco.inference.precision import magnitude
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays, Node, host, static

RANKED_DRAWS = 63
LOG_LIKELIHOOD = "log_likelihood"
MOST_TOGETHER, VALUES_TOGETHER = 16, 2**20
"""Under `loop`, the fits that share each call of the sampler, and the values that they may hold."""

Layout = tuple[tuple[str, int], ...]


def simulate_dataset(study: Study, truth: Arrays, seed: Array, index: Array) -> tuple[Arrays, Arrays]:
    """The observed data, and every true value."""
    prior_key, data_key = jax.random.split(_key(seed, index, 0))
    params = study.draw_prior(prior_key, truth)
    observed, latents = study.simulate(data_key, params)
    return observed, study.with_derived(params | study.derived(params) | latents)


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
    truths: Arrays | None = None
    """Many truths along a first axis, which the data sets take in turn, in place of `truth`."""
    remarks: Any = None
    """A node that adds to each record, given the fitted rows' draws and their normal scores, both [row, draw]."""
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
        given = self.truth
        if self.truths is not None:
            given = {name: jnp.asarray(each)[index % len(each)] for name, each in self.truths.items()}
        observed, truth = simulate_dataset(self.source, given, seed, index)
        data = self.fitted.prepare(observed)
        log_likelihood = self.fitted.log_likelihood(truth, data) if self.ranks_likelihood else jnp.nan
        return data, jnp.append(_flatten(self.source_layout, truth)[self.source_rows], log_likelihood)

    def report(self, key: Array, data: Arrays, positions: Array, hidden: Arrays) -> tuple[Array, Arrays]:
        """The draws of the fitted rows, [row, draw], and what maximum likelihood adds to the record."""

        def at_a_draw(draw: tuple[Array, Array, Arrays]) -> Array:
            params, _ = self.fitted.constrain(draw[1], draw[2], data)
            return _flatten(self.fitted_layout, self.fitted.report(draw[0], params, data))

        values = jax.lax.map(at_a_draw, (jax.random.split(key, self.draws), positions, hidden)).T
        if not self.wald:
            return values, {}
        found = wald(self.fitted, data, positions.mean(0), partial(_flatten, self.fitted_layout))
        names = ("wald_mean", "wald_se", "wald_boundary")
        return values, {name: rows[self.fitted_rows] for name, rows in zip(names, found, strict=True)}

    def score(self, ranked: Callable[[Any, Any], Any], truth: Any, values: Any, kept: Draw) -> Arrays:
        """The record of one fit, from NumPy or JAX arrays."""
        xp, compared = values.__array_namespace__(), values[self.fitted_rows]
        scores = convergence.normal_scores(convergence.split(xp.vstack([values, kept.log_likelihood])[:, None]))
        ess, thinned = convergence.effective_size(scores), np.linspace(0, self.draws - 1, RANKED_DRAWS).round()
        return {
            "truth": truth,
            "rank": ranked(truth, xp.vstack([compared, kept.log_likelihood])[:, thinned.astype(int)]),
            "mean": compared.mean(1),
            **self._interval(compared),
            "ess": ess[:-1].min(),
            "ess_with_likelihood": ess.min(),
            "r_hat": convergence.scale_reduction(scores).max(),
            "divergences": kept.divergences.sum(),
            "magnitude": magnitude(kept.log_density, xp.where(self.whole[:, None], compared, 0)),
            "finite": xp.isfinite(kept.log_density).all(),
            **({} if self.remarks is None else self.remarks(values, scores[:-1].reshape(len(values), -1))),
        }

    def _interval(self, values: Any) -> Arrays:
        """The k-th of n sorted draws has k / (n + 1) of the posterior below it, on average."""
        xp, ends = values.__array_namespace__(), {}
        ordered = xp.sort(values, 1)
        for name, share in (("low", (1 - self.level) / 2), ("high", (1 + self.level) / 2)):
            place = xp.clip(share * (self.draws + 1) - 1, 0, self.draws - 1)
            below, above = ordered[:, xp.floor(place).astype(int)], ordered[:, xp.ceil(place).astype(int)]
            ends[name] = below + (above - below) * xp.where(self.whole, xp.round(place % 1), place % 1)
        return ends


def rank(key: Array, truth: Array, draws: Array) -> Array:
    return _rank_by(jax.random.uniform(key, (len(draws),)), truth, draws)


def _rank_by(luck: Any, truth: Any, draws: Any) -> Any:
    """How many draws lie below the truth, with ties, to within rounding, broken by `luck`. NaN ties with NaN."""
    xp = luck.__array_namespace__()
    truth, draws = (xp.where(xp.isnan(values), -xp.inf, values) for values in (truth[:, None], draws))
    rounding = 16 * xp.finfo(draws.dtype).eps * (xp.abs(truth) + 1e-3)
    tied = (draws == truth) | (xp.abs(draws - truth) < xp.where(xp.isfinite(truth), rounding, 0))
    return (((draws < truth) & ~tied).sum(1) + xp.floor(luck * (tied.sum(1) + 1))).astype(xp.int32)


def _start(trial: Trial, seed: Array, index: Array, luck: looped.Luck) -> tuple[looped.Start, Array]:
    data, truth = trial.simulate(seed, index)
    return looped.start(trial.fitted, data, luck), truth


def _report(trial: Trial, key: Array, data: Arrays, positions: Array, hidden: Arrays) -> tuple[Array, Arrays]:
    return trial.report(runtime.as_key(key), data, positions, hidden)


class InLoops:
    """The `loop` strategy. Making one begins its compilations."""

    def __init__(self, trial: Trial, seed: np.ndarray) -> None:
        self._trial, self._on_device, self._seed = trial, jax.device_put(trial), seed
        self._start = runtime.begun(_start, trial, seed, np.int32(0), looped.Luck.of(trial.fitted.size))
        shapes = self._start.returns[0]
        positions, hidden = looped.stacked((shapes.position, chain.stored(shapes.hidden)), trial.draws)
        values = sum(leaf.size for leaf in jax.tree.leaves((shapes, positions, hidden)))
        self._together = int(np.clip(VALUES_TOGETHER // values, 1, MOST_TOGETHER))
        self._transitions = looped.begin_compiling(trial.fitted, shapes, self._together)
        self._report = runtime.begun(_report, trial, seed, shapes.data, positions, hidden)

    def records(self, indexes: np.ndarray, attempt: int, effort: Effort) -> Arrays:
        groups = np.split(indexes, range(self._together, len(indexes), self._together))
        records = [record for group in groups for record in self._fitted(group, attempt, effort)]
        return {name: np.stack([record[name] for record in records]) for name in records[0]}

    def _fitted(self, indexes: np.ndarray, attempt: int, effort: Effort) -> Iterator[Arrays]:
        generators, truths = [np.random.default_rng([*self._seed, index, 1 + attempt]) for index in indexes], {}

        def begin(number: int, luck: looped.Luck) -> looped.Start:
            start, truths[number] = self._start(self._on_device, self._seed, indexes[number], luck)
            return start

        chains = looped.Chains(self._transitions, self._on_device.fitted, generators, begin)
        draws, gradients = chains.sample(
            effort, self._trial.draws, stops_early=effort == first_effort(self._trial.fitted)
        )
        for number, generator in enumerate(generators):
            kept, key = jax.tree.map(itemgetter(number), draws), generator.integers(2**32, size=2, dtype=np.uint32)
            reported = self._report(self._on_device, key, chains.data(number), kept.position, kept.hidden)
            truth, (values, maxima) = jax.tree.map(np.asarray, (truths[number], reported))
            with np.errstate(all="ignore"):
                record = self._trial.score(partial(_rank_by, generator.random(len(truth))), truth, values, kept)
            yield record | maxima | {"gradients": gradients[number], "evaluated": float(gradients[number])}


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
    keys = jax.vmap(lambda index: jax.random.split(_key(seed, index, 1 + attempt), 3))(indexes)
    kept, gradients, evaluated = sample_lanes(trial.fitted, data, keys[:, 0], count, effort, trial.draws, lanes)

    def scored(keys: Array, data: Arrays, truth: Array, kept: Draw) -> Arrays:
        values, maxima = trial.report(keys[1], data, kept.position, kept.hidden)
        return trial.score(partial(rank, keys[2]), truth, values, kept) | maxima

    record = jax.lax.map(lambda one: scored(*one), (keys, data, truth, kept), batch_size=lanes)
    return record | {"gradients": gradients, "evaluated": jnp.full(len(indexes), evaluated / jnp.maximum(count, 1))}
