"""The posterior of one data set: chains on every core, each with its latents."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.inference import chain, looped, runtime
from jaxeco.inference.chain import Draw
from jaxeco.inference.effort import Effort
from jaxeco.inference.programs import Program
from jaxeco.inference.stand_in import StandIn
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

MOST_STORED_UNIT_VALUES = 4_000_000
SMALL_DATA = 20_000


class Posterior(NamedTuple):
    """Arrays start with the chain and, but for `unit_means` and `gradients`, the draw."""

    values: Arrays
    unit_means: Arrays
    draws: Draw
    gradients: np.ndarray | Array


class Programs(NamedTuple):
    """They are compiled apart, side by side, and `keys` is the same for every model."""

    start: Callable[..., looped.Start]
    transitions: Program | looped.Borrowed
    report: Callable[..., tuple[Arrays, Arrays]]
    keys: Program


def latent_key(seed: Array, chain_number: Array, draw_number: Array) -> Array:
    """Each draw has its own key, so that latents that were not stored can be drawn again, the same."""
    return jax.random.fold_in(jax.random.fold_in(runtime.as_key(seed), 2 * chain_number + 1), draw_number)


def _latent_keys(seed: Array, number: Array, *, draws: int) -> Array:
    return jax.random.key_data(jax.vmap(lambda draw: latent_key(seed, number, draw))(jnp.arange(draws)))


def _start(study: Study, observed: Arrays, luck: looped.Luck) -> looped.Start:
    return looped.start(study, study.prepare(observed), luck)


def _report(
    study: Study, data: Arrays, draws: Any, *, stored: tuple[str, ...], units: tuple[tuple[str, tuple[int, ...]], ...]
) -> tuple[Arrays, Arrays]:
    """The `stored` values at each draw, which is a key, a position and a hidden state, and the means of the `units`."""

    def add(totals: Arrays, draw: tuple[Array, Array, Arrays]) -> tuple[Arrays, Arrays]:
        values = study.report(runtime.as_key(draw[0]), study.constrain(draw[1], draw[2], data)[0], data)
        return {name: total + values[name] for name, total in totals.items()}, {name: values[name] for name in stored}

    zeros, count = {name: jnp.zeros(shape) for name, shape in units}, len(draws[0])
    if study.unit_draws is None or study.unit_draws >= count:
        totals, values = jax.lax.scan(add, zeros, draws)
    else:
        picks, count = np.arange(study.unit_draws) * count // study.unit_draws, study.unit_draws
        values = jax.lax.map(lambda draw: add({}, draw)[1], draws)
        totals, _ = jax.lax.scan(add, zeros, jax.tree.map(lambda leaf: leaf[picks], draws))
    return values, {name: total / count for name, total in totals.items()}


def is_small(study: Study) -> bool:
    """Whether a program that goes over these data a few times runs `briefly`."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(study.observed)) < SMALL_DATA


def begin_compiling(
    study: Study, chains: int, draws: int, precision: str, device: jax.Device, stand_in: StandIn | None = None
) -> Programs:
    """Returns once all is traced, so that the caller can do other work while the other cores compile."""
    with runtime.computing(precision, device):
        programs = _begun(study if stand_in is None else stand_in.study, chains, draws)
        return Programs(*programs) if stand_in is None else _borrowed(study, stand_in, *programs)


def _begun_start(study: Study) -> Program:
    return runtime.begun(_start, study, study.observed, looped.Luck.of(study.size), briefly=is_small(study))


def _begun(study: Study, chains: int, draws: int) -> tuple[Program, Program, Program, Program]:
    units = study.quantities("unit")
    small = sum(quantity.size for quantity in units.values()) * chains * draws <= MOST_STORED_UNIT_VALUES
    stored = (*study.quantities(), *(units if small and study.unit_draws is None else ()))
    shapes = tuple((name, quantity.shape) for name, quantity in units.items())
    start = _begun_start(study)
    transitions = looped.begin_compiling(study, start.returns, 1)
    one = jax.ShapeDtypeStruct((2,), np.uint32), start.returns.position, chain.stored(start.returns.hidden)
    report = runtime.begun(_report, study, start.returns.data, looped.stacked(one, draws), stored=stored, units=shapes)
    keys = runtime.begun(_latent_keys, runtime.key_for(0), np.int32(0), draws=draws, briefly=True)
    return start, transitions, report, keys


def _borrowed(
    study: Study, stand_in: StandIn, start: Program, transitions: Program, report: Program, keys: Program
) -> Programs:
    """The programs of a stand-in, to be called as the study's own."""
    larger, placing = stand_in.study, None if looped.starts_as_usual(study) else _begun_start(study)

    def own_start(study: Study, observed: Arrays, luck: looped.Luck) -> looped.Start:
        found = start(larger, larger.observed, luck._replace(position=stand_in.padded(luck.position)))
        return found._replace(position=(luck if placing is None else placing(study, observed, luck)).position)

    def own_report(_: Study, data: Arrays, draws: Any) -> tuple[Arrays, Arrays]:
        values, means = report(larger, data, (draws[0], stand_in.padded(draws[1]), draws[2]))
        return stand_in.own_values(values), means

    return Programs(own_start, looped.Borrowed(transitions, stand_in), own_report, keys)


def sample_posterior(
    study: Study,
    seed: int,
    chains: int,
    draws: int,
    effort: Effort,
    precision: str,
    device: jax.Device,
    advance: Callable[[int], None],
    tick: Callable[[float], None] = lambda _: None,
    stand_in: StandIn | None = None,
) -> Posterior:
    """`advance` counts the chains as they end. `tick` gets 0 once all is compiled, and then each share of the run."""
    programs = begin_compiling(study, chains, draws, precision, device, stand_in)
    runtime.finish_compiling()
    tick(0)
    transitions = chains * (effort.warmup + draws * effort.thin)

    def begin(_: int, luck: looped.Luck) -> looped.Start:
        return programs.start(study, study.observed, luck)

    def work(number: int) -> Posterior:
        with runtime.computing(precision, device):
            generator = np.random.default_rng([*runtime.key_for(seed), number])
            one = looped.Chains(
                programs.transitions, study, [generator], begin, lambda count: tick(count / transitions)
            )
            kept, gradients = jax.tree.map(lambda leaf: leaf[0], one.sample(effort, draws))
            keys = programs.keys(runtime.key_for(seed), number)
            values, means = programs.report(study, one.data(0), (keys, kept.position, kept.hidden))
            return jax.tree.map(np.asarray, Posterior(values, means, kept, gradients))

    results = {}
    for number, result in runtime.on_threads(work, range(chains), runtime.cores()):
        results[number] = result
        advance(1)
    return jax.tree.map(lambda *each: np.stack(each), *(results[number] for number in range(chains)))
