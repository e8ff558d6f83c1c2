"""Predictive checks: the family's tables of counts in the data, against those in simulated replicates.

The discrepancy is Freeman and Tukey's, the sum over cells of (sqrt(count) - sqrt(expected))^2, which needs no pooling
of small cells. After the data, a draw's expected counts are the mean of further replicates from that same draw.
Before them, they are the mean of all the replicates.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from jaxeco.errors import InputError, listing, whole_number
from jaxeco.inference import runtime
from jaxeco.protocol.study import Study
from jaxeco.results.fitted import Fitted
from jaxeco.results.summary import as_text
from jaxeco.results.tree import labelled
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.node import Arrays

REPLICATES_A_DRAW = 9
USUAL_DRAWS, FEWEST_DRAWS, CELLS_SIMULATED = 1000, 100, 20_000_000
PRIOR_DRAWS, PRIOR_VALUES = 4000, 10_000_000
MOST_COUNTS = 50_000_000
DOUBTFUL = 0.05
GROUPS = {False: "posterior_predictive", True: "prior_predictive"}


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """`table` has a row for each table of counts. `tree` has the counts and their replicates, in ArviZ's schema."""

    table: pd.DataFrame
    tree: xr.DataTree
    prior: bool

    @property
    def verdict(self) -> str:
        poor = self.table.index[self.table["p_value"] < DOUBTFUL]
        source = "priors" if self.prior else "fitted model"
        if len(poor):
            return f"The data are unlike those simulated from the {source} (p < {DOUBTFUL}) in: {listing(poor)}."
        return f"No check tells the data from those simulated from the {source}."

    def __repr__(self) -> str:
        return f"{self.verdict}\n{as_text(self.table)}"


def replicates(fit: Fitted, prior: bool, draws: int | None = None, seed: int = 0) -> Replicates:
    study = fit.study
    if prior:
        fit.require_posterior("A prior predictive check")
    tallies = study.quantities("tally")
    if not tallies:
        raise InputError("This model has no predictive check: its study gives no `tallies` to compare.")
    if draws is None:
        cells = sum(np.size(leaf) for leaf in jax.tree.leaves(study.observed))
        draws = int(np.clip(CELLS_SIMULATED // max(cells, 1), FEWEST_DRAWS, USUAL_DRAWS))
    most = max(MOST_COUNTS // sum(each.size for each in tallies.values()), FEWEST_DRAWS)
    draws, key = whole_number(draws, "draws", 2, most), runtime.key_for(seed)
    with fit.computing():
        observed = runtime.run(_observed, study, study.observed)
        if prior:
            _refuse_improper(study)
            copies = runtime.run(_from_prior, study.ready_to_simulate({}), key, draws=draws)
            expected = {name: values.mean(0) for name, values in copies.items()}
        else:
            picks = np.divmod(fit.picks(draws), fit.shape[1])
            ready = study.ready_to_replicate(
                {name: values[picks].astype(float) for name, values in fit.draws.items() if name in study.parameters}
            )
            chunks = fit.over_draws(_from_draw, draws, ready, seed)
            copies, expected = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    rows = {}
    for name, quantity in tallies.items():
        own, theirs = (
            freeman_tukey(np.reshape(counts, (-1, quantity.size)), expected[name].reshape(-1, quantity.size))
            for counts in (observed[name], copies[name])
        )
        # Whole numbers tie, and a tie counts as half.
        tied = np.isclose(theirs, own, rtol=1e-9, atol=1e-12)
        rows[name] = own.mean(), theirs.mean(), np.mean(np.where(tied, 0.5, theirs > own))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["observed", "replicated", "p_value"])
    groups = {
        "observed_data": labelled({name: observed[name] for name in tallies}, tallies, ()),
        GROUPS[prior]: labelled({name: copies[name][None] for name in tallies}, tallies, ("chain", "draw")),
    }
    return Replicates(table.rename_axis("name"), xr.DataTree.from_dict(groups), prior)


def freeman_tukey(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.sum((np.sqrt(counts) - np.sqrt(expected)) ** 2, axis=-1)


def _refuse_improper(study: Study) -> None:
    for block in (block for block in study.blocks if isinstance(block, PopulationSize) and not block.proper):
        raise InputError(
            f"There can be no prior predictive check: {block.name} has the improper prior {block.kind}, from which "
            f'nothing can be drawn. Set a proper one under [priors], such as {block.name} = "DiscreteUniform(0, 500)".'
        )


def _observed(study: Study, observed: Arrays) -> Arrays:
    return jax.tree.map(lambda counts: jnp.asarray(counts, float), study.tallies(study.prepare(observed)))


def _replicate(study: Study, key: Array, params: Arrays) -> Arrays:
    return _observed(study, study.simulate(key, params)[0])


def _from_draw(study: Study, key: Array, params: Arrays, data: Arrays) -> tuple[Arrays, Arrays]:
    """One replicate, and the mean of the others. The key is folded, since it may have drawn this draw's latents."""
    keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), REPLICATES_A_DRAW)
    counts = jax.lax.map(lambda own: _replicate(study, own, params), keys)
    return jax.tree.map(lambda each: each[0], counts), jax.tree.map(lambda each: each[1:].mean(0), counts)


def _from_prior(study: Study, seed: Array, *, draws: int) -> Arrays:
    keys = jax.random.split(runtime.as_key(seed), (draws, 2))
    return jax.lax.map(lambda pair: _replicate(study, pair[1], study.draw_prior(pair[0], {})), keys)


def _parameters(study: Study, seed: Array, *, draws: int) -> Arrays:
    def one(key: Array) -> Arrays:
        params = study.draw_prior(key, {})
        return params | study.derived(params)

    return jax.lax.map(one, jax.random.split(runtime.as_key(seed), draws))


def prior_draws(fit: Fitted) -> Arrays:
    """The parameters and what follows from them, with NaN where the prior is improper."""
    fit.require_posterior("A draw from the priors")
    draws = int(np.clip(PRIOR_VALUES // len(fit.summary), FEWEST_DRAWS, PRIOR_DRAWS))
    with fit.computing():
        return runtime.run(_parameters, fit.study, runtime.key_for(fit.run["seed"]), draws=draws)
