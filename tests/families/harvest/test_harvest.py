"""The harvest model: the sampler's density, the simulator's distribution, forecasts and warnings.

Each statistical test has a false-alarm rate of FALSE_ALARM. scripts/harvest_evidence.py holds fits to an exact sum.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import gammaln

import jaxeco as je
from jaxeco.errors import InputError
from jaxeco.inference import runtime
from jaxeco.results.prediction import new_table

pytestmark = pytest.mark.usefixtures("double")
FALSE_ALARM, DRAWS = 1e-4, 4000

CATCH = np.array([[30, 55, 20], [np.nan, 12, 0], [8, np.nan, 9], [np.nan] * 3])
EFFORT = np.array([[10, 20, 10], [5, 9, 1], [np.nan, 3, 4], [0, 0, 0]])
REMOVED = np.array([[60, 110, 40], [0, 25, 0], [16, 300, 18], [350, 20, 5]])
AREA, FOREST = np.array([10, 7, 12, 9]), np.array([20, 70, 40, 90])
TABLE = pd.DataFrame(
    {"site": np.repeat([*"abcd"], 3), "year": np.tile([2001, 2002, 2003], 4)}
    | {"catch": CATCH.ravel(), "effort": EFFORT.ravel(), "removed": REMOVED.ravel()}
    | {"area": AREA.repeat(3), "forest": FOREST.repeat(3)}
)
BORDERS = pd.DataFrame({"site": ["a", "b"], "neighbour": ["b", "d"], "border": [1.0, 3.0]})


def bound(model, table=TABLE):
    return model.bind(model.survey(table))


def log_smoothing(density, concentration, rate):
    """For BORDERS, where c is an island. Normal gaps with a gamma precision are Student's t."""
    a, b, _, d = density.T
    gaps = np.stack([b - a, (a + 3 * d) / 4 - b, b - d], -1)
    return stats.multivariate_t(np.zeros(3), rate / concentration, 2 * concentration).logpdf(gaps)


def log_story(initial, abundance, growth, catch_rate):
    """The populations and the catches, with the Poisson mass extended to real numbers."""
    assert (abundance[:, :-1] > REMOVED[:, :-1]).all() and (abundance > REMOVED - 0.5).all()
    expected = growth * np.column_stack([initial, (abundance - REMOVED)[:, :-1]])
    catches = stats.poisson.logpmf(CATCH, catch_rate * EFFORT * abundance / AREA[:, None])
    return np.sum(abundance * np.log(expected) - expected - gammaln(abundance + 1)) + np.nansum(catches)


def at_position(study, observed, position, hidden):
    data = study.prepare(observed)
    params, log_prior = study.constrain(position, hidden, data)
    return params, log_prior + study.log_likelihood(params, data)


def over_values(study, position, hidden, values):
    """The parameters, and the sampler's log density as one of `values(params, position)`, by a numerical Jacobian."""
    program = runtime.compiled(at_position, study, study.observed, position, hidden)

    def at(position):
        return jax.device_get(program(study, study.observed, position, hidden))

    steps = 1e-5 * np.eye(study.size)
    ahead, behind = ([values(at(x)[0], x) for x in position + sign * steps] for sign in (1, -1))
    params, log_density = at(position)
    return params, log_density - np.linalg.slogdet(np.subtract(ahead, behind) / 2e-5)[1]


def test_the_sampler_has_the_density_of_the_whole_model():
    priors = {"N_initial": "Uniform(1, 600)", "catch_rate": "Uniform(0, 1)", "growth_sd": "HalfCauchy(25)"}
    priors |= {"included": "Bernoulli(0.3)", "smoothing_precision": "Gamma(2, 50)"}
    settings = {"growth": "~ forest + (1 | site)", "select": True, "max_growth": 3, "data": {"neighbours": BORDERS}}
    study, generator, gaps = bound(je.Harvest(priors=priors, **settings)), np.random.default_rng(0), []
    for included in (0, 1, 0, 1, 0, 1):

        def values(params, position, included=included):
            intercept, slope = params["growth_coef"]
            standard = [intercept + slope * FOREST.mean(), slope * FOREST.std(ddof=1) if included else position[2]]
            names = "catch_rate", "growth_precision", "growth_sd", "growth_by_site", "N_initial", "_N"
            return np.concatenate([standard, *(np.ravel(params[name]) for name in names)])

        position = generator.normal(size=study.size)
        params, log_density = over_values(study, position, {"included": np.array([included], float)}, values)
        (intercept, slope), initial = params["growth_coef"], params["N_initial"]
        growth = np.exp(intercept + slope * FOREST + params["growth_by_site"])
        assert (growth < 3).all() and ((initial > 1) & (initial < 600)).all() and (included or slope == 0)
        spread = (params["growth_precision"] * (1 + included)) ** -0.5
        expected = (
            log_story(initial, params["_N"].T, growth[:, None], params["catch_rate"])
            + log_smoothing(initial / AREA, 2, 50)
            + stats.norm.logpdf(values(params, position)[:2], 0, [spread, spread if included else 1.5]).sum()
            + stats.bernoulli.logpmf(included, 0.3)
            + stats.gamma.logpdf(params["growth_precision"], 0.001, scale=1000)
            + stats.halfcauchy.logpdf(params["growth_sd"][0], scale=25)
            + stats.norm.logpdf(params["growth_by_site"], 0, params["growth_sd"]).sum()
        )
        gaps.append(log_density - expected)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-3)


