"""What every registered family must pass. The statistical tests each have a false-alarm rate of FALSE_ALARM."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import initialize_model
from scipy import stats

import jaxeco as je
from jaxeco.fitting.run import spelt_out
from jaxeco.inference import runtime
from jaxeco.protocol.model_file import model_from
from jaxeco.protocol.registry import BUILT_IN
from jaxeco.sums.population import PopulationSize
from tests.examples import module_of

FALSE_ALARM = 1e-4
SIMULATIONS = 2000
SHORT_CALIBRATION = {"harvest": 200}
"""Data sets, where 100 are too few to show a slip."""
FITTED_IN_FIRST_TIER = ("closed", "cjs", "occupancy", "distance")
NOTHING_TO_PREDICT, NO_INDEPENDENT_UNITS = ("loglinear",), ("misidentification", "two_sided")

pytestmark = pytest.mark.usefixtures("double")


def names_of(family):
    try:
        return [example.name for example in module_of(family).EXAMPLES]
    except ModuleNotFoundError:
        return ["lacks-a-module-in-tests.examples"]


def grouped(family, *more, slow=False):
    """One worker takes all the tests of a family, which share compilations."""
    marks = [pytest.mark.xdist_group(family), *[pytest.mark.slow] * slow]
    return pytest.param(family, *more, marks=marks, id="-".join([family, *more]))


each_family = pytest.mark.parametrize("family", [grouped(family) for family in BUILT_IN])
each_example = pytest.mark.parametrize(
    ("family", "name"), [grouped(family, name) for family in BUILT_IN for name in names_of(family)]
)


@cache
def bound(family, name=None):
    model = next(each.model for each in module_of(family).EXAMPLES if name in (None, each.name))
    survey = model.survey_to_simulate()
    return model, survey, model.bind(survey)


def simulate(study, key):
    prior_key, data_key = jax.random.split(key)
    params = study.draw_prior(prior_key, {})
    observed, latents = study.simulate(data_key, params)
    return params, observed, latents


def busy_data_sets(family, count):
    """Simulations in which a fair amount was seen, as in a real file."""
    model, survey, study = bound(family)
    ready = study.ready_to_simulate({})
    drawn = [runtime.run(simulate, ready, jax.random.key(index)) for index in range(12)]
    tables = [model.as_table(survey, observed) for _, observed, _ in drawn]
    order = np.argsort([-table.select_dtypes("number").gt(0).sum().sum() for table in tables], kind="stable")
    return [(*drawn[index], tables[index]) for index in order[2 : 2 + count]]


def read_back(model, table):
    return model.replace(design={}).survey(table)


def log_likelihood(study, observed, params):
    return study.log_likelihood(params, study.prepare(observed))


def some_params(study, observed, key):
    data = study.prepare(observed)
    return study.constrain(study.first_position(key, data), study.first_hidden(key, data), data)[0]


def at_one_truth(study, keys):
    """Per data set, the slope of the log-likelihood from one truth towards each of several other parameter values."""
    truths = jax.vmap(lambda key: study.draw_prior(key, {}))(jax.random.split(jax.random.key(1), 5))
    sizes = {block.name for block in study.blocks if not block.size}
    truth = {name: values[0] for name, values in truths.items() if name not in sizes}

    def slopes(key):
        prior_key, data_key = jax.random.split(key)
        params = study.draw_prior(prior_key, truth)
        observed, latents = study.simulate(data_key, params)
        data = study.prepare(observed)
        gradient = jax.grad(lambda moved: study.log_likelihood(params | latents | moved, data))(truth)
        # Steps towards other draws keep shares within their simplex.
        return jnp.concatenate(
            [(gradient[name] * (truths[name][1:] - truth[name])).reshape(4, -1).sum(1) for name in truth]
        )

    return jax.lax.map(slopes, keys)


@each_family
def test_likelihood_matches_enumeration(family):
    if module_of(family).enumerated is None:
        pytest.skip("the family's own tests enumerate it")
    model, data, oracle = module_of(family).enumerated()
    study = model.bind(model.survey(data))
    points = [runtime.run(some_params, study, study.observed, jax.random.key(index)) for index in range(4)]
    gaps = [runtime.run(log_likelihood, study, study.observed, params) - oracle(params) for params in points]
    assert np.isfinite(gaps).all()
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)


@each_family
def test_probabilities_sum_to_one(family):
    if module_of(family).outcomes is None:
        pytest.skip("the family's own tests sum its probabilities")
    model, data, *weights = module_of(family).outcomes()
    study = model.bind(model.survey(data))

    def total(study, observed, key):
        log_probability, counted = study.pointwise(some_params(study, observed, key), study.prepare(observed))
        return jnp.sum(jnp.where(counted > 0, jnp.exp(log_probability), 0) * (weights[0] if weights else 1))

    for index in range(3):
        assert runtime.run(total, study, study.observed, jax.random.key(index)) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "name"),
    [grouped(family, name, slow=at > 0) for family in BUILT_IN for at, name in enumerate(names_of(family))],
)
def test_simulator_agrees_with_likelihood(family, name):
    """Where data come from the likelihood's own distribution, its gradient at the truth has mean zero."""
    study = bound(family, name)[2].ready_to_simulate({})
    slopes = runtime.run(at_one_truth, study, jax.random.split(jax.random.key(0), SIMULATIONS))
    assert np.isfinite(slopes).all()
    slopes = slopes[:, slopes.std(0) > 1e-9]
    z = slopes.mean(0) / slopes.std(0) * np.sqrt(SIMULATIONS)
    assert np.abs(z).max() < stats.norm.isf(FALSE_ALARM / 2 / len(z))


