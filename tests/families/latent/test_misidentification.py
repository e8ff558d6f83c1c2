"""Model Mt,alpha against brute force over latent tables, and against its closed form."""

import itertools
import math
import re
from collections import Counter
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import betaln, expit, gammaln, logsumexp

import jaxeco as je
from jaxeco.families.latent.chances import draw_shares
from jaxeco.families.latent.counts import log_size_prior
from jaxeco.families.latent.misidentification import moves as ghost_moves
from jaxeco.families.latent.misidentification.moves import GHOSTS
from jaxeco.inference import runtime
from tests.families.latent import latent_tables as oracle

pytestmark = [pytest.mark.usefixtures("double"), pytest.mark.xdist_group("misidentification")]

SMALL = ["100", "100", "010", "001", "001", "110", "011"]
LARGE = {"100": 45, "010": 60, "001": 70, "110": 20, "111": 25}
P, ALPHA = np.array([0.3, 0.5, 0.6]), np.array([0.8, 0.7, 0.9])


def frame(records):
    counts = Counter(records)
    return pd.DataFrame({"ch": list(counts), "freq": list(counts.values())})


def bound(records, **settings):
    model = je.Misidentification(**settings)
    return model.bind(model.survey(frame(records)))


def enumerated(records, sizes):
    return oracle.with_sizes(oracle.latent_tables(records, "012", oracle.ghost_records), sizes, 3)


def log_probability(records, size):
    cells = np.log([1 - P, P * ALPHA, P * (1 - ALPHA)])
    return logsumexp([ways + np.sum(codes[:3] * cells) for _, _, ways, codes in enumerated(records, [size])])


@jax.jit
def over_ghosts(study, observed, size, alpha):
    """The likelihood summed over up to three ghosts an occasion, with the constant that it leaves out."""
    data, ghosts = study.prepare(observed), jnp.array(list(itertools.product(range(4), repeat=3)), float)
    each = jax.vmap(lambda row: study.log_likelihood({"N": size, GHOSTS: row, "p": P, "alpha": alpha}, data))(ghosts)
    recaptured = observed["captures"].sum(1) > 1
    return jax.nn.logsumexp(each) - jnp.sum(recaptured * jax.scipy.special.gammaln(observed["freq"] + 1))


@cache
def by_time():
    return bound(SMALL, p="~ time", alpha="~ time")


def summed_likelihood(counts, size, alpha):
    records = oracle.histories("01", 3)
    observed = {"captures": oracle.as_array(records), "freq": np.array([counts.get(each, 0) for each in records])}
    return float(over_ghosts(by_time(), observed, float(size), alpha))


@given(st.lists(st.sampled_from(oracle.histories("012", 3)[1:]), min_size=1, max_size=3), st.integers(0, 3))
def test_likelihood_sums_to_that_of_every_latent_table(animals, unseen):
    records, size = [record for each in animals for record in oracle.ghost_records(each)], len(animals) + unseen
    assert summed_likelihood(Counter(records), size, ALPHA) == pytest.approx(log_probability(records, size), abs=1e-7)


def test_likelihood_matches_the_exact_table(shared):
    table = pd.read_csv(shared / "data/mt_alpha_exact/enumeration.csv")
    rows = table.drop(columns="prob").rename(columns=lambda name: name[1:]).to_dict("records")
    found = np.exp([summed_likelihood(row, 3, np.full(3, 0.8)) for row in rows])
    np.testing.assert_allclose(found, table["prob"], rtol=1e-7)


@cache
def fitted(records, low, high):
    model = je.Misidentification(p="~ time", priors={"N": f"DiscreteUniform({low}, {high})"})
    return model.fit(frame(records), draws=5000, warmup=300, quiet=True)


