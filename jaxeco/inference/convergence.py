"""Rank-normalised R-hat and effective sample size (Vehtari and others 2021), for NumPy and JAX arrays alike.

ArviZ's versions cannot run inside a compiled experiment. Tests hold these to its values.
Draws have the shape [..., chain, draw].
"""

from typing import Any

import jax
import numpy as np
import scipy.special


def _running_max(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return np.maximum.accumulate(values, axis=-1)
    return jax.lax.cummax(values, values.ndim - 1)


def split(draws: Any) -> Any:
    xp, half = draws.__array_namespace__(), draws.shape[-1] // 2
    return xp.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


def normal_scores(draws: Any) -> Any:
    """Normal quantiles of the ranks over all chains. Ties share their mean rank."""
    xp = draws.__array_namespace__()
    flat = draws.reshape(*draws.shape[:-2], -1)
    count, order = flat.shape[-1], xp.argsort(flat, axis=-1)
    ordered, place = xp.take_along_axis(flat, order, axis=-1), xp.arange(count)
    starts_a_tie = (ordered != xp.roll(ordered, 1, axis=-1)) | (place == 0)
    first = _running_max(xp.where(starts_a_tie, place, 0))
    last = count - 1 - _running_max(xp.where(xp.roll(starts_a_tie, -1, axis=-1)[..., ::-1], place, 0))[..., ::-1]
    by_double_rank = xp.asarray(scipy.special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4)))
    scores = by_double_rank[first + last]
    if xp is np:
        np.put_along_axis(unsorted := np.empty_like(scores), order, scores, axis=-1)
        return unsorted.reshape(draws.shape)
    return xp.put_along_axis(scores, order, scores, axis=-1, inplace=False).reshape(draws.shape)


def effective_size(chains: Any) -> Any:
    """By Geyer's initial monotone sequence. A constant has as many effective draws as draws."""
    xp = chains.__array_namespace__()
    length, total = chains.shape[-1], chains.shape[-2] * chains.shape[-1]
    means = chains.mean(-1)
    spectrum = xp.fft.rfft(chains - means[..., None], n=2 * length, axis=-1)
    power = (spectrum.real**2 + spectrum.imag**2).mean(-2)
    covariance = xp.fft.irfft(power, n=2 * length, axis=-1)[..., :length] / length
    variance = covariance[..., 0] + means.var(-1, ddof=1)
    varies = (chains != chains[..., :1, :1]).any((-2, -1))
    within = covariance[..., :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / xp.where(varies, variance, 1)[..., None]
    correlation = xp.where(xp.arange(length) == 0, 1, correlation)
    even, odd = correlation[..., 0 : length - 1 : 2], correlation[..., 1:length:2]
    positive = _running_max(-(even + odd)) < 0
    monotone = xp.where(positive, -_running_max(-(even + odd)), 0).sum(-1)
    first_dropped = ~positive & (xp.roll(positive, 1, axis=-1))
    time = -1 + 2 * monotone + xp.where(first_dropped, xp.maximum(even, 0), 0).sum(-1)
    return xp.where(varies, total / xp.maximum(time, 1 / np.log10(total)), total)


def scale_reduction(chains: Any) -> Any:
    xp, length = chains.__array_namespace__(), chains.shape[-1]
    within, between = chains.var(-1, ddof=1).mean(-1), chains.mean(-1).var(-1, ddof=1)
    varies = (chains != chains[..., :1, :1]).any((-2, -1))
    return xp.where(varies, xp.sqrt((length - 1) / length + between / xp.maximum(within, 1e-30)), 1)


def diagnose(draws: np.ndarray) -> dict[str, np.ndarray]:
    halves = split(draws)
    scores = normal_scores(halves)
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(-2, -1), keepdims=True)
    tails = [effective_size((halves <= limit).astype(float)) for limit in (low, high)]
    return {
        "mcse": draws.std((-2, -1), ddof=1) / np.sqrt(effective_size(halves)),
        "ess_bulk": effective_size(scores),
        "ess_tail": np.minimum(*tails),
        "r_hat": np.maximum(scale_reduction(scores), scale_reduction(normal_scores(np.abs(halves - middle)))),
    }
