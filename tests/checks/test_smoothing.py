import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from jaxeco.checks.smoothing import left_out


@pytest.mark.parametrize(("draws", "efficiency"), [(100, 1.0), (1000, 0.05), (4000, 0.7)])
def test_light_and_heavy_tails_are_smoothed_as_by_arviz(draws, efficiency):
    generator = np.random.default_rng(0)
    scales = np.geomspace(1e-3, 20, 12)[:, None]
    shapes = generator.normal, generator.exponential, generator.uniform
    values = np.concatenate([-500 - scales * each(size=(12, draws)) for each in shapes])
    log_weights, shape = array_stats.psislw(values, r_eff=efficiency)
    expected = logsumexp(log_weights + values, 1), logsumexp(values, 1) - np.log(draws), shape
    assert shape.min() < 0 and shape.max() > 1
    np.testing.assert_allclose(left_out(values, efficiency).T, expected, rtol=0, atol=1e-7)


def test_a_tail_that_is_flat_is_sound_and_one_that_cannot_be_fitted_is_not():
    values = np.random.default_rng(0).uniform(-2, -1, (3, 1000))
    values[0], values[1, :200], values[2, :3] = -4, -3, (-2000, -1900, -1800)
    elpd, _, shape = left_out(values, 1.0).T
    np.testing.assert_allclose(elpd, np.log(1000) - logsumexp(-values, 1))
    assert shape.tolist() == [0, 0, np.inf]
