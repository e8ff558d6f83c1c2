"""Known fates and nests: their three kinds of table, overall survival, replicates and refusals."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import jaxeco as je
from jaxeco.inference import runtime
from tests.examples.nest_survival import NESTS
from tests.families.open.test_cjs import FALSE_ALARM, bound, latent_draws, value_at
from tests.families.open.test_recovery import derived

pytestmark = pytest.mark.usefixtures("double")

VISITS = pd.DataFrame(
    map(
        str.split,
        ["a 01 active", "a 04 active", "a 09 hatched", "a 11 hatched", "b 06 failed", "b 02 active", "c 05 active"],
    ),
    columns=["nest", "date", "status"],
).assign(date=lambda table: "2024-05-" + table["date"])


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9), st.booleans()), min_size=1, max_size=6))
def test_a_row_an_animal_gives_its_days_and_its_death(lives):
    entry, days, dead = np.array(lives).T
    table = pd.DataFrame({"entry": entry, "exit": entry + days, "fate": np.where(dead, "Dead", "censored")})
    observed = je.KnownFate().survey(table).arrays()
    np.testing.assert_array_equal(observed["survived"].sum(1), days - dead)
    np.testing.assert_array_equal(observed["died"].argmax(1), (entry + days - 2) * dead)


def test_free_survival_in_each_interval_is_kaplan_and_meiers():
    table = pd.DataFrame({"ch": ["101010", "101100", "110000", "001011", "100000"], "freq": [5, 2, 1, 3, 2]})
    study, s = bound(je.KnownFate(S="~ time"), table), np.array([9 / 10, 8 / 10, 5 / 8])
    gradient = jax.jit(jax.grad(lambda s: study.log_likelihood({"S": s}, study.prepare(study.observed))))(s)
    np.testing.assert_allclose(gradient, 0, atol=1e-9)
    assert runtime.run(derived, study, {"S": s})["S_overall"] == pytest.approx(s.prod())


def test_survival_from_dates_is_for_the_days_of_an_occasion():
    table = pd.DataFrame({"start": ["2024-01-01", "2024-01-04"], "end": ["2024-01-15", "2024-01-13"], "dead": [0, 1]})
    study = bound(je.KnownFate(S="~ time", data={"occasion_days": 7}), table)
    first, second = np.array([0.9, 0.8]) ** (1 / 7)
    assert value_at(study, S=[0.9, 0.8]) == pytest.approx(np.log(0.72 * first**4 * second**4 * (1 - second)))


def test_a_row_a_visit_gives_marks_columns_and_owns_up_to_idle_rows():
    survey = je.NestSurvival().survey(VISITS)
    for name, values in je.NestSurvival().survey(NESTS[:2]).arrays().items():
        if name in ("survived", "died"):
            np.testing.assert_array_equal(survey.observed[name], values)
    assert sorted(entry["places"] for entry in survey.account.left_out) == ["row 4", "row 7"]


def test_nests_of_several_years_share_their_days_of_the_season():
    later = VISITS.assign(nest=VISITS["nest"] + "2", date=VISITS["date"].str.replace("2024", "2026"))
    survey = je.NestSurvival().survey(pd.concat([VISITS, later]))
    np.testing.assert_array_equal(*survey.observed["survived"].values.reshape(2, 2, 8))
    assert survey.covariates["season"].values.tolist() == ["1", "1", "3", "3"]


def test_nest_success_is_the_product_over_the_ages_for_each_group():
    nests = NESTS.assign(habitat=[*"ababa"])
    study = bound(je.NestSurvival(S="~ I(age) + habitat + cover", nest_days=20), nests)
    (terms,) = study.parameters["S_coef"].axes.values()
    effects = {"Intercept": 2, "I(age)": 0.05, "habitat[T.b]": 0.5, "cover": 0.3}
    found = runtime.run(derived, study, {"S_coef": np.array([effects[term] for term in terms])})["nest_success"]
    logit = 2 + 0.05 * np.arange(20) + 0.3 * np.average(nests["cover"], weights=nests["Freq"])
    np.testing.assert_allclose(found, [expit(logit).prod(), expit(logit + 0.5).prod()])


def test_two_groups_of_nests_with_their_own_parameters_are_two_fits():
    nests = NESTS.assign(habitat=[*"ababa"])
    apart = [
        value_at(bound(je.NestSurvival(), nests[nests["habitat"] == at]), S=s) for at, s in (("a", 0.9), ("b", 0.7))
    ]
    assert value_at(bound(je.NestSurvival(S="~ habitat"), nests), S=[0.9, 0.7]) == pytest.approx(sum(apart))


def test_the_day_of_failure_is_drawn_within_its_window():
    study, count = bound(je.NestSurvival(), NESTS), 4000
    last = runtime.run(latent_draws, study, study.observed, {"S": 0.7}, np.arange(count))["last_alive"].astype(int)
    weights = 0.7 ** np.arange(4)
    assert stats.chisquare(np.bincount(last[:, 1])[2:], count * weights / weights.sum()).pvalue > FALSE_ALARM
    assert (last[:, [0, 3]] == [9, 5]).all()


def test_replicates_follow_the_dead_for_as_long_as_they_would_have_been():
    """If they stopped at the real deaths, they would have a third too few, and a sound model would fail its check."""
    planned = je.NestSurvival(nest_days=25, design={"nests": 2000, "days": 60}, truth={"S": 0.95})
    nests = planned.simulate()
    study = bound(je.NestSurvival(), nests)
    failures = jax.jit(lambda key: study.simulate(key, {"S": np.array(0.95)})[0]["died"].any(1).sum())(
        jax.random.key(1)
    )
    # Each count has a variance of 2000 / 4 at most.
    assert abs(failures - nests["Fate"].sum()) < stats.norm.isf(FALSE_ALARM / 2) * np.sqrt(1000)


def test_marks_examples_have_their_deviances(shared):
    ducks = bound(je.KnownFate(S="~ condition"), shared / "data/black_duck/black_duck.csv")
    assert -2 * value_at(ducks, S_coef=[-1.461372, 0.974619]) == pytest.approx(132.5408, abs=1e-3)
    for file in ("mallard_nests.csv", "mallardnestexample.inp"):
        nests = bound(je.NestSurvival(), shared / "data/mallard_nests" / file)
        assert -2 * value_at(nests, S=0.952829) == pytest.approx(1567.1159, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "table", "message"),
    [
        ({}, NESTS.assign(FirstFound=[1, 3, 4, 3, 5]), "row 2, column LastPresent.*checked before it is found"),
        ({}, NESTS.assign(LastChecked=[8, 6, 10, 6, 12]), "row 1, column LastChecked.*comes before LastPresent"),
        ({}, NESTS.assign(Fate=1 - NESTS["Fate"]), "row 1.*a 1 means a death or a failure"),
        ({}, NESTS.rename(columns={"Fate": "status"}), "could mean dead or alive"),
        ({}, NESTS.rename(columns={"AgeFound": "age"}), "age_found"),
        ({}, NESTS.drop(columns="LastPresent"), "last_alive"),
        ({"S": "~ I(age)"}, NESTS.drop(columns="AgeFound"), "lacks the age"),
        ({"S": "~ age", "nest_days": 30}, NESTS, "Nest success needs S at each age"),
        ({}, VISITS.replace({"2024-05-02": "2024-05-07"}), "row 6.*after the day this nest was found dead"),
        ({}, VISITS.replace({"failed": "gone"}), "'gone' is not a fate"),
    ],
)
def test_bad_nests_are_refused(settings, table, message):
    with pytest.raises(je.InputError, match=message):
        bound(je.NestSurvival(**settings), table)


@pytest.mark.parametrize(("history", "message"), [("100100", "pair 01"), ("111000", "sighting after its death")])
def test_bad_fates_are_refused(history, message):
    with pytest.raises(je.InputError, match=f"row 2.*{message}"):
        je.KnownFate().survey(pd.DataFrame({"ch": ["101010", history]}))
