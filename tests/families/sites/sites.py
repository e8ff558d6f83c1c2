"""What the tests of the four occupancy families share."""

import jax
import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from jaxeco.inference import runtime

FALSE_ALARM = 1e-4
DRAWS = 4000


def bind(model, data=None):
    return model.bind(model.survey(data))


def logits(*shape, most=4):
    return arrays(float, shape, elements=st.floats(-most, most, allow_subnormal=False))


def _log_likelihood(study, observed, params):
    data = study.prepare(observed)
    values, counted = study.pointwise(params, data)
    return study.log_likelihood(params, data), (values * counted).sum()


def log_likelihood(study, params, detected=None):
    """The sampler's likelihood, once it has agreed with the sum over sites that checks and comparisons use."""
    observed = study.observed if detected is None else {"detected": detected.astype(np.int8)}
    whole, by_site = runtime.run(_log_likelihood, study, observed, params)
    np.testing.assert_allclose(whole, by_site, rtol=1e-9, atol=1e-9)
    return whole


def _reports(study, observed, params):
    data, keys = study.prepare(observed), jax.random.split(jax.random.key(0), DRAWS)
    return study.derived(params), jax.lax.map(lambda key: study.latents(key, params, data), keys)


def reports(study, params):
    """What follows from the parameters, and independent draws of the latents."""
    return runtime.run(_reports, study, study.observed, params)


def assert_drawn_with(z, chances):
    """Exact binomial limits for draws z[draw, ...], with a false-alarm rate of FALSE_ALARM over all the cells."""
    assert z.shape[1:] == chances.shape
    low, high = stats.binom.interval(1 - FALSE_ALARM / chances.size, len(z), np.clip(chances, 0, 1))
    np.testing.assert_array_less(low - 0.5, z.sum(0))
    np.testing.assert_array_less(z.sum(0), high + 0.5)