def at_extremes(study, key):
    data = study.prepare(simulate(study, key)[1])
    hidden = study.first_hidden(key, data)

    def log_density(position):
        params, log_prior = study.constrain(position, hidden, data)
        return log_prior + study.log_likelihood(params, data)

    corners = 6.0 * jax.random.rademacher(key, (6, study.size))
    positions = jnp.concatenate([corners, jnp.full((2, study.size), jnp.array([[-6.0], [6.0]]))])
    gradient = jax.value_and_grad(log_density)
    return jax.vmap(gradient)(positions), jax.lax.map(gradient, positions)


@each_family
def test_gradients_are_finite_at_extremes_and_batched_equals_looped(family):
    study = bound(family)[2].ready_to_simulate({})
    for index in range(3):
        batched, looped = runtime.run(at_extremes, study, jax.random.key(index))
        for one, other in zip(batched, looped, strict=True):
            assert np.isfinite(one).all()
            np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)


@each_family
def test_padding_and_row_order_have_no_effect(family):
    """A simulator's padded arrays, the table written from them, and that table shuffled give one likelihood."""
    model, _, study = bound(family)
    ((params, observed, latents, table),) = busy_data_sets(family, 1)
    other = runtime.run(simulate, study.ready_to_simulate({}), jax.random.key(99))[0]
    middle = {name: (value + other[name]) / 2 for name, value in params.items()}
    sizes = {block.name: params[block.name] for block in study.blocks if not block.size}

    def contrast(study, observed):
        ends = [runtime.run(log_likelihood, study, observed, each | latents | sizes) for each in (params, middle)]
        return ends[0] - ends[1]

    expected = contrast(study, observed)
    assert np.isfinite(expected)
    for rows in (table, table.sample(frac=1, random_state=0)):
        again = model.bind(read_back(model, rows))
        assert contrast(again, again.observed) == pytest.approx(expected, abs=1e-6)


@each_example
def test_spelt_out_priors_give_the_same_model(family, name):
    model, survey, study = bound(family, name)
    again = model_from(spelt_out(model, study)).bind(survey)
    assert again.priors == study.priors
    assert again.quantities() == study.quantities()


@pytest.mark.slow
@each_family
def test_is_a_plain_numpyro_model(family):
    model = bound(family)[0].replace(design={})
    table = busy_data_sets(family, 1)[0][-1]
    plain = model.numpyro_model(table)
    start = jax.jit(lambda key: initialize_model(key, plain).param_info)(jax.random.key(0))
    assert np.isfinite(start.potential_energy)
    assert any(np.any(gradient != 0) for gradient in start.z_grad.values())


@pytest.mark.parametrize("family", [grouped(family, slow=family not in FITTED_IN_FIRST_TIER) for family in BUILT_IN])
@pytest.mark.usefixtures("unoptimised")
def test_fits_saves_and_loads_with_one_trace_for_data_of_one_shape(family, tmp_path):
    model = bound(family)[0].replace(design={})
    table = busy_data_sets(family, 1)[0][-1]
    options = {"chains": 2, "draws": 50, "warmup": 100, "quiet": True}
    with pytest.warns(je.InferenceWarning):
        fit = model.fit(table, **options)
    with pytest.warns(je.InferenceWarning):
        assert model.fit(table.iloc[::-1], seed=1, **options).run["cpu_seconds"]["compile"] == 0
    assert np.isfinite(fit.summary()["mean"]).all()
    loaded = je.load(fit.save(tmp_path / "fit"))
    assert loaded.summary().equals(fit.summary())
    assert loaded.model.bind(loaded._fitted.survey).priors == fit.run["model"]["priors"]

    assert "could not be drawn" not in (tmp_path / "fit/report.html").read_text(encoding="utf-8")
    assert loaded.check(draws=20).table["p_value"].between(0, 1).all()
    if family not in NOTHING_TO_PREDICT:
        assert loaded.predict().equals(fit.predict()) and np.isfinite(fit.predict()["mean"]).all()
    if family not in NO_INDEPENDENT_UNITS:
        assert np.isfinite(loaded.pointwise(draws=5)).all()


@each_family
def test_a_bound_below_the_number_seen_is_refused(family):
    model, _, study = bound(family)
    sizes = {block.name: "DiscreteUniform(0, 1)" for block in study.blocks if isinstance(block, PopulationSize)}
    if not sizes:
        pytest.skip("the family sums out no population size")
    with pytest.raises(je.InputError, match="stops at 1, but the data need at least"):
        model.replace(design={}, priors={**model.priors, **sizes}).fit(busy_data_sets(family, 1)[0][-1], quiet=True)


@pytest.mark.slow
@each_family
def test_short_calibration(family):
    example = module_of(family).EXAMPLES[0]
    result = je.calibrate(
        example.model, datasets=SHORT_CALIBRATION.get(family, 100), false_alarm=FALSE_ALARM, quiet=True
    )
    assert result.calibrated, result


@pytest.mark.slow
@pytest.mark.xdist_group("harvest")
def test_the_short_calibration_of_harvest_can_fail():
    """The fit's prior on the catch rate is centred 1.5 sds too high."""
    model = module_of("harvest").EXAMPLES[0].model
    wrong = model.replace(priors={**model.priors, "catch_rate": "LogNormal(-4.55, 0.3)"})
    result = je.calibrate(
        model, fit_with=wrong, datasets=SHORT_CALIBRATION["harvest"], false_alarm=FALSE_ALARM, quiet=True
    )
    assert not result.calibrated
