"""The Cormack-Jolly-Seber family: its likelihood, times of death, tables and refusals."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import jaxeco as je
from jaxeco.data.layouts.histories.m_array import m_arrays, statistics
from jaxeco.inference import runtime
from jaxeco.inference.posterior import latent_key
from tests.examples.cjs import history_probability, ragged_releases

pytestmark = pytest.mark.usefixtures("double")

FALSE_ALARM = 1e-4
BY_TIME = je.CJS(phi="~ time", p="~ time")


def bound(model, data):
    return model.bind(model.survey(data))


def log_likelihood(study, observed, params):
    return study.log_likelihood(params, study.prepare(observed))


def value_at(study, **params):
    """The log-likelihood of a study's own data."""
    return runtime.run(log_likelihood, study, study.observed, {name: np.array(x, float) for name, x in params.items()})


def latent_draws(study, observed, params, numbers):
    data = study.prepare(observed)
    return jax.lax.map(lambda number: study.latents(latent_key(runtime.key_for(0), 0, number), params, data), numbers)


def by_margins_and_by_filter(study, observed, params):
    data = study.prepare(observed)
    return study.log_likelihood(params, data), study.pointwise(params, data)[0]


@given(arrays(np.int8, (6, 3), elements=st.integers(0, 1)), arrays(float, (2, 3), elements=st.floats(0.01, 0.99)))
def test_the_margins_and_the_filter_match_a_sum_over_deaths(later, rates):
    study = bound(BY_TIME, np.ones((6, 4), int))
    captures = np.column_stack([np.ones(6, np.int8), later])
    lost, (phi, p) = (np.arange(6) == 0) & later.any(1), rates
    observed = {"captures": captures, "lost": lost}
    total, each = runtime.run(by_margins_and_by_filter, study, observed, {"phi": phi, "p": p})
    expected = np.log([history_probability(captures[i], 0, lost[i], phi, np.append(0, p)) for i in range(6)])
    np.testing.assert_allclose(each, expected)
    assert total == pytest.approx(expected.sum())


def test_a_time_of_death_is_weighted_by_the_chance_of_going_unseen():
    table = pd.DataFrame({"ch": ["1000", "1100", "1010", "0101"], "lost": [0, 0, 1, 0]})
    phi, p, count = np.array([0.8, 0.6, 0.7]), np.array([0.5, 0.3, 0.4]), 10_000
    study = bound(BY_TIME, table)
    drawn = runtime.run(latent_draws, study, study.observed, {"phi": phi, "p": p}, np.arange(count))
    last = drawn["last_alive"]
    for animal in (0, 1):
        weights = np.cumprod([1, *(phi * (1 - p))[animal:]]) * np.append(1 - phi[animal:], 1)
        counts = np.bincount(last[:, animal].astype(int), minlength=5)[animal + 1 :]
        assert stats.chisquare(counts, count * weights / weights.sum()).pvalue > FALSE_ALARM / 2
    assert (last[:, 2:] == [3, 4]).all()
    occasion, first = np.array([2, 3, 4])[:, None], np.array([1, 1, 1, 2])
    np.testing.assert_array_equal(drawn["marked_alive"], ((first < occasion) & (last[:, None] >= occasion)).sum(2))


def test_the_m_array_and_its_statistics_by_hand():
    table = pd.DataFrame({"ch": ["1011", "1100", "0101", "0010"], "freq": [2, 3, 1, 4], "lost": [0, 1, 0, 0]})
    tables = je.CJS().tables(je.CJS().survey(table))
    assert tables["m_array"][["released", "2", "3", "4", "never"]].to_numpy().tolist() == [
        [5, 3, 2, 0, 0],
        [1, 0, 0, 1, 0],
        [6, 0, 0, 2, 4],
    ]
    assert tables["statistics"][["n", "R", "r", "m", "T"]].to_dict("list") == {
        "n": [5, 4, 6, 3],
        "R": [5, 1, 6, 3],
        "r": [5, 1, 2, 0],
        "m": [0, 3, 2, 3],
        "T": [0, 5, 3, 3],
    }


@given(arrays(np.int8, (8, 5), elements=st.integers(0, 1)))
def test_t_counts_those_marked_before_and_caught_then_or_later(captures):
    freq = np.arange(1, 9)
    found = statistics(m_arrays(captures, freq, np.zeros(8, bool)).sum(0), freq @ captures)["T"]
    assert found.tolist() == [freq @ (captures[:, :at].any(1) & captures[:, at:].any(1)) for at in range(5)]


