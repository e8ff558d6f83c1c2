"""Pareto-smoothed importance sampling (Vehtari and others 2024), for many units at once.

ArviZ takes the units one at a time, at a millisecond each. Tests hold this to its values.
"""

import math

import numpy as np
from scipy.special import exprel, logsumexp, softmax

CONSTANT = 1e-8
"""A unit whose log-likelihood varies less than this over the draws varies by rounding alone."""
PRIOR_SHAPE, PRIOR_WEIGHT = 0.5, 10


def left_out(values: np.ndarray, efficiency: float) -> np.ndarray:
    """From log-likelihoods [unit, draw]: each unit's elpd, its log mean likelihood, and its Pareto k, as columns."""
    draws = values.shape[1]
    tail = int(3 * math.sqrt(draws / efficiency)) if draws * efficiency > 225 else draws // 5
    # The largest ratios, 1 / likelihood, come first. Each is a share of the largest of all.
    values = np.partition(values, tail, axis=1)
    values[:, :tail].sort(axis=1)
    least, most = values[:, :1].copy(), values.max(1, keepdims=True)
    fitted = np.log(np.exp(values - most).mean(1)) + most[:, 0]
    ratios = np.exp(least - values)
    # Where the largest ratios are all equal, there is no tail to smooth. One that cannot be fitted has an infinite k.
    has_tail = (values[:, 0] < values[:, tail - 1]) & ((most - least)[:, 0] >= CONSTANT)
    with np.errstate(all="ignore"):
        smooth, shape = _smoothed(ratios[:, :tail][:, ::-1], ratios[:, tail : tail + 1])
        is_smoothed = has_tail & np.isfinite(smooth).all(1)
        gain = np.where(is_smoothed[:, None], np.log(smooth[:, ::-1]) - (least - values[:, :tail]), 0)
    ratios[is_smoothed, :tail] = smooth[is_smoothed, ::-1]
    # A ratio that was left as it is cancels its likelihood.
    elpd = np.logaddexp(logsumexp(gain, axis=1), math.log(draws - tail)) + least[:, 0] - np.log(ratios.sum(1))
    return np.stack([elpd, fitted, np.select([is_smoothed, has_tail], [shape, np.inf])], 1)


def _smoothed(tail: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of a generalised Pareto in the place of a rising tail that ends at 1, and its shape.

    The fit is that of Zhang and Stephens (2009), in the rate shape / scale, and the shape is then shrunk.
    """
    excess, count = tail - threshold, tail.shape[1]
    points = 30 + math.isqrt(count)
    spacing = np.sqrt(points / (np.arange(points) + 0.5)) - 1
    rates = spacing / (3 * excess[:, [(count + 2) // 4 - 1]]) - 1 / excess[:, -1:]
    shapes = np.stack([np.log1p(rate[:, None] * excess).mean(1) for rate in rates.T], 1)
    rate = (rates * softmax(count * (np.log(rates / shapes) - shapes), axis=1)).sum(1, keepdims=True)
    shape = np.log1p(rate * excess).mean(1, keepdims=True)
    scale, shape = shape / rate, (count * shape + PRIOR_WEIGHT * PRIOR_SHAPE) / (count + PRIOR_WEIGHT)
    exponential = -np.log1p(-(np.arange(count) + 0.5) / count)
    return np.minimum(threshold + scale * exponential * exprel(shape * exponential), 1), shape[:, 0]
