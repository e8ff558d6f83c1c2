"""Folders of results: what opens, under which model, and what a rerun may remove."""

import json

import pandas as pd
import pytest

import jaxeco as je
from jaxeco.fitting.fit import as_fitted
from jaxeco.results import storage
from tests.fits import RICH, birds, hares


@pytest.fixture(scope="module")
def saved(rich, tmp_path_factory):
    return rich.save(tmp_path_factory.mktemp("saved") / "fit", report=False)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (je.Occupancy(**RICH | {"psi": "~ I(-elev) + habitat"}), r"psi was '~ elev \+ habitat' and is '~ I"),
        (je.Occupancy(**RICH, priors={"p_sd": "HalfNormal(9)"}), r"the prior on p_sd.* is 'HalfNormal\(9\)' here"),
        (je.Closed(), "family was 'occupancy'"),
    ],
)
def test_a_fit_is_not_opened_under_another_model(saved, model, words):
    with pytest.raises(je.InputError, match=words):
        je.load(saved, model)


def test_a_fit_opens_under_its_own_model_however_that_is_written(saved, rich):
    spelt_out = je.Occupancy(**RICH, priors=rich.run["model"]["priors"])
    for model in (rich.model.replace(psi="~elev+habitat"), spelt_out):
        assert je.load(saved, model).predict("psi").equals(rich.predict("psi"))


def test_a_loaded_model_has_only_the_priors_that_were_given(saved, rich, closed, tmp_path):
    model = je.load(saved).model.replace(psi="~ 1")
    assert model.bind(model.survey(birds())).priors["psi"] == "Uniform(0, 1)"
    assert je.load(closed.save(tmp_path / "fit", report=False)).model.priors == {"N": "DiscreteUniform(0, 500)"}


def test_a_loaded_fit_keeps_its_priors_when_a_default_has_changed(closed, tmp_path):
    path = closed.save(tmp_path / "fit", report=False) / "run.json"
    run = json.loads(path.read_text())
    run["model"]["priors"]["p"] = "Beta(2, 2)"
    path.write_text(json.dumps(run))
    for model in (None, closed.model):
        fit = je.load(path.parent, model)
        assert fit.model.priors == as_fitted(fit).study.priors == run["model"]["priors"]


def test_a_saved_sensitivity_analysis_opens_whole(bounds, tmp_path):
    for _ in range(2):
        folder = bounds.save(tmp_path / "bounds", report=False)
    for model in (None, bounds.fits["as given"].model):
        loaded = je.load(folder, model)
        assert isinstance(loaded, je.Sensitivity) and loaded.warnings == bounds.warnings
        pd.testing.assert_frame_equal(loaded.table, bounds.table)
        assert [fit.model.priors for fit in loaded.fits.values()] == [fit.model.priors for fit in bounds.fits.values()]
    with pytest.raises(je.InputError, match="read_csv"):
        je.load(folder / "sensitivity.csv")


def test_a_rerun_removes_only_what_the_earlier_run_wrote(closed, bounds, tmp_path):
    folder, own = closed.save(tmp_path / "fit", report=False), {"coverage.csv", "datasets.csv", "chunks"}
    for name in own:
        hares().to_csv(folder / name)
    closed.save(folder, report=False)
    assert own < {path.name for path in folder.iterdir()}
    bounds.save(folder, overwrite=True, report=False)
    assert {path.name for path in folder.iterdir()} == own | {"sensitivity.csv", "fits", "run.json"}
    closed.save(folder, overwrite=True, report=False)
    (folder / "fits").mkdir()
    with pytest.raises(je.InputError, match="fits of your own"):
        bounds.save(folder, overwrite=True, report=False)
    assert je.load(folder).summary().equals(closed.summary())


def test_an_unfinished_experiment_is_cleared_away(closed, tmp_path):
    plan = {"format_version": storage.FORMAT_VERSION, "kind": "coverage", "fingerprint": "0"}
    storage.write_json(plan, tmp_path / storage.PLAN_FILE)
    (tmp_path / "chunks").mkdir()
    closed.save(tmp_path, overwrite=True, report=False)
    written = {"summary.csv", "estimates.csv", "posterior.nc", "survey.npz", "run.json"}
    assert {path.name for path in tmp_path.iterdir()} == written
