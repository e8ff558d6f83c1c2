"""ArviZ's own functions on `to_arviz`. Python 3.11 gets ArviZ 0, and later versions get ArviZ 1."""

import warnings

import matplotlib
import numpy as np
import pytest

import jaxeco as je
from jaxeco.fitting.fit import as_fitted
from jaxeco.fitting.for_arviz import to_arviz

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture(scope="module")
def az():
    matplotlib.use("agg")
    with warnings.catch_warnings(action="ignore"):
        import arviz
    yield arviz
    matplotlib.pyplot.close("all")


def elpd(result):
    return result.elpd if hasattr(result, "elpd") else result.elpd_loo


@pytest.mark.parametrize("name", ["closed", pytest.param("rich", marks=pytest.mark.slow)])
def test_arviz_summarises_plots_and_scores_a_fit(az, name, request):
    fit = request.getfixturevalue(name)
    data = to_arviz(as_fitted(fit), None, 0)
    summary, ours = az.summary(data, round_to="none"), fit.summary()
    assert len(summary) == len(ours)
    np.testing.assert_allclose(sorted(summary["mean"]), sorted(ours["mean"]))
    table = je.compare({"a": fit, "b": fit})
    assert elpd(az.loo(data)) == pytest.approx(table["elpd"].iloc[0], abs=0.05)
    assert len(az.compare({"a": data, "b": data})) == 2
    predictive = az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist
    for plot in (az.plot_trace, az.plot_forest, predictive):
        assert plot(data) is not None


def test_fewer_draws_are_those_of_each_chain(closed):
    data, stored = to_arviz(as_fitted(closed), 7, 0), closed.tree["posterior"]["p"].values
    places = np.arange(7) * stored.shape[1] // 7
    np.testing.assert_array_equal(data.posterior["p"], stored[:, places])
    pointwise = closed.pointwise()
    total = (pointwise * pointwise["weight"]).values.sum(1).reshape(stored.shape)
    np.testing.assert_allclose(data.log_likelihood["units"].sum("unit"), total[:, places])
    assert data.log_likelihood["units"].shape[-1] == pointwise["weight"].sum()
