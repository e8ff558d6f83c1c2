"""A study's likelihood on one data set, as functions that the host calls.

The programs hold no optimiser and no second derivative, so they compile quickly. The rest is done by differences.
"""

import copy
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.inference import runtime
from jaxeco.inference.posterior import is_small
from jaxeco.protocol.study import Study, exhaustive_summary
from jaxeco.terms.node import Arrays

STEP = 1e-5
MOST_STARTS = 40
FEW_NUMBERS = 4000
"""With fewer numbers than this, what runs a few hundred times is not worth compiling with care."""


class Report(NamedTuple):
    """What follows from one position. `variances` are those of latents, were the parameters known."""

    values: Arrays
    variances: Arrays
    number_seen: Arrays
    units: Any
    log_likelihood: Any
    sample_size: Any


def _prepare(study: Study, observed: Arrays) -> Arrays:
    return study.prepare(observed)


def _starts(study: Study, data: Arrays, seed: Array) -> Array:
    keys = jax.random.split(runtime.as_key(seed), MOST_STARTS)
    return jax.vmap(lambda key: study.first_position(key, data))(keys)


def _height(study: Study, data: Arrays, position: Array) -> Array:
    value, gradient = jax.value_and_grad(lambda at: study.log_likelihood(study.constrain(at, {}, data)[0], data))(
        position
    )
    return jnp.append(gradient, value)


def report_at(study: Study, data: Arrays, position: Array) -> Report:
    params = study.constrain(position, {}, data)[0]
    # Three hooks may ask for it, and it is traced once.
    study, units = copy.copy(study), study.pointwise(params, data)
    asked = study.pointwise
    vars(study)["pointwise"] = lambda *given: units if given[0] is params and given[1] is data else asked(*given)
    latents = study.estimates(params, data)
    values = {name: value for name, value in (params | study.derived(params)).items() if name[0] != "_"}
    return Report(
        values | {name: estimate for name, (estimate, _) in latents.items()},
        {name: variance for name, (_, variance) in latents.items()},
        study.number_seen(data),
        exhaustive_summary(study, params, data),
        study.full_log_likelihood(params, data),
        study.sample_size(params, data),
    )


class Likelihood:
    """Make and use it within `runtime.computing()`."""

    def __init__(self, study: Study, observed: Arrays) -> None:
        self.study, self.size = study, study.size
        self._arrays = jax.device_put(study)
        prepare = runtime.begun(_prepare, self._arrays, observed, briefly=is_small(study))
        briefly = sum(np.size(leaf) for leaf in jax.tree.leaves((study, prepare.returns))) < FEW_NUMBERS
        self._example = self._arrays, prepare.returns, np.zeros(self.size)
        self._height, self._report = self.program(_height), self.program(report_at, briefly=briefly)
        import_module("scipy.optimize")  # While another core compiles.
        self.data = prepare(self._arrays, observed)

    def program(self, function: Callable[..., Any], *examples: Any, **options: Any) -> Callable[..., Any]:
        """`function(study, data, position, ...)` compiled, as a function of its arguments from the position on."""
        compiled = runtime.begun(function, *self._example, *examples, **options)
        ready = cache(lambda: compiled.given(self._arrays, self.data))
        return lambda *arrays: ready()(*arrays)

    def starts(self, seed: int) -> np.ndarray:
        """Positions [start, coordinate] like the sampler's. The first is in the middle of the others."""
        if type(self.study).first_position is Study.first_position:  # Random numbers are slow to compile.
            starts = np.random.default_rng(seed).uniform(-1.5, 1.5, (MOST_STARTS, self.size))
            return starts * (np.arange(MOST_STARTS) > 0)[:, None]
        starts = np.asarray(runtime.run(_starts, self._arrays, self.data, runtime.key_for(seed), briefly=True))
        return np.concatenate([starts.mean(0, keepdims=True), starts[1:]])

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient. Where either is not finite, they are minus infinity and zero."""
        both = np.array(self._height(position))
        return (float(both[-1]), both[:-1]) if np.isfinite(both).all() else (-np.inf, np.zeros(self.size))

    def information(self, position: np.ndarray) -> np.ndarray:
        slopes = differences(lambda at: self(at)[1], position)
        return -(slopes + slopes.T) / 2

    def report(self, position: np.ndarray) -> Report:
        return self._report(position)


def differences(function: Callable[[np.ndarray], np.ndarray], position: np.ndarray) -> np.ndarray:
    """The Jacobian [value, coordinate], by central differences."""
    columns = [function(position + step) - function(position - step) for step in STEP * np.eye(len(position))]
    return np.stack(columns, -1) / (2 * STEP) if columns else np.zeros((len(function(position)), 0))
