"""N-mixtures against sums over N in SciPy. The data here are made up, but for the public files that are named."""

import itertools
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxeco as je
from jaxeco.inference import runtime
from tests.examples.dynamic_occupancy import wide
from tests.examples.n_mixture import abundance_masses, record_chances
from tests.families.sites.sites import FALSE_ALARM, assert_drawn_with, bind, reports
from tests.fits import made_up, quietly

pytestmark = pytest.mark.usefixtures("double")

NA = np.nan
Y = np.array([[5, 3, 2], [0, 0, 0], [1, NA, 4], [0, 2, 0], [NA, NA, NA]])
EXTRA = {"poisson": {}, "negative-binomial": {"concentration": 0.8}, "zero-inflated": {"zero_inflation": 0.3}}


def arrays(**params):
    return {name: np.array(value, float) for name, value in params.items()}


def _sums(study, observed, params):
    data = study.prepare(observed)
    return study.pointwise(params, data)[0], study.estimates(params, data)["N"]


def assert_sums(study, params, joint, observed=None, atol=1e-7):
    """`joint` is Pr(N, record) [site, N]: its total, and the mean and variance of N."""
    log_chance, (mean, variance) = runtime.run(_sums, study, observed or study.observed, params)
    weights, count = joint / joint.sum(1, keepdims=True), np.arange(joint.shape[1])
    np.testing.assert_allclose(log_chance, np.log(joint.sum(1)), atol=atol)
    np.testing.assert_allclose(mean, weights @ count, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(
        variance, (weights * (count - (weights @ count)[:, None]) ** 2).sum(1), rtol=1e-3, atol=1e-5
    )
    return weights


@pytest.mark.parametrize(
    ("protocol", "distribution"),
    [
        ("repeated", "negative-binomial"),
        ("repeated", "zero-inflated"),
        ("removal", "negative-binomial"),
        ("double-observer", "zero-inflated"),
        ("presence", "zero-inflated"),
    ],
)
def test_the_likelihood_is_the_sum_over_abundance(protocol, distribution):
    y = {"presence": np.minimum(Y, 1), "double-observer": Y[[0, 1, 3, 4]]}.get(protocol, Y)
    formula, p = ("~ observer", [0.3, 0.6]) if protocol == "double-observer" else ("~ time", [0.3, 0.6, 0.45])
    study = bind(je.NMixture(protocol=protocol, distribution=distribution, p=formula), y)
    params = arrays(abundance=4, p=p, **EXTRA[distribution])
    assert_sums(study, params, abundance_masses(params, 300) * [record_chances(protocol, own, p, 300) for own in y])


def test_a_scarce_species_needs_a_sum_at_few_sites():
    y = np.concatenate([np.zeros((11, 3)), Y])
    study, params = (
        bind(je.NMixture(distribution="negative-binomial"), y),
        arrays(abundance=1, p=0.3, concentration=0.8),
    )
    assert "overlaps" in study.observed
    assert_sums(
        study, params, abundance_masses(params, 300) * [record_chances("repeated", own, [0.3], 300) for own in y]
    )


@cache
def of_any_counts(distribution):
    return bind(je.NMixture(distribution=distribution), np.zeros((6, 3)))


@pytest.mark.parametrize("distribution", ["poisson", "negative-binomial"])
@given(log_rate=st.floats(0, 6.5), p=st.floats(0.03, 0.98), seed=st.integers(0, 1000))
def test_counts_of_any_size_need_no_bound(distribution, log_rate, p, seed):
    generator, params = np.random.default_rng(seed), arrays(abundance=np.exp(log_rate), p=p, **EXTRA[distribution])
    shape = 0.8 if "concentration" in params else 100
    y = generator.binomial(
        generator.poisson(params["abundance"] * generator.gamma(shape, 1 / shape, (6, 1))), p, (6, 3)
    )
    top = int(200 + 3 * y.max() / p + 3 * params["abundance"] + 20 / p)
    joint = abundance_masses(params, top) * [record_chances("repeated", own, [p], top) for own in y]
    assert_sums(of_any_counts(distribution), params, joint, {"y": y}, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "y"), [("repeated", [[5, 3, 2], [0, 0, 0], [40, 31, 37]]), ("removal", [[5, 3, 2], [0, 0, 0]])]
)
def test_abundance_is_drawn_from_its_posterior_and_never_below_the_count(protocol, y):
    study = bind(je.NMixture(protocol=protocol, distribution="negative-binomial"), np.array(y))
    params = arrays(abundance=8, p=0.5, concentration=0.8)
    joint = abundance_masses(params, 200) * [record_chances(protocol, np.array(own), [0.5], 200) for own in y]
    drawn = reports(study, params)[1]
    assert_drawn_with(drawn["N"][..., None] == np.arange(200), joint / joint.sum(1, keepdims=True))
    np.testing.assert_array_equal(drawn["N_total"], drawn["N"].sum(1))
    assert drawn["N"][:, 0].min() == (10 if protocol == "removal" else 5)


