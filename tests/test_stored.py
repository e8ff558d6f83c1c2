"""Results that a released jaxeco wrote, of simulated data. Never write them again: add a folder for each new format."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.results.storage import FORMAT_VERSION

STORED = Path(__file__).with_name("stored")
each_version = pytest.mark.parametrize(
    "folder", [STORED / f"version_{number}" for number in range(1, FORMAT_VERSION + 1)], ids=lambda path: path.name
)


@each_version
def test_a_stored_fit_opens_whole(folder, tmp_path):
    fit = je.load(folder / "fit")
    written = pd.read_csv(folder / "fit/summary.csv", index_col="name")
    assert list(fit.summary().index) == list(written.index)
    np.testing.assert_allclose(fit.summary()[written.columns], written)
    np.testing.assert_allclose(fit.states()["z"], pd.read_csv(folder / "fit/states.csv")["z"])
    predicted = pd.read_csv(folder / "predicted.csv")
    np.testing.assert_allclose(fit.predict("psi", predicted[["elev", "habitat"]])["mean"], predicted["mean"])
    np.testing.assert_allclose(fit.pointwise().sum(), np.loadtxt(folder / "log_likelihood.txt"))
    assert "<svg" in (fit.save(tmp_path / "again") / "report.html").read_text(encoding="utf-8")


@each_version
def test_stored_experiments_open_whole(folder):
    calibration, coverage = je.load(folder / "calibration"), je.load(folder / "coverage")
    assert calibration.ranks.shape == (20, len(calibration.table)) and len(calibration.datasets) == 20
    assert calibration.calibrated == calibration.table["calibrated"].all()
    assert list(coverage.table["p"].unique()) == [0.3, 0.6] and len(coverage.tree.children) == 2
    for result, file in ((calibration, "calibration/calibration.csv"), (coverage, "coverage/coverage.csv")):
        written = pd.read_csv(folder / file).select_dtypes("float").dropna(axis=1, how="all")
        np.testing.assert_allclose(result.table[written.columns], written)


@each_version
def test_a_stored_model_file_gives_the_stored_fits_model(folder):
    model, fit = je.read_model(folder / "model.toml"), je.load(folder / "fit")
    assert model.bind(model.survey()).priors == fit.run["model"]["priors"]


@each_version
def test_a_stored_sensitivity_analysis_opens_whole(folder):
    result, written = je.load(folder / "sensitivity"), pd.read_csv(folder / "sensitivity/sensitivity.csv")
    assert list(result.fits) == list(written["alternative"].unique()) and len(result.fits) == 2
    assert result.fits["narrow"].run["model"]["priors"]["psi_coef"] == "Normal(0, 0.5)"
    np.testing.assert_allclose(result.table["mean"], written["mean"])
