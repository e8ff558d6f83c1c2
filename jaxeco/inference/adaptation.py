"""Warm-up: the step size, and a linear map under which the posterior looks like a standard normal.

The map comes from the draws and their gradients together. For a normal posterior the covariance of the gradients is
the inverse of that of the draws, so their geometric mean finds the metric from very few draws (the idea is that of the
nutpie sampler).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

LARGEST_DENSE = 200
FIRST_WINDOW = 10
METRIC_SHARE = 0.8
"""The share of warm-up that tunes the metric. The rest settles the step size."""


class Metric(NamedTuple):
    """position = origin + factor @ whitened. A vector `factor` stands for a diagonal matrix."""

    origin: Array
    factor: Array

    def position(self, whitened: Array) -> Array:
        return self.origin + _times(self.factor, whitened)


def pulled_back(factor: Array, gradient: Array) -> Array:
    """A gradient in the whitened coordinates."""
    return _times(gradient, factor)


def _times(left: Array, right: Array) -> Array:
    """Written as a multiplication and a sum, XLA would work out an operand again for each row."""
    return left * right if left.ndim == right.ndim else jnp.matmul(left, right, precision="highest")


def first_metric(position: Array, gradient: Array) -> tuple[Metric, Array]:
    """A cautious metric for a start far out, with the gradient in its coordinates."""
    scale = 1 / jnp.sqrt(jnp.maximum(jnp.abs(gradient), 1))
    return Metric(position, jnp.diag(scale) if len(position) <= LARGEST_DENSE else scale), gradient * scale


class Window(NamedTuple):
    """Sums and sums of products of the whitened draws (index 0) and gradients (index 1)."""

    seen: Array
    sums: Array
    products: Array

    @classmethod
    def empty(cls, metric: Metric) -> "Window":
        return cls(jnp.zeros(()), jnp.zeros((2, len(metric.origin))), jnp.zeros((2, *metric.factor.shape)))

    def add(self, position: Array, gradient: Array) -> "Window":
        pair = jnp.stack([position, gradient])
        products = pair**2 if self.products.ndim == 2 else pair[:, :, None] * pair[:, None, :]
        return Window(self.seen + 1, self.sums + pair, self.products + products)


def whitening(window: Window) -> Array:
    """The factor that whitens this window, in the window's own coordinates and shrunk towards them."""
    means, size = window.sums / window.seen, window.sums.shape[1]
    dense = window.products.ndim == 3
    covariances = window.products / window.seen - (means[:, :, None] * means[:, None, :] if dense else means**2)
    variances = jnp.diagonal(covariances, axis1=1, axis2=2) if dense else covariances
    moved = (variances > 1e-30).all(0)
    variances = jnp.where(moved, variances, 1)
    scale = jnp.clip((variances[0] / variances[1]) ** 0.25, 1e-3, 1e3)
    if not dense:
        return scale

    # Directions that the window never explored get the ridge from both sides, and so keep their scale.
    scales = jnp.stack([1 / scale, scale])
    ridge = jnp.eye(size) * (0.25 * size / window.seen + 0.01) * jnp.minimum(jnp.sqrt(variances.prod(0)), 1)
    draws, gradients = covariances * scales[:, :, None] * scales[:, None, :] + ridge
    values, vectors = jnp.linalg.eigh(gradients)
    root = vectors * jnp.sqrt(values)
    middle_values, middle_vectors = jnp.linalg.eigh(root.T @ draws @ root)
    factor = scale[:, None] * ((vectors / jnp.sqrt(values)) @ (middle_vectors * middle_values**0.25))
    return jnp.where(jnp.isfinite(factor).all(), factor, jnp.diag(scale))


def next_window_end(start: Array, warmup: Array) -> Array:
    """Windows grow, and the last is stretched to the end of the metric's share. Past that, none ends."""
    last = (METRIC_SHARE * warmup).astype(jnp.int32)
    end = start + FIRST_WINDOW + 3 * start // 4
    end = jnp.where(end + FIRST_WINDOW + 3 * end // 4 > last, last, end)
    return jnp.where(end - start >= FIRST_WINDOW, end, -1)


class StepSize(NamedTuple):
    """Stochastic approximation of the log step size, with an average that favours its later values."""

    log_step: Array
    average: Array
    seen: Array

    @classmethod
    def start(cls, step: Array) -> "StepSize":
        return cls(jnp.log(step), jnp.log(step), jnp.zeros(()))

    def update(self, acceptance: Array, target: Array) -> "StepSize":
        seen = self.seen + 1
        log_step = jnp.minimum(self.log_step + 2 * (acceptance - target) / jnp.sqrt(seen + 2), 1)
        return StepSize(log_step, self.average + (log_step - self.average) * 2 / (seen + 1), seen)
