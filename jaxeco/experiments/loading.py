"""Opening what was saved: a fit, a calibration or a coverage experiment."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxeco.errors import InputError
from jaxeco.experiments import calibration, coverage
from jaxeco.families.family import Family
from jaxeco.results import storage
from jaxeco.results.fit import load_fit


def load(folder: storage.Folder, model: Family | None = None) -> Any:
    """The `Fit`, `Calibration` or `Coverage` in a folder. A fit of a model that is defined in Python needs `model`."""
    folder = Path(folder)
    if (folder / storage.PLAN_FILE).exists() and not (folder / storage.RUN_FILE).exists():
        raise InputError(
            f"{folder} holds an experiment that has not finished. Run the same command again to resume it."
        )
    run = storage.read_record(folder / storage.RUN_FILE)
    if run["kind"] == "fit":
        return load_fit(folder, run, model)
    if run["kind"] not in ("calibration", "coverage"):
        raise InputError(f"{folder} holds a {run['kind']} table, not a fit or an experiment. Open its CSV file.")
    module: Any = calibration if run["kind"] == "calibration" else coverage
    with (
        storage.reading(folder / module.TREE_FILE),
        xr.open_datatree(folder / module.TREE_FILE, engine="h5netcdf") as tree,
    ):
        tree = tree.load()
    kind = calibration.Calibration if module is calibration else coverage.Coverage
    return kind(_table(folder / module.TABLE_FILE), _table(folder / "datasets.csv"), tree, run, folder)


def _table(path: Path) -> pd.DataFrame:
    with storage.reading(path):
        return pd.read_csv(path, converters={"name": str, "diagnosis": str})
