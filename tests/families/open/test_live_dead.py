"""Live and dead encounters: the models that they contain, their tables and their refusals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.inference import runtime
from tests.examples.live_dead import ragged_pairs
from tests.families.open.test_cjs import FALSE_ALARM, bound, latent_draws, value_at
from tests.families.test_pitfalls import assert_same_study

pytestmark = pytest.mark.usefixtures("double")

TABLE = pd.DataFrame({"ch": ["101000", "110000", "100011", "001001", "100000"], "freq": [30, 9, 4, 6, 50]})
RATES = {"S": 0.7, "p": 0.4, "r": 0.2, "F": 0.8}


def test_with_no_recoveries_it_is_the_cjs_model_of_survival_times_fidelity():
    live = pd.DataFrame({"ch": ["110", "101", "011", "100"], "freq": [30, 9, 4, 50]})
    study = bound(je.LiveDead(fixed={"r": 0}), live.assign(ch=["0".join(text) + "0" for text in live["ch"]]))
    assert value_at(study, **RATES | {"r": 0}) == pytest.approx(value_at(bound(je.CJS(), live), phi=0.56, p=0.4))


def test_with_no_recaptures_it_is_sebers_model_of_recoveries():
    dead = pd.DataFrame({"ch": ["110000", "100100", "001001", "001000", "100000"], "freq": [9, 4, 3, 40, 50]})
    seber = value_at(bound(je.Recovery(data={"format": "live-dead"}), dead), S=0.7, r=0.2)
    assert value_at(bound(je.LiveDead(fixed={"p": 0}), dead), **RATES | {"p": 0}) == pytest.approx(seber)


def test_a_row_an_encounter_gives_the_same_pairs():
    rows = [
        "a 1 alive",
        "a 2 Alive",
        "b 1 alive",
        "b 1 dead",
        "c 1 alive",
        "c 3 alive",
        "c 3 DEAD",
        "d 2 seen",
        "d 3 shot",
    ]
    long = pd.DataFrame(map(str.split, [*rows, "e 1 alive"]), columns=["ring", "year", "status"])
    ours, theirs = (je.LiveDead().survey(each).arrays() for each in (long, TABLE))
    for name in ("captures", "recovered"):
        np.testing.assert_array_equal(ours[name], theirs[name])


def test_an_animal_that_is_found_dead_later_was_present_or_away_until_then():
    study, count = bound(je.LiveDead(), pd.DataFrame({"ch": ["100100", "101010"]})), 4000
    drawn = runtime.run(latent_draws, study, study.observed, RATES, np.arange(count))["in_state"][:, 0]
    assert drawn[:, 0, 0].all() and not drawn[:, 1, 2].any() and drawn[:, 2, 2].all()
    assert stats.binomtest(int(drawn[:, 1, 1].sum()), count, 0.2 / (0.2 + 0.8 * 0.6)).pvalue > FALSE_ALARM


def test_a_covariate_has_no_effect_after_a_death():
    model = je.LiveDead(S="~ scale(mass)", p="~ mass")
    assert_same_study(bound(model, ragged_pairs()), bound(model, ragged_pairs().fillna(1000)))


@pytest.mark.parametrize(
    ("history", "freq", "message"),
    [
        ("110010", 1, "row 2: the history of animal 2 has a sighting after its death"),
        ("010010", 1, "death before its release"),
        ("110001", 1, "two deaths"),
        ("000100", 1, "no release"),
        ("100100", -1, "not released"),
        ("102000", 1, "'2' is not 0 or 1"),
    ],
)
def test_bad_histories_are_refused(history, freq, message):
    with pytest.raises(je.InputError, match=message):
        je.LiveDead().survey(pd.DataFrame({"ch": ["101000", history], "freq": [1, freq]}))


def test_odd_histories_and_too_few_intervals_are_refused():
    with pytest.raises(je.InputError, match="5 characters"):
        je.LiveDead().survey(pd.DataFrame({"ch": ["10100", "00101"]}))
    with pytest.raises(je.InputError, match="must list 3 numbers"):
        je.LiveDead(data={"intervals": [1, 2]}).survey(TABLE)
