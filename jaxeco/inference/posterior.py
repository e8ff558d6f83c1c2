"""The posterior of one data set: chains on every core, each compiled whole from warm-up to its latents."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.inference import chain, runtime
from jaxeco.inference.chain import Draw
from jaxeco.inference.effort import Effort
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

MOST_STORED_UNIT_VALUES = 4_000_000


class Posterior(NamedTuple):
    """Arrays start with the chain and, but for `unit_means` and `gradients`, the draw."""

    values: Arrays
    unit_means: Arrays
    draws: Draw
    gradients: np.ndarray | Array


def latent_key(seed: Array, chain_number: Array, draw_number: Array) -> Array:
    """Each draw has its own key, so that latents that were not stored can be drawn again, the same."""
    return jax.random.fold_in(jax.random.fold_in(runtime.as_key(seed), 2 * chain_number + 1), draw_number)


def _one_chain(
    study: Study,
    observed: Arrays,
    seed: Array,
    number: Array,
    effort: Effort,
    *,
    draws: int,
    stored: tuple[str, ...],
    units: tuple[tuple[str, tuple[int, ...]], ...],
) -> Posterior:
    data = study.prepare(observed)
    kept, gradients = chain.sample(study, data, jax.random.fold_in(runtime.as_key(seed), 2 * number), effort, draws)

    def report(totals: Arrays, inputs: tuple[Array, Array, Arrays]) -> tuple[Arrays, Arrays]:
        index, position, hidden = inputs
        values = study.report(latent_key(seed, number, index), study.constrain(position, hidden, data)[0], data)
        return {name: total + values[name] for name, total in totals.items()}, {name: values[name] for name in stored}

    zeros = {name: jnp.zeros(shape) for name, shape in units}
    totals, values = jax.lax.scan(report, zeros, (jnp.arange(draws), kept.position, kept.hidden))
    return Posterior(values, {name: total / draws for name, total in totals.items()}, kept, gradients)


def sample_posterior(
    study: Study,
    seed: int,
    chains: int,
    draws: int,
    effort: Effort,
    precision: str,
    device: jax.Device,
    advance: Callable[[int], None],
) -> Posterior:
    units = study.quantities("unit")
    small = sum(quantity.size for quantity in units.values()) * chains * draws <= MOST_STORED_UNIT_VALUES
    stored = (*study.quantities(), *(units if small else ()))
    shapes = tuple((name, quantity.shape) for name, quantity in units.items())

    def work(number: int) -> Posterior:
        with runtime.computing(precision, device):
            arguments = study, study.observed, runtime.key_for(seed), np.int32(number), effort.as_arrays()
            return runtime.run(_one_chain, *arguments, draws=draws, stored=stored, units=shapes)

    results = {}
    for number, result in runtime.on_threads(work, range(chains), runtime.cores()):
        results[number] = result
        advance(1)
    return jax.tree.map(lambda *each: np.stack(each), *(results[number] for number in range(chains)))