def under_uniform_priors(ways, codes):
    caught = codes[1] + codes[2]
    return ways + oracle.log_uniform_integral(caught, codes[0]) + oracle.log_uniform_integral(*codes[1:3].sum(1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.prior_bound")
@pytest.mark.parametrize("high", [4, 12])
def test_chain_matches_enumeration(high):
    """The bound of 4 is below the 7 records."""
    posterior = fitted(tuple(SMALL), 0, high).tree["posterior"]
    states = enumerated(SMALL, range(high + 1))
    exact = oracle.normalised(((size, *codes[2]), under_uniform_priors(ways, codes)) for size, _, ways, codes in states)
    oracle.assert_distribution([posterior["N"].values, posterior[GHOSTS].values], exact)


def test_chain_matches_the_closed_form_on_a_larger_problem():
    lone, again = np.array([45, 60, 70]), np.array([45, 45, 25])
    caught, sizes, real = lone + again, np.arange(105, 401), np.arange(lone.sum() + 1)
    log_joint = np.zeros((len(sizes), len(real)))
    for row, size in zip(log_joint, sizes, strict=True):
        ways = np.ones(1)
        for u, d in zip(lone, again, strict=True):
            r = np.arange(u + 1)
            logs = gammaln(size - d - r + 1) - gammaln(u - r + 1) - gammaln(size - d - u + 1) - gammaln(r + 1)
            ways, row[:] = np.convolve(ways, np.exp(logs + r * np.log(size) - 150)), row + 150
        row += np.log(ways) - real * np.log(size) + gammaln(size + 1) - gammaln(size - 45 - real + 1)
        row += betaln(again.sum() + real + 1, lone.sum() - real + 1) + betaln(caught + 1, size - caught + 1).sum()
    joint, ghosts = np.exp(log_joint - logsumexp(log_joint)), lone.sum() - real
    alpha = 1 - (ghosts + 1) / (caught.sum() + 2)
    expected = [joint.sum(1) @ sizes, joint.sum(1) @ sizes**2, joint.sum(0) @ ghosts, joint.sum(0) @ alpha]
    posterior = fitted(tuple(Counter(LARGE).elements()), 0, 400).tree["posterior"]
    draws = [posterior["N"], posterior["N"] ** 2, posterior["ghosts"], posterior["alpha"]]
    oracle.assert_means(np.stack(draws, -1), expected)


@pytest.mark.slow
def test_nuts_within_the_sweep_matches_enumeration():
    priors = {"N": "Poisson(6)", "alpha_coef": "Normal(1, 0.8)", "p": "Beta(2, 3)"}
    posterior = (
        je.Misidentification(priors=priors).fit(frame(SMALL), draws=5000, warmup=300, quiet=True).tree["posterior"]
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    logit, states = 1 + 0.8 * nodes, []
    for size, _, ways, codes in enumerated(SMALL, range(30)):
        missed, right, wrong = codes[:3].sum(1)
        by_node = weights * expit(logit) ** right * expit(-logit) ** wrong
        log_weight = (
            ways + stats.poisson.logpmf(size, 6) + betaln(right + wrong + 2, missed + 3) + np.log(by_node.sum())
        )
        states.append(((size, wrong, by_node @ logit / by_node.sum(), by_node @ logit**2 / by_node.sum()), log_weight))
    expected = sum(probability * np.array(state) for state, probability in oracle.normalised(states).items())
    coefficient = posterior["alpha_coef"].values[..., 0]
    oracle.assert_means(np.stack([posterior["N"], posterior["ghosts"], coefficient, coefficient**2], -1), expected)


@pytest.mark.filterwarnings("ignore:.prior_bound")
def test_latent_frequencies_match_enumeration():
    found = je.Misidentification.latent_frequencies(fitted(tuple(SMALL), 0, 12), draws=2400)
    tables = found.pivot_table("freq", ["chain", "draw"], "history", fill_value=0)
    recorded = np.array([[oracle.ghost_records(cell).count(record) for record in Counter(SMALL)] for cell in tables])
    assert (tables.to_numpy() @ recorded == list(Counter(SMALL).values())).all()
    cells = ["000", "100", "200", "120", "202", "112"]
    exact = oracle.normalised(
        ((size - table.total(), *(table[cell] for cell in cells[1:])), under_uniform_priors(ways, codes))
        for size, table, ways, codes in enumerated(SMALL, range(13))
    )
    oracle.assert_means(tables[cells].to_numpy(), sum(share * np.array(state) for state, share in exact.items()))


def reached(study, observed, sizes, ghosts):
    data = study.prepare(observed)
    noise = jax.vmap(ghost_moves.ridge_noise, (0, None))(jax.random.split(jax.random.key(0), 30), data)

    def propose(size, ghosts, row):
        moved, _ = ghost_moves.along_ridge({"N": size, GHOSTS: ghosts}, row, data)
        possible = jnp.isfinite(study.log_ways(moved, data)) & (log_size_prior(study.total, moved["N"]) == 0)
        return jnp.where(possible, jnp.append(moved["N"], moved[GHOSTS]), jnp.append(size, ghosts))

    rows = jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), noise)
    return jax.vmap(jax.vmap(propose, (None, None, 0)), (0, 0, None))(sizes, ghosts, rows)


@pytest.mark.parametrize(("low", "high"), [(0, 3), (5, 5), (0, 9)])
def test_moves_connect_every_table(low, high):
    states = sorted({(size, *codes[2]) for size, _, _, codes in enumerated(SMALL, range(low, high + 1))})
    study, starts = bound(SMALL, priors={"N": f"DiscreteUniform({low}, {high})"}), np.resize(states, (128, 4)) * 1.0
    assert 1 < len(states) <= len(starts)
    ends = runtime.run(reached, study, study.observed, starts[:, 0], starts[:, 1:])[: len(states)].tolist()
    edges = {(state, tuple(end)) for state, own in zip(states, ends, strict=True) for end in own}
    assert oracle.is_connected(edges, states)


def test_numpyro_model_interpolates_the_exact_likelihood():
    model = je.Misidentification(p="~ time", alpha="~ time", priors={"N": "Reciprocal"}).numpyro_model(frame(SMALL))
    density = jax.jit(lambda size: log_density(model, (), {}, {"p": P, "alpha": ALPHA, "N_smooth": size})[0])
    mass = {size: np.exp(log_probability(SMALL, size)) / size for size in (3, 4, 9)}
    for size, expected in ((2.5, mass[3] / 2), (3.25, 0.75 * mass[3] + 0.25 * mass[4]), (9.0, mass[9])):
        assert np.exp(density(size)) == pytest.approx(expected, rel=1e-6)


def test_nothing_grows_with_the_number_of_latent_histories():
    records = np.random.default_rng(0).random((2000, 15)) < 0.3
    model = je.Misidentification(p="~ time")
    study = model.bind(model.survey(1 * records[records.any(1)]))

    def one_sweep(study, observed, key):
        data = study.prepare(observed)
        return study.sweep(key, study.first_hidden(key, data), data)

    program = jax.jit(one_sweep).lower(study, study.observed, jax.random.key(0)).as_text()
    sizes = [math.prod(map(int, shape.split("x"))) for shape in set(re.findall(r"tensor<([\dx]+)x[a-z]", program))]
    assert max(sizes) == study.observed["captures"].size <= records.size


@pytest.mark.parametrize(
    ("prior", "log_mass"),
    [
        ("Flat", np.zeros_like),
        ("Reciprocal", lambda size: -np.log(size)),
        ("DiscreteUniform(4, 60)", stats.randint(4, 61).logpmf),
        ("Poisson(20)", stats.poisson(20).logpmf),
        ("NegativeBinomial2(20, 5)", stats.nbinom(5, 0.2).logpmf),
    ],
)
def test_the_moves_see_every_prior_on_the_size(prior, log_mass):
    sizes = np.array([9.0, 3.0, 4.0, 60.0])
    found = runtime.run(log_size_prior, bound(SMALL, priors={"N": prior}).total, sizes)
    np.testing.assert_allclose(found - found[0], log_mass(sizes) - log_mass(sizes[0]), atol=1e-9)


def test_beta_draws():
    shapes = np.array([[0.2, 1.0, 3.0, 4000.0], [0.5, 1.0, 70.0, 900.0]])
    drawn = runtime.run(draw_shares, jax.random.key(0), np.repeat(shapes[..., None], 20_000, -1))[0]
    for own, (a, b) in zip(drawn, shapes.T, strict=True):
        assert stats.kstest(own, stats.beta(a, b).cdf).pvalue > oracle.FALSE_ALARM / 4


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"priors": {"N": "DiscreteUniform(0, 2)"}}, frame(SMALL), "stops at 2, but the data need at least 3"),
        ({"priors": {"N": "DiscreteUniform(0, 2)"}}, frame(["1100", "0011", "0110"]), "need at least 3"),
        ({}, frame(["110", "120"]), "not one of the codes 0, 1"),
        ({}, pd.DataFrame({"y1": [1, 1], "y2": [0, np.nan]}), "row .*has a gap"),
        ({}, pd.DataFrame({"y1": [1, 1], "y2": [0, 1], "lost": [1, 0]}), "loss on capture"),
        ({"p": "~ sex"}, frame(["110", "011"]).assign(sex=["F", "M"]), "sex varies by animal"),
    ],
)
def test_refusals(settings, data, message):
    with pytest.raises(je.InputError, match=message):
        je.Misidentification(**settings).fit(data, quiet=True)


