"""What a fit says of each site or animal at each draw. It is too much to store, so it is worked out on demand."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxeco.errors import InputError, whole_number
from jaxeco.protocol.study import Study
from jaxeco.results.fitted import Fitted
from jaxeco.results.tree import labelled
from jaxeco.terms.node import Arrays

MOST_VALUES = 50_000_000


def _pointwise(study: Study, key: Array, params: Arrays, data: Arrays) -> Any:
    found = study.pointwise(params, data)
    if found is None:
        return None
    values, weights = jnp.broadcast_arrays(*found)
    return jnp.where(weights > 0, values, 0).ravel(), weights.ravel().astype(float)


def _latents(study: Study, key: Array, params: Arrays, data: Arrays) -> Arrays:
    return params | study.latents(key, params, data)


def without_units(family: str) -> InputError:
    return InputError(
        f"The likelihood of this {family} model does not split into independent units, so it has no pointwise "
        "log-likelihood and no PSIS-LOO. Judge it by its predictive checks."
    )


def pointwise_chunks(fit: Fitted, most: int | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Log-likelihoods [draw, unit], some draws at a time, and how many units each column stands for."""
    for chunk in fit.over_draws(_pointwise, most):
        if chunk is None:
            raise without_units(fit.run["model"]["family"])
        yield chunk[0], chunk[1][0]


def _numbers(fit: Fitted, draws: int | None, width: int, what: str) -> np.ndarray:
    picks = fit.picks(None if draws is None else whole_number(draws, "draws", 1))
    if len(picks) * width > MOST_VALUES:
        raise InputError(
            f"{what} would hold {len(picks) * width:,} values, past the limit of {MOST_VALUES:,}. "
            f"Ask for fewer, as draws={max(MOST_VALUES // width, 1)}."
        )
    return picks


def pointwise(fit: Fitted, draws: int | None) -> xr.DataArray:
    draws = 1 if fit.is_maximum else draws
    values, weights = next(pointwise_chunks(fit, draws))
    picks = _numbers(fit, draws, len(weights), "The pointwise log-likelihood")
    values = np.concatenate([chunk for chunk, _ in pointwise_chunks(fit, draws)])
    axis, labels = next(iter(fit.survey.coords.items()), ("unit", []))
    freq, rows = fit.survey.observed.get("freq"), len(labels)
    # A family may pad its rows, and may merge or split them. Only rows that are still the file's get its labels.
    is_own = 0 < rows <= len(weights) and not weights[rows:].any() and (freq is not None or rows == len(weights))
    if is_own and freq is not None:
        is_own = bool(((weights[:rows] == freq.values) | (weights[:rows] == 0)).all())
    kept = np.arange(rows) if is_own else np.flatnonzero(weights)
    unit, values = axis if is_own else "unit", values[:, kept]
    coords = {"draw": picks, unit: labels if is_own else np.arange(1, len(kept) + 1), "weight": (unit, weights[kept])}
    return xr.DataArray(values, coords, ("draw", unit), name="log_likelihood")


def state_means(fit: Fitted) -> Arrays:
    """The means of the latent states over all the draws."""
    units, count = fit.study.quantities("unit"), len(fit.picks(None))
    means = dict.fromkeys(units, 0.0)
    for chunk in fit.over_draws(_latents):
        means = {name: mean + chunk[name].sum(0, float) / count for name, mean in means.items()}
    return means


def state_draws(fit: Fitted, draws: int | None) -> xr.Dataset:
    units = fit.study.quantities("unit")
    if not units:
        raise InputError("This model has no latent state for each site or animal. Its totals are in the summary.")
    picks = _numbers(fit, draws, sum(quantity.size for quantity in units.values()), "The draws of the states")
    chunks = [{name: chunk[name] for name in units} for chunk in fit.over_draws(_latents, draws)]
    values = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    return labelled(values, units, ("draw",)).assign_coords(draw=picks)
