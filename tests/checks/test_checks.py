import numpy as np
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.fitting.fit import as_fitted
from tests.fits import birds, hares, made_up

BY_CAPTURES = "animals by number of captures"


@pytest.mark.slow
def test_replicates_have_the_counts_that_the_posterior_expects(closed):
    check = closed.check()
    copies = check.tree["posterior_predictive"][BY_CAPTURES].values[0]
    picks, draws = as_fitted(closed).picks(len(copies)), as_fitted(closed).flat_draws
    expected = draws["N"][picks, None] * stats.binom.pmf(np.arange(1, 5), 4, draws["p"][picks, None])
    # A binomial's variance is below its mean. Four standard errors in four cells: under 1 false alarm in 3,000.
    assert (abs((copies - expected).mean(0)) < 4 * np.sqrt(expected.mean(0) / len(copies))).all()
    data = hares()
    counts = np.bincount(data.filter(like="y").sum(axis=1), data["freq"], 5)[1:]
    np.testing.assert_array_equal(check.tree["observed_data"][BY_CAPTURES], counts)
    # Under the right model, such a p-value is this extreme less often than a uniform one is.
    assert 0.005 < check.table["p_value"][BY_CAPTURES] < 0.995
    assert check.table.equals(closed.check().table) and not check.table.equals(closed.check(seed=1).table)


def test_heterogeneity_that_the_model_lacks_is_found(closed):
    data = hares()
    data["freq"] = np.where(
        data.filter(like="y").sum(axis=1) == data.filter(like="y").sum(axis=1).max(), 30, data["freq"]
    )
    check = closed.model.fit(data, chains=2, quiet=True).check()
    assert check.table["p_value"][BY_CAPTURES] < 0.01 and BY_CAPTURES in check.verdict


def test_the_prior_check_draws_from_the_prior(closed):
    copies = closed.check(prior=True).tree["prior_predictive"][BY_CAPTURES].values[0]
    # With p uniform, each of 0 to 4 captures has a fifth of N, whose mean is 250. Under 1 false alarm in 3,000.
    assert (abs(copies.mean(0) - 50) < 4 * copies.std(0) / np.sqrt(len(copies))).all()


def test_an_improper_prior_rules_a_prior_check_out():
    with pytest.raises(je.InputError, match="no prior predictive check: N has the improper prior Reciprocal"):
        made_up(je.Closed(), hares(), N=100.0).check(prior=True)


def test_states_on_demand_are_those_that_the_fit_drew(rich, monkeypatch):
    monkeypatch.setattr("jaxeco.results.fitted.VALUES_IN_A_CHUNK", 480 * 7)
    some = rich.state_draws(50)
    np.testing.assert_array_equal(some["z"], rich.tree["posterior"]["z"].values.reshape(-1, 120)[some["draw"]])
    np.testing.assert_array_equal(some["z"].sum("site"), as_fitted(rich).flat_draws["occupied"][some["draw"]])
    assert list(some["site"].values) == list(birds()["site"])


def test_too_many_values_are_refused_with_the_number_that_fits(rich, monkeypatch):
    monkeypatch.setattr("jaxeco.results.units.MOST_VALUES", 1200)
    for method in (rich.state_draws, rich.pointwise):
        with pytest.raises(je.InputError, match="draws=10"):
            method()
