import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from jaxeco.inference import convergence
from jaxeco.results.summary import shortest_interval, whole_mode


def chains(memory, whole=False):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 1001)))
    return np.round(np.exp(draws / 2)) if whole else draws


@pytest.mark.parametrize("draws", [chains(0.0), chains(0.9), chains(-0.4), chains(0.5, whole=True)])
def test_diagnostics_are_those_of_arviz(draws):
    ours, axes = convergence.diagnose(draws), {"chain_axis": 0, "draw_axis": 1}
    assert ours["ess_bulk"] == pytest.approx(array_stats.ess(draws, method="bulk", **axes), rel=0.01)
    assert ours["ess_tail"] == pytest.approx(array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes), rel=0.01)
    assert ours["r_hat"] == pytest.approx(array_stats.rhat(draws, method="rank", **axes), abs=1e-4)
    assert ours["mcse"] == pytest.approx(array_stats.mcse(draws, method="mean", **axes), rel=0.01)


@pytest.mark.usefixtures("double")
def test_compiled_diagnostics_equal_numpy():
    def bulk(draws):
        return convergence.effective_size(convergence.normal_scores(convergence.split(draws)))

    draws = np.stack([chains(0.5, whole=True), chains(0.8), np.ones((4, 1001))])
    np.testing.assert_allclose(jax.jit(bulk)(draws), bulk(draws))


def test_stuck_chains_are_not_converged():
    assert convergence.diagnose(np.arange(4.0)[:, None] * np.ones(100))["r_hat"] > 2


def test_an_interval_of_whole_numbers_says_what_it_really_holds():
    ordered = np.repeat([38.0, 39, 40, 41, 42, 43, 50], [21, 27, 21, 13, 9, 7, 2])
    assert shortest_interval(ordered) == (38, 43, 0.98)
    assert whole_mode(ordered) == 39
