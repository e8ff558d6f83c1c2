"""The Jolly-Seber family: its parameterisations, the sampler's coordinates, its counts and its refusals."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxeco as je
from jaxeco.checks.moments import is_improper, missing_moments
from jaxeco.inference import runtime
from jaxeco.sums.thinning import binomial
from tests.examples.jolly_seber import lifetime_probability
from tests.families.open.test_cjs import FALSE_ALARM, bound, latent_draws, value_at
from tests.families.open.test_recovery import derived

pytestmark = pytest.mark.usefixtures("double")

HISTORIES = np.array(list(itertools.product([0, 1], repeat=3))[1:])
TABLE = pd.DataFrame(HISTORIES, columns=["y1", "y2", "y3"]).assign(freq=[3, 4, 2, 5, 1, 2, 1])
UNEVEN = {"intervals": [0.5, 2]}


def test_birth_rates_and_entry_shares_are_one_model():
    phi, f, lengths = np.array([0.8, 0.6]), np.array([0.5, 0.2]), np.array(UNEVEN["intervals"])
    present = np.cumprod([1, *(phi + f) ** lengths])
    entry = present - np.append(0, present[:-1] * phi**lengths)
    entry /= entry.sum()
    by_births = bound(je.JollySeber(phi="~ time", f="~ time", data=UNEVEN), TABLE)
    by_shares = bound(je.JollySeber(phi="~ time", data=UNEVEN), TABLE)
    np.testing.assert_allclose(runtime.run(derived, by_births, {"phi": phi, "f": f})["entry"], entry)
    rates = runtime.run(derived, by_shares, {"phi": phi, "entry": entry})
    np.testing.assert_allclose([rates["f"], rates["lambda"]], [f, phi + f])
    assert value_at(by_births, phi=phi, f=f, p=0.4) == pytest.approx(value_at(by_shares, phi=phi, entry=entry, p=0.4))


def test_the_conditional_likelihood_is_that_of_the_histories_given_capture():
    entry, phi, p = np.array([0.5, 0.2, 0.3]), np.full(2, 0.7), np.full(3, 0.4)
    chances = np.array([lifetime_probability(y, False, entry, phi, p) for y in HISTORIES])
    study = bound(je.JollySeber(conditional=True), TABLE)
    assert value_at(study, entry=entry, phi=0.7, p=0.4) == pytest.approx(TABLE["freq"] @ np.log(chances / sum(chances)))


def test_density_dependence_is_on_the_expected_abundance_relative_to_the_first():
    study = bound(je.JollySeber(density_dependence="both", data=UNEVEN), TABLE)
    params = {"phi_coef": np.array([0.8]), "f_coef": np.array([-0.5]), "phi_density": -0.4, "f_density": -0.9}
    crowding = np.array([0, 0.5 * np.log(expit(0.8) + np.exp(-0.5))])
    rates = runtime.run(derived, study, params)
    np.testing.assert_allclose(rates["phi"], expit(0.8 - 0.4 * crowding))
    np.testing.assert_allclose(rates["f"], np.exp(-0.5 - 0.9 * crowding))


@pytest.mark.parametrize("intervals", [[1, 1], [0.5, 2]])
@pytest.mark.parametrize(
    "settings", [{"f": "~ I(time)"}, {"entry": "~ I(time)"}, {"correlated": True, "density_dependence": "both"}]
)
def test_the_rates_that_the_simulator_shares_match_a_population_followed_step_by_step(settings, intervals):
    study = bound(je.JollySeber(phi="~ I(time)", data={"intervals": intervals}, **settings), TABLE)
    generator = np.random.default_rng(0)
    params = {name: generator.normal(0, 0.5, quantity.shape) for name, quantity in study.parameters.items()}
    alive, entered, survivals = 1.0, [1.0], []
    for at, length in enumerate(intervals):
        link = {name: np.polyval(params.get(f"{name}_coef", [0])[::-1], at + 1) for name in ("phi", "f", "entry")}
        if "correlated" in settings:
            for name, effect in zip(("phi", "f"), params["process_effect"][:, at], strict=True):
                link[name] += effect + params[f"{name}_density"] * np.log(alive)
        survivals.append(expit(link["phi"]) ** length)
        grown = alive * (expit(link["phi"]) + np.exp(link["f"])) ** length
        entered.append(np.exp(link["entry"]) * length if "entry" in settings else grown - alive * survivals[-1])
        alive = alive * survivals[-1] + entered[-1]
    phi, entry = jax.jit(lambda params: study.growth.rates(params))(params)
    np.testing.assert_allclose(phi.yes[:, 0], survivals)
    np.testing.assert_allclose(entry[:, 0], np.divide(entered, sum(entered)))


def change_of_variables(study, observed, position):
    """The parameters, their log prior density by automatic differentiation, and the likelihood without shortcuts."""
    data = study.prepare(observed)

    def free_values(position):
        params = study.constrain(position, {}, data)[0]
        return jnp.concatenate([params["phi"].ravel(), params["p"].ravel(), params["entry"][..., 1:].ravel()])

    params, log_prior = study.constrain(position, {}, data)
    plain = {name: params[name] for name in ("phi", "p", "entry")}
    gap = study.log_likelihood(params, data) - study.log_likelihood(plain, data)
    return plain, log_prior - jnp.linalg.slogdet(jax.jacfwd(free_values)(position))[1], gap


@pytest.mark.parametrize("phi", ["~ time:sex", "~ sex"])
def test_the_samplers_coordinates_keep_the_priors_and_the_likelihood(phi):
    priors = {"phi": "Beta(3, 2)", "p[M, 2]": "Beta(2, 5)", "entry": "Dirichlet([2, 0.5, 1])"}
    table = pd.concat([TABLE.assign(sex="F"), TABLE[1:].assign(sex="M")])
    study = bound(je.JollySeber(phi=phi, p="~ sex:time", priors=priors, data=UNEVEN), table)
    assert (study.seniority is not None) == ("time" in phi)
    for position in np.random.default_rng(0).normal(size=(5, study.size)):
        params, log_prior, gap = runtime.run(change_of_variables, study, study.observed, position)
        expected = stats.beta.logpdf(params["phi"], 3, 2).sum() + stats.beta.logpdf(params["p"][1, 1], 2, 5)
        assert log_prior == pytest.approx(expected + stats.dirichlet.logpdf(params["entry"].T, [2, 0.5, 1]).sum())
        assert gap == pytest.approx(0, abs=1e-9)


def test_the_inverse_wishart_prior_is_scipys():
    scale, count = np.array([[1, 0.3], [0.3, 0.8]]), 5000
    model = je.JollySeber(correlated=True, priors={"covariance": f"InverseWishart(6, {scale.tolist()})"})
    block = bound(model, TABLE).growth.process[0]
    ours = jax.jit(jax.vmap(lambda key: block.draw(key, {})))(jax.random.split(jax.random.key(0), count))
    theirs = stats.invwishart(6, scale).rvs(count, random_state=0)
    spread = np.sqrt(theirs[:, [0, 1], [0, 1]])
    pairs = zip(
        [*ours["process_sd"].T, ours["correlation"]], [*spread.T, theirs[:, 0, 1] / spread.prod(1)], strict=True
    )
    assert min(stats.ks_2samp(*pair).pvalue for pair in pairs) > FALSE_ALARM / 3

    def covariance(free):
        values = block.constrain(free, {})[0]
        first, second = values["process_sd"]
        return jnp.stack([first**2, values["correlation"] * first * second, second**2])

    at = jax.jit(lambda free: (covariance(free), jax.jacfwd(covariance)(free), block.constrain(free, {})[1]))
    cells, jacobian, log_prior = map(np.asarray, at(np.array([0.3, -0.6, 1.1])))
    expected = stats.invwishart(6, scale).logpdf(cells[np.array([[0, 1], [1, 2]])]) + np.linalg.slogdet(jacobian)[1]
    assert log_prior == pytest.approx(expected)


def test_counts_have_their_exact_means_and_never_fall_below_those_known_alive():
    entry, phi, p, count = np.array([0.5, 0.2, 0.3]), 0.7, 0.4, 4000
    table = TABLE.assign(lost=[0, 1, 0, 0, 0, 1, 0])
    study = bound(je.JollySeber(priors={"N_super": "Poisson(30)"}), table)
    drawn = runtime.run(latent_draws, study, study.observed, {"entry": entry, "phi": phi, "p": p}, np.arange(count))

    born, last = (ends[:, None] for ends in np.triu_indices(3))
    alive, expected, known = (born <= np.arange(3)) & (np.arange(3) <= last), 0, 0
    for y, freq, lost in [*zip(HISTORIES, table["freq"], table["lost"], strict=True), (np.zeros(3), None, 0)]:
        ends = last == np.flatnonzero(y)[-1] if lost else np.where(last < 2, 1 - phi, 1)
        seen = np.where(y, alive * p, 1 - alive * p).prod(1)
        weights = (entry[born] * phi ** (last - born) * ends).ravel() * seen
        adds = np.hstack([alive, born == [1, 2], alive & (np.cumsum(y) == y)])
        expected += weights @ adds * (30 if freq is None else freq / weights.sum())
        known += 0 if freq is None else freq * alive[weights > 0].all(0)
    counts = np.hstack([drawn[name] for name in ("N", "B", "U")])
    z = (counts.mean(0) - expected) / counts.std(0) * np.sqrt(count)
    assert np.abs(z).max() < stats.norm.isf(FALSE_ALARM / 2 / len(z))
    np.testing.assert_array_equal(drawn["N"].min(0) >= known, True)
    np.testing.assert_array_equal(drawn["N"][:, 0] + drawn["B"].sum(1), drawn["N_super"])


def test_thinning_is_binomial():
    """Evenly spaced uniforms give each count its share, to within one of them."""
    uniforms, draw = (np.arange(2000) + 0.5) / 2000, jax.jit(binomial)
    for count, chance in [(0, 0.3), (7, 0.0), (7, 1.0), (12, 0.93), (900, 0.4)]:
        shares = np.bincount(np.asarray(draw(uniforms, float(count), chance), int), minlength=count + 1) / 2000
        np.testing.assert_allclose(shares, stats.binom.pmf(np.arange(count + 1), count, chance), atol=1 / 2000)
    np.testing.assert_allclose(draw(uniforms, 1e8, 0.2), stats.binom.ppf(uniforms, 10**8, 0.2), atol=1)


def test_the_capsids_lie_near_the_classical_estimates(shared):
    """Jolly's (1965) estimates are sound where they stay in range: at occasions 2 to 12, and for survival below 1."""
    model = je.JollySeber(phi="~ time", p="~ time")
    with pytest.warns(je.InferenceWarning):
        fit = model.fit(shared / "data/capsid/capsid.csv", chains=2, quiet=True)
    n, m, released, r, z = (fit.tables()["statistics"][name].to_numpy()[:-1] for name in ("n", "m", "R", "r", "z"))
    marked = m + released * z / r
    survival, abundance = marked[1:] / (marked - m + released)[:-1], (marked * n)[1:] / m[1:]
    np.testing.assert_allclose(survival[:4], [0.6319, 1.0448, 0.8743, 0.6665], atol=1e-4)
    classical = {f"phi[{at + 1}]": value for at, value in enumerate(survival) if value < 1}
    classical |= {f"N[{at + 2}]": value for at, value in enumerate(abundance)}
    rows = fit.summary().loc[list(classical)]
    assert ((rows["mean"] - list(classical.values())).abs() < 2 * rows["sd"]).all(), rows.assign(jolly=classical)
    named = set(re.findall(r"\w+\[\d+\]", dict(fit.warnings)["not_identified"]))
    assert {"entry[1]", "p[1]", "phi[12]", "p[13]"} <= named
    assert not {"phi[1]", "p[2]", "N[2]"} & named


