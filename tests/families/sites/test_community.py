"""Communities of pooled species. Gaps are in test_site_gaps.py."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, log_expit

import jaxeco as je
from jaxeco.families.sites.occupancy.model import OccupancyStudy
from jaxeco.inference import runtime
from tests.examples.dynamic_occupancy import paths, wide
from tests.families.sites.sites import assert_drawn_with, bind, logits, reports
from tests.fits import made_up

pytestmark = pytest.mark.usefixtures("double")

NA = np.nan
PAIR = {"species": ["wren", "tit"]}
ELEV = np.array([-1.0, 0.5, 2.0])
WREN, TIT = np.array([[1, 0], [0, 0], [NA, NA]]), np.array([[0, 0], [0, NA], [NA, NA]])
TABLE = wide(wren=WREN, tit=TIT, elev=ELEV)
PSI_COEF = np.array([[0.5, 1.0], [-0.5, -0.3]])
PSI = expit(PSI_COEF[:, 0] + PSI_COEF[:, 1] * ELEV[:, None])  # [site, species]


def value_and_slopes(study, observed, params):
    return jax.value_and_grad(study.log_likelihood)(params, OccupancyStudy.reduce(study, observed))


@given(values=logits(2, 4), stretch=st.sampled_from([1, 100]), seed=st.integers(0, 1000))
def test_the_likelihood_of_many_unlike_sites_is_the_mixture_of_each(values, stretch, seed):
    generator = np.random.default_rng(seed)
    y, elev, wind = generator.choice([0, 0, 1], (2, 20, 3)), generator.normal(size=20), generator.normal(size=(20, 3))
    study = bind(je.Community(psi="~ elev", p="~ wind", data=PAIR), wide(wren=y[0], tit=y[1], elev=elev, wind=wind))
    a, b, c, d = stretch * values.T[..., None, None]
    psi, p = (a + b * elev[:, None])[..., 0], c + d * wind
    present = log_expit(psi) + log_expit(np.where(y, p, -p)).sum(2)
    expected = np.logaddexp(present, np.where(y.any(2), -np.inf, log_expit(-psi))).sum()
    params = {"psi_coef": stretch * values[:, :2], "p_coef": stretch * values[:, 2:]}
    value, slopes = runtime.run(value_and_slopes, study, study.observed, params)
    assert value == pytest.approx(expected, rel=1e-10)
    assert all(np.isfinite(each).all() for each in slopes.values())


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