def test_the_tests_of_fit_match_those_published_for_the_dippers(shared):
    """The values are those of the vignettes of R2ucare and openCR, which add up components rounded to 0.001."""
    model = je.CJS(phi="~ sex")
    tables = model.tables(model.survey(shared / "data/dipper/dipper.csv"))
    tests, parts = tables["tests_of_fit"].set_index("group"), tables["test_components"]
    np.testing.assert_allclose(tests.loc["Female", "chi_square"], [4.985, 2.041, 3.250, 0, 10.276], atol=0.003)
    np.testing.assert_allclose(tests.loc["Male", "chi_square"], [6.778, 0, 4.284, 0, 11.062], atol=0.003)
    assert tests.loc[["Female", "Male"], "df"].tolist() == [5, 3, 4, 0, 12, 5, 2, 2, 0, 9]
    transients = parts.query("group == 'Female' and test == '3.SR'")["chi_square"]
    np.testing.assert_allclose(transients, [0.858, 3.586, 0.437, 0.103, 0.001], atol=0.0005)


def test_the_dippers_deviance_is_that_of_mark(shared):
    study = bound(je.CJS(), shared / "data/dipper/dipper.csv")
    assert -2 * value_at(study, phi=0.560243, p=0.9025835) == pytest.approx(666.8377, abs=1e-4)


def change_of_variables(study, observed, position):
    """The parameters, their log prior density by automatic differentiation, and the likelihood without shortcuts."""
    data = study.prepare(observed)

    def values(position):
        params = study.constrain(position, {}, data)[0]
        return jnp.concatenate([params["phi"].ravel(), params["p"].ravel()])

    params, log_prior = study.constrain(position, {}, data)
    plain = {name: params[name] for name in ("phi", "p")}
    gap = study.log_likelihood(params, data) - study.log_likelihood(plain, data)
    return plain, log_prior - jnp.linalg.slogdet(jax.jacfwd(values)(position))[1], gap


SEXES = pd.DataFrame({"ch": ["110", "011", "101"] * 2, "sex": [*"FFFMMM"]})


def test_the_coordinates_of_the_last_pairs_keep_the_priors_and_the_likelihood():
    priors = {"phi": "Beta(3, 2)", "p[M, 3]": "Beta(2, 5)"}
    study = bound(je.CJS(phi="~ time:sex", p="~ sex:time", priors=priors, data={"intervals": [0.5, 2.5]}), SEXES)
    assert len(study.ridges.picks["phi"]) == 2
    for position in np.random.default_rng(0).normal(size=(5, study.size)):
        params, log_prior, gap = runtime.run(change_of_variables, study, study.observed, position)
        expected = stats.beta.logpdf(params["phi"], 3, 2).sum() + stats.beta.logpdf(params["p"][1, 1], 2, 5)
        assert log_prior == pytest.approx(expected)
        assert gap == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("phi", "p"), [("~ time", "~ 1"), ("~ sex:time", "~ time"), ("~ sex + time", "~ time")])
def test_a_last_pair_that_shares_a_parameter_keeps_the_plain_coordinates(phi, p):
    assert bound(je.CJS(phi=phi, p=p), SEXES).ridges is None


def test_the_last_pair_is_labelled_and_named_as_not_identified():
    histories = BY_TIME.simulate({"occasions": 4, "releases": 60}, truth={"phi": 0.7, "p": 0.6})
    with pytest.warns(je.InferenceWarning):
        fit = BY_TIME.fit(histories, chains=2, quiet=True)
    assert list(fit.summary().index[:6]) == ["phi[1]", "phi[2]", "phi[3]", "p[2]", "p[3]", "p[4]"]
    assert re.findall(r"\w+\[\d\]", dict(fit.warnings)["not_identified"]) == ["phi[3]", "p[4]"]


def test_a_covariate_counts_only_while_the_animal_is_followed():
    model, table = je.CJS(phi="~ mass"), ragged_releases()
    filled = table.fillna({name: 1e6 for name in table if name.startswith("mass")})
    values = [value_at(bound(model, each), phi_coef=[-1, 0.03], p=0.4) for each in (table, filled)]
    assert values[0] == pytest.approx(values[1])
    table.loc[4, "mass.1"] = np.nan
    with pytest.raises(je.InputError, match="mass"):
        bound(model, table)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (
            {"animal": ["a", "a", "b"], "occasion": [1, 2, 2], "lost": [1, 0, 0]},
            {},
            "not released, yet is caught later",
        ),
        ({"ch": ["110", "000"]}, {}, "no capture|never"),
        ({"ch": ["001", "001"]}, {}, "nothing tells of survival"),
        ({"ch": ["110", "011"]}, {"intervals": [1, 2, 1]}, "intervals"),
        ({"ch": ["110", "011"], "freq": [1, 10**8]}, {}, "1,000,000 at most"),
    ],
)
def test_bad_data_are_refused(table, settings, message):
    with pytest.raises(je.InputError, match=message):
        bound(je.CJS(data=settings), pd.DataFrame(table))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({}, "lacks releases"),
        ({"releases": [0, 0, 5]}, "must mark some animals"),
        ({"releases": 5, "intervals": [1, -1]}, "positive number"),
    ],
)
def test_bad_designs_are_refused(design, message):
    with pytest.raises(je.InputError, match=message):
        je.CJS().survey_to_simulate({"occasions": 3} | design)
