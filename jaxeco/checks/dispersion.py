"""c-hat, by a parametric bootstrap of Pearson's chi-squared (MacKenzie and Bailey 2004, JABES 9:300-318).

The statistic is over the family's tables of counts, and c-hat is its value in the data over its mean in replicates.
A replicate should be fitted again before it is scored. To first order, that takes from its counts their regression on
its score, which is what is done here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.inference import runtime
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.node import Arrays

FEWEST_REPLICATES, REPLICATES_A_PARAMETER = 1000, 20
LEAST_EXPECTED = 2.0
"""The cells of a table in which less is expected are pooled."""
LEAST_MEAN = 0.3


class Dispersion(NamedTuple):
    c_hat: float
    chi_squared: float
    replicated: float
    p_value: float
    replicates: int


def _tallies(study: Study, observed: Arrays) -> Arrays:
    return {name: jnp.ravel(counts).astype(float) for name, counts in study.tallies(study.prepare(observed)).items()}


def _replicates(study: Study, position: Array, params: Arrays, seed: Array, *, count: int) -> tuple[Arrays, Array]:
    def one(key: Array) -> tuple[Arrays, Array]:
        observed = study.simulate(key, params)[0]
        data = study.prepare(observed)
        score = jax.grad(lambda at: study.log_likelihood(study.constrain(at, {}, data)[0], data))(position)
        # A population size is fitted too, to the number seen.
        sizes = (block.name for block in study.blocks if isinstance(block, PopulationSize))
        latents = study.estimates(params, data)
        return _tallies(study, observed), jnp.concatenate([score, *(latents[name][0].ravel() for name in sizes)])

    return jax.lax.map(one, jax.random.split(runtime.as_key(seed), count))


def dispersion(study: Study, position: np.ndarray, estimate: Arrays, seed: int) -> Dispersion:
    """`estimate` has the parameters at `position`, with each population size. Call it within `runtime.computing()`."""
    if not study.quantities("tally"):
        raise InputError("c-hat cannot be estimated: this model has no tables of counts to test. State its value.")
    params = {name: estimate[name] for name in study.parameters}
    ready = study.ready_to_replicate({name: values[None] for name, values in params.items()})
    count = max(FEWEST_REPLICATES, REPLICATES_A_PARAMETER * study.size)
    tables, scores = runtime.run(_replicates, ready, position, params, runtime.key_for(seed), count=count)
    observed = runtime.run(_tallies, study, study.observed)
    counts = np.concatenate([_pooled(np.vstack([observed[name], tables[name]])) for name in tables], axis=1)
    is_sound = np.isfinite(scores).all(1) & np.isfinite(counts[1:]).all(1)
    if is_sound.mean() < 0.99:
        raise InputError("c-hat cannot be estimated: this fit cannot be simulated from. State its value.")
    expected, scores = counts[1:][is_sound].mean(0), scores[is_sound] - scores[is_sound].mean(0)
    own, theirs = ((each - expected) / np.sqrt(expected) for each in (counts[0], counts[1:][is_sound]))
    slopes, _, rank, _ = np.linalg.lstsq(scores, theirs, rcond=1e-6)
    replicated = ((theirs - scores @ slopes) ** 2).sum(1) * len(scores) / (len(scores) - rank - 1)
    if not replicated.mean() > LEAST_MEAN:
        raise InputError(
            "c-hat cannot be estimated: this model fits its tables of counts exactly, whatever the data. State its "
            "value, or estimate it from a simpler model."
        )
    statistic, mean = float(own @ own), float(replicated.mean())
    return Dispersion(statistic / mean, statistic, mean, float(np.mean(replicated >= statistic)), len(scores))


def _pooled(counts: np.ndarray) -> np.ndarray:
    """Of [data set, cell], with the real one first. A pool that is still too small joins the smallest other cell."""
    expected = np.nanmean(counts[1:], 0)
    is_small = expected < LEAST_EXPECTED
    if expected[is_small].sum() < LEAST_EXPECTED and not is_small.all():
        is_small[np.where(is_small, np.inf, expected).argmin()] = True
    pooled = np.column_stack([counts[:, ~is_small], counts[:, is_small].sum(1)])
    return pooled if expected.any() else pooled[:, :0]
