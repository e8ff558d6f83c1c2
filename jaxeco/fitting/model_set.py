"""Models of one data set, ranked, and what can be averaged over them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.formats.output import write_csv
from jaxeco.errors import Caution, InputError
from jaxeco.fitting.fit import Fit, as_fitted, load_fit
from jaxeco.protocol.family import Family
from jaxeco.report.fit_report import fit_page
from jaxeco.report.page import add_report
from jaxeco.report.set_report import ranked_text, set_page
from jaxeco.results import storage
from jaxeco.results.averages import averaged_by_quantity, averaged_prediction, averaged_summary
from jaxeco.results.estimates import as_surveyed, real_parameters
from jaxeco.results.fitted import Fitted

KIND, FITS_FOLDER = "comparison", "fits"


class ModelSet:
    """`table` ranks the candidates, and `fits` holds by name those that did not fail. The best is first in both."""

    def __init__(self, fits: Mapping[str, Fit], run: dict[str, Any]) -> None:
        self.run = run
        self.fits = {row["name"]: fits[row["name"]] for row in run["candidates"] if row["name"] in fits}

    @property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.run["candidates"]).set_index("name")
        counts = table.columns.intersection(["parameters", "high_pareto_k"])
        return table.astype(dict.fromkeys(counts, "Int64"))

    @property
    def best(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def warnings(self) -> list[Caution]:
        return [Caution(**entry) for entry in self.run["warnings"]]

    def summary(self) -> pd.DataFrame:
        """The average of each quantity that all the models report, such as N. Coefficients are not averaged."""
        return averaged_summary(*self._weighted())

    def estimates(self) -> pd.DataFrame:
        """The average of every parameter on its natural scale, at each value of any model's factors."""
        fits, weights = self._weighted()
        return as_surveyed(averaged_by_quantity(fits, weights, lambda fit: real_parameters(fit.in_detail())), fits[0])

    def predict(self, quantity: str | None = None, new: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """As `Fit.predict`, averaged over the models by their weights, with the variance between them."""
        return averaged_prediction(*self._weighted(), quantity, new, seed)

    def save(self, folder: storage.Folder, *, overwrite: bool = False, report: bool = True) -> Path:
        """Write a folder that `jaxeco.load` opens: compare.csv, the averages, a report, and each fit under fits/."""
        folder = begun(storage.claim(folder, self.run["fingerprint"], overwrite), self.run)
        for name, fit in self.fits.items():
            own = folder / str(self.table["folder"][name])
            if storage.held_in(own) != fit.run["fingerprint"]:
                fit.save(own, overwrite=True, report=False)
        tables = {"compare": self.table.reset_index(drop=True), "summary": self.summary().reset_index()}
        try:
            tables["estimates"] = self.estimates()
        except InputError:  # The models have no parameter in common.
            tables["estimates"] = pd.DataFrame(columns=["quantity", *as_fitted(self.best).columns])
        with storage.staged(folder, replace_all=False) as scratch:
            for name, table in tables.items():
                write_csv(table, scratch / f"{name}.csv")
            storage.write_json(self.run, scratch / storage.RUN_FILE)
        if report:
            add_report(folder, lambda: set_page(self.run, self.table, tables["summary"], tables["estimates"]))
            add_report(folder / str(self.table["folder"].iloc[0]), lambda: fit_page(as_fitted(self.best)))
        return folder

    def _weighted(self) -> tuple[list[Fitted], np.ndarray]:
        return [*map(as_fitted, self.fits.values())], self.table["weight"][list(self.fits)].to_numpy(float)

    def _repr_html_(self) -> str:
        return set_page(self.run, self.table, whole=False)

    def __repr__(self) -> str:
        return ranked_text(self.run, self.table)


def begun(folder: Path, plan: Mapping[str, Any]) -> Path:
    """Mark a claimed folder as this set's, in the place of any other results, so that a killed run can resume."""
    if storage.held_in(folder) != plan["fingerprint"]:
        with storage.staged(folder) as scratch:
            mark = {key: plan[key] for key in ("format_version", "kind", "fingerprint")}
            storage.write_json(mark, scratch / storage.PLAN_FILE)
    return folder


def load_model_set(folder: Path, run: dict[str, Any], model: Family | None = None) -> ModelSet:
    """`model` is needed only for a family that is defined in Python."""
    fits = {}
    for row in (row for row in run["candidates"] if row["folder"]):
        own = folder / FITS_FOLDER / Path(row["folder"]).name
        record = storage.read_record(own / storage.RUN_FILE)
        if record["fingerprint"] != run["fingerprints"][row["name"]]:
            raise InputError(f"{own} no longer holds the fit of {row['name']}. Run the comparison again.")
        changes = {key: record["model"].get(key) for key in model.declared("candidates")} if model else {}
        given = model and model.replace(candidates={}, priors=record["given_priors"], **changes)
        fits[row["name"]] = load_fit(own, record, given)
    return ModelSet(fits, run)
