"""The robust design: its seasons, its abundance and its refusals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.checks.moments import missing_moments
from jaxeco.inference import runtime
from tests.families.open.test_cjs import FALSE_ALARM, bound, latent_draws, value_at

pytestmark = pytest.mark.usefixtures("double")

TABLE = pd.DataFrame({"ch": ["1001001", "0111000", "0000110", "1100000", "0010011"], "freq": [20, 9, 7, 12, 5]})
SEASONS = {"seasons": [2, 3, 2]}
WIDE = pd.DataFrame([[*map(int, text)] for text in TABLE["ch"]])
WIDE.columns = ["y1.1", "y1.2", "y2.1", "y2.2", "y2.3", "y3.1", "y3.2"]
RATES = {"phi": 0.8, "p": 0.4, "leave": 0.2}


def test_text_wide_and_long_tables_give_one_likelihood():
    long = WIDE.assign(animal=range(5), freq=TABLE["freq"]).melt(["animal", "freq"]).query("value == 1")
    long = long[["animal", "freq"]].assign(
        year=2020 + long["variable"].str[1].astype(int), night=long["variable"].str[3]
    )
    model = je.RobustDesign(emigration="random")
    studies = [
        bound(model.replace(data=SEASONS), TABLE),
        bound(model, WIDE.assign(freq=TABLE["freq"])),
        bound(model, long),
    ]
    np.testing.assert_allclose([value_at(each, **RATES) for each in studies], value_at(studies[0], **RATES))
    assert studies[2].quantities()["N"].rows("N") == ["N[2021]", "N[2022]", "N[2023]"]


def test_survival_is_for_one_unit_of_time_between_uneven_seasons():
    uneven = bound(je.RobustDesign(data=SEASONS | {"intervals": [0.5, 2]}), TABLE)
    by_season = bound(je.RobustDesign(phi="~ season", p="~ season:time", data=SEASONS), TABLE)
    assert value_at(uneven, phi=0.8, p=0.4) == pytest.approx(value_at(by_season, phi=[0.8**0.5, 0.64], p=[0.4] * 7))
    assert by_season.quantities()["p"].rows("p")[1:5] == ["p[1, 2]", "p[2, 1]", "p[2, 2]", "p[2, 3]"]


def test_covariates_of_seasons_and_of_occasions_keep_their_places():
    data = SEASONS | {"occasions": {"snow": [3, 1, 2], "wind": [1, 2, 3, 4, 5, 6, 7]}}
    survey = je.RobustDesign(data=data).survey(TABLE.assign(**{f"mass.{at}": TABLE["freq"] + at for at in (1, 2, 3)}))
    assert survey.covariates["snow"].values.tolist() == [3, 1, 2]
    np.testing.assert_array_equal(survey.covariates["wind"], [[1, 2, np.nan], [3, 4, 5], [6, 7, np.nan]])
    assert survey.covariates["mass"].values[0].tolist() == [21, 22, 23]


def test_abundance_counts_the_animals_caught_and_lost_and_scales_up_from_them():
    study, count = bound(je.RobustDesign(data=SEASONS), TABLE.assign(lost=[0, 1, 0, 1, 0])), 2000
    drawn = runtime.run(latent_draws, study, study.observed, {"phi": 0.8, "p": 0.7}, np.arange(count))["N"]
    caught, seen = np.array([41, 41, 32]), 1 - 0.3 ** np.array([2, 3, 2])
    assert (drawn.min(0) == caught).all()
    z = (drawn.mean(0) - caught / seen) / np.sqrt(caught * (1 - seen) / seen**2 / count)
    assert np.abs(z).max() < stats.norm.isf(FALSE_ALARM / 6)


def test_a_design_beside_real_data_keeps_their_seasons_unless_it_states_its_own():
    model = je.RobustDesign(data=SEASONS | {"file": TABLE})
    assert model.survey_to_simulate({"releases": 10}).facts["visits"] == [2, 3, 2]
    assert model.survey_to_simulate({"releases": 10, "seasons": [4, 4]}).facts["visits"] == [4, 4]


def test_a_season_with_no_capture_is_named():
    study = bound(je.RobustDesign(data=SEASONS), pd.DataFrame({"ch": ["1000001", "0100000"]}))
    ((code, message),) = study.cautions({})
    assert code == "no_captures" and "for N[2]." in message


def test_a_season_whose_own_p_has_no_recapture_has_no_mean_abundance():
    table = pd.DataFrame({"ch": ["1001100", "0100011"], "freq": [9, 8]})
    assert missing_moments(bound(je.RobustDesign(p="~ season", data=SEASONS), table))["mean"] == ["N[1]"]
    assert not missing_moments(bound(je.RobustDesign(data=SEASONS), table))


def test_marks_example_has_its_deviance(shared):
    study = bound(
        je.RobustDesign(emigration="random", data={"seasons": [2, 2, 4, 5, 2]}), shared / "data/mark_robust/robust.inp"
    )
    assert -2 * value_at(study, phi=0.831270, leave=0.133354, p=0.605742) == pytest.approx(15425.1543, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "Say how many fall in each season"),
        ({"data": {"seasons": [2, 3, 3]}}, "add up to 8, but the DataFrame has 7 occasions"),
        ({"data": {"seasons": [3, 1, 3]}}, "season 2 has one occasion"),
        ({"data": {"seasons": [7]}}, "one season"),
        ({"data": SEASONS | {"intervals": [1, 1, 1]}}, "the 2 times between the 3 seasons"),
        ({"data": {"seasons": [3, 4]}, "emigration": "markov"}, "three seasons or more"),
        ({"data": SEASONS, "emigration": "random", "stay_away": "~ 1"}, "markov"),
        ({"data": SEASONS | {"occasions": {"wind": [*range(7)]}}, "phi": "~ wind"}, "wind varies by occasion"),
    ],
)
def test_bad_seasons_are_refused(settings, message):
    with pytest.raises(je.InputError, match=message):
        bound(je.RobustDesign(**settings), TABLE)