def test_the_sampler_has_the_density_of_growth_by_year_without_bounds():
    priors = {"N_initial": "LogNormal(6, 1)", "catch_rate": "LogNormal(-2, 1)", "growth": "LogNormal(0.3, 0.2)"}
    study, gaps = bound(je.Harvest(growth="~ time", priors=priors)), []

    def values(params, _):
        return np.concatenate([np.ravel(params[name]) for name in ("catch_rate", "growth", "N_initial", "_N")])

    for position in 0.5 * np.random.default_rng(0).normal(size=(4, study.size)):
        params, log_density = over_values(study, position, {}, values)
        expected = log_story(params["N_initial"], params["_N"].T, params["growth"], params["catch_rate"])
        for name, centre, spread in (("N_initial", 6, 1), ("catch_rate", -2, 1), ("growth", 0.3, 0.2)):
            expected += stats.lognorm.logpdf(params[name], spread, scale=np.exp(centre)).sum()
        gaps.append(log_density - expected)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-3)


def assert_means(draws, expected, other_error=0):
    errors = np.hypot(np.std(draws, 1) / np.sqrt(DRAWS), other_error)
    assert np.abs((np.mean(draws, 1) - expected) / errors).max() < stats.norm.isf(FALSE_ALARM / 2 / len(draws))


def prior_draws(study, truth):
    return jax.lax.map(lambda key: study.draw_prior(key, truth), jax.random.split(jax.random.key(0), DRAWS))


@pytest.mark.parametrize("fixed", [False, True])
def test_the_simulator_reweights_the_prior_by_the_chance_of_outlasting_the_removals(fixed):
    priors = {"N_initial": "Uniform(1, 40)", "growth": "Uniform(0.5, 2.5)"}
    model = je.Harvest(priors=priors, max_growth=2, design={"sites": 2, "years": 1, "effort": 1, "removed": 20})
    truth = {"growth": np.array(1.2 if fixed else np.nan), "catch_rate": np.array(0.1)}
    drawn = runtime.run(prior_draws, model.bind(model.survey_to_simulate()), truth)

    middles = (np.arange(500) + 0.5) / 500
    growth, initial = np.array([1.2]) if fixed else 0.5 + 1.5 * middles, 1 + 39 * middles
    passes = stats.poisson.sf(19, growth[:, None] * initial)
    joint = passes * passes.sum(1, keepdims=True) / np.sum(passes.sum(1) ** 2)
    assert_means(
        [*drawn["N_initial"].T, drawn["growth"] * drawn["N_initial"][:, 0]],
        [joint.sum(0) @ initial] * 2 + [growth @ joint @ initial],
    )


def test_the_simulator_reweights_the_prior_by_the_smoothing_term():
    priors = {"N_initial": "LogUniform(100, 400)", "smoothing_precision": "Gamma(3, 60)", "growth": "Uniform(1, 2)"}
    study = bound(je.Harvest(priors=priors, data={"neighbours": BORDERS}), TABLE.assign(removed=0))
    drawn = runtime.run(prior_draws, study.replace(smoothing=study.smoothing.ready_to_simulate(study.populations)), {})

    def features(initial):
        return np.array([*initial.T, (initial[:, 0] / AREA[0] - initial[:, 3] / AREA[3]) ** 2])

    plain = stats.loguniform(100, 400).rvs((400_000, 4), random_state=0)
    weights = np.exp(log_smoothing(plain / AREA, 3, 60))
    weights /= weights.sum()
    expected = features(plain) @ weights
    error = np.sqrt((features(plain) - expected[:, None]) ** 2 @ weights**2)
    assert_means(features(drawn["N_initial"]), expected, error)


def forecast(model, plan, **values):
    """From a posterior that is sure of these values, and that 100 animals are left at each site."""
    survey = model.survey(TABLE)
    values |= {"N": REMOVED + 100, "N_initial": np.ones(4), "catch_rate": 0.1}
    draws = {name: np.broadcast_to(value, (DRAWS, *np.shape(value))) for name, value in values.items()}
    return model.predictions(model.bind(survey), survey, draws, new_table(plan, model.data), 0)


PLAN = pd.DataFrame({"site": [*"dcba"] * 2, "year": np.repeat([2004, 2005], 4), "removed": [500, 40, 20, 0] * 2})


