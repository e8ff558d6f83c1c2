"""Chains one after another, for a CPU. Only their transitions are compiled, as one native loop.

The host draws the random numbers, renews the metric between windows and thins the draws. That needs no compilation, and
takes a few calls a chain. Several chains may share each call, and none depends on the others.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.inference import chain, nuts, runtime
from jaxeco.inference.adaptation import (
    Metric,
    StepSize,
    Window,
    is_dense,
    last_leaf,
    looks_standard_normal,
    next_window_end,
)
from jaxeco.inference.chain import STATISTICS, Draw
from jaxeco.inference.effort import Effort
from jaxeco.inference.programs import Program
from jaxeco.inference.stand_in import StandIn
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays
from jaxeco.xla_flags import say_if_too_late

VALUES_IN_A_CALL = 2**16
MORE_REJECTION = 4 / 3
"""A near-normal posterior needs no caution, so its chain aims at an acceptance of 0.8 where others aim at 0.85."""


class Start(NamedTuple):
    data: Arrays
    hidden: Arrays
    position: Any


class Luck(NamedTuple):
    """What a start is drawn from."""

    hidden_key: Any
    position_key: Any
    position: Any

    @classmethod
    def of(cls, size: int, generator: np.random.Generator | None = None) -> "Luck":
        generator = generator or np.random.default_rng(0)
        keys = generator.integers(2**32, size=(2, 2), dtype=np.uint32)
        return cls(keys[0], keys[1], generator.uniform(-1.5, 1.5, size))


class State(NamedTuple):
    whitened: Any
    step_size: StepSize
    hidden: Arrays


class Noise(NamedTuple):
    """For each transition, a momentum and four words: the tree's luck, its last leaf, and a key for the sweep."""

    momentum: Any
    words: Any


class Rows(NamedTuple):
    draws: Any
    gradients: Any
    hidden: Arrays


def starts_as_usual(study: Study) -> bool:
    return type(study).first_position is Study.first_position


def start(study: Study, data: Arrays, luck: Luck) -> Start:
    """The usual first position comes from the host, since random numbers are slow to compile."""
    position = (
        luck.position if starts_as_usual(study) else study.first_position(runtime.as_key(luck.position_key), data)
    )
    return Start(data, study.first_hidden(runtime.as_key(luck.hidden_key), data), position)


def transitions(study: Study, each: tuple[Any, ...], warming: Array) -> tuple[State, Rows]:
    """`each` holds every chain's target acceptance, data, metric, state, noise and number of transitions."""
    return lax.map(lambda one: _one_chain(study, warming, *one), each)


def _one_chain(
    study: Study, warming: Array, target: Array, data: Arrays, metric: Metric, first: State, noise: Noise, count: Array
) -> tuple[State, Rows]:
    def transition(index: Array, carried: tuple[Any, ...]) -> tuple[Any, ...]:
        point, step_size, hidden, rows = carried
        momentum, words = (
            lax.dynamic_index_in_dim(each, index, 0, False, allow_negative_indices=False) for each in noise
        )
        known = (index > 0) & (not hidden)
        tree = nuts.plant(point, known, momentum, words[0], step_size.step(warming), words[1].astype(jnp.int32))
        tree = lax.while_loop(
            lambda tree: ~tree.done, partial(chain.step, study, data, hidden, metric, at_once=False), tree
        )
        row = Rows(chain.as_row(tree), tree.chosen.gradient, chain.stored(hidden))
        return (
            tree.chosen,
            nuts.select(warming, step_size.update(chain.acceptance(tree), target), step_size),
            chain.sweep(study, data, hidden, metric, tree.chosen.position, words[2:]),
            jax.tree.map(
                partial(lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False), rows, row
            ),
        )

    one = Rows(jnp.zeros(study.size + STATISTICS), first.whitened, chain.stored(first.hidden))
    rows = jax.tree.map(lambda leaf: jnp.zeros((len(noise.words), *leaf.shape), leaf.dtype), one)
    carried = chain.unknown(first.whitened), first.step_size, first.hidden, rows
    point, step_size, hidden, rows = lax.fori_loop(jnp.int32(0), count, transition, carried)
    return State(point.position, step_size, hidden), rows


