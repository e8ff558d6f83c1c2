"""The coverage of a fit's own intervals, where the right answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.experiments.verdict import falling_short, verdict

DATASETS = 100


def test_the_verdict_names_what_falls_short_and_passes_over_noise():
    table = pd.DataFrame({"name": ["N", "p", "q"], "coverage": [0.41, 0.95, 0.92]})
    assert "only 41% of the time for N, so that one is not to be trusted." in verdict(table, 0.95, 1000)
    assert "92% to 95% of the time, so none" in verdict(table[1:], 0.95, 1000)
    assert not len(falling_short(table.assign(coverage=0.85), 0.95, 20))


@pytest.fixture(scope="module")
def birds():
    return je.Occupancy(design={"sites": 200, "visits": 4}, truth={"psi": 0.6, "p": 0.4}).simulate(seed=1)


def assert_about_right(result):
    """Each of three quantities is held to its binomial limits at 1 in 10,000."""
    low, high = np.array(stats.binom.interval(0.9999, DATASETS, 0.95)) / DATASETS
    assert result.table["coverage"].between(low, high).all() and "none is shown to be too narrow" in result.verdict


@pytest.mark.slow
def test_a_posterior_gives_the_truths_and_its_folder_takes_the_command(birds, tmp_path):
    fit = je.fit(je.Occupancy(), birds, quiet=True)
    result = je.coverage(fit.save(tmp_path / "fit"), datasets=DATASETS, quiet=True, out=tmp_path / "out")
    assert_about_right(result)
    truths = result.tree["design_0"]["truth"].sel(name="psi").values
    assert len(set(truths)) == DATASETS and np.isin(truths, fit.tree["posterior"]["psi"]).all()
    assert je.load(tmp_path / "out").verdict == result.verdict
    assert result.verdict in (tmp_path / "out/report.html").read_text()
    with pytest.raises(je.InputError, match="its own survey"):
        je.coverage(fit, truth={"psi": 0.2})


@pytest.mark.slow
def test_a_maximum_is_the_truth_of_every_data_set(birds):
    fit = je.fit(je.Occupancy(), birds, method="ml", quiet=True)
    result = je.coverage(fit, datasets=DATASETS, quiet=True)
    assert_about_right(result)
    assert result.table.set_index("name").loc["psi", "truth"] == pytest.approx(fit.summary().loc["psi", "estimate"])
    assert fit.run["coverage_verdict"] == result.verdict and "maximum likelihood fits" in repr(result)


@pytest.mark.slow
def test_priors_that_add_up_are_warned_of_and_fail_their_own_coverage():
    model = je.Closed(p="~ time", design={"occasions": 20}, truth={"N": 500, "p": 0.02})
    with pytest.warns(je.InferenceWarning, match="prior_pull.*N is too low"):
        fit = model.fit(model.simulate(seed=1), quiet=True)
    with pytest.warns(je.InferenceWarning, match="low_coverage.*of the time for N"):
        size = je.coverage(fit, datasets=40, quiet=True).table.set_index("name").loc["N"]
    assert size["coverage"] < 0.75 < size["prior_warned"]
