"""A fit as the installed ArviZ takes it."""

from contextlib import suppress
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from jaxeco.checks.predictive import prior_draws, replicates
from jaxeco.errors import InputError, whole_number
from jaxeco.protocol.study import Study
from jaxeco.results import units
from jaxeco.results.fitted import Fitted
from jaxeco.results.tree import labelled, stored_name
from jaxeco.terms.node import Arrays

LEADING = ("chain", "draw")


def to_arviz(fit: Fitted, draws: int | None, seed: int) -> Any:
    """A group that the model cannot give, such as the prior's where that is improper, is left out."""
    chains, length = fit.run["chains"], fit.run["draws"]
    each = length if draws is None else min(whole_number(draws, "draws", 4), length)
    kept = fit.picks(chains * each)[:each]
    posterior = fit.tree["posterior"].to_dataset()[[*map(stored_name, fit.quantities)]]
    groups = {"posterior": posterior, "sample_stats": fit.tree["sample_stats"].to_dataset()}
    groups = {name: group.isel(draw=kept).assign_coords(draw=np.arange(each)) for name, group in groups.items()}
    groups |= _log_likelihood(fit, chains, each)
    if fit.study.quantities("tally"):
        groups |= _predictive(fit, chains, each, seed)
    tree = xr.DataTree.from_dict(groups)
    if int(version("arviz").split(".")[0]) >= 1:
        return tree
    import arviz

    return arviz.InferenceData(attrs=None, warn_on_custom_groups=False, **groups)


def _log_likelihood(fit: Fitted, chains: int, each: int) -> dict[str, xr.Dataset]:
    """ArviZ takes no frequencies, so a column that stands for several animals is repeated."""
    try:
        weights = next(units.pointwise_chunks(fit, None))[1]
    except InputError:
        return {}
    count = int(weights.sum())
    if chains * each * count > units.MOST_VALUES:
        raise InputError(
            f"The pointwise log-likelihood would hold {chains * each * count:,} values, past the limit of "
            f"{units.MOST_VALUES:,}. Keep fewer of each chain, as draws={max(units.MOST_VALUES // chains // count, 4)}."
        )
    repeats = weights.round().astype(int)
    values = np.concatenate([np.repeat(chunk, repeats, 1) for chunk, _ in units.pointwise_chunks(fit, chains * each)])
    coords = {"chain": np.arange(chains), "draw": np.arange(each), "unit": np.arange(1, values.shape[1] + 1)}
    return {"log_likelihood": xr.Dataset({"units": ((*LEADING, "unit"), values.reshape(chains, each, -1))}, coords)}


def _tallies(study: Study, key: Array, params: Arrays, data: Arrays) -> tuple[Arrays, Arrays]:
    """Of the data and of one replicate. The key is folded, since it may have drawn this draw's latents."""
    simulated = study.simulate(jax.random.fold_in(key, 2**31 - 1), params)[0]
    return study.tallies(data), study.tallies(study.prepare(simulated))


def _predictive(fit: Fitted, chains: int, each: int, seed: int) -> dict[str, xr.Dataset]:
    study, tallies = fit.study, fit.study.quantities("tally")
    ready = study.ready_to_replicate({name: own for name, own in fit.flat_draws.items() if name in study.parameters})
    chunks = fit.over_draws(_tallies, chains * each, ready, seed)
    observed, copies = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    by_chain = {name: copies[name].reshape(chains, each, *one.shape) for name, one in tallies.items()}
    groups = {
        "observed_data": labelled({name: observed[name][0] for name in tallies}, tallies, ()),
        "posterior_predictive": labelled(by_chain, tallies, LEADING),
    }
    with suppress(InputError):
        groups["prior_predictive"] = replicates(fit, True, None, seed).tree["prior_predictive"].to_dataset()
        drawn = {name: values[None] for name, values in prior_draws(fit).items() if name in fit.quantities}
        groups["prior"] = labelled(drawn, fit.quantities, LEADING)
    return {name: group if name == "prior" else group.map(_as_counts) for name, group in groups.items()}


def _as_counts(values: xr.DataArray) -> xr.DataArray:
    """ArviZ draws whole numbers as a histogram, and fails to smooth a table whose cells are all equal."""
    return values.astype(np.int64) if (values % 1 == 0).all() else values
