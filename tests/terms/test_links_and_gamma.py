"""The functions that stand in for XLA's slower ones are as exact as SciPy's."""

import jax
import numpy as np
import pytest
from scipy import special

from jaxeco.inference import runtime
from jaxeco.terms import gamma, links

LOGITS = np.concatenate([np.linspace(-40, 40, 2001), [-700, -1e-9, 1e-9, 700]])
POSITIVE = np.concatenate([np.geomspace(1e-6, 1e9, 200), np.arange(1, 20)])


@pytest.mark.parametrize(("precision", "rounding"), [("double", 2e-15), ("single", 1e-6)])
def test_logarithms_of_probabilities_keep_every_digit(precision, rounding):
    logits = LOGITS.astype(np.float32).astype(float)
    with runtime.computing(precision):
        log_p, log_q = runtime.run(links.log_probabilities, logits)
    np.testing.assert_allclose(log_p, special.log_expit(logits), rtol=rounding, atol=1e-37)
    np.testing.assert_allclose(log_q, special.log_expit(-logits), rtol=rounding, atol=1e-37)


def test_log_gamma_and_its_slope(double):
    values, slopes = runtime.run(jax.vmap(jax.value_and_grad(gamma.log_gamma)), POSITIVE)
    np.testing.assert_allclose(values, special.gammaln(POSITIVE), rtol=1e-14, atol=1e-12)
    np.testing.assert_allclose(slopes, special.digamma(POSITIVE), rtol=1e-13, atol=1e-11)


def test_a_rising_factorial_keeps_its_digits_from_a_large_start(double):
    expected = np.log(POSITIVE[:, None] + np.arange(7)).sum(1)
    np.testing.assert_allclose(runtime.run(gamma.log_rising, POSITIVE, 7.0), expected, rtol=1e-13, atol=2e-12)
