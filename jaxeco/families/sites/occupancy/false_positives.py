"""Occupancy with false positives (Royle and Link 2006, Ecology 87:835-841; Miller and others 2011, 92:1422-1428).

    z[i] ~ Bernoulli(psi[i])

    Pr(y[i, j] = ...)    0                     1                  2, a certain record
    z[i] = 1             1 - p                 p (1 - certain)    p certain
    z[i] = 0             1 - false_positive    false_positive     0

Without `certain` there is no 2. Calling the empty sites occupied, and swapping p with false_positive, then fits as
well, and nearly as well if certain records are few. So the model takes detection to be the likelier at an occupied
site: see `disorder`.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.families.sites.states import StatesStudy, over_visits, unless
from jaxeco.protocol.compiled import compiled
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.links import log_probabilities
from jaxeco.terms.node import Arrays

MOST_REDRAWS = 200
NARROW_GAP, DRAWS_CHECKED = 0.5, 200


class FalsePositiveStudy(StatesStudy):
    psi: Predictor
    p: Predictor
    false_positive: Predictor
    certain: Predictor | None = None

    def log_joint(self, params: Arrays, data: Arrays) -> Array:
        def log_record(logit: Array, yes: Array, no: Array) -> Array:
            log_yes, log_no = log_probabilities(logit)
            return over_visits(yes, log_yes) + over_visits(no, log_no)

        occupied, empty = log_probabilities(self.psi.linear(params))
        occupied += log_record(self.p.linear(params), data["hit"], data["miss"])
        empty += log_record(self.false_positive.linear(params), data["hit"], data["miss"])
        if self.certain is not None:
            occupied += log_record(self.certain.linear(params), data["two"], data["one"])
            empty = unless(data["two"].any(0), empty)
        return jnp.stack([empty, occupied])

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return super().log_likelihood(params, data) - self.disorder(params)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        state_key, visit_key, certain_key = jax.random.split(key, 3)
        z = jax.random.bernoulli(state_key, self.psi(params), self.placed.shape)
        chance = jnp.where(z, self.p(params), self.false_positive(params))
        marks = {"detected": jax.random.bernoulli(visit_key, chance, self.surveyed.shape)}
        if self.certain is not None:
            is_certain = jax.random.bernoulli(certain_key, self.certain(params), self.surveyed.shape)
            marks["confirmed"] = z & marks["detected"] & is_certain
        return self.recorded(**marks), self.counted(z)

    @property
    def has_twos(self) -> bool:
        return self.certain is not None

    # The mirror image

    def gap(self, params: Arrays) -> Array:
        """logit(p) - logit(false_positive), averaged over the visits made."""
        difference = self.p.linear(params) - self.false_positive.linear(params)
        return jnp.where(self.surveyed, difference, 0).sum() / jnp.sum(self.surveyed)

    def disorder(self, params: Arrays) -> Array:
        """Minus the log of a factor of the prior, which is 1 where the gap is positive and falls fast beyond.

        Telling the two states apart gains about gap ** 2 / 32 a visit at most, so twice that sinks the mirror mode, and
        is no steeper than the likelihood itself. It sits beside the likelihood so that a maximum obeys it too.
        """
        return jnp.maximum(jnp.sum(self.surveyed) / 16, 10) * jnp.minimum(self.gap(params), 0) ** 2

    def first_position(self, key: Array, data: Arrays) -> Array:
        """Well on the right side: covariates of psi leave a low ledge on the wrong one, which can hold a chain."""
        return super().first_position(key, data) / 3 + self.levels_of("p") - 1.5 * self.levels_of("false_positive")

    def draw_prior(self, key: Array, truth: Arrays) -> Arrays:
        def attempt(state: tuple[Array, Array, Arrays]) -> tuple[Array, Array, Arrays]:
            draw_key, keep_key = jax.random.split(jax.random.fold_in(key, state[0]))
            params = StatesStudy.draw_prior(self, draw_key, truth)
            return state[0] + 1, jax.random.exponential(keep_key) >= self.disorder(params), params

        first = attempt((jnp.int32(0), jnp.bool_(False), {}))
        return jax.lax.while_loop(lambda state: ~state[1] & (state[0] < MOST_REDRAWS), attempt, first)[2]

    def refuse_impossible(self, source: str) -> None:
        if self.certain is not None and not self.observed["confirmed"].any():
            raise InputError(f"{source} has no certain record. Write those as 2, or remove certain from the model.")

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        found = super().cautions(draws)
        least_gap = NARROW_GAP if self.certain is None else 0
        if np.quantile(_gaps(self, self.some_draws(draws, DRAWS_CHECKED)), 0.025) < least_gap:
            message = (
                "The data hardly tell true detections from false ones. The model takes p to be above false_positive, "
                "which they do not show, so psi is not to be trusted. Confirm more records and give them with certain, "
                "make more visits, or set a prior on false_positive from trials at empty sites."
            )
            found.append(("false_positives_unclear", message))
        return found


def _gaps(study: FalsePositiveStudy, params: Arrays) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(_gap_at_draws(study, params))


@compiled
def _gap_at_draws(study: FalsePositiveStudy, params: Arrays) -> Array:
    return jax.lax.map(study.gap, params)
