import jax.numpy as jnp
import numpy as np
from scipy.special import betainc, betaln

from jaxeco.inference import runtime
from jaxeco.sums.bounds import _by_fraction, _by_quadrature


def both(log_x, a, b):
    arguments = log_x, jnp.log(-jnp.expm1(log_x)), a, b, jnp.ones(len(a), bool)
    return _by_fraction(*arguments), _by_quadrature(*arguments)


def test_a_cpus_fraction_and_an_accelerators_quadrature_give_the_incomplete_beta_function(double):
    generator = np.random.default_rng(0)
    a, b = np.floor(10 ** generator.uniform(0, 6, (2, 5000)))
    log_x = np.log((a + 1) / (a + b + 2)) - 10 ** generator.uniform(-9, 1, 5000)
    fraction, quadrature = runtime.run(both, log_x, a, b)
    np.testing.assert_allclose(quadrature, fraction, atol=1e-8)
    exact, log_front = betainc(a, b, np.exp(log_x)), a * log_x + b * np.log(-np.expm1(log_x)) - betaln(a, b)
    np.testing.assert_allclose((log_front + quadrature)[exact > 1e-200], np.log(exact[exact > 1e-200]), atol=1e-7)
