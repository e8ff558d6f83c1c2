"""Warm-up: the step size, and a linear map under which the posterior looks like a standard normal.

The map comes from the draws and their gradients together. For a normal posterior the covariance of the gradients is
the inverse of that of the draws, so their geometric mean finds the metric from very few draws (the idea is that of the
nutpie sampler). What happens between windows is written for NumPy and JAX arrays alike, with any leading axes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeco.inference.nuts import MAX_DEPTH

LARGEST_DENSE = 200
FIRST_WINDOW = 10
METRIC_SHARE = 0.8
"""The share of warm-up that tunes the metric. The rest settles the step size."""
LARGEST_MISFIT = 0.15


def is_dense(size: int) -> bool:
    return size <= LARGEST_DENSE


class Metric(NamedTuple):
    """position = origin + factor @ whitened. Past `LARGEST_DENSE`, `factor` is the diagonal alone."""

    origin: Any
    factor: Any

    @classmethod
    def diagonal(cls, origin: Any, scale: Any) -> "Metric":
        xp, size = scale.__array_namespace__(), scale.shape[-1]
        return cls(origin, scale[..., None] * xp.eye(size) if is_dense(size) else scale)

    @classmethod
    def first(cls, position: Any, gradient: Any) -> "Metric":
        """A cautious metric for a start far out."""
        xp = gradient.__array_namespace__()
        return cls.diagonal(position, 1 / xp.sqrt(xp.maximum(xp.abs(xp.nan_to_num(gradient)), 1)))

    def position(self, whitened: Array) -> Array:
        return self.origin + _times(self.factor, whitened)

    def pulled_back(self, gradient: Array) -> Array:
        """A gradient in the whitened coordinates."""
        return _times(gradient, self.factor)

    def positions(self, whitened: Any) -> Any:
        """For [..., draw, coordinate]."""
        dense = is_dense(whitened.shape[-1])
        return self.origin[..., None, :] + (
            whitened @ self.factor.mT if dense else whitened * self.factor[..., None, :]
        )

    def retuned(self, window: "Window", whitened: Any) -> "Metric":
        """The metric that a window gives, with its origin at this point."""
        factor, origin = _whitening(window), self.positions(whitened[..., None, :])[..., 0, :]
        return Metric(origin, self.factor @ factor if is_dense(origin.shape[-1]) else self.factor * factor)


def _times(left: Array, right: Array) -> Array:
    """Written as a multiplication and a sum, XLA would work out an operand again for each row."""
    return left * right if left.ndim == right.ndim else jnp.matmul(left, right)


class Window(NamedTuple):
    """Sums and sums of products of the whitened draws (index 0) and gradients (index 1)."""

    seen: Any
    sums: Any
    products: Any

    @classmethod
    def of(cls, pairs: Any) -> "Window":
        """From [..., 2, draw, coordinate]."""
        products = pairs.mT @ pairs if is_dense(pairs.shape[-1]) else (pairs * pairs).sum(-2)
        return cls(pairs.__array_namespace__().asarray(float(pairs.shape[-2])), pairs.sum(-2), products)

    def joined(self, other: "Window") -> "Window":
        return Window(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


def _whitening(window: Window) -> Any:
    """The factor that whitens this window, in the window's own coordinates and shrunk towards them."""
    xp, size, seen = window.sums.__array_namespace__(), window.sums.shape[-1], window.seen
    means = window.sums / seen
    covariances = window.products / seen - (means[..., :, None] * means[..., None, :] if is_dense(size) else means**2)
    covariances = xp.where(xp.isfinite(covariances), covariances, 0)
    variances = xp.diagonal(covariances, axis1=-2, axis2=-1) if is_dense(size) else covariances
    variances = xp.where((variances > 1e-30).all(-2, keepdims=True), variances, 1)
    scale = xp.clip((variances[..., 0, :] / variances[..., 1, :]) ** 0.25, 1e-3, 1e3)
    if not is_dense(size):
        return scale

    # Directions that the window never explored get the ridge from both sides, and so keep their scale.
    ridge = (0.25 * size / seen + 0.01) * xp.minimum(xp.sqrt(variances.prod(-2)), 1)[..., None] * xp.eye(size)
    scales = scale[..., :, None] * scale[..., None, :]
    draws, gradients = covariances[..., 0, :, :] / scales + ridge, covariances[..., 1, :, :] * scales + ridge
    values, vectors = _eigen(gradients)
    root = vectors * xp.sqrt(values)
    middle_values, middle_vectors = _eigen(root.mT @ draws @ root)
    factor = scale[..., None] * ((vectors / xp.sqrt(values)) @ (middle_vectors * middle_values**0.25))
    is_sound = xp.isfinite(factor).all((-2, -1), keepdims=True) & (middle_values > 0).all(-1, keepdims=True)
    return xp.where(is_sound, factor, scale[..., None] * xp.eye(size))


def _eigen(matrix: Any) -> tuple[Any, Any]:
    """The values lie along a row. NumPy would raise an error for a matrix that is not finite."""
    xp = matrix.__array_namespace__()
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix).all((-2, -1), keepdims=True), matrix, 0))
    return values[..., None, :], vectors


def looks_standard_normal(pairs: Any) -> Any:
    """From draws and their gradients, [..., 2, draw, coordinate]. In a standard normal each is minus the other."""
    moved = (pairs[..., 0, :, :].var(-2) > 0.25).all(-1)
    return moved & (pairs.sum(-3).var(-2).mean(-1) < LARGEST_MISFIT) & (pairs.shape[-2] >= 2 * FIRST_WINDOW)


def next_window_end(start: Any, warmup: Any) -> Any:
    """Windows grow, and the last is stretched to the end of the metric's share. Past that, none ends."""
    xp = start.__array_namespace__()
    last = xp.asarray(METRIC_SHARE * warmup).astype(start.dtype)
    end = start + FIRST_WINDOW + 3 * start // 4
    end = xp.where(end + FIRST_WINDOW + 3 * end // 4 > last, last, end)
    return xp.where(end - start >= FIRST_WINDOW, end, -1)


def last_leaf(iteration: Any, warmup: Any) -> Any:
    """Until the metric is any good, deep trees cost much and teach little."""
    xp = iteration.__array_namespace__()
    return (1 << xp.where(iteration < warmup, xp.minimum(4 + (iteration >> 4), MAX_DEPTH), MAX_DEPTH)) - 1


class StepSize(NamedTuple):
    """Stochastic approximation of the log step size, with an average that favours its later values."""

    log_step: Any
    average: Any
    seen: Any

    @classmethod
    def start(cls, found: Any, size: int, iteration: Any) -> "StepSize":
        """The early metrics change much, and with them the step. By the last, the one `found` is a good guess."""
        xp = found.__array_namespace__()
        log_step = xp.log(xp.maximum(found, 0.7 * max(size, 1) ** -0.25 / (1 + iteration / 30)))
        return cls(log_step, log_step, xp.zeros_like(log_step))

    def update(self, acceptance: Array, target: Array) -> "StepSize":
        seen = self.seen + 1
        log_step = jnp.minimum(self.log_step + 2 * (acceptance - target) / jnp.sqrt(seen + 2), 1)
        return StepSize(log_step, self.average + (log_step - self.average) * 2 / (seen + 1), seen)

    def step(self, warming: Array) -> Array:
        return jnp.exp(jnp.where(warming, self.log_step, self.average))
