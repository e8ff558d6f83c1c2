"""A fitted model: its draws, its record, and what can be asked of it."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jaxeco
from jaxeco.checks.predictive import Replicates, replicates
from jaxeco.data.formats.output import write_csv
from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError
from jaxeco.protocol.family import Family
from jaxeco.report.fit_report import check_section, fit_fragment, fit_page
from jaxeco.report.maximum_wording import likelihood_line
from jaxeco.report.page import add_report, render
from jaxeco.report.wording import for_readers, legend
from jaxeco.results import prediction, storage, units
from jaxeco.results.estimates import real_parameters
from jaxeco.results.fitted import Fitted
from jaxeco.results.maximum import fitted_kind
from jaxeco.results.stored_model import rebuilt, refuse_other_model
from jaxeco.results.summary import as_text

WHOLE_COLUMNS = ["q2.5", "q50", "q97.5", "hdi_low", "hdi_high", "mode"]
SHOWN = ["mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "r_hat"]


class Check(Replicates):
    """A predictive check. `table` has a row for each table of counts, and `tree` the counts and their replicates."""

    def _repr_html_(self) -> str:
        title = f"{'Prior' if self.prior else 'Posterior'} predictive check"
        return render(title, "", [], [], [check_section(self)], whole=False)


class Fit:
    """A posterior or a maximum. `tree` holds the draws in ArviZ's schema, and `run` what run.json does."""

    def __init__(
        self, tree: xr.DataTree, run: dict[str, Any], survey: Survey, model: Family | None = None, **known: Any
    ) -> None:
        self.tree, self.run = tree, run
        self._fitted = fitted_kind(run)(tree, run, survey, model, **known)

    @property
    def model(self) -> Family:
        """The model. For a loaded fit it is rebuilt from the record, under the priors that it was fitted with."""
        return self._fitted.model

    @property
    def warnings(self) -> list[Caution]:
        return self._fitted.warnings

    def summary(self) -> pd.DataFrame:
        """A row for each quantity, indexed by name."""
        return self._fitted.summary.copy()

    def estimates(self) -> pd.DataFrame:
        """Every parameter on its natural scale, at each distinct value of its factors, with numbers at their means."""
        with self._fitted.computing():
            return real_parameters(self._fitted)

    def states(self) -> pd.DataFrame:
        """The mean, given the data, of each site's or animal's latent state: for an indicator, its probability."""
        means = self.tree["states"].to_dataset() if "states" in self.tree else xr.Dataset()
        by_axes: dict[tuple[Any, ...], list[Any]] = {}
        for name, variable in means.items():
            by_axes.setdefault(variable.dims, []).append(name)
        tables = [means[names].to_dataframe(dim_order=axes).reset_index() for axes, names in by_axes.items()]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def state_draws(self, draws: int | None = None) -> xr.Dataset:
        """Each site's or animal's latent state at every draw, or at some evenly spaced ones. Chains are end to end."""
        return units.state_draws(self._fitted, draws)

    def pointwise(self, draws: int | None = None) -> xr.DataArray:
        """The log-likelihood of each site or animal at each draw. `weight` counts the units that share a column."""
        return units.pointwise(self._fitted, draws)

    def predict(self, quantity: str | None = None, new: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """A quantity such as "psi" at the covariates in `new`, a path or a DataFrame, or else at the fit's own.

        Without a quantity, all that `new` has the covariates for. A random effect is the group's own for a known
        group, zero where the group is left out, and drawn from `seed` for a new group.
        """
        with self._fitted.computing():
            return prediction.predict(self._fitted, quantity, new, seed)

    def check(self, *, prior: bool = False, draws: int | None = None, seed: int = 0) -> Check:
        """Set the data against replicates simulated from the posterior, or from the `prior`."""
        return Check(**vars(replicates(self._fitted, prior, draws, seed)))

    def coverage(self, **options: Any) -> Any:
        """How often this fit's intervals are right, on its own survey. The same as `jaxeco.coverage(fit, ...)`."""
        return jaxeco.coverage(self, **options)

    def to_arviz(self, *, draws: int | None = None, seed: int = 0) -> Any:
        """The fit as the installed ArviZ takes it, with log-likelihood and predictive groups. `draws` is a chain."""
        from jaxeco.fitting.for_arviz import to_arviz

        self._fitted.require_posterior("ArviZ")
        return to_arviz(self._fitted, draws, seed)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The family's own tables, such as the m-array or density by region, by title."""
        return {**self._fitted.findings.tables, **self.model.tables(self._fitted.survey)}

    def save(
        self, folder: storage.Folder, *, overwrite: bool = False, report: bool = True, checks: bool = False
    ) -> Path:
        """Write the fit to a folder that `jaxeco.load` opens. Other results there are kept, unless `overwrite`.

        With `checks`, the report also has the predictive checks, which take some seconds.
        """
        folder = storage.claim(folder, self.run["fingerprint"], overwrite)
        with storage.staged(folder) as scratch:
            write_csv(self._summary_as_written(), scratch / "summary.csv")
            with suppress(InputError):  # A model that is defined in Python may not have been loaded with its fit.
                write_csv(self.estimates(), scratch / "estimates.csv")
            if "states" in self.tree:
                write_csv(self.states(), scratch / "states.csv")
            # Built in memory, because HDF5 does not survive a full disk.
            (scratch / _tree_file(self.run)).write_bytes(self.tree.to_netcdf(engine="h5netcdf"))
            storage.save_survey(self._fitted.survey, scratch / "survey.npz")
            storage.write_json(self.run, scratch / storage.RUN_FILE)
        if report:
            add_report(folder, lambda: fit_page(self._fitted, checks))
        return folder

    def _summary_as_written(self) -> pd.DataFrame:
        """Counts are written as 75, not 75.0."""
        table, quantities = self._fitted.summary.reset_index(), self._fitted.quantities.values()
        if self._fitted.is_maximum:
            return table
        whole = np.repeat([each.whole for each in quantities], [each.size for each in quantities])
        for column in WHOLE_COLUMNS:
            cells = zip(table[column], whole, strict=True)
            table[column] = pd.Series(
                [int(x) if is_whole and x.is_integer() else x for x, is_whole in cells], dtype=object
            )
        return table

    def _repr_html_(self) -> str:
        return fit_fragment(self._fitted)

    def __repr__(self) -> str:
        run, fitted = self.run, self._fitted
        heading, notes = f"{run['model']['family']} on {fitted.survey.name}", [*legend(fitted), *fitted.notes]
        rows = [row for name, each in for_readers(fitted.quantities).items() for row in each.rows(name)]
        if fitted.is_maximum:
            return "\n".join(
                [f"{heading}, by maximum likelihood", as_text(fitted.summary), *notes, likelihood_line(run)]
            )
        heading += f": {run['chains']} chains of {run['draws']:,} draws, "
        heading += f"{run['cpu_seconds']['sample']:.2g} CPU seconds of sampling"
        return "\n".join([heading, as_text(fitted.summary.loc[rows, SHOWN]), *notes])


def _tree_file(run: dict[str, Any]) -> str:
    return "maximum.nc" if run.get("method") == "ml" else "posterior.nc"


def load_fit(folder: Path, run: dict[str, Any], model: Family | None = None) -> Fit:
    with storage.reading(path := folder / _tree_file(run)), xr.open_datatree(path, engine="h5netcdf") as tree:
        loaded = tree.load()
    survey = storage.load_survey(folder / "survey.npz")
    if model is not None:
        refuse_other_model(model, run, survey, folder)
    return Fit(loaded, run, survey, model and rebuilt(run, survey, model)[0])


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


def as_fitted(given: Any) -> Fitted:
    """What a fit holds: the one way in for the rest of the package."""
    return as_fit(given)._fitted
