"""A marked animal as a hidden Markov chain, which the multistate, robust-design and live-dead models all are.

At each occasion its `event` is 0 if nothing was learnt, and otherwise a code. Code c tells that it is in state c - 1,
so the states that can be seen come first. A family gives the matrices, and tells the story of one interval.

The forward filter gives each history's probability. Where many animals share their parameters, the sampler uses the
same likelihood through the m-array: the numbers released in each state, by when and where they were next seen.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.families.open import surveys
from jaxeco.families.open.binding import Following, Kinds, distinct_rows
from jaxeco.families.open.survival import of_kinds
from jaxeco.protocol.study import Study
from jaxeco.sums import markov
from jaxeco.sums.numerics import count_log, tally
from jaxeco.terms.node import Arrays, static

ROWS_AT_A_TIME = 2048


class Chain(NamedTuple):
    """An axis of intervals or of kinds has length 1 where nothing varies along it."""

    transitions: Array  # [interval, from, to, kind]
    seen: Array  # [interval, state that can be seen, kind], at the interval's end
    missed: Array  # 1 - seen


class ChainStudy(Study):
    kind: np.ndarray  # [row]
    first: np.ndarray  # [row]
    informs: np.ndarray  # [row]: whether it was ever looked for after its release
    removal: np.ndarray  # [row]: in a simulation, a capture from this occasion on is a loss
    animals: np.ndarray  # [animal]: its row
    shape: tuple[int, int, int] = static()  # intervals, states that can be seen, kinds
    starts: int = static()  # rows of the m-array: none for the filter, or 1 if the time of release makes no difference

    unit_draws: ClassVar[int] = 100

    # What each family supplies

    def rates(self, params: Arrays) -> Arrays:
        """Probabilities, with time on their first axis and kinds on their last."""
        raise NotImplementedError

    def chain(self, rates: Arrays) -> Chain:
        raise NotImplementedError

    def step(self, key: Array, rates: Arrays, state: Array) -> tuple[Array, Array]:
        """What befalls each animal in one interval, at that interval's rates: its next state, and its event."""
        raise NotImplementedError

    def events(self, data: Arrays) -> Array:
        """[row, occasion]"""
        return data["captures"]

    def told(self, rates: Arrays, events: Array) -> Array:
        """The chance of each event [occasion, row], for an animal seen in each state: [occasion, state, row]."""
        return events[:, None] == jnp.arange(1, self.shape[1] + 1)[:, None]

    def initial(self, rates: Arrays, events: Array, first: Array) -> Array:
        """The state at first capture [state that can be seen, row]."""
        return 1.0 * (self.told(rates, events) & (jnp.arange(len(events))[:, None, None] == first)).any(0)

    def shown(self, in_state: Array) -> Array:
        """From indicators on [row, occasion, state] to those that are reported."""
        return in_state

    # The likelihood

    @property
    def response(self) -> Arrays:
        return {name: values for name, values in self.observed.items() if name not in ("distinct", "copies")}

    def reduce(self, observed: Arrays) -> Arrays:
        events = self.events(observed).astype(jnp.int32)
        time = jnp.arange(events.shape[1])
        latest = jax.lax.cummax(jnp.where(events > 0, time, 0), 1)
        data = {"events": events, "stop": jnp.where(observed["lost"], latest[:, -1], time[-1])}
        for name, values in (("kind", self.kind), ("first", self.first), ("informs", self.informs)):
            data[name] = jnp.asarray(values)[observed["row"]]
        return data | (self._m_array(observed | data, latest) if self.starts else {})

    def _m_array(self, data: Arrays, latest: Array) -> Arrays:
        """Counts on [interval, state seen in, state released in, start, kind], and those never seen again."""
        (intervals, codes, kinds), events, freq = self.shape, data["events"], data["freq"][:, None]
        left = jnp.take_along_axis(events, latest, 1)
        start, wait = (0, latest) if self.starts == 1 else (latest, 0 * latest)
        release = ((left - 1) * self.starts + start) * kinds + data["kind"][:, None]
        cells = codes * self.starts * kinds
        again = ((jnp.arange(intervals) - wait[:, :-1]) * codes + events[:, 1:] - 1) * cells + release[:, :-1]
        is_again = (events[:, 1:] > 0) & (left[:, :-1] > 0)
        never, is_never = (intervals - 1 - wait[:, -1]) * cells + release[:, -1], latest[:, -1] < data["stop"]
        again = tally(jnp.where(is_again, again, 0).ravel(), (is_again * freq).ravel(), intervals * codes * cells)
        never = tally(jnp.where(is_never, never, 0), is_never * freq[:, 0], intervals * cells)
        shape = (codes, self.starts, kinds)
        # Releases at their own times all wait until the last interval's end.
        never = never.reshape(intervals, *shape)[0 if self.starts == 1 else -1 :]
        return {"again": again.reshape(intervals, codes, *shape), "never": never}

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        if not self.starts:
            rows, copies = (
                data.get("distinct", jnp.arange(len(data["row"]))),
                data["copies" if "copies" in data else "freq"],
            )
            return jnp.sum(copies * self._by_row(self._log_probability, params, data, rows))
        chain = self.chain(self.rates(params))
        (intervals, codes, _), states = self.shape, chain.transitions.shape[1]
        joining = np.einsum("ts,ij->tijs", np.eye(intervals, self.starts), np.eye(states, codes))[..., None]
        matrices = (each[..., None, None, :] for each in (chain.transitions, chain.seen, _padded(chain.missed, states)))
        again, never = markov.next_sighting(jnp.asarray(joining), *matrices)
        return count_log(data["again"], again).sum() + count_log(data["never"], never[-len(data["never"]) :]).sum()

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        counts = data["informs"] & (data["first"] < data["stop"])
        return self._by_row(self._log_probability, params, data), 1.0 * counts * data["freq"]

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        """The number of releases, as in MARK."""
        is_early = jnp.arange(self.shape[0] + 1) < data["stop"][:, None]
        return jnp.sum(data["freq"] @ (1.0 * (data["events"] > 0) * is_early))

    def _filtered(self, chain: Chain, rates: Arrays, rows: Arrays) -> tuple[Array, Array]:
        events, first, states = rows["events"], rows["first"], chain.transitions.shape[1]
        time, told = jnp.arange(len(events))[:, None, None], self.told(rates, events)
        seen = _padded(chain.seen * told[1:], states, 0)
        later = jnp.where(events[1:, None] > 0, seen, _padded(chain.missed, states))
        emissions = jnp.where((time > first) & (time <= rows["stop"]), jnp.concatenate([later[:1], later]), 1)
        emissions = jnp.where(time == first, _padded(1.0 * told, states, 0), emissions)
        initial = _padded(self.initial(rates, events, first), states, 0)
        return markov.filter_states(initial, chain.transitions, emissions, first)

    def _log_probability(self, rates: Arrays, rows: Arrays) -> Array:
        return self._filtered(self.chain(rates), rates, rows)[0]

    def _by_row(
        self, function: Callable[[Arrays, Arrays], Array], params: Arrays, data: Arrays, chosen: Array | None = None
    ) -> Array:
        """`function` of the rates and the data of rows, which come last. Many go in pieces, to bound the memory."""
        chosen = jnp.arange(len(data["row"])) if chosen is None else chosen
        count, pieces = len(chosen), -(-len(chosen) // ROWS_AT_A_TIME)
        chosen = jnp.resize(chosen, (pieces, -(-count // pieces)))
        kind, rates = data["kind"][chosen], self.rates(params)
        shared = {name: each for name, each in rates.items() if each.shape[-1] == 1}
        own = {name: jnp.moveaxis(rates[name][..., kind], -2, 0) for name in rates if name not in shared}
        rows = {"events": data["events"][chosen].swapaxes(1, 2), "stop": data["stop"][chosen]}
        rows |= {"first": data["first"][chosen], "number": chosen}

        def piece(inputs: tuple[Arrays, Arrays]) -> Array:
            return function(shared | inputs[0], inputs[1])

        if pieces == 1:
            return piece(jax.tree.map(lambda each: each[0], (own, rows)))
        results = jnp.moveaxis(jax.lax.map(jax.checkpoint(piece), (own, rows)), 0, -2)
        return results.reshape(*results.shape[:-2], -1)[..., :count]

    # The simulator and the latents

    def follow(self, key: Array, rates: Arrays, state: Array, event: Array) -> Array:
        """The events [occasion, animal] of animals that start in `state`, with `event`."""
        first, kind = self.first[self.animals], self.kind[self.animals]

        def interval(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            time, key = inputs
            now = {name: each[jnp.minimum(time, len(each) - 1)] for name, each in rates.items()}
            moved, seen = self.step(key, {name: of_kinds(each, kind) for name, each in now.items()}, state)
            return jnp.where(time >= first, moved, state).astype(state.dtype), jnp.where(time >= first, seen, 0)

        time = jnp.arange(self.shape[0] + 1)
        later = jax.lax.scan(interval, state, (time[:-1], jax.random.split(key, self.shape[0])))[1]
        return jnp.where(time[:, None] == first, event, jnp.pad(later, ((1, 0), (0, 0))))

    def with_losses(self, events: Array, is_capture: Array) -> tuple[Array, Arrays]:
        """The events [animal, occasion] up to any loss, and the rest of what is observed."""
        fatal = is_capture & (jnp.arange(len(events))[:, None] >= self.removal[self.animals])
        kept = jnp.where(jnp.cumsum(fatal, 0) > fatal, 0, events).T.astype(jnp.int8)
        return kept, {"lost": fatal.any(0), "freq": jnp.ones(len(self.animals), int), "row": self.animals}

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """One path for each row. It is in no state before its first capture, or after its loss."""

        def paths(rates: Arrays, rows: Arrays) -> Array:
            chain = self.chain(rates)
            filtered = self._filtered(chain, rates, rows)[1]
            transitions = jnp.broadcast_to(chain.transitions, (self.shape[0], *chain.transitions.shape[1:]))
            path = markov.sample_backward(jax.random.fold_in(key, rows["number"][0]), filtered, transitions)
            time = jnp.arange(len(path))[:, None]
            is_known = (time >= rows["first"]) & (time <= rows["stop"])
            return is_known[:, None] & (path[:, None] == jnp.arange(filtered.shape[1])[:, None])

        return {"in_state": self.shown(jnp.moveaxis(self._by_row(paths, params, data), -1, 0))}


def chain_fields(
    survey: Survey, following: Following, kinds: Kinds, codes: int, observed: Arrays, starts: int | None = None
) -> dict[str, Any]:
    """The fields of a ChainStudy. `observed` has the family's own arrays by row."""
    animals, intervals = surveys.rows_of_animals(survey), following.watched.shape[1] - 1
    freq, lost = survey.observed["freq"].values, survey.observed["lost"].values
    starts = intervals if starts is None else starts
    # The m-array costs a filter for each of its rows. Real histories repeat, so the animals count for less.
    starts *= codes * starts * len(kinds.examples) <= len(animals) / 2
    distinct = {} if starts else distinct_rows(freq, *observed.values(), lost, kinds.of_row)
    return {
        "kind": kinds.of_row,
        "first": following.first.astype(np.int32),
        "informs": following.first < surveys.last_of(following.watched),
        "removal": following.removal.astype(np.int32),
        "animals": animals,
        "shape": (intervals, codes, len(kinds.examples)),
        "starts": int(starts),
        "observed": observed | {"lost": lost, "freq": freq, "row": np.arange(len(freq), dtype=np.int32)} | distinct,
    }


def matrix(*rows: list[Any]) -> Array:
    """Transitions [interval, from, to, kind] from their cells, each a number or on [interval, kind]."""
    cells = jnp.stack(jnp.broadcast_arrays(*(cell * 1.0 for row in rows for cell in row)), 1)
    return cells.reshape(len(cells), len(rows), len(rows), -1)


def happens(key: Array, state: Array, *chances: Array) -> list[Array]:
    """A trial at each of these chances, for each animal."""
    uniforms = jax.random.uniform(key, (len(chances), len(state)))
    return [uniform < chance for uniform, chance in zip(uniforms, chances, strict=True)]


def _padded(values: Array, states: int, filler: float = 1) -> Array:
    """With the states that are never seen, on the last axis but one."""
    widths = [(0, 0)] * (values.ndim - 2) + [(0, states - values.shape[-2]), (0, 0)]
    return jnp.pad(values, widths, constant_values=filler)
