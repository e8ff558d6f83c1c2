import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxeco.sums import markov

PATHS = np.array(list(itertools.product(range(3), repeat=4)))
forward, smooth = jax.jit(markov.forward), jax.jit(markov.smooth)


def tiny_chain(seed):
    """A chain with impossible emissions, and its whole joint table."""
    generator = np.random.default_rng(seed)
    initial, transitions = generator.dirichlet(np.ones(3)), generator.dirichlet(np.ones(3), (3, 3))
    emissions = generator.random((4, 3)) * ((generator.random((4, 3)) < 0.7) | (np.arange(3) == 0))
    steps = transitions[np.arange(3), PATHS[:, :-1], PATHS[:, 1:]].prod(1)
    with np.errstate(divide="ignore"):
        return (
            initial,
            transitions,
            np.log(emissions),
            initial[PATHS[:, 0]] * steps * emissions[np.arange(4), PATHS].prod(1),
        )


@given(st.integers(0, 10**6))
def test_filter_and_smoother_match_the_joint_table(seed):
    initial, transitions, log_emissions, joint = tiny_chain(seed)
    with jax.enable_x64(True):
        log_likelihood, filtered = forward(initial, transitions, log_emissions - 900)
        smoothed = smooth(filtered, transitions)
    assert float(log_likelihood) == pytest.approx(np.log(joint.sum()) - 3600)
    np.testing.assert_allclose(smoothed, np.einsum("p,pts->ts", joint / joint.sum(), np.eye(3)[PATHS]), atol=1e-10)


def test_backward_sampling_draws_paths_from_the_joint_table():
    """False-alarm rate 1e-5, shared among the paths."""
    initial, transitions, log_emissions, joint = tiny_chain(1)
    count = 50_000
    _, filtered = forward(np.tile(initial[:, None], count), transitions[..., None], log_emissions[..., None])
    paths = jax.jit(markov.sample_backward)(jax.random.key(0), filtered, transitions[..., None])
    seen = np.bincount(np.ravel_multi_index(np.asarray(paths), (3,) * 4), minlength=len(PATHS))
    low, high = stats.binom.interval(1 - 1e-5 / len(PATHS), count, joint / joint.sum())
    assert np.all((low <= seen) & (seen <= high))


def test_many_states_that_all_units_share_give_the_same_filter_and_smoother():
    generator = np.random.default_rng(0)
    initial, shared = np.full((10, 1), 0.1), generator.dirichlet(np.ones(10), (2, 10))[..., None]
    log_emissions, results = generator.normal(size=(3, 10, 4)), []
    for transitions in (shared, np.tile(shared, 4)):
        log_likelihood, filtered = forward(initial, transitions, log_emissions)
        results.append(np.append(log_likelihood, smooth(filtered, transitions)))
    np.testing.assert_allclose(*results, rtol=1e-4, atol=1e-6)


def test_an_impossible_history_is_not_floored():
    dead_then_seen = np.array([[0, -np.inf], [-np.inf, 0], [0, -np.inf]])
    assert forward(np.array([1.0, 0]), np.tile([[0.5, 0.5], [0, 1]], (2, 1, 1)), dead_then_seen)[0] == -np.inf


def test_a_state_is_drawn_in_proportion_to_its_weight():
    """Simulators share this with the backward sampler. Evenly spaced uniforms give each state exactly its share."""
    weights = np.array([0, 3, 0, 1, 4, 0.0])
    states = markov.draw_state((np.arange(80) + 0.5) / 80, weights[:, None])
    np.testing.assert_array_equal(np.bincount(states, minlength=6), 10 * weights)
