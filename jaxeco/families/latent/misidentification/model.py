"""Model Mt,alpha (Link, Yoshizaki, Bailey and Pollock 2010, Biometrics 66:178-185; Link and Barker 2010, chapter 10).

On occasion t each of N animals is

    0   not caught                       with probability 1 - p[t]
    1   caught and rightly identified                     p[t] alpha[t]
    2   caught and misidentified                          p[t] (1 - alpha[t])

An animal's 1s make its record. Each 2 makes a ghost: a record of its own, with that one capture. The latent table has
3^T cells, but the likelihood needs only N and the ghosts on each occasion, which a Gibbs sampler draws.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import ImproperUniform, constraints

from jaxeco.families.latent.chances import ByOccasion
from jaxeco.families.latent.counts import LatentCountsStudy, size_limits
from jaxeco.families.latent.gammas import Gammas
from jaxeco.families.latent.misidentification import moves as ghost_moves
from jaxeco.families.latent.misidentification.moves import GHOSTS
from jaxeco.protocol.tallies import capture_counts
from jaxeco.terms.node import Arrays, static

VAGUE_ALPHA = 0.06


class MisidentificationStudy(LatentCountsStudy):
    p: ByOccasion
    alpha: ByOccasion
    occasions: int = static()

    @property
    def chances(self) -> tuple[ByOccasion, ...]:
        return self.p, self.alpha

    @property
    def thin(self) -> int:  # type: ignore[override]
        """Chances that NUTS takes follow the ghosts slowly, where conjugate ones are integrated out."""
        return 4 if self.size else 1

    def reduce(self, observed: Arrays) -> Arrays:
        return _totals(observed)

    def trials(self, counts: Arrays, data: Arrays) -> tuple[Array, ...]:
        captured, ghosts = data["captured"], counts[GHOSTS]
        return jnp.stack([captured, counts["N"] - captured]), jnp.stack([captured - ghosts, ghosts])

    def ways(self, counts: Arrays, data: Arrays) -> Gammas:
        return ghost_moves.ways(counts["N"], counts[GHOSTS], data)

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        luck = jax.random.uniform(key, (2, self.total.capacity, self.occasions))
        exists = jnp.arange(self.total.capacity) < params["N"]
        caught = exists[:, None] & (luck[0] < self.p.predictor(params))
        identified = caught & (luck[1] < self.alpha.predictor(params))
        ghosts = jnp.sum(caught & ~identified, 0)
        observed = {
            "captures": jnp.concatenate([identified, jnp.eye(self.occasions, dtype=bool)]).astype(jnp.int8),
            "freq": jnp.concatenate([identified.any(1), ghosts]),
        }
        return observed, {GHOSTS: ghosts.astype(float), "ghosts": ghosts.sum(dtype=float)}

    def first_hidden(self, key: Array, data: Arrays) -> Arrays:
        """Chains start far apart: with any share of ghosts that the bound on N allows."""
        low, high = size_limits(self.total)
        least_share = jnp.clip((data["records"] - high) / jnp.maximum(data["lone"].sum(), 1), 0, 1)
        ghosts = jnp.ceil(data["lone"] * jax.random.uniform(key, minval=least_share))
        size = jnp.clip(jnp.maximum(data["records"] - ghosts.sum(), data["captured"].max()), low, high)
        return self.with_chances(None, {"N": size, GHOSTS: ghosts}, data)

    def _log_odds_of_error(self, params: Arrays) -> Array:
        right, wrong = self.alpha.logs(params)
        return wrong - right

    def sweep(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        noise_key, ridge_key, exchange_key = jax.random.split(key, 3)
        counts, noise = {name: params[name] for name in ("N", GHOSTS)}, ghost_moves.ridge_noise(noise_key, data)
        hidden = self.wander(ridge_key, params, counts, data, partial(ghost_moves.along_ridge, data=data), noise)
        log_odds = self._log_odds_of_error(self.current(params, hidden, data))
        return hidden | {GHOSTS: ghost_moves.exchange(exchange_key, hidden["N"], hidden[GHOSTS], log_odds, data)}

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        return {"ghosts": params[GHOSTS].sum()}

    def tallies(self, data: Arrays) -> Arrays:
        return capture_counts(data["captures"], data["freq"].astype(float), "records")

    def refuse_impossible(self, source: str) -> None:
        self.total.refuse_impossible(_least_size(_totals(self.observed)), source)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        message = (
            "With fewer than three occasions the data cannot separate N, p and alpha, so their posteriors rest on the "
            "priors. Give alpha a prior from a study of known animals, or add occasions."
        )
        if self.occasions < 3:
            return [*super().cautions(draws), ("not_identified", message)]
        return super().cautions(draws) + _alpha_cautions(draws.get("alpha"))

    def numpyro_model(self) -> Callable[..., Any]:
        """The ghosts are summed out. NUTS moves `N_smooth`, which is N plus triangular noise on (-1, 1)."""
        data = _totals(self.observed)
        low, high = size_limits(self.total)
        low = max(float(low), _least_size(data))
        bounded = self.total.kind == "DiscreteUniform"
        support = constraints.interval(low - 1, float(high) + 1) if bounded else constraints.greater_than(low - 1)

        def log_joint(size: Array, params: Arrays) -> Array:
            """For each total of ghosts."""
            trials = self.trials({"N": size, GHOSTS: jnp.zeros(self.occasions)}, data)
            without_ghosts = self.p.log_probability(params, trials[0]) + self.alpha.log_probability(params, trials[1])
            ways = ghost_moves.log_ways_by_total(size, self._log_odds_of_error(params), data, data["lone"])
            return self.total.log_prior(size) + without_ghosts + ways

        def model(latents: bool = False) -> None:
            """With `latents=True`, as under `Predictive`, it also draws N and the number of ghosts."""
            params: Arrays = {}
            for block in self.blocks:
                params |= block.as_numpyro(params)
            smooth = jnp.asarray(numpyro.sample("N_smooth", ImproperUniform(support, (), ())))
            sizes = jnp.floor(smooth) + np.arange(2)
            nearness = jnp.log(jnp.maximum(1 - jnp.abs(sizes - smooth), 1e-30))
            allowed = jnp.clip(sizes, low, high)
            joint = jax.vmap(log_joint, (0, None))(allowed, params)
            joint += jnp.where(sizes == allowed, nearness, -jnp.inf)[:, None]
            numpyro.factor("log_likelihood", logsumexp(joint))
            if latents:
                drawn = jax.random.categorical(jnp.asarray(numpyro.prng_key()), joint.ravel())
                numpyro.deterministic("N", sizes[drawn // joint.shape[1]])
                numpyro.deterministic("ghosts", drawn % joint.shape[1])

        return model


def _totals(observed: Arrays) -> Arrays:
    """The records, the captures on each occasion, and those that are a record's only one. For NumPy or JAX arrays."""
    times, freq = observed["captures"].sum(1), observed["freq"].astype(float)
    weighted = freq[:, None] * observed["captures"]
    return {
        "records": (freq * (times > 0)).sum(),
        "captured": weighted.sum(0),
        "lone": (weighted * (times == 1)[:, None]).sum(0),
    }


def _least_size(totals: Arrays) -> float:
    """Each recaptured record is an animal, and no animal is caught twice on one occasion."""
    return float(max(totals["records"] - totals["lone"].sum(), totals["captured"].max()))


def _alpha_cautions(alpha: np.ndarray | None) -> list[tuple[str, str]]:
    """Where recaptures are few, ghosts and animals caught once look alike, and N moves with the prior on alpha."""
    if alpha is None or alpha.ndim > 2 or not alpha.std() > VAGUE_ALPHA:
        return []
    low, high = np.quantile(alpha, [0.025, 0.975])
    message = (
        f"The data hardly tell ghosts from animals that were caught once: alpha may be from {low:.2f} to {high:.2f}. "
        "If errors are in fact rare, N is too low. Give alpha a prior from trials on known animals, as "
        'alpha = "Beta(19, 1)" for one error in twenty.'
    )
    return [("prior_sensitive", message)]
