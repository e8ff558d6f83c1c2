import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxeco.experiments.calibration import judge
from jaxeco.experiments.uniformity import RankTest, diagnosis
from jaxeco.inference.trial import RANKED_DRAWS, rank


def test_the_p_value_is_exact():
    test = RankTest(6, 3)
    p_values = np.array([test.p_value(np.array(ranks)) for ranks in itertools.product(range(4), repeat=6)])
    for level in np.unique(p_values.round(12)):
        assert np.mean(p_values <= level + 1e-9) == pytest.approx(level)


def test_the_band_is_crossed_when_the_p_value_is_small():
    test, generator = RankTest(200, RANKED_DRAWS), np.random.default_rng(0)
    band = test.band(0.2)
    for ranks in generator.integers(0, RANKED_DRAWS + 1, (200, 200)):
        ecdf = np.cumsum(np.bincount(ranks, minlength=RANKED_DRAWS + 1)) / 200
        crosses, p_value = np.any((ecdf < band["lower"]) | (ecdf > band["upper"])), test.p_value(ranks)
        assert crosses == (p_value <= 0.2) or abs(p_value - 0.2) < 0.005


def exact_ranks(generator, key, datasets):
    """An exact posterior with a continuous quantity, a small count and a constant."""
    p = generator.random(datasets)
    seen, future = generator.binomial(5, p), generator.binomial(2, p)
    p_draws = generator.beta(1 + seen, 6 - seen, (RANKED_DRAWS, datasets)).T
    truth = np.concatenate([p, future, np.ones(datasets)])
    draws = np.concatenate([p_draws, generator.binomial(2, p_draws), np.ones_like(p_draws)])
    return np.asarray(jax.jit(rank)(key, truth, draws)).reshape(3, datasets).T


@pytest.mark.slow
def test_exact_posteriors_are_declared_wrong_in_one_run_in_a_hundred_at_most():
    """This test's own false-alarm rate is 1e-4."""
    runs, generator = 800, np.random.default_rng(0)
    alarms = sum(
        not judge(["p", "future", "constant"], exact_ranks(generator, key, 100), 0.01)["calibrated"].all()
        for key in jax.random.split(jax.random.key(0), runs)
    )
    assert alarms <= stats.binom.isf(1e-4, runs, 0.01)


@pytest.mark.parametrize(
    ("shift", "scale", "words"),
    [(0.4, 1, "biased high"), (-2, 1, "biased low"), (0, 0.6, "too narrow"), (0, 1.6, "too wide")],
)
def test_a_failure_is_put_in_words(shift, scale, words):
    generator = np.random.default_rng(0)
    ranks = (generator.normal(shift, scale, (1000, RANKED_DRAWS)) < generator.normal(size=(1000, 1))).sum(1)
    assert RankTest(1000, RANKED_DRAWS).p_value(ranks) < 1e-6
    assert words in diagnosis(ranks, RANKED_DRAWS)