def test_a_formula_for_entry_is_not_predicted_as_a_share():
    study = bound(je.JollySeber(entry="~ 1", data=UNEVEN), TABLE)
    assert set(study.predictors) == {"phi", "p", "entry_rate"}
    params = {"phi": 0.5, "entry_coef": np.log([0.4])}
    np.testing.assert_allclose(runtime.run(derived, study, params)["entry"], [0.5, 0.1, 0.4])


@pytest.mark.parametrize(
    ("settings", "table", "message"),
    [
        ({"entry": "~ 1", "f": "~ 1"}, TABLE, "not both"),
        ({"entry": "~ 1", "correlated": True}, TABLE, "model the birth rate"),
        ({"density_dependence": "p"}, TABLE, "cannot be 'p'"),
        ({"conditional": True, "priors": {"N_super": "Flat"}}, TABLE, "N_super has no prior"),
        ({"priors": {"N_super": "DiscreteUniform(0, 17)"}}, TABLE, "need at least 18"),
        ({"correlated": True, "priors": {"covariance": "InverseWishart(3, [[1, 2], [2, 1]])"}}, TABLE, "definite"),
        ({"p": "~ wing"}, TABLE.assign(wing=np.arange(7.0)), "unknown for those never caught"),
        ({}, TABLE.assign(y3=[1, np.nan, 1, 0, 1, 0, 1]), "not looked for"),
    ],
)
def test_bad_input_is_refused(settings, table, message):
    with pytest.raises(je.InputError, match=message):
        je.JollySeber(**settings).numpyro_model(table)


