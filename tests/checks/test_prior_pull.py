"""The check of the priors, on posteriors that NumPy draws exactly, so that the right shift is known."""

import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import betaln, expit, gammaln, softmax

import jaxeco as je
from jaxeco.checks.prior_curves import PriorCurves
from jaxeco.checks.prior_pull import PriorPull, prior_cautions
from jaxeco.inference.convergence import normal_scores
from jaxeco.terms.priors.text import as_prior

pytestmark = pytest.mark.usefixtures("double")
DRAWS = 4000
SITES = pd.DataFrame({"y1": [0, 1, 0, 1], "y2": [1, 1, 0, 0], "x": [9.0, 11.0, 9.0, 11.0]})


def bound(model, data=SITES):
    return model.bind(model.survey(data))


def as_chains(study, **draws):
    """What is not given is noise, which no prior moves."""
    generator = np.random.default_rng(1)
    return {
        name: np.reshape(draws.get(name, generator.uniform(0.4, 0.6, (DRAWS, each.size))), (4, -1, *each.shape))
        for name, each in study.quantities().items()
    }


def as_rows(draws):
    return np.concatenate([each.reshape(DRAWS, -1).T for each in draws.values()])


def shift_of(row, study, draws, given=()):
    pull, values = PriorPull.of(study, given), as_rows(draws)
    shifts = pull.shifts(pull.curves.log_densities(values), normal_scores(values[:, None])[:, 0])
    rows = [row for name, each in study.quantities().items() for row in each.rows(name)]
    return (shifts.size * shifts.direction)[rows.index(row)]


def mend_of(caution):
    return tomllib.loads(caution.message.partition("under [priors]: ")[2].replace(" ; ", "\n"))


def normal_posterior(peak, error, scale):
    """The intercept at the mean of x is 0, and the slope has a normal likelihood. Also returns the exact shift."""
    variance = 1 / (error**-2 + scale**-2)
    mean, generator = variance * peak / error**2, np.random.default_rng(0)
    slope = generator.normal(mean, variance**0.5, DRAWS)
    return np.stack([generator.normal(0, 0.1, DRAWS) - 10 * slope, slope], 1), (mean - peak) / variance**0.5


@pytest.mark.parametrize(("peak", "error", "warns"), [(0.5, 0.15, False), (4, 0.25, True), (-3, 0.5, True)])
def test_the_shift_is_the_distance_to_the_likelihoods_peak(peak, error, warns):
    """x takes two values 2 apart, so its default prior is Normal(0, 0.75). The Monte Carlo error is under 4%."""
    study = bound(je.Occupancy(psi="~ x"))
    coefficients, exact = normal_posterior(peak, error, 0.75)
    draws = as_chains(study, psi_coef=coefficients)
    assert shift_of("psi_coef[x]", study, draws) == pytest.approx(exact, rel=0.16, abs=0.02)
    cautions = prior_cautions(study, draws, ())
    assert [caution.code for caution in cautions] == ["prior_pull"] * warns
    for caution in cautions:
        assert f"psi_coef[x] is too {'low' if peak > 0 else 'high'}" in caution.message
        assert "the prior on psi_coef[x], Normal(0, 0.75)" in caution.message
        assert mend_of(caution) == {"psi_coef[x]": "Normal(0, 3.8)"}


def test_a_slope_whose_peak_is_far_off_is_freed_together_with_its_intercept():
    study = bound(je.Occupancy(psi="~ x"))
    (caution,) = prior_cautions(study, as_chains(study, psi_coef=normal_posterior(30, 3, 0.75)[0]), ())
    assert mend_of(caution) == {"psi_coef[x]": "Normal(0, 750)", "psi_coef[Intercept]": "Centred(Normal(0, 150))"}


@pytest.mark.slow
def test_the_red_foxs_slope_is_warned_of_and_its_mend_reaches_the_likelihoods_peak(shared):
    """The likelihood peaks at 60, with a standard error of 9."""
    with pytest.warns(je.InferenceWarning, match=r"prior_pull.*redfox, scale\(HDens_5km\)\] is too low"):
        fit = je.fit(shared / "inputs/prior_against_data/model.toml", chains=2, quiet=True)
    mended = fit.model.replace(priors=mend_of(fit.warnings[0])).fit(chains=2, quiet=True)
    assert mended.summary().loc["psi_coef[redfox, scale(HDens_5km)]", "q50"] == pytest.approx(60, abs=4.5)
    assert not mended.warnings


def test_a_prior_that_the_user_gave_may_inform_but_not_conflict():
    priors = {"psi_coef[x]": "Normal(0, 0.5)"}
    study = bound(je.Occupancy(psi="~ x", priors=priors))
    agreeing, conflicting = (as_chains(study, psi_coef=normal_posterior(peak, 0.5, 0.5)[0]) for peak in (1.2, 3))
    assert not prior_cautions(study, agreeing, priors)
    assert prior_cautions(study, conflicting, priors)


def exact_mt(caught, seen, shape):
    """Draws of Mt under Beta(shape, shape) and 1 / N."""
    generator, sizes = np.random.default_rng(0), np.arange(seen, 6000)[:, None]
    ways = gammaln(sizes) - gammaln(sizes - seen + 1)
    chances = softmax(ways[:, 0] + betaln(caught + shape, sizes - caught + shape).sum(1))
    total = generator.choice(sizes[:, 0], DRAWS, p=chances)
    return {"N": total, "p": generator.beta(caught + shape, total[:, None] - caught + shape)}


