"""A fitted model: its draws, its record, and what can be asked of it."""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from jaxeco.data.output import write_csv
from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError
from jaxeco.families.family import Family
from jaxeco.families.model_file import model_from
from jaxeco.families.study import Study
from jaxeco.inference import runtime
from jaxeco.inference.posterior import latent_key
from jaxeco.results import storage
from jaxeco.results.summary import as_text, summarise
from jaxeco.results.tree import stored_name
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays

VALUES_IN_A_CHUNK = 4_000_000
SHOWN = ["mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "r_hat"]

DrawFunction = Callable[[Study, Array, Arrays, Arrays], Any]
"""(study, key, params, data) -> arrays. It must be a module-level function, since it names a compilation."""


class Fit:
    """`tree` holds the draws in ArviZ's schema, and `run` what run.json does."""

    def __init__(self, tree: xr.DataTree, run: dict[str, Any], survey: Survey, model: Family | None = None) -> None:
        self.tree, self.run = tree, run
        self._survey, self._model = survey, model

    @property
    def model(self) -> Family:
        """The model. For a loaded fit it is rebuilt from the record, with every prior spelt out."""
        if self._model is None:
            try:
                self._model = model_from(self.run["model"])
            except InputError as error:
                raise InputError(
                    f"This fit's model is defined in Python. Load it with load(folder, model). ({error})"
                ) from None
        return self._model

    @property
    def warnings(self) -> list[Caution]:
        return [Caution(**entry) for entry in self.run["warnings"]]

    def summary(self) -> pd.DataFrame:
        """A row for each quantity, indexed by name."""
        return self._summary.copy()

    def states(self) -> pd.DataFrame:
        """The posterior mean of each site's or animal's latent state: for an indicator, its probability."""
        means = self.tree["states"].to_dataset() if "states" in self.tree else xr.Dataset()
        by_axes: dict[tuple[Any, ...], list[Any]] = {}
        for name, variable in means.items():
            by_axes.setdefault(variable.dims, []).append(name)
        tables = [means[names].to_dataframe(dim_order=axes).reset_index() for axes, names in by_axes.items()]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def save(self, folder: storage.Folder, *, overwrite: bool = False, report: bool = True) -> Path:
        """Write the fit to a folder that `jaxeco.load` opens. Other results there are kept, unless `overwrite`."""
        folder = storage.claim(folder, self.run["fingerprint"], overwrite)
        with storage.staged(folder) as scratch:
            write_csv(self._summary.reset_index(), scratch / "summary.csv")
            if "states" in self.tree:
                write_csv(self.states(), scratch / "states.csv")
            # Built in memory, because HDF5 does not survive a full disk.
            (scratch / "posterior.nc").write_bytes(self.tree.to_netcdf(engine="h5netcdf"))
            storage.save_survey(self._survey, scratch / "survey.npz")
            storage.write_json(self.run, scratch / storage.RUN_FILE)
        return folder

    def __repr__(self) -> str:
        run = self.run
        heading = (
            f"{run['model']['family']} on {self._survey.name}: {run['chains']} chains of {run['draws']:,} draws, "
            f"{run['cpu_seconds']['sample']:.2g} CPU seconds of sampling"
        )
        return f"{heading}\n{as_text(self._summary[SHOWN])}"

    @cached_property
    def _study(self) -> Study:
        return self.model.bind(self._survey)

    @cached_property
    def _quantities(self) -> dict[str, Quantity]:
        """The summary's quantities, as the tree labels them, so that they need no model."""
        posterior = self.tree["posterior"]
        return {
            name: Quantity(
                {str(axis): list(posterior[axis].values) for axis in posterior[stored_name(name)].dims[2:]}, whole
            )
            for name, whole in self.run["whole_numbers"].items()
        }

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        """The summary's quantities, with the axes chain, draw and their own."""
        return {name: self.tree["posterior"][stored_name(name)].values for name in self._quantities}

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(self._draws, self._quantities)

    def _over_draws(self, function: DrawFunction, most: int | None = None, study: Study | None = None) -> Iterator[Any]:
        """`function` at each draw, or at `most` evenly spaced ones, in chunks of bounded size along a first axis.

        Its key is the one that drew that draw's latents.
        """
        chains, length = self.run["chains"], self.run["draws"]
        picks = (
            np.arange(chains * length)
            if most is None
            else np.unique(np.linspace(0, chains * length - 1, most).astype(int))
        )
        observed, seed = self._study.observed, runtime.key_for(self.run["seed"])
        study = self._study if study is None else study
        cells = sum(np.size(leaf) for leaf in jax.tree.leaves(observed))
        size = int(np.clip(VALUES_IN_A_CHUNK // max(cells, 1), 1, min(len(picks), 500)))
        for start in range(0, len(picks), size):
            chunk = picks[start : start + size]
            where = np.divmod(np.resize(chunk, size), length)
            params = {name: values[where].astype(float) for name, values in self._draws.items()}
            with runtime.computing():
                results = runtime.run(_at_draws, study, observed, seed, where, params, function=function)
            yield jax.tree.map(lambda values, count=len(chunk): values[:count], results)


def _at_draws(
    study: Study, observed: Arrays, seed: Array, where: Any, params: Arrays, *, function: DrawFunction
) -> Any:
    data = study.prepare(observed)
    return jax.lax.map(lambda one: function(study, latent_key(seed, *one[0]), one[1], data), (where, params))


def load_fit(folder: Path, run: dict[str, Any], model: Family | None = None) -> Fit:
    with storage.reading(folder / "posterior.nc"), xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
        loaded = tree.load()
    return Fit(loaded, run, storage.load_survey(folder / "survey.npz"), model)
