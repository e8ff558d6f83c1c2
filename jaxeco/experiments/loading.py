"""Opening what was saved: a fit, a model set, a sensitivity analysis, a calibration or a coverage experiment."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxeco.errors import InputError
from jaxeco.experiments.calibration import Calibration
from jaxeco.experiments.coverage import Coverage
from jaxeco.experiments.experiment import DATASETS_FILE
from jaxeco.fitting.fit import load_fit
from jaxeco.fitting.model_set import load_model_set
from jaxeco.fitting.sensitivity import load_sensitivity
from jaxeco.protocol.family import Family
from jaxeco.protocol.model_file import as_model
from jaxeco.results import storage


def load(folder: storage.Folder, model: Family | None = None) -> Any:
    """The `Fit`, `ModelSet`, `Sensitivity`, `Calibration` or `Coverage` in a folder.

    A fit of a model that is defined in Python needs `model`, which must be the one that was fitted.
    """
    folder, model = Path(folder), None if model is None else as_model(model)
    if folder.is_file():
        raise InputError(
            f"{folder} is a file, and load opens a folder of results. The tables that average, compare and predict "
            "write are plain CSV: read them with pandas.read_csv."
        )
    if (folder / storage.PLAN_FILE).exists() and not (folder / storage.RUN_FILE).exists():
        raise InputError(
            f"{folder} holds an experiment or a model set that has not finished. Run the same command to resume it."
        )
    run = storage.read_record(folder / storage.RUN_FILE)
    if run["kind"] == "fit":
        return load_fit(folder, run, model)
    if run["kind"] == "comparison":
        return load_model_set(folder, run, model)
    if run["kind"] == "sensitivity":
        return load_sensitivity(folder, run, model)
    if run["kind"] not in ("calibration", "coverage"):
        raise InputError(f"{folder} holds a {run['kind']} run, which this jaxeco does not know. Upgrade jaxeco.")
    kind = Calibration if run["kind"] == "calibration" else Coverage
    with storage.reading(folder / kind.TREE_FILE), xr.open_datatree(folder / kind.TREE_FILE, engine="h5netcdf") as tree:
        tree = tree.load()
    return kind(_table(folder / kind.TABLE_FILE), _table(folder / DATASETS_FILE), tree, run, folder)


def _table(path: Path) -> pd.DataFrame:
    with storage.reading(path):
        return pd.read_csv(path, converters={"name": str, "diagnosis": str})