def begin_compiling(study: Study, shapes: Start, together: int) -> Program:
    """The transitions of this many chains, whose starts have these shapes."""
    size, length = study.size, _transitions_in_a_call(shapes)

    def real(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, shapes.position.dtype)

    one = (
        real(),
        shapes.data,
        Metric(real(size), real(size, size) if is_dense(size) else real(size)),
        State(real(size), StepSize(real(), real(), real()), shapes.hidden),
        Noise(real(length, size), jax.ShapeDtypeStruct((length, 4), np.uint32)),
        jax.ShapeDtypeStruct((), np.int32),
    )
    return runtime.begun(transitions, study, stacked(one, together), np.bool_(True))


class Borrowed:
    """The transitions of a stand-in, called as a study's own. Its other coordinates get no momentum and no force."""

    def __init__(self, program: Program, stand_in: StandIn) -> None:
        self.returns, self._program, self._stand_in = program.returns, program, stand_in
        self._study = jax.device_put(stand_in.study)

    def __call__(self, _: Study, each: tuple[Any, ...], warming: bool) -> tuple[State, Rows]:
        target, data, metric, state, noise, counts = each
        padded, places = self._stand_in.padded, self._stand_in.places
        metric = Metric(padded(metric.origin), padded(padded(metric.factor), -2))
        state, noise = state._replace(whitened=padded(state.whitened)), noise._replace(momentum=padded(noise.momentum))
        state, rows = self._program(self._study, (target, data, metric, state, noise, counts), warming)
        draws = np.asarray(rows.draws)[..., np.r_[places, -STATISTICS:0]]
        rows = Rows(draws, np.asarray(rows.gradients)[..., places], rows.hidden)
        return state._replace(whitened=np.asarray(state.whitened)[..., places]), rows


def stacked(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), shapes)


