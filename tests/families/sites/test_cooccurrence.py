"""Species that occur together. Gaps are in test_site_gaps.py."""

import itertools
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax

import jaxeco as je
from tests.examples.dynamic_occupancy import bernoulli, paths, wide
from tests.families.sites.sites import assert_drawn_with, bind, log_likelihood, logits, reports
from tests.fits import made_up

pytestmark = pytest.mark.usefixtures("double")

NA = np.nan
PAIR = {"species": ["fox", "hare"]}
Y = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, NA], [0, 0]], [[NA, NA], [NA, NA]]])  # site, species, visit
TABLE = wide(fox=Y[:, 0], hare=Y[:, 1])
STATES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
HOLDS = np.column_stack([STATES, STATES.prod(1)])
PSI_COEF = np.array([[0.4], [-0.2], [-1.1]])
JOINT = softmax(HOLDS @ PSI_COEF[:, 0])


def planned(species, sites=5, seasons=1, **settings):
    model = je.Cooccurrence(**settings, design={"sites": sites, "visits": 2, "species": species, "seasons": seasons})
    return model.bind(model.survey_to_simulate())


cached = cache(planned)


@given(values=logits(4, 2), seed=st.integers(0, 1000))
def test_order_one_is_independent_species_over_seasons(values, seed):
    study, y = cached(2, sites=20, seasons=2, order=1), np.random.default_rng(seed).random((20, 2, 2, 2)) < 0.3
    params = {f"{name}_coef": own[:, None] for name, own in zip(("psi", "gamma", "epsilon"), values, strict=False)}
    chances = expit(values)
    expected = sum(np.log(paths(y[i, k], *chances[:, k])[1].sum()) for i, k in np.ndindex(20, 2))
    assert study.grouped
    assert log_likelihood(study, params | {"p": chances[3]}, y) == pytest.approx(expected)


@given(psi=logits(7), p=logits(3), seed=st.integers(0, 1000))
def test_order_three_is_the_saturated_table(psi, p, seed):
    y = np.random.default_rng(seed).random((5, 3, 2)) < 0.3
    z = np.array(list(itertools.product([0, 1], repeat=3)))
    a, b, c = z.T
    joint = softmax(psi @ [a, b, c, a * b, a * c, b * c, a * b * c])
    expected = np.log(bernoulli(y[:, None], (z * expit(p))[..., None]).prod((2, 3)) @ joint).sum()
    params = {"psi_coef": psi[:, None], "p": expit(p)}
    assert log_likelihood(cached(3, order=3), params, y) == pytest.approx(expected)


def test_states_and_conditional_occupancy_where_detection_depends_on_company():
    study = bind(je.Cooccurrence(p={"hare": "~ fox"}, data=PAIR), TABLE)
    assert list(study.parameters["p"].rows("p")) == ["p[fox]", "p[hare, without fox]", "p[hare, with fox]"]
    derived, drawn = reports(study, {"psi_coef": PSI_COEF, "p": np.array([0.5, 0.7, 0.2])})
    p = STATES * np.column_stack([np.full(4, 0.5), np.where(STATES[:, 0], 0.2, 0.7)])
    posterior = JOINT * bernoulli(Y[:, None], p[..., None]).prod((2, 3))
    drawn_states = (drawn["z"][:, :, None] == STATES).all(-1)
    assert_drawn_with(drawn_states, posterior / posterior.sum(1, keepdims=True))

    np.testing.assert_allclose(derived["occupancy"], JOINT @ STATES)
    np.testing.assert_allclose(derived["conditional_occupancy"], expit([0.4 - 1.1, 0.4, -0.2 - 1.1, -0.2]))
    assert study.reports["conditional_occupancy"].axes["species:given"][:2] == ["fox, with hare", "fox, without hare"]


def test_interacting_dynamics_are_projected():
    gamma, epsilon = np.array([-1.0, -0.5, 0.8]), np.array([-0.7, 0.1, -1.2])
    step = softmax(((1 - HOLDS) * gamma) @ HOLDS.T + (HOLDS * epsilon) @ (1 - HOLDS).T, 1)
    table = wide(fox=np.eye(4).reshape(4, 2, 2), hare=np.zeros((4, 2, 2)))
    values = {"psi_coef": PSI_COEF, "gamma_coef": gamma[:, None], "epsilon_coef": epsilon[:, None]}
    fit = made_up(je.Cooccurrence(data=PAIR), table, draws=4, **values)
    predicted = fit.predict("occupancy", {"season": [4]})["mean"]
    np.testing.assert_allclose(predicted, JOINT @ np.linalg.matrix_power(step, 3) @ STATES)
    empty = JOINT[:, None] * (1 - STATES)
    colonised = (empty * (step @ STATES)).sum(0) / empty.sum(0)
    np.testing.assert_allclose(fit.predict("gamma", {"season": [1]})["mean"], colonised)


def test_a_term_set_to_zero_has_no_parameter_and_priors_go_by_term():
    priors = {"psi_coef[a:c]": "Normal(0, 0.5)"}
    study = planned(["a", "b", "c"], psi={"b:a": "~ 0"}, priors=priors)
    rows = [f"psi_coef[{term}, Intercept]" for term in ("a", "b", "c", "a:c", "b:c")]
    assert list(study.parameters["psi_coef"].rows("psi_coef")) == rows
    assert [name for name, text in study.priors.items() if "0.5)" in text] == ["psi_coef[a:c]"]


@pytest.mark.parametrize(("most", "seasons"), [(10, 1), (6, 2)])
def test_the_limit_on_species(most, seasons):
    assert planned(most, seasons=seasons, order=1).together == most
    for count in (most + 1, 500):
        with pytest.raises(je.InputError, match=f"has {count} species, past the limit of {most}"):
            planned(count, seasons=seasons)


def test_too_many_species_are_refused_before_the_file_is_read():
    with pytest.raises(je.InputError, match="has 11 species, past the limit of 10"):
        je.Cooccurrence(data={"file": "absent.csv", "species": list("abcdefghijk")})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"species": 1}, "has one species"),
        ({"order": 0}, "order, the most species in one term"),
        ({"species": 10, "order": 4}, "385 terms, past the limit of 200"),
        ({"species": 10, "sites": 5000}, "past the limit of 50,000,000"),
        ({"psi": {"fox:hare": "~ 1"}, "order": 1}, "Raise order"),
        ({"psi": {"fx": "~ 1"}}, "Did you mean fox"),
        ({"psi": {"fox:hare": "~ 1", "hare:fox": "~ 0"}}, "two formulas for fox:hare"),
        ({"psi": {"hare": "~ fox"}}, "The formula for psi uses the species fox"),
        ({"p": {"fox:hare": "~ 1"}}, "which this model lacks"),
        ({"epsilon": "~ 1"}, "has one season, so epsilon has no meaning"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(je.InputError, match=message):
        planned(**PAIR | settings)
