"""Variation between transects: negative binomial counts, the variance by design, and what is reported and compared."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxeco as je
from jaxeco.errors import InputError
from jaxeco.families.distance.cautions import count_cautions, skew_cautions
from jaxeco.families.distance.encounters import Encounters
from jaxeco.fitting.fit import as_fitted
from jaxeco.inference import runtime
from tests.families.distance.test_distance import UNITS, bound, evaluate, lines
from tests.test_stored import RELEASED

pytestmark = pytest.mark.usefixtures("double")
MILES = {"distance": "nmi", "effort": "nmi", "area": "nmi2"}


def pointwise(study, observed, params):
    return study.pointwise(params, study.prepare(observed))


def test_repeated_surveys_share_their_lines_factor_which_is_summed_out():
    table = pd.concat([lines().assign(visit=1), lines().iloc[[0, 3, 5]].assign(visit=2)])
    study = bound(table, UNITS | {"columns": {"survey": "visit"}}, key="uniform", distribution="negative-binomial")

    def log_line(counts, hectares):
        def weighted(factor):
            return (
                stats.gamma.pdf(factor, 1.7, scale=1 / 1.7) * stats.poisson.pmf(counts, factor * 0.3 * hectares).prod()
            )

        return np.log(integrate.quad(weighted, 0, np.inf)[0])

    surveys = [([3, 1], 4), ([2, 1], 8), ([0, 0], 12), ([0], 16)]
    constant = sum(np.sum(np.multiply(n, np.log(area)) - special.gammaln(np.add(n, 1))) for n, area in surveys)
    params = {"density": np.array(0.3), "concentration": np.array(1.7)}
    assert evaluate(study, **params)["log_likelihood"] + constant == pytest.approx(sum(log_line(*s) for s in surveys))
    first_of_a = runtime.run(pointwise, study, study.observed, params)[0][7]
    assert first_of_a == pytest.approx(log_line([3, 1], 4) - log_line([1], 4))


def test_an_object_is_scored_given_its_covariates():
    study = bound(lines().assign(colour=[*"rgrgr", None, "g"]), sigma="~ colour", covariates={"colour": "~ 1"})
    values = runtime.run(pointwise, study, study.observed, {"sigma": np.array([6.0, 11]), "colour_is_r": np.array(0.9)})
    sigma = np.array([11, 6, 11, 6, 11])
    np.testing.assert_allclose(values[0][:5], stats.truncnorm.logpdf([0, 5, 12, 10, 20], 0, 20 / sigma, scale=sigma))


def test_version_1_also_scored_the_sizes_of_the_groups_seen():
    folder = next(each for each in RELEASED if each.name == "distance")
    fit = je.load(folder)
    draws, sizes = as_fitted(fit).flat_draws, np.arange(1, 400)
    k, (intercept, slope) = draws["size_concentration"][:, None], draws["sigma_coef"].T[..., None]
    sigma = np.exp(intercept) * sizes**slope
    seen = stats.nbinom.pmf(sizes - 1, k, k / (k + draws["size_excess"][:, None])) * sigma
    seen *= special.erf(200 / sigma / np.sqrt(2))
    own = as_fitted(fit).survey.covariates["size"].values.astype(int) - 1
    pointwise = fit.pointwise()
    total = float((pointwise * pointwise["weight"]).sum()) + np.log(seen[:, own] / seen.sum(1, keepdims=True)).sum()
    assert total == pytest.approx(np.loadtxt(folder / "log_likelihood.txt"), rel=1e-5)


def test_the_variance_by_design_is_that_of_fewster_and_others():
    counts, lengths = np.array([3.0, 0, 9, 4, 1, 14]), np.array([1, 2, 3, 1.5, 2, 4])
    rate = counts.sum() / lengths.sum()
    expected = 6 / 5 * np.sum(lengths**2 * (counts / lengths - rate) ** 2) / lengths.sum() ** 2 / rate**2
    assert Encounters(counts, lengths, lengths, np.arange(6), np.zeros(6, int)).spread().design == pytest.approx(
        expected
    )
    halves = np.concatenate([counts // 2, counts - counts // 2]), np.tile(lengths, 2), np.tile(lengths, 2)
    assert Encounters(*halves, np.tile(np.arange(6), 2), np.zeros(12, int)).spread().design == pytest.approx(expected)


def test_a_few_lines_with_equal_counts_keep_the_poissons_variance():
    assert Encounters(np.full(3, 5.0), np.ones(3), np.ones(3), np.arange(3), np.zeros(3, int)).spread().design == 1 / 15


@pytest.mark.parametrize(("factor", "least", "most"), [(1, 0, 0.05), (2, 0.5, 1)])
def test_overdispersed_is_rare_on_poisson_counts_and_usual_at_twice_their_variance(factor, least, most):
    """The rates are near 0.025 and 0.62, so each bound is over 6 standard errors away."""
    generator, lengths = np.random.default_rng(0), np.resize([4.0, 5, 6], 20)
    means = generator.gamma(lengths, 1, (2000, 20)) if factor == 2 else np.tile(lengths, (2000, 1))
    warned = [count_cautions(counts, lengths, np.zeros(20, int), False, False) for counts in generator.poisson(means)]
    assert least < np.mean([*map(bool, warned)]) < most


def test_one_density_is_not_split_in_silence_among_regions_that_differ():
    counts, region = np.array([0, 25, 5, 0, 2, 12]), np.repeat([0, 1], 3)
    ((code, message),) = count_cautions(counts, np.ones(6), region, True, True, is_pooled=True)
    assert code == "regions_differ" and "N_region" in message and "~ region" in message


def test_random_effects_that_lift_the_mean_are_named():
    assert "47% above" in skew_cautions(np.array([100.0]), np.array([147.0]))[0][1]
    assert not skew_cautions(np.array([100.0]), np.array([110.0]))


@pytest.mark.parametrize(
    ("table", "settings", "words"),
    [(lines(), {"priors": {"N": "Flat"}}, "negative binomial"), (lines().iloc[:3], {}, "one transect")],
)
def test_refusals_of_the_negative_binomial(table, settings, words):
    with pytest.raises(InputError, match=words):
        bound(table, distribution="negative-binomial", **settings)


def test_fits_with_other_bins_or_limits_have_another_response():
    exact, binned, wider = (bound(lines(), **each) for each in ({}, {"cutpoints": [0, 9, 20]}, {"truncation": 30}))
    for other, key in ((binned, "cutpoints"), (wider, "truncation")):
        assert [name for name, own in exact.response.items() if not np.array_equal(own, other.response[name])] == [key]


@pytest.mark.slow
def test_minke_whales_have_the_errors_and_the_report_of_the_distance_package(shared):
    model = je.Distance(
        truncation=1.5, density="~ region", data={"file": shared / "data/minke/minke.csv", "units": MILES}
    )
    fit = je.fit(model, method="ml", quiet=True)
    rows = fit.summary().loc[["N", "N_region[North]", "N_region[South]"]]
    assert rows["se"]["N"] == pytest.approx(0.2987 * 17191.9, rel=0.02)
    ends = [[9183, 32184], [6006, 29125], [2396, 6567]]
    np.testing.assert_allclose(rows[["low", "high"]], ends, rtol=0.02)
    densities = fit.summary().loc[["density[North]", "density[South]"], ["low", "high"]]
    for table in (
        fit.estimates().query("quantity == 'density'"),
        fit.predict("density", {"region": ["North", "South"]}),
    ):
        np.testing.assert_array_equal(table[["low", "high"]], densities)
    fitted = as_fitted(fit)
    found = model.findings(fitted.study, fitted.survey, fitted.flat_draws, fitted.summary)
    assert found.sentences[0].startswith("Density is 0.024 per nmi2 (95% interval")
    assert found.sentences[2].startswith("The effective strip half-width is 0.86 nmi")
    assert next(iter(found.tables.values()))["objects"].to_dict() == {"North": 49, "South": 39, "All": 88}

    with pytest.warns(je.InferenceWarning, match="N_region.*~ region"):
        pooled = je.fit(model.replace(density="~ 1"), method="ml", quiet=True)
    by_density = model.replace(density="~ 1", truth={"density": 1})
    with pytest.warns(je.InferenceWarning, match="N_region"):
        assert je.fit(by_density, method="ml", quiet=True).run["aic"] == pytest.approx(pooled.run["aic"])
    assert pooled.run["aic"] == pytest.approx(46.87216, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning")
def test_the_observer_of_the_amakihi_is_worth_what_aic_says(shared):
    """AIC differs by 29.1. The Monte Carlo error of the difference in elpd is about 0.1."""
    data = {"file": shared / "data/amakihi/amakihi.csv", "units": {"distance": "m", "area": "ha"}}
    plain = je.Distance(transect="point", key="hazard-rate", truncation=82.5, data=data)
    models = {"plain": plain, "observer": plain.replace(sigma="~ OBs", covariates={"OBs": "~ 1"})}
    table = je.compare({name: model.fit(chains=2, draws=500, quiet=True) for name, model in models.items()})
    assert table["elpd_diff"]["plain"] == pytest.approx(-14.5, abs=1)