def test_a_growth_rate_is_survival_plus_births_and_cannot_be_below_survival():
    by_growth, by_births = (bound(je.JollySeber(data=UNEVEN, **{key: "~ 1"}), TABLE) for key in ("growth", "f"))
    expected = value_at(by_births, phi=0.7, f=0.4, p=0.4)
    assert value_at(by_growth, phi=0.7, growth_coef=[np.log(1.1)], p=0.4) == pytest.approx(expected)
    assert value_at(by_growth, phi=0.7, growth_coef=[np.log(0.6)], p=0.4) == -np.inf


@pytest.mark.parametrize("prior", ["Normal(0.1, 0.3)", "Centred(Normal(0.1, 0.3))"])
def test_the_coordinates_of_growth_reach_no_negative_births_and_keep_the_prior(prior):
    priors = {"growth_coef[Intercept]": prior, "growth_coef[I(time)]": "Normal(0, 0.4)", "phi": "Beta(3, 2)"}
    study = bound(je.JollySeber(phi="~ time", growth="~ I(time)", priors=priors), TABLE)

    def values(position):
        params = study.constrain(position, {}, {})[0]
        return jnp.hstack([params["phi"], params["growth_coef"], params["p"]])

    at = jax.jit(lambda position: (values(position), jax.jacfwd(values)(position), study.constrain(position, {}, {})))
    for position in np.random.default_rng(0).uniform(-0.8, 0.8, (20, study.size)):
        (*phi, intercept, slope, _), jacobian, (params, log_prior) = at(position)
        level = intercept + 1.5 * slope * prior.startswith("Centred")
        expected = stats.beta(3, 2).logpdf(phi).sum() + stats.norm([0.1, 0], [0.3, 0.4]).logpdf([level, slope]).sum()
        assert log_prior == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-6)
        assert study.is_possible(params)


