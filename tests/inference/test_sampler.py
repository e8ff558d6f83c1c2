"""NUTS against known targets and against NumPyro's. Each test has a false-alarm rate of FALSE_ALARM.

Monte Carlo errors come from the spread between independent chains, so they need no estimate of ESS.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxeco as je
from jaxeco.inference import looped, runtime
from jaxeco.inference.effort import Effort
from jaxeco.inference.lanes import sample_lanes
from jaxeco.protocol.study import Study
from jaxeco.terms.node import static
from tests.examples.occupancy import gappy_sites

FALSE_ALARM = 1e-4
CHAINS, DRAWS = 48, 1000
SCALES = np.array([0.01, 1.0, 30.0, 2.0, 0.3])
COVARIANCE = 0.97 ** np.abs(np.subtract.outer(range(5), range(5))) * np.outer(SCALES, SCALES)

pytestmark = pytest.mark.usefixtures("double")


class Target(Study):
    density: object = static()
    dimension: int = static()

    @property
    def size(self):
        return self.dimension

    def constrain(self, position, hidden, data):
        return {"x": position}, jnp.zeros(())

    def log_likelihood(self, params, data):
        return self.density(params["x"])


def gaussian(x):
    return -0.5 * (x - SCALES) @ np.linalg.inv(COVARIANCE) @ (x - SCALES)


def funnel(x):
    return -0.5 * x[0] ** 2 - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) - 0.5 * (len(x) - 1) * x[0]


def wide(x):
    return -0.5 * jnp.sum((x / np.geomspace(0.01, 10, len(x))) ** 2)


def in_loops(study, data, chains, effort, stops_early=False):
    start = runtime.compiled(looped.start, study, data, looped.Luck.of(study.size))
    generators = [np.random.default_rng([0, number]) for number in range(chains)]
    program = looped.begin_compiling(study, start.returns, chains + 1)
    return looped.Chains(program, study, generators, lambda _, luck: start(study, data, luck)).sample(
        effort, DRAWS, stops_early
    )


def lanes_of_five(study, data, keys, effort):
    stacked = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(keys), *leaf.shape)), data)
    return sample_lanes(study, stacked, keys, len(keys), effort, DRAWS, lanes=5)


def in_lanes(study, data, chains, effort):
    return runtime.run(lanes_of_five, study, data, jax.random.split(jax.random.key(0), chains), effort.as_arrays())


def draws_of(strategy, study, data=None, target_accept=0.85, chains=CHAINS):
    return strategy(study, data or {}, chains, Effort(300, 1, target_accept))[0]


def assert_means(statistics, expected):
    by_chain = statistics.mean(1)
    t = (by_chain.mean(0) - expected) / stats.sem(by_chain)
    assert np.abs(t).max() < stats.t.isf(FALSE_ALARM / 2 / t.size, len(by_chain) - 1)


@pytest.mark.parametrize("strategy", [in_loops, in_lanes])
def test_correlated_gaussian(strategy):
    draws = draws_of(strategy, Target(density=gaussian, dimension=5, observed={}))
    white = (draws.position - SCALES) @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    products = (white[..., :, None] * white[..., None, :]).reshape(CHAINS, DRAWS, -1)
    assert_means(np.concatenate([white, products, white**4], -1), np.r_[np.zeros(5), np.eye(5).ravel(), np.full(5, 3)])
    assert draws.divergences.sum() == 0
    assert draws.leapfrogs.mean() < 8, "the metric should have absorbed the correlations"


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [in_loops, in_lanes])
def test_funnel(strategy):
    x = draws_of(strategy, Target(density=funnel, dimension=4, observed={}), target_accept=0.98).position
    neck, standard = x[..., :1], x[..., 1:] * np.exp(-x[..., :1] / 2)
    assert_means(np.concatenate([neck, neck**2, neck < -2, standard**2], -1), [0, 1, stats.norm.cdf(-2), 1, 1, 1])


def test_warm_up_stops_early_for_a_normal_posterior_and_not_for_a_funnel():
    def skipped(density, dimension, target_accept):
        study, effort = Target(density=density, dimension=dimension, observed={}), Effort(300, 1, target_accept)
        (whole, _), (early, _) = (in_loops(study, {}, CHAINS, effort, each) for each in (False, True))
        return (whole.position != early.position).any((1, 2)).mean(), early.position

    share, x = skipped(gaussian, 5, 0.85)
    assert share > 0.5 and skipped(funnel, 4, 0.98)[0] < 0.1
    white = (x - SCALES) @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    assert_means(np.concatenate([white, white**2], -1), np.repeat([0, 1], 5))


def test_many_dimensions_with_a_diagonal_metric():
    x = draws_of(in_loops, Target(density=wide, dimension=250, observed={}), chains=12).position
    white = x / np.geomspace(0.01, 10, 250)
    assert_means(np.stack([white.mean(-1), (white**2).mean(-1)], -1), [0, 1])


@pytest.mark.slow
def test_agrees_with_numpyro_on_a_family_run_as_a_plain_model():
    model = je.Occupancy(psi="~ scale(elev)", p="~ time", data={"file": gappy_sites()})
    table = model.simulate()
    study = model.bind(model.survey(table))
    ours = draws_of(in_lanes, study, study.prepare(study.observed), chains=8).position[:, :400]
    ours = jax.jit(jax.vmap(jax.vmap(lambda position: study.constrain(position, {}, {})[0])))(ours)
    mcmc = MCMC(
        NUTS(model.numpyro_model(table)),
        num_warmup=300,
        num_samples=400,
        num_chains=8,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(1))
    theirs = mcmc.get_samples(group_by_chain=True)
    both = [np.concatenate([draws["psi_coef"], draws["p"]], -1) for draws in (ours, theirs)]
    p_values = stats.ttest_ind(
        *(np.concatenate([each.mean(1), each.std(1)], -1) for each in both), equal_var=False
    ).pvalue
    assert p_values.min() > FALSE_ALARM / len(p_values)
