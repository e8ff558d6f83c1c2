"""The two simulators that share a piece with their likelihood, against the whole table of histories in NumPy.

Each frequency is held to 4.7 standard errors: over the 50 here, a false alarm once in 7,000.
"""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxeco as je
from jaxeco.inference import runtime
from tests.examples.closed import all_histories

pytestmark = pytest.mark.usefixtures("double")
ANIMALS, ERRORS = 100_000, 4.7
HISTORIES = np.vstack([np.zeros(3, int), all_histories(3)])
MARKED = np.cumsum(HISTORIES, 1) > HISTORIES


def _simulate(study, key, params):
    return study.simulate(key, params)


def simulated(model, **params):
    """The share of the animals with each of HISTORIES, and the latents."""
    params = {name: np.array(value, float) for name, value in params.items()}
    study = model.bind(model.survey_to_simulate()).ready_to_simulate(params)
    observed, latents = runtime.run(_simulate, study, jax.random.key(0), params)
    return np.bincount(observed["captures"] @ [4, 2, 1], observed["freq"], 8) / ANIMALS, latents


def assert_shares(found, chances):
    assert np.all(np.abs(found - chances) <= ERRORS * np.sqrt(chances * (1 - chances) / ANIMALS))


def test_lists_with_behaviour_are_filled_one_after_another():
    model = je.Loglinear(cells="~ y1 + y2 + y3 + behaviour", design={"occasions": 3})
    p = expit(np.array([-1, -0.3, 0.4]) + 1.2 * MARKED)
    assert_shares(
        simulated(model, N=ANIMALS, cells_coef=[-1, -0.3, 0.4, 1.2])[0], np.where(HISTORIES, p, 1 - p).prod(1)
    )


def test_lists_with_interactions_and_an_offset_have_their_stated_odds():
    model = je.Loglinear(cells="~ y1 + y2 + I(captures ** 2) + y1:y3 + offset(y3)", design={"occasions": 3})
    y1, y2, y3 = HISTORIES.T
    odds = np.exp(-y1 - 0.5 * y2 - 0.2 * (y1 + y2 + y3) ** 2 + 0.8 * y1 * y3 + y3)
    assert_shares(simulated(model, N=ANIMALS, cells_coef=[-1, -0.5, -0.2, 0.8])[0], odds / odds.sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "params", "effects", "shares"),
    [
        ("mixture", {"heterogeneity_gap": [2], "heterogeneity_share": [0.7, 0.3]}, np.array([0, 2]), [0.7, 0.3]),
        ("logit-normal", {"heterogeneity_sd": 1.3}, 1.3 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000), None),
    ],
)
def test_a_conditional_survey_is_a_whole_population_less_the_animals_never_caught(kind, params, effects, shares):
    design = {"occasions": 3, "caught": ANIMALS}
    model = je.Closed(p="~ behaviour", heterogeneity=kind, conditional=True, design=design)
    found, latents = simulated(model, p=expit([-2, -0.5]), **params)
    p = expit(-2 + 1.5 * MARKED + effects[:, None, None])
    missed, *seen = np.average(np.where(HISTORIES, p, 1 - p).prod(2), 0, shares)
    assert_shares(found, np.array([0, *seen]) / (1 - missed))
    assert abs(latents["N"] - ANIMALS / (1 - missed)) < ERRORS * np.sqrt(ANIMALS * missed) / (1 - missed)
