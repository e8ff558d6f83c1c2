import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.cli.experiments import _null
from jaxeco.experiments import experiment
from jaxeco.experiments.coverage import _nulls
from jaxeco.inference import maximum, runtime

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning")


@pytest.mark.slow
def test_performance_matches_a_design_with_an_exact_answer(tmp_path):
    """With p all but 1, psi has a beta posterior. The false-alarm rate is 1e-4 over the twelve comparisons."""
    model = je.Occupancy(priors={"p": "Beta(5000, 1)"}, truth={"p": 1})
    design, datasets = {"sites": 20, "visits": 2}, 600
    options = {"null": {"psi": 0.5}, "wald": True, "datasets": datasets, "draws": 2000, "quiet": True}
    result = je.coverage(model, design, vary={"psi": [0.2, 0.7]}, out=tmp_path, **options)
    assert list(result.table.columns[:8]) == [
        "psi",
        "name",
        "truth",
        "bias",
        "rmse",
        "coverage",
        "coverage_se",
        "width",
    ]
    for _, row in result.table[result.table["name"] == "psi"].iterrows():
        found = np.arange(21)
        chance, mean = stats.binom.pmf(found, 20, row["truth"]), (found + 1) / 22
        low, high = stats.beta.interval(0.95, found + 1, 21 - found)
        exact = {
            "bias": chance @ (mean - row["truth"]),
            "rmse": np.sqrt(chance @ (mean - row["truth"]) ** 2),
            "width": chance @ (high - low),
            "coverage": chance @ ((low <= row["truth"]) & (row["truth"] <= high)),
            "power": chance @ ((low > 0.5) | (high < 0.5)),
            "wald_width": chance @ (2 * 1.96 * np.sqrt(found / 20 * (1 - found / 20) / 20)),
        }
        for name, value in exact.items():
            assert abs(row[name] - value) < stats.norm.isf(1e-4 / 24) * row[f"{name}_se"], name
    assert (result.table.query("name == 'p'")["wald_boundary"] == datasets).all()
    pd.testing.assert_frame_equal(je.load(tmp_path).table, result.table)


def test_maximum_likelihood_matches_presence_on_the_toads(shared):
    def wald(study, observed):
        return maximum.wald(
            study, study.prepare(observed), np.zeros(study.size), lambda v: jax.numpy.append(v["psi"], v["p"])
        )

    def fitted(model, file):
        study = model.bind(model.survey(shared / "data/american_toad" / file))
        with runtime.computing():
            return runtime.run(wald, study, study.observed)

    estimate, error, boundary = fitted(je.Occupancy(), "toad_daily.csv")
    np.testing.assert_allclose([estimate, error], [[0.4918, 0.188674], [0.1324, 0.035524]], atol=1e-4)
    assert not boundary.any()
    estimate, _, boundary = fitted(je.Occupancy(p="~ time"), "toad_14day.csv")
    np.testing.assert_allclose(estimate, [0.3517, 0.139, 1, 0.5, 0.392, 0.122, 0.111], atol=1e-3)
    assert list(np.flatnonzero(boundary)) == [2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"truth": {"pis": 0.3}}, "Did you mean psi"),
        ({"truth": {"psi": 1.3}}, "between 0 and 1"),
        ({"truth": {"psi": [0.1, 0.2]}}, "has 2 values"),
        ({"truth": {"psi": "high"}}, "must be a number"),
        ({"vary": {"sites": 30}}, "must be a list"),
        ({"vary": {"sites": [0]}}, "whole number"),
        ({"vary": {"sites": [10**9]}}, "past the limit"),
        ({"vary": {"site": [5]}}, r"\[vary\] names site.*Did you mean sites"),
        ({"vary": {"psi": [2]}}, r"psi in \[vary\] must lie"),
        ({"truth": [0.4, 0.3]}, "table of names and values"),
        ({"datasets": None}, "datasets must be a whole number"),
        ({"level": None}, "such as 0.95"),
        ({"fit_with": pd.DataFrame({"y1": [1]})}, "not a DataFrame.$"),
        ({"level": 95}, "such as 0.95"),
        ({"strategy": "pmap"}, "vmap"),
        ({"device": "gpu:99"}, "no device"),
        ({"dataset": 5}, "Did you mean datasets"),
        ({"fit_with": "absent.toml"}, "cannot be read"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(je.InputError, match=words):
        je.coverage(je.Occupancy(), {"sites": 10, "visits": 3}, **arguments)


def test_a_null_needs_a_name():
    with pytest.raises(je.InputError, match="a name and a number"):
        _null("0.5")


HABITATS = {"sites": 4, "visits": 2, "covariates": {"habitat": ["field", "wood"]}}


@pytest.mark.parametrize(
    ("truth", "arguments", "expected"),
    [
        ({"psi[wood]": 0.6}, {"vary": {"psi": [0.2, 0.8]}}, [[0.2, 0.2], [0.8, 0.8]]),
        ({"psi[wood]": 0.6}, {"truth": {"psi": 0.2}}, [[0.2, 0.2]]),
        ({"psi": {"field": 0.3, "wood": 0.6}}, {"vary": {"psi[ wood ]": [0.1]}}, [[0.3, 0.1]]),
        ({"psi[wood]": 0.6, "psi": 0.3}, {"vary": {"psi": [{"wood": 0.1}]}}, [[0.3, 0.1]]),
    ],
)
def test_a_later_truth_replaces_an_earlier_one(truth, arguments, expected, monkeypatch):
    def stop(trials, *_):
        raise InterruptedError([trial.truth["psi"].tolist() for trial in trials])

    monkeypatch.setattr(experiment, "run_trials", stop)
    with pytest.raises(InterruptedError) as stopped:
        je.coverage(je.Occupancy(psi="~ habitat", truth=truth), design=HABITATS, quiet=True, **arguments)
    assert stopped.value.args == (expected,)


def test_an_intercept_has_no_null_unless_it_is_given():
    model = je.Occupancy(psi="~ habitat", priors={"psi_coef": "Normal(0, 1)"})
    design = experiment.Design.of(model, None, model.survey_to_simulate(HABITATS), {}, 128, 0.95, False)
    np.testing.assert_equal(_nulls({}, design)[:2], [np.nan, 0])
    np.testing.assert_equal(_nulls({"psi_coef[Intercept]": 1}, design)[:2], [1, 0])


def test_data_may_be_just_a_file(tmp_path):
    (tmp_path / "birds.csv").write_text("y1,y2\n0,1\n1,0\n0,0\n")
    (tmp_path / "model.toml").write_text('family = "occupancy"\ndata = "birds.csv"\n')
    for model in (je.Occupancy(data=str(tmp_path / "birds.csv")), je.read_model(tmp_path / "model.toml")):
        assert model.survey().size("site") == 3


def test_a_planned_survey_borrows_or_states_its_covariates():
    real = pd.DataFrame({"y1": [0, 1, 0], "y2": [1, 0, 0], "elev": [1.0, 2, 3]})
    stated = {"soil": ["clay", "sand"], "wind": {"values": "Normal(5, 1)", "by": ["site", "visit"]}}
    model = je.Occupancy(
        psi="~ elev + soil", p="~ wind", data={"file": real}, design={"sites": 6, "covariates": stated}
    )
    table = model.simulate()
    assert sorted(table["elev"]) == [1, 1, 2, 2, 3, 3]
    assert list(table["soil"]) == ["clay", "sand"] * 3
    assert table.filter(like="wind").stack().nunique() == 12