def _transitions_in_a_call(one: Start) -> int:
    values = sum(leaf.size for leaf in jax.tree.leaves((one.position, chain.stored(one.hidden))))
    return int(np.clip(VALUES_IN_A_CALL // max(values, 1), 16, 512))


class Chains:
    """A chain for each generator. `begin(number, luck)` gives a start for one of them, as `start` does.

    `tick` is told of the transitions that each chain has just made.
    """

    def __init__(
        self,
        program: Program | Borrowed,
        study: Study,
        generators: Sequence[np.random.Generator],
        begin: Callable[[int, Luck], Start],
        tick: Callable[[int], None] = lambda _: None,
    ) -> None:
        say_if_too_late()
        self._program, self._study, self._generators = program, jax.device_put(study), generators
        self._together, self._length, _ = program.returns[1].gradients.shape
        self._size = study.size
        self._gradients, self._iteration = np.zeros(self._together, np.int64), 0
        self._tick, self._running = tick, np.arange(self._together) < len(generators)
        self._target = np.zeros(self._together)
        self._start(begin)

    def sample(self, effort: Effort, draws: int, stops_early: bool = False) -> tuple[Draw, np.ndarray]:
        """The draws, [chain, draw, ...], and the number of gradients that each chain took."""
        with np.errstate(all="ignore"):
            self._warm_up(effort, stops_early)
            kept, diverged = [], np.zeros((self._together, 1))
            for first, rows in self._run_until(effort.warmup + draws * effort.thin, effort):
                picks = slice((effort.warmup - first - 1) % effort.thin, None, effort.thin)
                diverged = diverged[:, -1:] + rows.draws[..., -1].cumsum(1, dtype=float)
                kept.append(
                    jax.tree.map(lambda leaf, picks=picks: leaf[:, picks].copy(), (rows.draws, rows.hidden, diverged))
                )
            table, hidden, diverged = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *kept)
            table[..., -1] = np.diff(diverged, prepend=0)
            found = Draw.of(table, hidden, self._metric)
        found = found._replace(position=found.position.astype(table.dtype))
        return jax.tree.map(lambda leaf: leaf[: len(self._generators)], (found, self._gradients))

    def data(self, number: int) -> Arrays:
        return self._starts[number].data

    def _start(self, begin: Callable[[int, Luck], Start]) -> None:
        """At a point where the density and its gradient are finite, if one can be found."""
        luck = [Luck.of(self._size, each) for each in self._generators]
        self._starts = starts = [begin(number, own) for number, own in enumerate(luck)]
        zeros = np.zeros((self._together, self._size))
        step_size = StepSize.start(np.full(self._together, chain.FIRST_STEP), self._size, 0)
        wanting = self._running.copy()
        gradient = zeros.copy()
        for _ in range(chain.MOST_STARTS):
            padded = starts + starts[:1] * (self._together - len(starts))
            data, hidden, position = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
            self._data, self._state = jax.device_put(data), State(zeros, step_size, hidden)
            self._metric = Metric.diagonal(position, zeros + 1)
            if not self._size:
                return
            _, rows = self._call(self._no_noise(), wanting, False)
            gradient[wanting] = rows.gradients[wanting, 0]
            wanting &= rows.draws[:, 0, -1] > 0
            if not wanting.any():
                break
            for number in np.flatnonzero(wanting).tolist():
                starts[number] = begin(number, Luck.of(self._size, self._generators[number]))
        self._metric = Metric.first(position.astype(float), gradient)

    def _warm_up(self, effort: Effort, stops_early: bool) -> None:
        """With `stops_early`, a chain sits out the windows that follow one in which it met a near-normal posterior."""
        everyone, self._target = self._running, np.full(self._together, effort.target_accept)
        while self._size and (end := int(next_window_end(np.array(self._iteration), effort.warmup))) > 0:
            parts = self._run_until(end, effort)
            pairs = np.concatenate(
                [np.stack([rows.draws[..., :-STATISTICS], rows.gradients], 1) for _, rows in parts], 2
            )
            state = jax.tree.map(lambda leaf: np.asarray(leaf, float), self._state._replace(hidden={}))
            metric = self._metric.retuned(Window.of(pairs.astype(float)), state.whitened)
            tuned = State(0 * state.whitened, StepSize.start(np.exp(state.step_size.average), self._size, end), {})
            self._metric, state = jax.tree.map(
                lambda new, old: np.where(self._running, new.T, old.T).T, (metric, tuned), (self._metric, state)
            )
            self._state = state._replace(hidden=self._state.hidden)
            if stops_early and not self._state.hidden:
                self._running = self._running & ~looks_standard_normal(pairs)
        self._target[~self._running] = 1 - (1 - effort.target_accept) * MORE_REJECTION
        self._running = everyone
        for _ in self._run_until(effort.warmup, effort):
            pass

    def _run_until(self, end: int, effort: Effort) -> Iterator[tuple[int, Rows]]:
        """Yields the rows of some transitions at a time, after the number that came before them."""
        while (first := self._iteration) < end:
            count, noise = min(end - first, self._length), self._no_noise()
            for number in np.flatnonzero(self._running).tolist():
                generator = self._generators[number]
                noise.momentum[number, :count] = generator.standard_normal((count, self._size))
                noise.words[number, :count] = generator.integers(2**32, size=(count, 4), dtype=np.uint32)
            noise.words[:, :count, 1] = last_leaf(first + np.arange(count), effort.warmup)
            counts = count * self._running
            self._state, rows = self._call(noise, counts, first < effort.warmup)
            rows = jax.tree.map(lambda leaf, count=count: leaf[:, :count], rows)
            self._gradients += rows.draws[..., -2].sum(1, dtype=np.int64) + (
                counts if self._state.hidden else counts > 0
            )
            self._iteration += count
            self._tick(count)
            yield first, rows

    def _no_noise(self) -> Noise:
        shape = self._together, self._length
        return Noise(np.zeros((*shape, self._size)), np.zeros((*shape, 4), np.uint32))

    def _call(self, noise: Noise, counts: np.ndarray, warming: bool) -> tuple[State, Rows]:
        each = self._target, self._data, self._metric, self._state, noise, counts.astype(np.int32)
        state, rows = self._program(self._study, each, warming)
        return state, jax.tree.map(np.asarray, rows)