SEASONS = np.array([[[2, 1], [NA, NA], [0, 3]], [[NA, NA], [1, 0], [0, 0]]])


def paths_of_abundance(y, params, phi, top=22):
    """Pr(N[1], N[2], N[3], record)"""
    count = np.arange(top)
    step = stats.binom.pmf(count, count[:, None], phi) @ stats.poisson.pmf(count - count[:, None], params["recruits"])
    first, second, third = (record_chances("repeated", own, [params["p"]], top) for own in y)
    return np.einsum("a,ab,bc->abc", abundance_masses(params, top) * first, step * second, step * third)


@pytest.mark.parametrize(
    ("formula", "phi", "recruits"), [("~ 1", 0.7, 0.6), ("~ site", [0.7, 0.2], 0.6), ("~ 1", 0.7, 0)]
)
def test_seasons_are_the_sum_over_paths(formula, phi, recruits):
    y = SEASONS if recruits else SEASONS.clip(max=2)
    study = bind(je.NMixture(phi=formula, fixed={} if recruits else {"recruits": 0}), wide(y=y))
    params = arrays(abundance=2, phi=phi, recruits=recruits, p=0.4)
    joint = np.array(
        [paths_of_abundance(own, params, chance) for own, chance in zip(y, np.resize(phi, 2), strict=True)]
    )
    totals = joint.sum((1, 2, 3))
    np.testing.assert_allclose(runtime.run(_sums, study, study.observed, params)[0], np.log(totals), atol=1e-7)
    margins = np.stack([joint.sum(axes) for axes in itertools.combinations((3, 2, 1), 2)], 1) / totals[:, None, None]
    derived, drawn = reports(study, params)
    assert_drawn_with(drawn["N"][..., None] == np.arange(22), margins)
    np.testing.assert_allclose(derived["mean_abundance"][1], 2 * np.mean(phi) + recruits)
    if not recruits:
        simulated = jax.jit(study.simulate)(jax.random.key(0), params | arrays(abundance=50))[1]["N"]
        assert (np.diff(simulated) <= 0).all() and (np.diff(drawn["N"]) <= 0).all()


def test_a_covariate_of_seasons_equals_its_copy_to_every_site():
    copied = wide(y=SEASONS).assign(**{f"rain.{at + 1}": value for at, value in enumerate([1.0, 3.0, 2.0])})
    sources = copied, {"file": wide(y=SEASONS), "occasions": {"rain": [1.0, 3.0, 2.0]}}
    params = arrays(abundance=2, phi=0.7, recruits_coef=[-1, 0.3], p=0.4)
    one, other = (bind(je.NMixture(recruits="~ rain"), source) for source in sources)
    np.testing.assert_allclose(*(runtime.run(_sums, own, own.observed, params)[0] for own in (one, other)))


@pytest.mark.parametrize("distribution", EXTRA)
def test_simulated_means_are_the_fitted_means_site_by_site(distribution):
    table = pd.DataFrame({"y1": 0, "y2": 0, "x": np.repeat([0.0, 1, 2], 3000), "g": np.repeat([*"aab"], 3000)})
    study = bind(je.NMixture(abundance="~ x + (1 | g)", distribution=distribution), table)
    params = arrays(
        abundance_coef=[0.5, 0.6], abundance_by_g=[0.2, -0.4], abundance_sd=[1], p=0.4, **EXTRA[distribution]
    )
    y = np.asarray(jax.jit(study.simulate)(jax.random.key(0), params)[0]["y"])[:, 0].reshape(3, -1)
    expected = 0.4 * np.exp([0.7, 1.3, 1.3]) * (1 - params.get("zero_inflation", 0))
    assert (np.abs(y.mean(1) - expected) < stats.norm.isf(FALSE_ALARM / 6) * stats.sem(y, 1)).all()


def test_the_rate_and_the_mean_have_their_own_names_in_prediction():
    fit = made_up(je.NMixture(distribution="zero-inflated"), Y, draws=4, abundance=5.0, zero_inflation=0.5)
    predicted = fit.predict().groupby("quantity")["mean"].mean()
    assert predicted[["abundance", "mean_abundance"]].tolist() == pytest.approx([5, 2.5])
    fit = made_up(je.NMixture(), wide(y=SEASONS), draws=4, abundance=4.0, phi=0.5, recruits=1.0)
    np.testing.assert_allclose(fit.predict("mean_abundance", {"season": [3, 1]})["mean"], [2.5, 4])


