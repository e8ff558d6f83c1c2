"""Communities of pooled species. Gaps are in test_site_gaps.py."""

from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import jaxeco as je
from jaxeco.families.occupancy import OccupancyStudy
from jaxeco.inference import runtime
from tests.examples.dynamic_occupancy import paths, wide
from tests.results.conftest import made_up
from tests.sites import assert_drawn_with, bind, logits, reports

pytestmark = pytest.mark.usefixtures("double")

NA = np.nan
PAIR = {"species": ["wren", "tit"]}
ELEV = np.array([-1.0, 0.5, 2.0])
WREN, TIT = np.array([[1, 0], [0, 0], [NA, NA]]), np.array([[0, 0], [0, NA], [NA, NA]])
TABLE = wide(wren=WREN, tit=TIT, elev=ELEV)
PSI_COEF = np.array([[0.5, 1.0], [-0.5, -0.3]])
PSI = expit(PSI_COEF[:, 0] + PSI_COEF[:, 1] * ELEV[:, None])  # [site, species]


@cache
def unlike_sites(psi, p):
    generator = np.random.default_rng(0)
    y = generator.choice([0, 0, 0, NA], (2, 7, 3))
    table = wide(wren=y[0], tit=y[1], elev=generator.normal(size=7), wind=generator.normal(size=(7, 3)))
    return bind(je.Community(psi=psi, p=p, data=PAIR), table), y.transpose(1, 0, 2) == 0


def fast_and_general(study, observed, params):
    data = OccupancyStudy.reduce(study, observed)
    ways = type(study).log_likelihood, OccupancyStudy.log_likelihood
    return [jax.value_and_grad(way, 1)(study, params, data) for way in ways]


@pytest.mark.parametrize(("psi", "p"), [("~ elev", "~ wind"), ("~ 1", "~ time")])
@given(values=logits(2, 5), stretch=st.sampled_from([1, 100]), seed=st.integers(0, 1000))
def test_the_written_out_gradient_is_that_of_the_general_likelihood(psi, p, values, stretch, seed):
    study, made = unlike_sites(psi, p)
    assert study.suits_fast
    assert not study.grouped
    y = made & (np.random.default_rng(seed).random(made.shape) < 0.3)
    params = {name: stretch * values[:, -study.parameters[name].shape[1] :] for name in ("psi_coef", "p_coef")}
    fast, general = runtime.run(fast_and_general, study, {"detected": y.astype(np.int8)}, params)
    for one, other in zip(jax.tree.leaves(fast), jax.tree.leaves(general), strict=True):
        assert np.isfinite(one).all()
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


def test_richness_sums_states_that_are_conditioned_on_the_data():
    study = bind(je.Community(psi="~ elev", data=PAIR), TABLE)
    drawn = reports(study, {"psi_coef": PSI_COEF, "p_coef": np.zeros((2, 1))})[1]
    y = np.stack([WREN, TIT], 1)
    missed = PSI * 0.5 ** (y == 0).sum(2)
    assert_drawn_with(drawn["z"], np.where((y == 1).any(2), 1, missed / (missed + 1 - PSI)))
    np.testing.assert_array_equal(drawn["richness"], drawn["z"].sum(2))
    np.testing.assert_array_equal(drawn["occupied"], drawn["z"].sum(1))
    np.testing.assert_allclose(drawn["mean_richness"], drawn["richness"].mean(1))


def test_with_seasons_each_species_has_its_own_dynamics():
    y = np.random.default_rng(1).choice([0, 0, 1, NA], (2, 3, 2, 2))
    chances = {"psi": [0.3, 0.8], "gamma": [0.1, 0.5], "epsilon": [0.4, 0.2], "p": [0.6, 0.3]}
    study = bind(je.Community(project=1, data=PAIR), wide(wren=y[0], tit=y[1]))
    params = {f"{name}_coef": stats.logistic.ppf(pair)[:, None] for name, pair in chances.items()}
    derived, drawn = reports(study, params)
    expected = np.zeros((3, 2, 3))
    for site, species in np.ndindex(3, 2):
        own = {name: pair[species] for name, pair in chances.items()}
        every, joint = paths(np.vstack([y[species, site], [NA, NA]]), **own)
        expected[site, species] = joint @ every / joint.sum()
    assert_drawn_with(drawn["z"], expected)
    np.testing.assert_array_equal(drawn["richness"], drawn["z"].sum(2))
    np.testing.assert_allclose(derived["occupancy"], [[0.3, 0.25, 0.225], [0.8, 0.74, 0.722]])


def test_the_guide_changes_the_coordinates_and_not_the_prior():
    block = bind(je.Community(psi="~ elev", data=PAIR), TABLE).psi.species
    mean, sd = np.array([0.4, -1.0]), np.array([1.5, 0.3])

    @jax.jit
    def on_coefficients(free, guide):
        def constrained(free):
            values, log_prior = block.constrain(free, {"psi_coef_mean": mean, "psi_coef_sd": sd, block.guide: guide})
            return values["psi_coef"].ravel(), (values["psi_coef"], log_prior)

        return jax.jacfwd(constrained, has_aux=True)(free)

    generator, gaps = np.random.default_rng(0), []
    for precision in (0, 1, 50):
        guide = np.stack([generator.normal(size=(2, 2)), precision * generator.random((2, 2))])
        jacobian, (values, log_prior) = on_coefficients(generator.normal(size=4), guide)
        at_mean_elev = (np.asarray(values) - mean) @ [[1, 0], [ELEV.mean(), 1]]
        gaps.append(log_prior - np.linalg.slogdet(jacobian)[1] - stats.norm.logpdf(at_mean_elev, 0, sd).sum())
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-9)


def test_prediction_by_species_and_of_richness():
    fit = made_up(je.Community(psi="~ elev", data=PAIR), TABLE, draws=4, psi_coef=PSI_COEF)
    np.testing.assert_allclose(fit.predict("psi")["mean"], PSI.ravel())
    np.testing.assert_allclose(fit.predict("richness", {"elev": ELEV})["mean"], PSI.sum(1))
    np.testing.assert_allclose(fit.predict("psi", {"elev": [2.0], "species": ["tit"]})["mean"], PSI[2, 1])
    with pytest.raises(je.InputError, match="no species of this fit"):
        fit.predict("psi", {"elev": [2.0], "species": ["owl"]})


def test_redundant_terms_and_single_visits_are_warned_of():
    redundant = bind(je.Community(psi="~ elev + I(2 * elev)", data=PAIR), TABLE)
    assert "formula for psi is a combination" in dict(redundant.cautions({}))["not_identified"]
    once = bind(je.Community(data=PAIR), wide(wren=WREN[:, :1], tit=TIT[:, :1]))
    assert "No site was visited twice" in dict(once.cautions({}))["not_identified"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": {"species": ["wren"]}}, "has one species"),
        ({"data": {"species": ["wren", "owl"]}}, "no columns for 'owl'"),
        ({"gamma": "~ elev"}, "has one season, so gamma has no meaning"),
        ({"project": 2}, "has one season, so project has no meaning"),
        ({"priors": {"psi_coef": "Normal(0, 1)"}}, "Put the prior on psi_coef_mean or psi_coef_sd"),
        ({"priors": {"p_coef_sd": "Beta(1, 1, 1)"}}, "p_coef_sd"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(je.InputError, match=message):
        bind(je.Community(**{"data": PAIR} | settings), TABLE)
