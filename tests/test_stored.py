"""Results that a released jaxeco wrote, of simulated data. Never write them again: add a folder for each new format."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.fitting.fit import as_fitted
from jaxeco.protocol.registry import BUILT_IN
from jaxeco.results.storage import FORMAT_VERSION

STORED = Path(__file__).with_name("stored")
RELEASED = sorted((STORED / "version_1/families").iterdir())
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


def test_every_released_family_has_a_stored_fit():
    assert len(RELEASED) == 13 and {folder.name for folder in RELEASED} <= set(BUILT_IN)


@pytest.mark.parametrize("folder", RELEASED, ids=lambda path: path.name)
def test_a_stored_fit_of_each_family_opens_whole(folder, tmp_path):
    """Each is models/FAMILY.toml with 2 chains of 20 draws. Its predictions and pointwise total lie beside it."""
    fit, written = je.load(folder), pd.read_csv(folder / "summary.csv", index_col="name")
    assert list(fit.summary().index) == list(written.index)
    np.testing.assert_allclose(fit.summary()[written.columns], written)
    assert fit.model.bind(as_fitted(fit).survey).priors == fit.run["model"]["priors"]
    if (folder / "states.csv").exists():
        states = pd.read_csv(folder / "states.csv").select_dtypes("float")
        np.testing.assert_allclose(fit.states()[states.columns].astype(float), states)
    if (folder / "predicted.csv").exists():
        np.testing.assert_allclose(fit.predict()["mean"], pd.read_csv(folder / "predicted.csv")["mean"], rtol=1e-6)
    # Version 1 wrongly scored distance's group sizes too. That family's own tests hold the difference.
    if (folder / "log_likelihood.txt").exists() and folder.name != "distance":
        pointwise = fit.pointwise()
        np.testing.assert_allclose((pointwise * pointwise["weight"]).sum(), np.loadtxt(folder / "log_likelihood.txt"))
    page = (fit.save(tmp_path / "again") / "report.html").read_text(encoding="utf-8")
    assert "<svg" in page and "could not be drawn" not in page
