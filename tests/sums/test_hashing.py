"""The quick hash passes for random where the samplers use it. False alarms: 1e-4 in all."""

import jax
import numpy as np
from scipy import stats

from jaxeco.sums.hashing import split_mix


def test_neighbouring_words_are_uniform_and_independent():
    words = np.asarray(jax.jit(split_mix)(np.uint32(12345), np.arange(400_000, dtype=np.int32)))
    for digits in (words >> 29, words & 7):
        cells = digits.reshape(-1, 4) @ 8 ** np.arange(4)
        assert stats.chisquare(np.bincount(cells, minlength=8**4)).pvalue > 5e-5
