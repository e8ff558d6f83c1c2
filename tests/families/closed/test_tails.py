"""Which priors on N leave a posterior, a mean and an sd; and the empirical Bayes estimate, which needs no prior."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp

import jaxeco as je
from jaxeco.checks.moments import missing_moments, tail_cautions
from jaxeco.families.closed.closed.empirical_bayes import moment_estimates
from jaxeco.fitting.sensitivity import Refits
from jaxeco.results.missing_moments import moment_notes, without_moments
from tests.families.closed.test_closed import bound
from tests.fits import quietly

ONE_RECAPTURE = np.array([[1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
HARES = np.repeat(np.tri(6, dtype=int), [25, 22, 13, 5, 1, 2], 0)
SIZES = np.array([1e6, 1e7])


def limit_of(model, data=ONE_RECAPTURE):
    return bound(model, data).moment_limits()["N"].squeeze().tolist()


def beta_mixed(size):
    """The four animals and the unseen, at theta = 2, with p summed over a fine grid of its logarithm."""
    p = np.exp(np.linspace(-30, -1e-6, 20_000))
    missed = np.log1p(-2 * p[:, None] / (2 + np.arange(3))).sum(1)
    seen = sum(betaln(2 * p + times, 2 - 2 * p + 3 - times) - betaln(2 * p, 2 - 2 * p) for times in (2, 1, 1, 1))
    return logsumexp(seen + (size - 4) * missed + np.log(p))


@pytest.mark.parametrize(
    ("settings", "log_likelihood"),
    [
        ({}, lambda size: betaln(1 + 5, 1 + 3 * size - 5)),
        ({"priors": {"p": "Beta(0.5, 3)"}}, lambda size: betaln(0.5 + 5, 3 + 3 * size - 5)),
        ({"p": "~ time"}, lambda size: sum(betaln(1 + n, 1 + size - n) for n in (2, 2, 1))),
        ({"p": "~ behaviour"}, lambda size: betaln(1 + 4, 1 + 3 * (size - 4) + 3)),
        ({"heterogeneity": "beta"}, beta_mixed),
    ],
)
def test_the_limit_is_the_power_at_which_the_exact_posterior_falls(settings, log_likelihood):
    """With p integrated out by hand, the mass at N falls as N to the power -(limit + 1)."""
    near, far = (gammaln(size) - gammaln(size - 3) + log_likelihood(size) for size in SIZES)
    assert limit_of(je.Closed(**settings)) == pytest.approx((near - far) / math.log(10) - 1, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (je.Closed(priors={"N": "Flat"}), 77),
        (je.Closed(p="~ behaviour", priors={"N": "Flat", "p[first]": "Kumaraswamy(2.5, 1)"}), 1.5),
        (je.Closed(p="~ behaviour", priors={"N": "DiscreteUniform(0, 500)"}), math.inf),
        (je.Closed(p="~ behaviour", priors={"p": "Uniform(0.01, 1)"}), math.inf),
        (je.Closed(p="~ behaviour", conditional=True), 1),
        (je.Closed(p="~ time + behaviour"), math.inf),
        (je.Closed(p="~ behaviour", priors={"p_coef": "Logistic(0, 1)"}), 2),
        (je.Closed(heterogeneity="mixture"), 3),
        (je.Closed(heterogeneity="logit-normal", priors={"heterogeneity_sd": "Uniform(0, 5)"}), 78),
        (je.Loglinear(cells="~ captures"), math.inf),
        (je.Loglinear(cells="~ captures", priors={"cells_coef": "Logistic(0, 1)"}), 78),
        (je.Loglinear(cells="~ captures + behaviour", priors={"cells_coef": "Logistic(0, 1)"}), 2),
    ],
)
def test_limits_on_the_hares(model, limit):
    """They have 77 recaptures. A standard logistic prior on a logit is a uniform one on its probability."""
    assert limit_of(model, HARES) == limit


def test_each_group_has_its_own_tail_unless_they_share_p():
    table = pd.DataFrame(ONE_RECAPTURE, columns=["y1", "y2", "y3"]).assign(sex=["F", "F", "M", "M"])
    assert missing_moments(bound(je.Closed(p="~ sex", groups="sex"), table)) == {
        "mean": ["N[M]", "N_total"],
        "sd": ["N[F]", "N[M]", "N_total"],
    }
    assert limit_of(je.Closed(groups="sex", priors={"N": "Flat"}), table) == [0, 0]


@pytest.mark.parametrize("settings", [{"heterogeneity": "beta"}, {"p": "~ behaviour"}])
def test_an_improper_posterior_is_refused_by_name_and_never_tried_unasked(settings):
    with pytest.raises(je.InputError, match=r"Flat on N.*improper.*DiscreteUniform"):
        je.Closed(priors={"N": "Flat"}, **settings).fit(HARES, quiet=True)
    tried = Refits.of(je.Closed(**settings), HARES, None, 2, 100, None, 0, "auto", "double").fittings
    assert list(tried) == ["as given", "narrower", "wider"]


@pytest.mark.slow
def test_a_saved_fit_keeps_its_blanks(tmp_path):
    """Here all 68 were caught on the first occasion, so the tail is far too thin to see. It is there all the same."""
    fit = je.Closed(p="~ behaviour").fit(HARES, quiet=True)
    for each in (fit, je.load(fit.save(tmp_path / "fit"))):
        size = each.summary().loc["N"]
        assert size[["mean", "sd", "mcse"]].isna().all() and size["q50"] == 68 and not each.warnings
        assert "no mean or sd for N" in repr(each)


def test_what_does_not_exist_is_left_blank_and_explained():
    run = {"missing_moments": missing_moments(bound(je.Closed(), ONE_RECAPTURE))}
    summary = without_moments(pd.DataFrame(1.0, ["N", "p"], ["mean", "sd", "mcse", "q50"]), run)
    assert summary.isna().to_numpy().tolist() == [[False, True, True, False], [False] * 4]
    assert "no sd for N" in moment_notes(run)[0]


@pytest.mark.parametrize(("p", "theta", "occasions"), [(0.25, 5, 6), (0.05, 1.5, 20), (0.6, 40, 3)])
def test_empirical_bayes_recovers_the_beta_that_gave_the_expected_counts(p, theta, occasions):
    expected = 1000 * stats.betabinom.pmf(np.arange(1, occasions + 1), occasions, p * theta, (1 - p) * theta)
    np.testing.assert_allclose(moment_estimates(expected), [1000, p, theta], rtol=1e-6)


def test_empirical_bayes_at_its_two_ends():
    assert moment_estimates(np.array([0.0, 50, 0]))[2] == math.inf
    assert moment_estimates(np.array([500.0, 5, 5, 5, 5]))[0] == math.inf


def test_a_beta_fit_has_the_estimate_among_its_tables():
    model = je.Closed(heterogeneity="beta")
    size = model.tables(model.survey(HARES))["Empirical Bayes estimate"].loc["N"]
    assert 68 <= size["low"] < size["estimate"] == moment_estimates(np.array([25, 22, 13, 5, 1, 2]))[0] < size["high"]
    assert not je.Closed().tables(model.survey(HARES))


@pytest.mark.parametrize(
    ("prior", "limit"),
    [("HalfStudentT(2, 5)", 2), ("HalfCauchy(5)", 1), ("Gamma(2, 0.1)", math.inf), ("Uniform(0, 50)", math.inf)],
)
@pytest.mark.parametrize("family", [je.Closed, je.CJS])
def test_theta_has_the_moments_of_its_prior(family, prior, limit):
    model = family(heterogeneity="beta", priors={"heterogeneity_theta": prior})
    assert bound(model, np.array([[1, 1, 0], [1, 0, 1]])).moment_limits()["heterogeneity_theta"] == limit


def test_a_derived_quantity_lacks_the_moments_that_its_growth_costs_it():
    """With one recapture N has a mean and no sd."""
    derived = {"per_ha": "N / 12", "squared": "N ^ 2", "logged": "log(N)", "share": "5 / N"}
    total = 100 * stats.pareto.rvs(2, size=(4, 1000), random_state=0)
    draws = {"N": total, "per_ha": total / 12, "squared": total**2, "logged": np.log(total), "share": 5 / total}
    found = missing_moments(bound(je.Closed(derived=derived), ONE_RECAPTURE), draws)
    assert found == {"mean": ["squared"], "sd": ["N", "per_ha", "squared"]}


@pytest.mark.parametrize(("order", "warns"), [(1, True), (2.5, False)])
def test_a_tail_that_no_theory_foresaw_is_found_in_the_draws(order, warns):
    """Hill's estimate from 200 draws errs by 7%, so either case fails less than once in a million runs."""
    study, draws = bound(je.Closed(), HARES), {"N": 70 * stats.pareto.rvs(order, size=(4, 1000), random_state=0)}
    assert [each.code for each in tail_cautions(study, draws, ())] == ["long_tail"] * warns
    assert not tail_cautions(study, draws, ["N"])


def test_an_experiment_with_no_posterior_is_refused_before_it_runs():
    truth = {"N": 100, "p": 0.3, "heterogeneity_theta": 4}
    model = je.Closed(heterogeneity="beta", priors={"N": "Flat"}, design={"occasions": 5}, truth=truth)
    with pytest.raises(je.InputError, match=r"simulated surveys: under the prior Flat on N.*improper"):
        je.coverage(model, datasets=2, quiet=True)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "codes"), [("~ behaviour", ["no_mean"]), ("~ 1", [])])
def test_an_experiment_says_when_its_bias_rests_on_no_mean(p, codes):
    model = je.Closed(p=p, design={"occasions": 5}, truth={"N": 200, "p": 0.4})
    assert [each.code for each in quietly(je.coverage, model, datasets=2).warnings] == codes
