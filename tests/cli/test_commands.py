import io
import json
import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from jaxeco import cli
from jaxeco.cli import main
from tests.fits import FORMULA, birds, hares


@pytest.fixture
def jaxeco(monkeypatch, capsys, tmp_path):
    """Runs a command in an empty folder, and gives its exit code, its output and its errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxeco", *map(str, arguments)])
        with pytest.raises(SystemExit) as leaving:
            main()
        return leaving.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


def test_predict(jaxeco, rich, tmp_path):
    rich.save("fit", report=False)
    birds().head(3).to_csv("new.csv", index=False)
    code, out, _ = jaxeco("predict", "fit", "new.csv")
    table = pd.read_csv(io.StringIO(out))
    assert code == 0 and table["quantity"].value_counts().to_dict() == {"p": 12, "psi": 3}
    np.testing.assert_allclose(table.query("quantity == 'psi'")["mean"], rich.predict("psi")["mean"][:3])
    assert f",'{FORMULA}," in out and f",{FORMULA}," not in out
    to_file = ("predict", "fit", "new.csv", "--out", "out.csv")
    assert jaxeco(*to_file)[:2] == jaxeco(*to_file)[:2] == (0, "")
    code, _, errors = jaxeco(*to_file, "--quantity", "psi")
    assert code == 2 and "--overwrite" in errors and (tmp_path / "out.csv").read_text() == out
    assert jaxeco(*to_file, "--quantity", "psi", "--overwrite")[0] == 0 and len(pd.read_csv("out.csv")) == 3


def test_compare(jaxeco, bounds, rich):
    for name, fit in zip(("wide", "cut", "wider", "birds"), [*bounds.fits.values(), rich], strict=True):
        fit.save(name, report=False)
    code, out, _ = jaxeco("compare", "cut", "wide/", "--out", "loo.csv")
    assert code == 0 and "elpd_diff" in out and set(pd.read_csv("loo.csv")["name"]) == {"cut", "wide"}
    for other, message in (("birds", "different data"), ("cut", "given twice"), ("loo.csv", "not a folder")):
        code, _, errors = jaxeco("compare", "cut", other)
        assert code == 2 and message in errors


def test_a_model_set_is_ranked_and_averaged(jaxeco, tmp_path):
    birds().to_csv("birds.csv", index=False)
    pd.DataFrame({"X": [1, 2, 3], "Y": [5, 6, 5], "wind": [1, 2, 90]}).to_csv("new.csv", index=False)
    settings = 'family = "occupancy"\ndata = "birds.csv"\n[candidates]\np = ["~ wind", "~ 1", "~ depth"]\n'
    (tmp_path / "birds.toml").write_text(settings)
    code, out, errors = jaxeco("compare", "birds.toml", "--method", "ml", "--strict")
    assert code == 3 and "Saved in birds-compare" in out and "warning [failed]: p(depth)" in errors
    assert list(pd.read_csv("birds-compare/compare.csv")["p"]) == ["~ wind", "~ 1", "~ depth"]
    code, _, errors = jaxeco("predict", "birds-compare", "new.csv", "--quantity", "p", "--out", "p.csv")
    assert code == 0 and "p.html" in errors and "<svg" in (tmp_path / "p.html").read_text(encoding="utf-8")
    assert list(pd.read_csv("p.csv")["outside_range"].fillna("")) == ["", "", "wind"]
    fits = ("compare", "birds-compare/fits/1", "birds-compare/fits/2")
    assert "qaicc" in jaxeco(*fits, "--c-hat", "2")[1]
    for arguments, words in (((*fits, "--draws", "9"), "fitted already"), (("fit", "birds.toml"), "jaxeco compare")):
        code, _, errors = jaxeco(*arguments)
        assert code == 2 and words in errors


def test_inspect_then_sensitivity(jaxeco, bounds, tmp_path):
    hares().to_csv("hares.csv", index=False)
    code, out, _ = jaxeco("inspect", "hares.csv")
    assert code == 0 and tomllib.loads(out)["data"]["file"] == "hares.csv"
    (tmp_path / "m0.toml").write_text(
        'family = "closed"\npriors.N = "DiscreteUniform(0, 500)"\ndata.file = "hares.csv"'
    )
    code, out, errors = jaxeco(
        "sensitivity", "m0.toml", "--chains", 2, "--prior", "N = DiscreteUniform(0, high=60)", "--strict"
    )
    assert code == 3 and "[prior_sensitive]" in errors and "as given" in out
    folder = tmp_path / "m0-sensitivity"
    np.testing.assert_allclose(pd.read_csv(folder / "sensitivity.csv")["mean"][:2], bounds.table["mean"][:2])
    assert json.loads((folder / "run.json").read_text())["kind"] == "sensitivity" and (folder / "report.html").exists()
    for arguments, message in (
        (("sensitivity", "m0.toml", "--prior", "Flat"), "cannot be read"),
        (("predict", folder, "hares.csv"), "not a fit"),
        (("fit", "m0.toml", "--checks", "--no-report"), "one or the other"),
    ):
        code, _, errors = jaxeco(*arguments)
        assert code == 2 and message in errors


def test_one_fit_is_no_comparison(jaxeco, closed):
    closed.save("fit", report=False)
    for command in ("compare", "average"):
        code, _, errors = jaxeco(command, "fit")
        assert code == 2 and "two or more" in errors


@pytest.mark.parametrize(
    ("xarray", "installed", "hides"), [("2025.9.0", 1, 1), ("2026.12.0", 1, 0), ("2025.9.0", 0, 0)]
)
def test_dask_is_hidden_only_where_it_is_installed_and_xarray_is_known_to_bear_it(
    xarray, installed, hides, monkeypatch
):
    monkeypatch.setattr(cli, "sys", SimpleNamespace(modules={}, argv=["jaxeco", "fit"]))
    monkeypatch.setattr(cli, "version", lambda name: xarray)
    monkeypatch.setattr(cli, "find_spec", lambda name: installed or None)
    assert cli._needless_modules() == ["dask", "distributed"] * hides