def test_forecasts_have_the_exact_chance_of_decline():
    found = forecast(je.Harvest(growth="~ forest"), PLAN, growth_coef=[0, 0.003])
    expected, removed = 100 * np.exp(0.003 * FOREST), np.array([0, 20, 40, 500])
    labels, abundance = found["N_forecast"]
    assert labels.iloc[:3].to_numpy().tolist() == [["a", "2004"], ["a", "2005"], ["b", "2004"]]
    assert not abundance[:, -1].any(), "the plan for d takes every animal in its first year"
    np.testing.assert_array_equal(found["N_total_forecast"][1][:, 1], abundance[:, 1::2].sum(1))
    assert_means(
        [*abundance[:, ::2].T, abundance[:, 3], *found["decline"][1][:, :6:2].T],
        [*expected, (expected[1] - 20) * expected[1] / 100, *stats.poisson.cdf(99 + removed, expected)[:3]],
    )


@pytest.mark.parametrize("table", [pd.DataFrame({"forest": [10, 50]}), PLAN.drop(columns="removed"), TABLE])
def test_a_table_that_is_no_plan_gets_no_forecast(table):
    assert forecast(je.Harvest(), table, growth=1.2) == {}


@pytest.mark.parametrize(
    ("growth", "plan", "message"),
    [
        ("~ 1", PLAN.assign(year=PLAN["year"] + 1), "starts in 2005, but .* ends in 2003"),
        ("~ 1", PLAN.iloc[1:], "no row for site d in 2004"),
        ("~ 1", PLAN.replace("c", "e"), "is not a site"),
        ("~ time", PLAN, "has no forecast"),
        ("~ mast", PLAN, "mast is missing"),
    ],
)
def test_a_bad_plan_is_refused(growth, plan, message):
    with pytest.raises(InputError, match=message):
        bound(je.Harvest(growth=growth, data={"planned": plan}), TABLE.assign(mast=np.arange(12) % 3))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priors": {"N_initial": "Uniform(1, 100)"}, "max_growth": 2}, "site d: the removals need 181 animals"),
        ({"priors": {"N_initial": "Normal(500, 100)"}}, "must give one positive number"),
        ({"priors": {"growth": "Uniform(3, 4)"}, "max_growth": 2}, "lies above max_growth"),
        ({"max_growth": 1}, "max_growth must be a number above 1"),
        ({"select": True}, "select needs a formula"),
        ({"select": True, "growth": "~ forest", "priors": {"growth_coef": "Cauchy(0, 1)"}}, "must be a Normal"),
        ({"priors": {"smoothing_precision": "HalfNormal(1)"}, "data": {"neighbours": BORDERS}}, "must be a Gamma"),
    ],
)
def test_a_bad_model_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        je.Harvest(**settings).numpyro_model(TABLE)


def test_a_covariate_of_the_catch_may_be_missing_only_where_no_catch_is_counted():
    counted = TABLE["catch"].notna() & (TABLE["effort"] > 0)
    model, bait = je.Harvest(catch_rate="~ bait"), np.where(counted, np.arange(12), np.nan)
    assert np.isfinite(bound(model, TABLE.assign(bait=bait)).catch_rate.matrix).all()
    with pytest.raises(InputError, match="bait"):
        bound(model, TABLE.assign(bait=np.where(np.arange(12) == 1, np.nan, bait)))
    with pytest.raises(InputError, match="bait"):
        bound(je.Harvest(growth="~ bait"), TABLE.assign(bait=bait))


def test_default_priors_follow_the_units_of_effort_and_area():
    model = je.Harvest(data={"neighbours": BORDERS})
    km, hectares = bound(model), bound(model, TABLE.assign(area=TABLE["area"] * 100, effort=TABLE["effort"] * 7))
    shares = [each.catch_rate.blocks[0].runs[0][0].build().mean * each.exposure for each in (km, hectares)]
    np.testing.assert_allclose(*shares, rtol=1e-4)
    sizes = np.array([[100, 200, 300, 400], [100, 70.1, 5, 90]])
    contrasts = [np.subtract(*map(each.smoothing.log_density, sizes)) for each in (km, hectares)]
    np.testing.assert_allclose(*contrasts, rtol=1e-4)


@pytest.mark.parametrize(
    ("table", "left", "growth", "codes"),
    [
        (TABLE.iloc[:9], 50, 1.2, []),
        (TABLE.iloc[:9], 2, 1.2, ["small_counts"]),
        (TABLE.iloc[:9], 50, 7.5, ["prior_bound"]),
        (TABLE.iloc[:9].assign(removed=0), 50, 1.2, ["not_identified"]),
        (TABLE, 50, 1.2, ["not_identified"]),
    ],
)
def test_warnings(table, left, growth, codes):
    study = bound(je.Harvest(), table)
    draws = {"N": study.observed["removed"][None, None] + left, "growth": np.full((1, 1), growth)}
    assert [code for code, _ in study.cautions(draws)] == codes
