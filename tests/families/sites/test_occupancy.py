"""Single-season occupancy. Gaps are in test_site_gaps.py."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, log_expit

import jaxeco as je
from tests.examples.dynamic_occupancy import wide
from tests.families.sites.sites import assert_drawn_with, bind, log_likelihood, logits, reports

pytestmark = pytest.mark.usefixtures("double")


@cache
def design(kind):
    """One for each layout of the likelihood: a term a site, a term for like sites, and runs of the visits made."""
    generator = np.random.default_rng(0)
    made = generator.random((12, 24)) < 0.12 if kind == "sparse" else generator.random((12, 3)) < 0.8
    elev, wind = generator.normal(size=12), generator.normal(size=made.shape)
    if kind == "alike":
        made, elev, wind = (each[np.arange(12) % 3] for each in (made, elev, wind))
    study = bind(je.Occupancy(psi="~ elev", p="~ wind"), wide(y=np.where(made, 0, np.nan), elev=elev, wind=wind))
    assert (study.kinds, study.detection.runs is not None) == (3 if kind == "alike" else 12, kind == "sparse")
    return study, made, elev, wind


@pytest.mark.parametrize("kind", ["dense", "alike", "sparse"])
@given(psi=logits(2, most=400), p=logits(2, most=400), seed=st.integers(0, 1000))
def test_the_likelihood_is_the_mixture_even_where_probabilities_underflow(kind, psi, p, seed):
    study, made, elev, wind = design(kind)
    y = made & (np.random.default_rng(seed).random(made.shape) < 0.25)
    site, visit = psi[0] + psi[1] * elev, p[0] + p[1] * wind
    if_present = log_expit(site) + (made * log_expit(np.where(y, visit, -visit))).sum(1)
    expected = np.where(y.any(1), if_present, np.logaddexp(if_present, log_expit(-site))).sum()
    assert log_likelihood(study, {"psi_coef": psi, "p_coef": p}, y) == pytest.approx(expected, abs=1e-8)


def test_states_are_conditioned_on_the_data_and_an_unsurveyed_site_has_psi():
    y = np.array([[0, 1], [0, 0], [np.nan, 0], [np.nan, np.nan]])
    _, drawn = reports(bind(je.Occupancy(), y), {"psi": np.array(0.6), "p": np.array(0.5)})
    assert_drawn_with(drawn["z"], np.array([1, 0.15 / 0.55, 0.3 / 0.7, 0.6]))
    np.testing.assert_array_equal(drawn["occupied"], drawn["z"].sum(1))


def test_one_visit_cannot_separate_occupancy_from_detection():
    with pytest.warns(je.InferenceWarning):
        fit = je.Occupancy().fit(np.resize([1, 0, 0], (60, 1)), chains=1, draws=200, warmup=200, quiet=True)
    assert "cannot separate psi" in dict(fit.warnings)["not_identified"]


def crossbills(shared):
    table = pd.read_csv(shared / "data/crossbill/crossbill.csv")
    model = je.Occupancy(psi="~ scale(ele) + I(scale(ele) ** 2) + scale(forest)", p="~ date", data={"seasons": 1999})
    return model, table


def test_crossbills_have_the_published_likelihood(shared):
    """unmarked's estimates and AIC, from its vignette on species distributions."""
    params = {"psi_coef": np.array([0.464, 1.228, -1.333, 0.654]), "p_coef": np.array([-2.2356, 0.0254])}
    assert 12 - 2 * log_likelihood(bind(*crossbills(shared)), params) == pytest.approx(455.3892, abs=0.01)


def test_sparse_crossbills_get_weak_printed_priors_and_keep_every_site(shared, capsys):
    model, table = crossbills(shared)
    with pytest.warns(je.InferenceWarning, match="converge"):
        fit = model.fit(table, chains=2, draws=100, warmup=200)
    printed = capsys.readouterr().out
    assert "psi_coef[Intercept] ~ Centred(Normal(0, 1.5))" in printed
    assert "p_coef[date] ~ Normal(0, " in printed

    visits = table.filter(like="det99")
    states, psi = fit.states()["z"].to_numpy(), fit.predict("psi")["mean"].to_numpy()
    assert len(states) == len(psi) == 267
    assert (states[visits.eq(1).any(axis=1)] == 1).all()
    assert fit.tree["posterior"]["occupied"].min() >= visits.eq(1).any(axis=1).sum()
    # Given the draws, these are 200 independent Bernoulli trials a site. Hoeffding's bound gives 1e-4 false alarms.
    blank = visits.isna().all(axis=1)
    assert abs(np.mean(states[blank] - psi[blank])) < np.sqrt(np.log(2e4) / (2 * 200 * blank.sum()))
    assert np.isfinite(fit.pointwise()).all()


def test_default_priors_do_not_depend_on_a_covariates_units():
    elev = np.array([200.0, 650, 900, 1500])
    chances = []
    for unit in (1, 1000):
        study = bind(je.Occupancy(psi="~ elev"), wide(y=np.eye(4)[:, :2], elev=elev / unit))
        values, log_prior = study.psi.blocks[0].constrain(np.array([0.3, -0.8]), {})
        chances.append([*expit(values["psi_coef"][0] + values["psi_coef"][1] * elev / unit), log_prior])
    np.testing.assert_allclose(*chances)


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({"psi": "~ wind"}, {"wind.1": [1, 2], "wind.2": [3, 4]}, "wind varies by visit, and psi does not"),
        ({"psi": "~ elevv"}, {"elev": [1, 2]}, "elevv, which is not a column. Did you mean elev"),
        ({}, {"y.2": [0, 2]}, "row 2, column y.2: .* is not 1"),
        ({}, {"y.1": [np.nan] * 2, "y.2": [np.nan] * 2}, "records no visit"),
        ({"data": {"intervals": [1]}}, {}, "intervals has no meaning for this model of sites"),
    ],
)
def test_refusals(settings, columns, message):
    with pytest.raises(je.InputError, match=message):
        bind(je.Occupancy(**settings), pd.DataFrame({"y.1": [0, 1], "y.2": [1, 0]} | columns))
