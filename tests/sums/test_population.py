import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

from jaxeco.errors import InputError
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.draws import draw_poisson
from jaxeco.terms.priors.given import Priors

FALSE_ALARM = 1e-5
N = np.arange(400_000.0)
LOG_PRIORS = {
    "Flat": 0 * N,
    "Reciprocal": -np.log(np.maximum(N, 1)),
    "DiscreteUniform(0, 120)": stats.randint.logpmf(N, 0, 121),
    "DiscreteUniform(150, 300000)": stats.randint.logpmf(N, 150, 300_001),
    "Poisson(90)": stats.poisson.logpmf(N, 90),
    "NegativeBinomial2(90, 0.7)": stats.nbinom.logpmf(N, 0.7, 0.7 / 90.7),
    "NegativeBinomialProbs(4, 0.95)": stats.nbinom.logpmf(N, 4, 0.05),
}
SITUATIONS = [(68, 0.9), (68, 0.5), (110, 0.002), (1, 0.3), (0, 0.05), (120, 1 - 1e-12)]

pytestmark = pytest.mark.usefixtures("double")


def brute_force(prior, seen, chance):
    terms = LOG_PRIORS[prior] + gammaln(N + 1) - gammaln(np.maximum(N - seen, 0) + 1) + (N - seen) * np.log1p(-chance)
    return np.where(seen <= N, terms, -np.inf)


def situations(prior):
    return [(float(seen), chance) for seen, chance in SITUATIONS if seen or prior != "Reciprocal"]


def assert_drawn_from(draws, probabilities):
    """The Dvoretzky-Kiefer-Wolfowitz bound, which holds for discrete distributions too."""
    assert np.all(draws % 1 == 0)
    ecdf = np.cumsum(np.bincount(np.asarray(draws, int), minlength=len(probabilities))) / len(draws)
    assert np.abs(ecdf - np.cumsum(probabilities)).max() < np.sqrt(np.log(2 / FALSE_ALARM) / (2 * len(draws)))


@pytest.mark.parametrize("prior", LOG_PRIORS)
def test_the_sum_over_n_and_its_gradient_match_brute_force(prior):
    size = PopulationSize.of("N", Priors({"N": prior}))
    summed = jax.jit(jax.value_and_grad(lambda log_s, seen: size.log_marginal(seen, log_s) + size.log_constant(seen)))
    for seen, chance in situations(prior):
        terms = brute_force(prior, seen, chance)
        value, slope = summed(np.log(chance), seen)
        assert value == pytest.approx(logsumexp(terms), rel=1e-7, abs=1e-6)
        if chance < 0.99:
            unseen = np.exp(terms - logsumexp(terms)) @ (N - seen)
            assert slope == pytest.approx(-unseen * chance / (1 - chance), rel=1e-6)


@pytest.mark.parametrize("prior", LOG_PRIORS)
def test_n_is_drawn_exactly(prior):
    size = PopulationSize.of("N", Priors({"N": prior}))
    draw = jax.jit(lambda key, seen, log_s: size.draw_given(key, seen + np.zeros(20_000), log_s))
    for index, (seen, chance) in enumerate(situations(prior)):
        terms = brute_force(prior, seen, chance)
        assert_drawn_from(draw(jax.random.key(index), seen, np.log(chance)), np.exp(terms - logsumexp(terms)))


def test_poisson_draws_are_exact_from_tiny_rates_to_large():
    draw = jax.jit(lambda key, rate: draw_poisson(key, rate + np.zeros(20_000)))
    for index, rate in enumerate([0.0, 0.02, 0.5, 0.51, 1.0, 2.0, 7.5, 300_000.0]):
        assert_drawn_from(draw(jax.random.key(index), rate), stats.poisson.pmf(N, rate))


def test_a_bound_of_a_million_is_the_same_program_as_one_of_200():
    sizes = [PopulationSize.of("N", Priors({"N": f"DiscreteUniform(0, {bound})"})) for bound in (200, 10**6)]
    assert jax.tree.structure(sizes[0]) == jax.tree.structure(sizes[1])
    assert [np.shape(leaf) for leaf in jax.tree.leaves(sizes[1])] == [(), ()]


def test_refusals():
    with pytest.raises(InputError, match="stops at 50, but the data need at least 68"):
        PopulationSize.of("N", Priors({"N": "DiscreteUniform(0, 50)"})).refuse_impossible(68, "hares.csv")
    with pytest.raises(InputError, match="improper prior Reciprocal"):
        PopulationSize.of("N", Priors({})).with_room_for(None)
    with pytest.raises(InputError, match="DiscreteUniform"):
        PopulationSize.of("N", Priors({"N": "Uniform(0, 50)"}))
