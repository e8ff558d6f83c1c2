"""What the Gibbs samplers for misidentified and two-sided marks share (Link and Barker 2010, chapter 10).

Their hidden state is N and a few totals of the latent table, called `counts` here. Given those, each probability sees
binomial trials. A conjugate one is integrated out of the Metropolis ratios and drawn afterwards. NUTS takes any other.

NUTS sees the counts as fixed, and they pin the level of a probability far more tightly than the data do. So the level
is split in two: NUTS's position, and a `lift` that the sweep moves together with the counts. A normal density on
NUTS's part makes the split proper, and leaves the posterior of their sum as it was.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.data.tables.companions import writable
from jaxeco.errors import InputError
from jaxeco.families.latent.chances import ByOccasion, draw_shares
from jaxeco.families.latent.gammas import Gammas
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.sums.tails import moment_limit, rarity, recaptures
from jaxeco.terms.blocks import normal_log_density
from jaxeco.terms.node import Arrays

LARGEST_SIZE = 1e9
"""Past this, differences of log-gammas are too rough for a Metropolis ratio."""
PAST_THE_BOUND = -1e4

Proposal = Callable[[Arrays, Any], tuple[Arrays, Array]]
"""(counts, noise) -> the proposed counts, and the log of the Hastings correction."""


def size_limits(total: PopulationSize) -> tuple[Any, Any]:
    """The least and the most that N can be."""
    if total.kind == "DiscreteUniform":
        return total.first, total.second
    return float(total.kind == "Reciprocal"), LARGEST_SIZE


def log_size_prior(total: PopulationSize, size: Array) -> Array:
    """Above its bound the prior is a slope so steep that a chain can only come down it, as it may need to at first."""
    low, high = size_limits(total)
    within = total.log_prior(jnp.clip(size, low, high)) + PAST_THE_BOUND * jnp.maximum(size - high, 0)
    return jnp.where(size >= low, within, -jnp.inf)


def any_scale(sign: Array, size: Array, least: Any, most: Any) -> Array:
    """Symmetric steps from two uniforms. Their scales are spread evenly in the logarithm, so none needs tuning."""
    return (2 * sign - 1) * least * jnp.exp(size * jnp.log(most / least))


def rescaled(count: Array, fraction: Array, log_factor: Array) -> Array:
    """A whole number, spread over its unit interval, scaled and cut again. `log_factor` is the log Jacobian too."""
    return jnp.floor((count + fraction) * jnp.exp(log_factor))


def refuse_gaps_and_losses(survey: Survey) -> None:
    arrays = survey.arrays()
    gaps = ~arrays["watched"].all(1) if "watched" in arrays else np.zeros(0, bool)
    for rows, problem in (
        (gaps, "has a gap. Write 0 where there was no capture, and remove any occasion without a survey"),
        (arrays["lost"], "ends in a loss on capture. Leave such animals out, and add their number to N"),
    ):
        if rows.any():
            row = int(np.argmax(rows)) + 1 if survey.lines is None else survey.lines[np.argmax(rows)]
            raise InputError(
                f"{survey.name}, row {row}: a record may be only part of an animal's history, so every animal must "
                f"be open to capture on every occasion. This one {problem}."
            )


def records_table(survey: Survey, simulated: Arrays) -> pd.DataFrame:
    """Simulated records, one a row."""
    captures = np.asarray(simulated["captures"])
    records = np.repeat(captures, np.asarray(simulated["freq"], int) * captures.any(1), 0)
    return pd.DataFrame(records, columns=[f"y{label}" for label in writable(survey.coords["occasion"])])


class LatentCountsStudy(Study):
    """A subclass gives `chances`, `trials` and `ways`, and its data hold `captured`, the captures by occasion."""

    total: PopulationSize

    @property
    def chances(self) -> tuple[ByOccasion, ...]:
        raise NotImplementedError

    def trials(self, counts: Arrays, data: Arrays) -> tuple[Array, ...]:
        """The successes and failures, [2, occasion], of each of `chances`."""
        raise NotImplementedError

    def ways(self, counts: Arrays, data: Arrays) -> Gammas:
        """The number of ways in which N animals can give these counts and the data, up to a constant."""
        raise NotImplementedError

    def log_ways(self, counts: Arrays, data: Arrays) -> Array:
        return self.ways(counts, data).log()

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        """Of the data and the hidden counts together, given N."""
        pairs = zip(self.chances, self.trials(params, data), strict=True)
        return self.log_ways(params, data) + sum(chance.log_probability(params, trials) for chance, trials in pairs)

    @property
    def gibbs_blocks(self) -> tuple[str, ...]:
        return ("N", *(chance.name for chance in self.chances if chance.conjugate))

    @property
    def _rises(self) -> Array:
        """[chance, coordinate]: the direction of each lift in NUTS's position, which is zero for a conjugate chance."""

        def rise(chance: ByOccasion) -> Array:
            first = chance.predictor.blocks[0].name
            parts = [chance.rise if each.name == first else jnp.zeros(each.size) for each in self.free_blocks]
            return jnp.concatenate([jnp.zeros(0), *parts])  # type: ignore[list-item]

        return jnp.stack([rise(chance) for chance in self.chances])

    def _level_sd(self, data: Arrays) -> Array:
        """About how well the counts pin a logit."""
        return 2 * jax.lax.rsqrt(data["captured"].sum() + 4)

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        if not self.size:
            return super().constrain(position, hidden, data)
        rises = self._rises
        params, log_prior = super().constrain(position + (hidden["lifts"][:, None] * rises).sum(0), hidden, data)
        levels = (rises * position).sum(1) / jnp.maximum(rises.sum(1), 1)
        return params | {"_position": position}, log_prior + normal_log_density(levels / self._level_sd(data))

    def _levels(self, counts: Arrays, data: Arrays) -> Array:
        """The empirical logit of each chance."""
        totals = jnp.stack([trials.sum(1) for trials in self.trials(counts, data)]) + 1
        return jnp.log(totals[:, 0] / totals[:, 1])

    def with_chances(self, key: Array | None, counts: Arrays, data: Arrays) -> Arrays:
        """The counts, with a draw of the conjugate chances. With no key it makes a start: their means, and no lifts."""
        hidden = counts | ({"lifts": jnp.zeros(len(self.chances))} if self.size and key is None else {})
        pairs = zip(self.chances, self.trials(counts, data), strict=True)
        shapes = {chance: chance.posterior_shapes(trials) for chance, trials in pairs if chance.conjugate}
        if shapes:
            cells = draw_shares(key, jnp.concatenate(list(shapes.values()), 1))[0]
            for chance, own in shapes.items():
                hidden[chance.name], cells = chance.as_reported(cells[: own.shape[1]]), cells[own.shape[1] :]
        return hidden

    def current(self, params: Arrays, hidden: Arrays, data: Arrays) -> Arrays:
        """The parameters under a new hidden state, at the position that NUTS last reached."""
        return self.constrain(params.get("_position", jnp.zeros(0)), hidden, data)[0]

    def wander(self, key: Array, params: Arrays, counts: Arrays, data: Arrays, propose: Proposal, noise: Any) -> Arrays:
        """A Metropolis step on the counts and lifts for each row of `noise`, and then the conjugate chances."""

        def log_density(state: Arrays) -> Array:
            values, log_prior = self.constrain(params.get("_position", jnp.zeros(0)), state, data)
            gammas = self.ways(state, data)
            for chance, trials in zip(self.chances, self.trials(state, data), strict=True):
                if chance.conjugate:
                    gammas = gammas.times(chance.integral(trials))
                else:
                    log_prior += chance.log_probability(values, trials)
            return log_prior + log_size_prior(self.total, state["N"]) + gammas.log()

        def step(carry: tuple[Arrays, Array], inputs: tuple[Any, Array]) -> tuple[tuple[Arrays, Array], None]:
            (state, density), (row, luck) = carry, inputs
            moved, correction = propose(state, row)
            proposed = state | moved
            if self.size:
                # Most steps carry the lifts along. The rest leave that out, for priors that pin a level themselves.
                carried = (luck[1] < 0.75) * (self._levels(proposed, data) - self._levels(state, data))
                nudge = any_scale(luck[3:], luck[2], self._level_sd(data) / 2, 6 * self._level_sd(data))
                is_free = np.array([not chance.conjugate for chance in self.chances])
                proposed["lifts"] = state["lifts"] + is_free * (carried + nudge)
            new_density = log_density(proposed)
            accept = jnp.log(luck[0]) < new_density - density + correction
            return jax.tree.map(lambda new, old: jnp.where(accept, new, old), (proposed, new_density), carry), None

        step_key, chance_key = jax.random.split(key)
        steps = len(jax.tree.leaves(noise)[0])
        luck = jax.random.uniform(step_key, (steps, 3 + len(self.chances) if self.size else 1))
        state = counts | ({"lifts": params["lifts"]} if self.size else {})
        (state, _), _ = jax.lax.scan(step, (state, log_density(state)), (noise, luck))
        return self.with_chances(chance_key, state, data)

    def moment_limits(self) -> dict[str, np.ndarray]:
        """The first of `chances` is that of capture. A larger N cannot explain away a record's later captures."""
        order = rarity(self.chances[0].predictor) + recaptures(self.observed["captures"], self.observed["freq"])
        return {"N": moment_limit(self.total, order)}

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        if self.total.kind == "DiscreteUniform" or draws["N"].max() < LARGEST_SIZE / 10:
            return []
        message = (
            f"N came near {LARGEST_SIZE:,.0f}, the most that this sampler allows: the data set it no upper limit. "
            "Give N a proper prior that you can defend, and report it."
        )
        return [("prior_bound", message)]
