"""Occupancy over seasons. Gaps are in test_site_gaps.py."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxeco as je
from jaxeco.families.sites import predictions as site_predictions
from tests.examples.dynamic_occupancy import paths, wide
from tests.families.sites.sites import assert_drawn_with, bind, log_likelihood, logits, reports
from tests.fits import made_up

pytestmark = pytest.mark.usefixtures("double")

NA = np.nan
Y = np.array(
    [
        [[1, 0], [NA, NA], [0, 0]],
        [[0, 0], [NA, NA], [0, 1]],
        [[0, NA], [NA, NA], [0, 0]],
        [[NA, NA], [NA, NA], [NA, NA]],
    ]
)
PARAMS = {"psi": np.array(0.6), "gamma": np.array([0.1, 0.4]), "epsilon": np.array(0.3), "p": np.array(0.45)}


def next_chance(now, gamma, epsilon=0.3):
    return now * (1 - epsilon) + (1 - now) * gamma


def seasons_named(*labels):
    return pd.DataFrame({f"y.{label}.{visit}": [0, 1] for label in labels for visit in (1, 2)})


@cache
def like_sites(count):
    return bind(je.DynamicOccupancy(gamma="~ season"), np.zeros((count, 3, 2)))


@pytest.mark.parametrize(("sites", "grouped"), [(5, False), (20, True)])
@given(values=logits(5, most=12), seed=st.integers(0, 1000))
def test_the_likelihood_is_the_sum_over_paths(sites, grouped, values, seed):
    y, chances = np.random.default_rng(seed).random((sites, 3, 2)) < 0.3, expit(values)
    params = {"psi": chances[0], "gamma": chances[1:3], "epsilon": chances[3], "p": chances[4]}
    assert like_sites(sites).grouped == grouped
    expected = sum(np.log(paths(site, **params)[1].sum()) for site in y)
    assert log_likelihood(like_sites(sites), params, y) == pytest.approx(expected, abs=1e-6)


def test_smoothed_states_projection_and_turnover_across_a_missing_season():
    study = bind(je.DynamicOccupancy(gamma="~ season", project=2), wide(y=Y))
    derived, drawn = reports(study, PARAMS)
    smoothed = np.array([joint @ every / joint.sum() for every, joint in (paths(site, **PARAMS) for site in Y)])
    for _ in range(2):
        smoothed = np.column_stack([smoothed, next_chance(smoothed[:, -1], 0.25)])
    assert_drawn_with(drawn["z"], smoothed)
    np.testing.assert_array_equal(drawn["occupied"], drawn["z"].sum(1))

    expected = smoothed[3]  # The site that was never surveyed.
    np.testing.assert_allclose(derived["occupancy"], expected)
    np.testing.assert_allclose(derived["turnover"], (1 - expected[:-1]) * [0.1, 0.4, 0.25, 0.25] / expected[1:])
    assert study.reports["occupied"].axes == {"season": ["1", "2", "3", "4", "5"]}
    assert study.reports["turnover"].axes == {"season": ["2", "3", "4", "5"]}
    assert study.parameters["gamma"].axes == {"season": ["1", "2"]}


def test_prediction_for_future_seasons_compiles_once():
    fit = made_up(je.DynamicOccupancy(gamma="~ season"), wide(y=Y), draws=4, **PARAMS)
    third = next_chance(next_chance(0.6, 0.1), 0.4)
    predicted = fit.predict("occupancy", {"season": [3, 5]})
    np.testing.assert_allclose(predicted["mean"], [third, next_chance(next_chance(third, 0.25), 0.25)])
    programs = site_predictions._measure_draws._cache_size()
    fit.predict("occupancy", {"season": [2, 5]})
    assert site_predictions._measure_draws._cache_size() == programs
    with pytest.raises(je.InputError, match="to project, from 4 to 203"):
        fit.predict("occupancy", {"season": [204]})


def test_a_future_season_is_projected_though_p_has_none():
    # Every empty site is colonised and none is lost.
    fit = made_up(je.DynamicOccupancy(p="~ season"), seasons_named(2001, 2002), draws=4, gamma=1.0, epsilon=0.0)
    predicted = fit.predict(new={"season": [2004]}).set_index("quantity")["mean"]
    assert (predicted["occupied"], predicted["occupancy"]) == (2, 1)
    assert "p" not in predicted
    with pytest.raises(je.InputError, match="2004"):
        fit.predict("p", {"season": [2004]})


@pytest.mark.parametrize(
    ("written", "read"),
    [
        (["1997", "1998", "2000"], ["1997", "1998", "1999", "2000"]),
        (["1990", "1995", "2005"], ["1990", "1995", "2000", "2005"]),
        (["98", "99", "01"], ["98", "99", "00", "01"]),
        (["99", "00", "01"], ["99", "00", "01"]),
    ],
)
def test_a_skipped_season_is_put_back_unsurveyed(written, read):
    survey = je.DynamicOccupancy().survey(seasons_named(*written))
    assert survey.coords["season"] == read
    assert list(survey.observed["surveyed"].values.any((0, 2))) == [label in written for label in read]


def test_crossbills_have_the_published_likelihood(shared):
    """The AIC in unmarked's vignette on dynamic models, which drops the visits that have no date."""
    table = pd.read_csv(shared / "data/crossbill/crossbill.csv")
    for column in table.filter(like="det"):
        table[column] = table[column].where(table[column.replace("det", "date")].notna())
    params = dict(zip(PARAMS, expit([-0.7937, -1.9661, -1.5697, 0.0644]), strict=True))
    assert 8 - 2 * log_likelihood(bind(je.DynamicOccupancy(), table), params) == pytest.approx(5193.50, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "seasons", "message"),
    [
        ({}, [2001], "gives one season, but this model needs several"),
        ({}, [1, 2, 2001], "the seasons jump from 2 to 2001"),
        ({"project": 201}, [1, 2], "project, the number of future seasons"),
        ({"project": -1}, [1, 2], "project, the number of future seasons"),
        ({"gamma": "~ time"}, [1, 2], "the formula for gamma uses time"),
    ],
)
def test_refusals(settings, seasons, message):
    with pytest.raises(je.InputError, match=message):
        bind(je.DynamicOccupancy(**settings), seasons_named(*seasons))


def test_the_simulator_draws_histories_as_enumeration_weighs_them():
    """The simulator shares the chain with the likelihood, so it is held to the sum over paths, which shares nothing."""
    study = like_sites(4000)
    y = np.asarray(jax.jit(study.simulate)(jax.random.key(0), PARAMS)[0]["detected"])
    every = np.array(list(np.ndindex((2,) * 6))).reshape(-1, 3, 2)
    chances = np.array([paths(history, **PARAMS)[1].sum() for history in every])
    assert_drawn_with((y[:, None] == every).all((2, 3)), chances)
