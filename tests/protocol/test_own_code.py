"""A user's own code is known by what it computes. Nothing here is sampled."""

import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxeco as je
from jaxeco import toolkit as tk
from jaxeco.experiments import experiment
from jaxeco.inference import runtime

REMOVAL = runpy.run_path(Path(__file__).parents[2] / "models/removal_family.py")
SETTINGS = {}


@pytest.fixture(autouse=True)
def settings():
    SETTINGS.update(centre=2.0, weights=np.ones(2000), offset=0.0, link=jnp.sin, drawn=1)


def counts(plots, y=None):
    mean = numpyro.sample("mean", dist.Normal(SETTINGS["centre"], 1))
    numpyro.sample("y", dist.Normal(mean, 1).expand([plots]), obs=y)


class Own(REMOVAL["RemovalStudy"]):
    offset: np.ndarray

    def log_likelihood(self, params, data):
        return (
            SETTINGS["link"](params["p"] + self.offset) * jax.jit(lambda p: p * SETTINGS["weights"])(params["p"]).sum()
        )

    def simulate(self, key, params):
        return {"catch": jnp.full(self.passes, SETTINGS["drawn"])}, {}

    def latents(self, key, params, data):
        return {"left": jnp.zeros(2)}


def own(**reports):
    class Family(REMOVAL["Removal"]):
        def plan(self, design):
            return tk.Survey("catches", "mine", {"pass": range(2)}, {"catch": tk.Variable("pass", [0, 0])})

        def study(self, survey, priors):
            fields = vars(super().study(survey, priors)) | {"reports": reports}
            return Own(**fields, offset=np.array(SETTINGS["offset"]))

    return Family(priors=REMOVAL["MODEL"].priors, design={"passes": 2})


def bound(model):
    return model.bind(model.survey_to_simulate())


def test_a_changed_global_gets_a_new_compilation_and_an_unchanged_one_does_not():
    def log_prior(study):
        return study.constrain(jnp.zeros(1), {}, {})[1]

    model, programs = je.NumPyroModel(function=counts, arguments={"plots": 4}), []
    for centre in (2.0, 2.0, 3.0):
        SETTINGS["centre"] = centre
        programs.append(runtime.compiled(log_prior, study := bound(model)))
        assert programs[-1](study) == pytest.approx(-(centre**2 + np.log(2 * np.pi)) / 2)
    assert programs[0] is programs[1]


def test_a_latent_multinomial_is_known_by_its_probabilities():
    def cells(params):
        return jnp.array([params["p"] / SETTINGS["centre"], 1 - params["p"] / SETTINGS["centre"]])

    model = je.LatentMultinomial(probabilities=cells, matrix=[[1], [0]], priors={"p": "Uniform(0, 1)"})
    before = jax.tree.structure(bound(model))
    assert jax.tree.structure(bound(model)) == before
    SETTINGS["centre"] = 3.0
    assert jax.tree.structure(bound(model)) != before


def test_built_in_families_are_not_traced(monkeypatch):
    monkeypatch.delattr(jax, "make_jaxpr")
    assert bound(je.Occupancy(design={"sites": 3, "visits": 2})).code == ""


@pytest.mark.parametrize(
    "change", [{"weights": np.r_[np.ones(1000), 2, np.ones(999)]}, {"link": jnp.cos}, {"offset": 1.0}, {"drawn": 2}]
)
def test_chunks_are_not_resumed_after_a_helper_has_changed(change, tmp_path, monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(experiment, "run_trials", stop)
    model = own(left=tk.Quantity({"side": range(2)}))
    for _ in range(2):
        with pytest.raises(InterruptedError):
            je.calibrate(model, out=tmp_path, quiet=True)
    SETTINGS.update(change)
    with pytest.raises(je.InputError, match="differs in what your own code computes"):
        je.calibrate(model, out=tmp_path, quiet=True)


@pytest.mark.parametrize(
    ("reports", "words"),
    [
        ({}, "returns 'left', which reports does not label"),
        ({"lefts": tk.Quantity()}, "'lefts' in reports.*Did you mean left"),
        ({"left": tk.Quantity()}, r"in the shape \(2,\)"),
    ],
)
def test_reports_must_match_what_is_returned(reports, words):
    with pytest.raises(je.InputError, match=words):
        bound(own(**reports))


def test_labels_become_text():
    model = own(left=tk.Quantity({"side": range(2)}))
    assert model.survey_to_simulate().coords == {"pass": ["0", "1"]}
    assert bound(model).reports["left"].rows("left") == ["left[0]", "left[1]"]


def test_numpyro_refusals():
    model = je.NumPyroModel(function=counts, arguments={"plots": 4})
    with pytest.raises(je.InputError, match=r"shape \(6,\), but the model draws it in the shape \(4,\)"):
        model.fit({"y": [3, 0, 5, 2, 1, 1]})
    with pytest.raises(je.InputError, match="takes no priors"):
        model.replace(priors={"mean": "Normal(0, 1)"})


def test_a_clock_counts_only_its_own_part_of_a_compilation():
    with runtime._compiling:
        until = time.process_time() + 0.05
        while time.process_time() < until:
            pass
        began, clock = time.process_time(), runtime.Clock()
    seconds = clock.read()
    assert 0 <= min(seconds.values()) <= max(seconds.values()) <= time.process_time() - began


def test_a_clock_gives_no_compile_time_at_all_where_nothing_compiled(monkeypatch):
    ticks = iter(np.random.default_rng(0).uniform(0, 10, 400).cumsum().tolist())
    monkeypatch.setattr(runtime, "time", SimpleNamespace(process_time=lambda: next(ticks)))
    monkeypatch.setattr(runtime, "_compiling", runtime._Compiling())
    with runtime._compiling:
        pass
    assert {runtime.Clock().read()["compile"] for _ in range(100)} == {0}


def test_no_work_outlives_an_error():
    begun, ended = [], []

    def work(item):
        begun.append(item)
        time.sleep(0.05 * (1 + item))
        ended.append(item)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        list(runtime.on_threads(work, [0, 1], 2))
    assert sorted(ended) == sorted(begun)


def test_site_counts_reads_wide_and_long_tables_alike():
    wide = pd.DataFrame({"site": [*"ab"], "y1": [3, 0], "y2": [np.nan, 7], "wind1": [1, 2], "wind2": [np.nan, 4]})
    long = pd.wide_to_long(wide, ["y", "wind"], "site", "visit").dropna().reset_index()
    for table in (wide, long):
        survey = tk.site_counts(tk.Source(file=table))
        assert {name: each.tolist() for name, each in survey.arrays().items()} == {
            "y": [[3, 0], [0, 7]],
            "surveyed": [[True, False], [True, True]],
        }
        np.testing.assert_equal(survey.covariates["wind"].values, [[1, np.nan], [2, 4]])