def test_a_bound_that_the_draws_reach_is_raised_and_at_its_limit_is_a_warning():
    model = je.NMixture(protocol="presence")
    study, low, high = bind(model, np.minimum(Y, 1)), arrays(abundance=[3], p=[0.3]), arrays(abundance=[60], p=[0.01])
    assert model.widened(study, low) is None and model.widened(study, high).bound == 2 * study.bound
    stuck = study.replace(most=study.bound)
    assert model.widened(stuck, high) is None
    assert [code for code, _ in stuck.cautions(high | arrays(N_total=[300]))] == ["abundance_bound"]


def test_a_total_that_rests_on_the_prior_is_a_warning():
    study, fitting = bind(je.NMixture(), Y), arrays(abundance=4, p=0.5)
    assert not study.cautions(fitting | {"N_total": np.arange(20, 40)})
    assert [code for code, _ in study.cautions(fitting | {"N_total": np.arange(20, 400)})] == [
        "abundance_not_separated"
    ]
    assert not study.maximum_cautions(fitting | arrays(N_total=30))
    assert [code for code, _ in study.maximum_cautions(fitting | arrays(N_total=60))] == ["abundance_not_separated"]


def test_two_observers_drop_their_three_counts_together():
    table = pd.DataFrame({"y1": [1, 2], "y2": [0, 1], "y3": [3, 3], "skill.1": [1, 2], "skill.2": [3, NA]})
    model = je.NMixture(protocol="double-observer", p="~ skill", data={"file": table, "incomplete": "drop"})
    assert bind(model).observed["y"].tolist() == [[1, 0, 3], [0, 0, 0]]


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"phi": "~ 1"}, Y, "one season"),
        ({"bound": 50}, Y, "bound has no meaning"),
        ({"bound": 2}, wide(y=SEASONS), "needs at least 3"),
        ({}, wide(y=SEASONS * 1000), "can sum N only to 1,000"),
        ({"protocol": "double-observer"}, Y[:, :2], "two observers give three"),
        ({"protocol": "double-observer"}, Y, "row 3.*one of the three counts is missing"),
        ({"protocol": "presence"}, Y, 'row 1.*format = "counts"'),
        ({}, "tests/data/formats/r/objects.RData#removal", 'protocol = "removal"'),
    ],
)
def test_refusals(settings, data, message):
    with pytest.raises(je.InputError, match=message):
        bind(je.NMixture(**settings), data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "file", "log_likelihood"),
    [
        ({"abundance": "~ length + elev + forest", "p": "~ ivel + date + I(date ** 2)"}, "mallard_counts", -247.6033),
        ({"protocol": "presence", "bound": 8}, "wood_thrush", -314.9767),
    ],
)
def test_public_maxima_are_those_of_unmarked(settings, file, log_likelihood, shared, tmp_path):
    """The wood thrushes start from too low a bound, which the fit must raise and then keep."""
    fit = quietly(je.NMixture(**settings).fit, shared / f"data/{file}/{file}.csv", method="ml")
    assert fit.run["log_likelihood"] == pytest.approx(log_likelihood, abs=0.002)
    assert je.load(fit.save(tmp_path / "fit")).model.bound == fit.model.bound != 8


@pytest.mark.parametrize("protocol", ["repeated", "removal", "double-observer"])
def test_counts_that_scatter_more_than_the_model_allows_are_a_warning(protocol):
    """At the truth itself. Sound counts warn in under 1% of surveys, and a concentration of 1 in nearly all."""
    generator, draws = np.random.default_rng(0), {"abundance": 5.0, "p": 0.5, "N_total": 750.0}
    for rates, codes in ((np.full(150, 5.0), []), (generator.exponential(5, 150), ["overdispersed"])):
        present = generator.poisson(rates)
        cells = {"removal": [1 / 2, 1 / 4, 1 / 8, 1 / 8], "double-observer": [1 / 4] * 4}.get(protocol)
        y = generator.multinomial(present, cells)[:, :3] if cells else generator.binomial(present, 0.5, (3, 150)).T
        model = je.NMixture(protocol=protocol)
        found = model.bind(model.survey(y)).cautions({name: np.full((1, 1), own) for name, own in draws.items()})
        assert [code for code, _ in found] == codes


@pytest.mark.slow
def test_counts_with_extra_zeros_pass_their_own_fit_test_and_fail_the_poissons():
    """A sound table falls below 0.01 in under 1% of surveys."""
    generator = np.random.default_rng(0)
    y = generator.binomial(generator.poisson(5, 150) * (generator.random(150) < 0.5), 0.5, (3, 150)).T
    right, wrong = (quietly(je.NMixture(distribution=kind).fit, y, chains=2) for kind in ("zero-inflated", "poisson"))
    assert right.check(draws=200).table["p_value"].min() > 0.01 and not right.warnings
    assert wrong.check(draws=200).table["p_value"].min() < 0.01
    assert "overdispersed" in [each.code for each in wrong.warnings]