def test_two_occasions_and_a_runaway_size_are_warned_of():
    assert [code for code, _ in bound(["10", "11"]).cautions({"N": np.array([5e8])})] == [
        "prior_bound",
        "not_identified",
    ]
    assert not bound(SMALL).cautions({"N": np.array([50])})


def test_no_recapture_leaves_no_posterior_under_a_flat_prior():
    with pytest.raises(je.InputError, match="improper"):
        je.Misidentification(priors={"N": "Flat"}).fit(np.eye(4, dtype=int), quiet=True)


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{"alpha": 1}, {"alpha": 1, "p[2]": 0.3}])
def test_with_alpha_fixed_at_one_it_is_the_closed_model(fixed):
    """False alarms: under 1e-4."""
    priors, options = {"N": "DiscreteUniform(0, 200)"}, {"quiet": True, "draws": 2000}
    records = je.Closed(priors=priors, design={"occasions": 4}).simulate(truth={"N": 60, "p": 0.3})
    ours = je.Misidentification(p="~ time", priors=priors, fixed=fixed).fit(records, **options).summary()
    same = {name: value for name, value in fixed.items() if name != "alpha"}
    closed = je.Closed(p="~ time", priors=priors, fixed=same).fit(records, **options).summary()
    rows = ["N", "p[1]", "p[2]", "p[4]"]
    gaps, errors = (ours["mean"] - closed["mean"])[rows], np.hypot(ours["mcse"], closed["mcse"])[rows]
    assert ours.loc["ghosts", "mean"] == 0 and (gaps.abs() <= 4.5 * errors + 1e-12).all()


@pytest.mark.parametrize(("shapes", "codes"), [((14, 6), ["prior_sensitive"]), ((180, 20), [])])
def test_a_poorly_known_alpha_is_a_warning(shapes, codes):
    model = je.Misidentification()
    draws = {"N": np.full((1, 1000), 100), "alpha": np.random.default_rng(0).beta(*shapes, (1, 1000))}
    assert [code for code, _ in model.bind(model.survey(np.eye(4, dtype=int))).cautions(draws)] == codes