def test_uniform_priors_that_add_up_are_named_and_their_mend_holds_the_truth():
    """500 animals on 20 occasions at p = 0.02 give 200 captures of 166 animals, on average."""
    model, data = je.Closed(p="~ time"), np.eye(20, dtype=int)
    draws = exact_mt(np.full(20, 10), 166, 1)
    assert np.quantile(draws["N"], 0.975) < 500
    (caution,) = prior_cautions(bound(model, data), as_chains(bound(model, data), **draws), ())
    assert all(words in caution.message for words in ("N is too low", "Uniform(0, 1), one for each time", "add up"))
    assert mend_of(caution) == {"p": "Beta(0.1, 0.1)"}
    mended, draws = bound(model.replace(priors=mend_of(caution)), data), exact_mt(np.full(20, 10), 166, 0.1)
    assert np.quantile(draws["N"], 0.25) < 500 < np.quantile(draws["N"], 0.75)
    assert not prior_cautions(mended, as_chains(mended, **draws), ["p"])


def test_one_uniform_prior_moves_nothing_even_on_a_boundary():
    study, p = bound(je.Occupancy()), np.random.default_rng(0).beta(1, 40, DRAWS)
    assert abs(shift_of("p", study, as_chains(study, p=p, psi=1 - p[::-1]))) < 0.1


@pytest.mark.parametrize(
    ("key", "text", "jacobian", "tolerance"),
    [
        ("p", "Beta(3, 0.5)", lambda x: x * (1 - x), 1e-6),
        ("heterogeneity_sd", "LogNormal(1, 0.4)", lambda x: x, 1e-3),
        ("heterogeneity_sd", "Gamma(3, 2)", lambda x: x, 1e-6),
        ("heterogeneity_sd", "HalfStudentT(3, 0.5)", np.ones_like, 1e-6),
        ("heterogeneity_sd", "Exponential(4)", np.ones_like, 1e-6),
        ("heterogeneity_sd", "HalfCauchy(0.2)", np.ones_like, 1e-6),
        ("p", "Kumaraswamy(1, 1)", lambda x: x * (1 - x), 0.5),
    ],
)
def test_a_curve_is_its_prior_on_the_link_scale(key, text, jacobian, tolerance):
    study = bound(je.Closed(heterogeneity="logit-normal", priors={key: text}), SITES[["y1", "y2"]][:2])
    curves, x = PriorCurves.of(study, [key]), np.linspace(0.1, 0.9, 9)
    found = sum(curves.log_densities(np.tile(x, (3, 1))))[[each.row for each in curves.elements].index(key)]
    exact = np.asarray(as_prior(text, key).build().log_prob(x)) + np.log(jacobian(x))
    assert np.ptp(found - exact) < tolerance


def test_a_prior_on_the_population_that_the_data_contradict():
    priors = {"N": "Poisson(100)"}
    study = bound(je.Closed(priors=priors), SITES[["y1", "y2"]][:2])
    total = np.round(stats.norm.rvs(130, 9, DRAWS, random_state=0))
    (caution,) = prior_cautions(study, as_chains(study, N=total, p=expit(-total / 100)), priors)
    assert "N is too low" in caution.message and mend_of(caution) == {"N": "Reciprocal"}


def test_each_species_has_its_own_priors_and_its_own_centre():
    model = je.Cooccurrence(
        psi={"fox": "~ x"},
        p={"hare": "~ time", "fox": "~ x"},
        design={"sites": 4, "visits": 2, "species": ["fox", "hare"], "covariates": {"x": [9.0, 10.0, 11.0, 14.0]}},
    )
    study = model.bind(model.survey_to_simulate())
    curves = PriorCurves.of(study, ())
    rows = [each.row for each in curves.elements]
    assert rows == [row for name, each in study.parameters.items() for row in each.rows(name)]
    stated = curves.stated(np.ones((curves.means.shape[1], 1)))[:, 0]
    assert stated[rows.index("psi_coef[fox, Intercept]")] == 12 and stated[rows.index("psi_coef[hare, Intercept]")] == 1


def test_an_experiment_finds_the_same_shift_in_compiled_code():
    study = bound(je.Occupancy(psi="~ x"))
    values = as_rows(as_chains(study, psi_coef=normal_posterior(4, 0.25, 0.75)[0]))
    arguments = PriorPull.of(study, ()), values, normal_scores(values[:, None])[:, 0]
    on_host, compiled = (call(*arguments)["prior_shift"] for call in (PriorPull.__call__, jax.jit(PriorPull.__call__)))
    assert on_host > 1 and compiled == pytest.approx(on_host)


@pytest.mark.parametrize(("misses", "warns"), [(0, True), (10, False)])
def test_priors_that_each_move_a_value_a_little_are_found_in_its_average(misses, warns):
    """Twenty chances are each seen 10 times. With no miss, every uniform prior pulls its own the same way."""
    study = bound(je.Occupancy(p="~ time"), np.eye(20, dtype=int))
    draws = as_chains(study, p=np.random.default_rng(0).beta(11, misses + 1, (DRAWS, 20)))
    cautions = prior_cautions(study, draws, ())
    assert ["the average of p is too low" in each.message for each in cautions] == [True] * warns
