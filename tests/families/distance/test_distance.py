"""Distance sampling: integrals and likelihoods against NumPy, published estimates, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import jaxeco as je
from jaxeco.errors import InputError
from jaxeco.families.distance.cautions import count_cautions
from jaxeco.families.distance.keys import Key
from jaxeco.inference import runtime

pytestmark = pytest.mark.usefixtures("double")
UNITS = {"units": {"distance": "m", "effort": "km", "area": "ha"}}
KEYS = {
    "half-normal": lambda x, sigma, _: np.exp(-((x / sigma) ** 2) / 2),
    "exponential": lambda x, sigma, _: np.exp(-x / sigma),
    "hazard-rate": lambda x, sigma, shape: -np.expm1(-((x / sigma) ** -shape)),
}


def lines():
    """Nothing was seen on line c, and line d has only an object beyond 20."""
    return pd.DataFrame(
        {
            "Region.Label": "wood",
            "Area": 400.0,
            "Sample.Label": [*"aaabbcd"],
            "Effort": [1, 1, 1, 2, 2, 3, 4],
            "distance": [0, 5, 12, 10, 20, np.nan, 35],
        }
    )


def bound(table, data=UNITS, **settings):
    model = je.Distance(**{"truncation": 20} | settings, data=data)
    return model.bind(model.survey(table))


def scores(study, observed, params):
    data = study.prepare(observed)
    return study.log_likelihood(params, data), study.derived(params), study.estimates(params, data)


def evaluate(study, **params):
    """The log-likelihood, with all that follows from these parameters and the estimates of the totals."""
    params = {name: np.array(value, float) for name, value in params.items()}
    total, derived, estimates = runtime.run(scores, study, study.observed, params)
    return {"log_likelihood": total} | {name: estimate for name, (estimate, _) in estimates.items()} | derived


def integrals(ends, log_sigma, shape):
    keys = [Key(name=name, point=point, from_zero=False) for name in KEYS for point in (False, True)]
    return jnp.stack([key.log_integral(*ends, log_sigma, shape) for key in keys])


@given(st.sampled_from([0, 0.1, 0.6]), st.floats(0.02, 0.4), st.floats(-3, 6), st.floats(0.5, 20))
def test_every_key_integrates_to_seven_figures(low, width, log_sigma, shape):
    with jax.enable_x64(True):
        ours = runtime.run(integrals, np.array([low, low + width]), np.array(log_sigma), np.array(shape))
    sigma = np.exp(log_sigma)

    def exact(g, power):
        def weighted(x):
            return (2 * x) ** power * g(x, sigma, shape)

        return integrate.quad(weighted, low, low + width, epsabs=0, epsrel=1e-10, limit=200)[0]

    np.testing.assert_allclose(np.exp(ours), [exact(g, power) for g in KEYS.values() for power in (0, 1)], rtol=1e-7)


def test_transects_with_nothing_in_the_strip_count_as_effort():
    result = evaluate(bound(lines()), sigma=10)
    p = np.sqrt(np.pi / 2) * 10 * special.erf(2 / np.sqrt(2)) / 20
    assert (result["p"], result["density"], result["N"]) == pytest.approx((p, 5 / p / 40, 5 / p * 10))


def test_detection_that_hardly_falls_leaves_the_number_seen():
    result = evaluate(bound(lines()), sigma=1e9)
    assert (result["p"], result["N_covered"]) == pytest.approx((1, 5))


def test_choosing_a_species_keeps_the_effort_of_lines_that_had_only_others():
    study = bound(lines().assign(species=[*"xxxyy", None, "y"]), UNITS | {"keep": {"species": "x"}})
    assert (study.observed["freq"].sum(), study.regions.covered.sum()) == pytest.approx((3, 40))


def test_a_repeated_survey_adds_its_effort():
    twice = pd.concat([lines().assign(visit=1), lines().assign(visit=2)])
    study = bound(twice, UNITS | {"columns": {"survey": "visit"}}, density="~ survey + (1 | transect)")
    assert study.regions.covered.sum() == pytest.approx(80)
    assert study.quantities()["density_by_transect"].size == 4


def test_a_ring_has_the_area_between_its_radii():
    points = pd.DataFrame({"point": [1, 2], "distance": [2, 15]})
    study = bound(points, {"units": {"distance": "m", "area": "m2"}}, transect="point", truncation=[2, 15])
    np.testing.assert_allclose(study.regions.strips, 221 * np.pi)
    assert study.observed["freq"].sum() == 2


def test_a_cutpoint_belongs_to_the_nearer_bin_and_every_layout_gives_one_likelihood():
    exact = lines().assign(cover=[1, 1, 1, 2, 2, 4, 0])
    ends = {"distbegin": [0, 0, 10, 5, 10, None, 20], "distend": [5, 5, 20, 10, 20, None, 40]}
    counts = {"y1": [2, 0, 0, 0], "y2": [0, 1, 0, 0], "y3": [1, 1, 0, 0], "y4": [0, 0, 0, 1]}
    others = exact.drop(columns="distance")
    cuts, cover, y = np.array([0, 5, 10, 20]), np.array([1, 2, 4, 0]), np.array([*counts.values()])[:3]

    def poisson(slope):
        sigma = np.exp(2 + slope * cover)
        hectares = np.diff(np.sqrt(2 * np.pi) * sigma * stats.norm.cdf(cuts[:, None] / sigma), axis=0) / 5
        return stats.poisson.logpmf(y, np.exp(-1 - slope * cover) * hectares * [1, 2, 3, 4]).sum()

    for table in (exact, others.assign(**ends), others.drop_duplicates().assign(**counts)):
        study = bound(table, cutpoints=[*cuts, 40], sigma="~ cover", density="~ cover")
        one, other = (evaluate(study, sigma_coef=[2, b], density_coef=[-1, -b])["log_likelihood"] for b in (0.1, 0.3))
        assert one - other == pytest.approx(poisson(0.1) - poisson(0.3))


def test_a_simulated_table_of_large_counts_reads_back():
    data = {"columns": {"counts": "y"}}
    model = je.Distance(cutpoints=[0, 5, 10, 20], truncation=10, data=data, design={"transects": 2})
    seen = {"on_transect": np.repeat([0, 1], [300, 2]), "distance": np.repeat([1, 7], [300, 2]), "freq": np.ones(302)}
    table = model.as_table(model.survey_to_simulate(), seen)
    assert list(model.survey(table).observed["freq"].values) == [300, 0, 0, 2]


def log_posterior(study, observed, position):
    data = study.prepare(observed)
    params, log_prior = study.constrain(position, {}, data)
    return log_prior + study.log_likelihood(params, data), study.estimates(params, data)["N"][0]


def test_the_same_survey_in_other_units_has_the_same_posterior():
    metric = lines().assign(cover=[1, 1, 1, 2, 2, 4, 0])
    other = metric.eval("distance = distance / 1000\nEffort = Effort * 1000\nArea = Area / 100\ncover = cover * 7")
    units = {"units": {"distance": "kilometres", "effort": "m", "area": "sq km"}}
    studies = bound(metric, density="~ cover"), bound(other, units, truncation=0.02, density="~ cover")
    results = []
    for study, typical in zip(studies, ([10, 0.2], [0.01, 20]), strict=True):
        positions = np.log(typical) @ study.starts + np.array([[0.3, -0.4, 0.2], [-0.5, 0.1, 0.6]])
        (first, size), (second, _) = (runtime.run(log_posterior, study, study.observed, each) for each in positions)
        results.append((first - second, size))
    np.testing.assert_allclose(*results, rtol=1e-6)


def members_missed(study, params):
    return study.regions.counted(study._missed(params))[1, 0]


def test_the_groups_that_go_unseen_are_smaller():
    table = lines().assign(size=[1, 4, 2, 7, 3, None, 9])
    study = bound(table, sigma="~ log(size)", priors={"density": "Gamma(1, 1)"})
    params = {"sigma_coef": [1.5, 0.6], "density": 0.5, "size_excess": 2.0, "size_concentration": 3.0}
    sizes = np.arange(1, 300)
    shares, sigma = stats.nbinom.pmf(sizes - 1, 3, 0.6), np.exp(1.5) * sizes**0.6
    p = np.sqrt(np.pi / 2) * sigma * special.erf(20 / sigma / np.sqrt(2)) / 20
    seen, at = np.array([1, 4, 2, 7, 3]) - 1, np.array([0, 5, 12, 10, 20])
    exact = np.sum(np.log(0.5 * shares[seen]) - (at / sigma[seen]) ** 2 / 2) - 0.5 * 40 * shares @ p
    result = evaluate(study, **params)
    assert (result["log_likelihood"], result["p"], result["size_mean"]) == pytest.approx((exact, shares @ p, 3))
    missed = runtime.run(members_missed, study, {name: np.array(value) for name, value in params.items()})
    assert missed == pytest.approx(0.5 * 40 * (shares * (1 - p)) @ sizes)


def test_duck_nests_give_the_estimates_of_the_distance_package(shared):
    units = {"units": {"distance": "m", "effort": "km", "area": "km2"}}
    study = bound(shared / "data/ducknest/ducknest.csv", units, truncation=2.4)
    best = optimize.minimize_scalar(lambda log: -evaluate(study, sigma=np.exp(log))["log_likelihood"], (0.5, 1.5)).x
    result = evaluate(study, sigma=np.exp(best))
    assert (best, result["p"], result["density"]) == pytest.approx((0.9328967, 0.8693482, 49.69687), rel=1e-4)


@pytest.mark.slow
def test_minke_whales_give_the_estimates_of_the_distance_package(shared):
    """A posterior mean is no maximum, so it need only lie within a quarter of an sd."""
    data = {"file": shared / "data/minke/minke.csv", "units": {"distance": "nmi", "effort": "nmi", "area": "nmi2"}}
    with pytest.warns(je.InferenceWarning, match="overdispersed"):
        fit = je.Distance(truncation=1.5, density="~ region", data=data).fit(quiet=True)
    rows = fit.summary().loc[["N_region[North]", "N_region[South]", "N"]]
    assert np.all(np.abs(rows["mean"] - [13225.44, 3966.46, 17191.90]) < rows["sd"] / 4)
    assert [caution.code for caution in fit.warnings] == ["overdispersed"]


@pytest.mark.parametrize(
    ("counts", "rates", "has_local_effects", "codes"),
    [
        ([20, 22, 18, 21, 19, 23], [1] * 6, False, []),
        ([2, 40, 18, 45, 3, 12], [1] * 6, False, ["overdispersed"]),
        ([2, 40, 18, 45, 3, 12], [1] * 6, True, []),
        ([2, 40, 18, 45, 3, 12], [3, 38, 20, 44, 3, 13], False, []),
        ([20, 22, 18, 5, 6, 4], [1] * 6, True, ["regions_differ"]),
        ([1, 0, 0, 0, 0, 0], [1, 30, 30, 30, 30, 30], False, []),
        ([0] * 6, [1] * 6, False, []),
    ],
)
def test_warnings_about_the_counts(counts, rates, has_local_effects, codes):
    cautions = count_cautions(np.array(counts), np.array(rates), np.repeat([0, 1], 3), has_local_effects, True)
    assert [code for code, _ in cautions] == codes


def changed(column, row, value):
    table = lines().astype({column: float})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "settings", "words"),
    [
        (changed("distance", 1, -5), {}, "row 2.*negative"),
        (changed("Effort", 1, 9), {}, "transect a has two values of Effort"),
        (changed("Effort", 5, None), {}, "transect c has no effort"),
        (changed("Area", 3, 9), {}, "region wood has two values of Area"),
        (lines(), {"data": {}}, "units of distance, effort.* area, which are never guessed"),
        (lines(), {"data": {"units": {"distance": "furlong"}}}, "no unit of distance"),
        (lines(), {"transect": "point"}, "number of visits"),
        (lines(), {"truncation": None}, "needs the limit"),
        (lines(), {"truncation": [20, 5]}, "must be a positive distance"),
        (lines(), {"truncation": [40, 50]}, "every distance lies outside"),
        (lines(), {"cutpoints": [0, 10, 30]}, "only at a cutpoint: 0, 10"),
        (lines(), {"covered": 1.5}, "at most 1"),
        (lines(), {"key": "uniform", "sigma": "~ region"}, "no sigma"),
        (lines(), {"priors": {"N": "Flat", "N_covered": "Flat"}}, "follow from each other"),
        (lines().assign(Area=4), {"priors": {"N": "Flat"}}, "10 times the area"),
        (lines().drop(columns="Effort"), {}, "gives no effort"),
        (lines().assign(colour=[*"rgrgrgr"]), {"sigma": "~ colour"}, "unknown for the animals never seen"),
        (lines().assign(cover=[1, 1, 1, 2, 2, None, 0]), {"density": "~ cover"}, "cover is missing"),
        (lines().assign(size=[1, None, 2, 2, 2, None, 2]), {}, "row 2.*value is needed"),
        (lines().assign(size=[1, 1.5, 2, 2, 2, None, 2]), {}, "whole number"),
        (lines().assign(size=[1, 9, 2, 2, 2, None, 2]), {"covariates": {"size": {"nodes": 8}}}, "size reaches 9"),
    ],
)
def test_refusals(table, settings, words):
    with pytest.raises(InputError, match=words):
        bound(table, **settings)


def test_the_keys_answer_to_their_names_in_distance():
    keys = [je.Distance(key=key, truncation=1).key for key in ("hn", "HR", "unif")]
    assert keys == ["half-normal", "hazard-rate", "uniform"]


def own_sigmas(study, observed, params):
    return study.prepare(observed)["where"].sigma(params)[0]


@pytest.mark.parametrize("distribution", ["count", "lognormal"])
def test_each_object_has_the_sigma_of_its_own_covariates_and_transect(distribution):
    """The simulator and the likelihood share this look-up, so calibration cannot test it."""
    table = lines().assign(size=[1, 4, 2, 7, 3, None, 9], cover=[1, 1, 1, 2, 2, 4, 0])
    study = bound(table, sigma="~ log(size) + cover", covariates={"size": {"distribution": distribution}})
    params = {"sigma_coef": np.array([1.5, 0.6, -0.2])}
    expected = np.exp(1.5 + 0.6 * np.log(table["size"]) - 0.2 * table["cover"])[:5]
    np.testing.assert_allclose(runtime.run(own_sigmas, study, study.observed, params), expected)
