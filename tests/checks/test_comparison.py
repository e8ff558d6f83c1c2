import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

import jaxeco as je
from jaxeco.checks.comparison import comparison, leave_one_out
from jaxeco.fitting.fit import as_fitted
from tests.fits import birds, hares, made_up


def arviz_loo(fit):
    """ArviZ's own, with every animal written out."""
    import arviz_stats

    values = fit.pointwise()
    each = np.repeat(values.values, values["weight"].values.astype(int), axis=1).reshape(
        fit.run["chains"], fit.run["draws"], -1
    )
    likelihood = xr.Dataset({"y": (("chain", "draw", "unit"), each)}, {"unit": np.arange(each.shape[2])})
    tree = xr.DataTree.from_dict({"posterior": fit.tree["posterior"].to_dataset(), "log_likelihood": likelihood})
    return arviz_stats.loo(tree, pointwise=True, reff=min(fit.summary()["ess_bulk"].median() / each[..., 0].size, 1))


@pytest.mark.parametrize("name", ["rich", "closed"])
def test_loo_is_arvizs_with_the_units_written_out(name, request):
    fit = request.getfixturevalue(name)
    ours, theirs = comparison({"one": as_fitted(fit)})[0].iloc[0], arviz_loo(fit)
    # The error is that of R's loo and of ArviZ 1. Earlier ArviZ divides the variance by n, not n - 1.
    error = np.sqrt(theirs.elpd_i.size * float(theirs.elpd_i.var(ddof=1)))
    np.testing.assert_allclose(ours[["elpd", "se", "p_loo"]], [theirs.elpd, error, theirs.p], rtol=1e-6)
    assert ours["max_pareto_k"] == pytest.approx(float(theirs.pareto_k.max()), abs=1e-6)


def test_pointwise_is_the_chance_of_a_history_given_that_it_was_seen(closed):
    values, times = closed.pointwise(), hares().filter(like="y").sum(axis=1).to_numpy()
    p = as_fitted(closed).flat_draws["p"][:, None]
    np.testing.assert_allclose(values, np.log(p**times * (1 - p) ** (4 - times) / (1 - (1 - p) ** 4)))
    np.testing.assert_array_equal(values["weight"], hares()["freq"])


def test_units_taken_in_batches_give_the_same(rich, monkeypatch):
    monkeypatch.setattr("jaxeco.checks.comparison.ENOUGH_DRAWS", 2000)
    whole = leave_one_out(as_fitted(rich))
    monkeypatch.setattr("jaxeco.checks.comparison.MOST_VALUES", 2 * 2000 * 50)
    np.testing.assert_array_equal(leave_one_out(as_fitted(rich)).elpd, whole.elpd)


def test_the_better_model_comes_first(rich):
    constant = made_up(je.Occupancy(), birds().drop(columns="elev"), psi=0.6, p=0.55)
    table, _ = comparison({"constant": as_fitted(constant), "rich": as_fitted(rich)})
    assert list(table.index) == ["rich", "constant"] and table["elpd_diff"]["rich"] == 0
    assert table["elpd_diff"]["constant"] < -2 * table["se_diff"]["constant"] < 0
    assert table["elpd"]["constant"] == pytest.approx(float(constant.pointwise()[0].sum()))
    elpd = np.array([leave_one_out(as_fitted(fit)).elpd for fit in (rich, constant)])
    shares = np.linspace(0, 1, 1001)
    scores = [logsumexp(elpd, axis=0, b=np.array([[share], [1 - share]])).sum() for share in shares]
    assert table["weight"]["rich"] == pytest.approx(shares[np.argmax(scores)], abs=0.002)


def test_heavy_tailed_ratios_are_warned_of():
    p = np.random.default_rng(0).uniform(size=200) ** 3
    wild = made_up(je.Occupancy(), birds().drop(columns="elev"), psi=0.6, p=p)
    steady = made_up(je.Occupancy(), birds().drop(columns="elev"), psi=0.6, p=0.55)
    with pytest.warns(je.InferenceWarning, match=r"\[pareto_k\] fit 1: Pareto k is above"):
        assert je.compare(wild, steady)["high_pareto_k"]["fit 1"] > 0


def test_other_data_and_other_units_are_refused(rich, closed):
    changed = birds()
    changed.loc[0, "y.1"] = 1 - np.nan_to_num(changed.loc[0, "y.1"])
    for other in (closed, made_up(je.Occupancy(), changed), made_up(je.Occupancy(), birds()[::-1])):
        with pytest.raises(je.InputError, match="fits of different data"):
            je.compare(rich, other)
    with pytest.raises(je.InputError, match="different units"):
        je.compare([closed, made_up(je.CJS(), hares())])
    with pytest.raises(je.InputError, match="too few draws"):
        je.compare(rich, made_up(je.Occupancy(), birds(), draws=20))
