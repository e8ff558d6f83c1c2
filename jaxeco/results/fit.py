"""A fitted model: its draws, its record, and what can be asked of it."""

import os
from collections.abc import Callable, Iterator
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from jaxeco.results import prediction, storage, units
from jaxeco.results.summary import as_text, summarise
from jaxeco.results.tree import stored_name
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays

if TYPE_CHECKING:
    from jaxeco.results.checks import Check

VALUES_IN_A_CHUNK = 4_000_000
WHOLE_COLUMNS = ["q2.5", "q50", "q97.5", "hdi_low", "hdi_high", "mode"]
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

    def state_draws(self, draws: int | None = None) -> xr.Dataset:
        """Each site's or animal's latent state at every draw, or at some evenly spaced ones. Chains are end to end."""
        return units.state_draws(self, draws)

    def pointwise(self, draws: int | None = None) -> xr.DataArray:
        """The log-likelihood of each site or animal at each draw. `weight` counts the units that share a column."""
        return units.pointwise(self, draws)

    def predict(self, quantity: str | None = None, new: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """A quantity such as "psi" at the covariates in `new`, a path or a DataFrame, or else at the fit's own.

        Without a quantity, all that `new` has the covariates for. A random effect is the group's own for a known
        group, zero where the group is left out, and drawn from `seed` for a new group.
        """
        return prediction.predict(self, quantity, new, seed)

    def check(self, *, prior: bool = False, draws: int | None = None, seed: int = 0) -> "Check":
        """Set the data against replicates simulated from the posterior, or from the `prior`."""
        from jaxeco.results.checks import check

        return check(self, prior, draws, seed)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The family's own tables of the data, such as the m-array, by title."""
        hook = getattr(self.model, "tables", None)
        return {} if hook is None else hook(self._survey)

    def save(
        self, folder: storage.Folder, *, overwrite: bool = False, report: bool = True, checks: bool = False
    ) -> Path:
        """Write the fit to a folder that `jaxeco.load` opens. Other results there are kept, unless `overwrite`.

        With `checks`, the report also has the predictive checks, which take some seconds.
        """
        folder = storage.claim(folder, self.run["fingerprint"], overwrite)
        with storage.staged(folder) as scratch:
            write_csv(self._summary_as_written(), scratch / "summary.csv")
            if "states" in self.tree:
                write_csv(self.states(), scratch / "states.csv")
            # Built in memory, because HDF5 does not survive a full disk.
            (scratch / "posterior.nc").write_bytes(self.tree.to_netcdf(engine="h5netcdf"))
            storage.save_survey(self._survey, scratch / "survey.npz")
            storage.write_json(self.run, scratch / storage.RUN_FILE)
        if report:
            from jaxeco.results.fit_report import fit_page
            from jaxeco.results.page import add_report

            add_report(folder, lambda: fit_page(self, checks))
        return folder

    def _summary_as_written(self) -> pd.DataFrame:
        """Counts are written as 75, not 75.0."""
        table, quantities = self._summary.reset_index(), self._quantities.values()
        whole = np.repeat([each.whole for each in quantities], [each.size for each in quantities])
        for column in WHOLE_COLUMNS:
            cells = zip(table[column], whole, strict=True)
            table[column] = pd.Series(
                [int(x) if is_whole and x.is_integer() else x for x, is_whole in cells], dtype=object
            )
        return table

    def _repr_html_(self) -> str:
        from jaxeco.results.fit_report import fit_fragment

        return fit_fragment(self)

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
        posterior = self.tree["posterior"].dataset
        return {
            name: Quantity(
                {str(axis): list(posterior[axis].values) for axis in posterior[stored_name(name)].dims[2:]}, whole
            )
            for name, whole in self.run["whole_numbers"].items()
        }

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        """The summary's quantities, with the axes chain, draw and their own."""
        return {name: self.tree["posterior"].dataset[stored_name(name)].values for name in self._quantities}

    @cached_property
    def _flat_draws(self) -> dict[str, np.ndarray]:
        """The same as floats, with the chains end to end."""
        count = self.run["chains"] * self.run["draws"]
        return {name: np.asarray(each, float).reshape(count, *each.shape[2:]) for name, each in self._draws.items()}

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(self._draws, self._quantities)

    def _picks(self, most: int | None) -> np.ndarray:
        """The places of all the draws, or of `most` evenly spaced ones."""
        count = self.run["chains"] * self.run["draws"]
        return np.arange(count) if most is None or most >= count else np.arange(most) * count // most

    def _over_draws(
        self, function: DrawFunction, most: int | None = None, study: Study | None = None, seed: int | None = None
    ) -> Iterator[Any]:
        """`function` at each draw, or at `most` evenly spaced ones, in chunks of bounded size along a first axis.

        Without a `seed`, its key is the one that drew that draw's latents.
        """
        picks, length = self._picks(most), self.run["draws"]
        observed, key = self._study.observed, runtime.key_for(self.run["seed"] if seed is None else seed)
        study = self._study if study is None else study
        cells = sum(np.size(leaf) for leaf in jax.tree.leaves(observed))
        size = int(np.clip(VALUES_IN_A_CHUNK // max(cells, 1), 1, min(len(picks), 500)))
        for start in range(0, len(picks), size):
            chunk = picks[start : start + size]
            where = np.divmod(np.resize(chunk, size), length)
            params = {name: values[where].astype(float) for name, values in self._draws.items()}
            with runtime.computing():
                results = runtime.run(_at_draws, study, observed, key, where, params, each=function)
            yield jax.tree.map(itemgetter(slice(len(chunk))), results)


def _at_draws(study: Study, observed: Arrays, seed: Array, where: Any, params: Arrays, *, each: DrawFunction) -> Any:
    data = study.prepare(observed)
    return jax.lax.map(lambda one: each(study, latent_key(seed, *one[0]), one[1], data), (where, params))


def load_fit(folder: Path, run: dict[str, Any], model: Family | None = None) -> Fit:
    with storage.reading(folder / "posterior.nc"), xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
        loaded = tree.load()
    return Fit(loaded, run, storage.load_survey(folder / "survey.npz"), model)


def as_fit(given: Any) -> Fit:
    """A fit, or the folder that one was saved in."""
    if isinstance(given, Fit):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"A fit is the result of jaxeco.fit, or the folder that it was saved in, not a {type(given).__name__}."
        )
    if not Path(given).is_dir():
        raise InputError(f"{given} is not a folder. Name the folder that `jaxeco fit` wrote.")
    run = storage.read_record(Path(given, storage.RUN_FILE))
    if run.get("kind") != "fit":
        raise InputError(f"{given} holds a {run.get('kind')} run, not a fit. Name a folder that `jaxeco fit` wrote.")
    return load_fit(Path(given), run)