def test_a_prior_on_the_unmarked_adds_a_binomial_at_each_occasion_to_the_cjs_model():
    study, cjs = bound(je.JollySeber(priors={"U": "DiscreteUniform(0, 30)"}), TABLE), bound(je.CJS(), TABLE)
    new = np.bincount(HISTORIES.argmax(1), TABLE["freq"])
    gaps = [
        value_at(study, phi=phi, p=p)
        - value_at(cjs, phi=phi, p=p)
        - np.log(stats.binom.pmf(new, np.arange(31)[:, None], p).sum(0)).sum()
        for phi, p in ((0.7, 0.4), (0.5, 0.1), (0.9, 0.8))
    ]
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)
    with pytest.raises(je.InputError, match="proper prior"):
        bound(je.JollySeber(priors={"U": "Flat"}), TABLE)


def test_a_group_with_no_recapture_has_no_mean_size_and_under_a_flat_prior_no_posterior():
    table = pd.concat([TABLE.assign(sex="F"), TABLE[HISTORIES.sum(1) == 1].assign(sex="M")])
    model = je.JollySeber(p="~ sex")
    assert {row for row in missing_moments(bound(model, table))["mean"] if "super" in row} == {"N_super[M]"}
    assert is_improper(bound(model.replace(priors={"N_super": "Flat"}), table))
    assert not missing_moments(bound(je.JollySeber(phi="~ sex"), table))
