"""Two-sided marks against brute force over latent tables."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

import jaxeco as je
from jaxeco.families.latent.two_sided import moves as side_moves
from jaxeco.inference import runtime
from tests.families.latent import latent_tables as oracle

pytestmark = [pytest.mark.usefixtures("double"), pytest.mark.xdist_group("two_sided")]

ONE_SIDED = ["110", "010", "010", "001", "220", "002", "200"]
RECORDS = {"never": ONE_SIDED, "always": [*ONE_SIDED, "140"], "sometimes": [*ONE_SIDED, "342"]}
CODES = {"never": "0123", "always": "0124", "sometimes": "01234"}
P, SIDE = np.array([0.3, 0.5, 0.6]), np.array([0.4, 0.3, 0.2, 0.1])


def bound(records, **settings):
    model = je.TwoSided(**settings)
    return model.bind(model.survey(oracle.as_array(records)))


def enumerated(records, simultaneous, sizes):
    return oracle.with_sizes(oracle.latent_tables(records, CODES[simultaneous], oracle.sided_records), sizes, 3)


def log_probability(records, size):
    cells = np.log([1 - P, *np.outer(SIDE, P)])
    return logsumexp([ways + np.sum(codes * cells) for _, _, ways, codes in enumerated(records, "sometimes", [size])])


def matchings(lefts, rights):
    for count in range(min(lefts, rights) + 1):
        for chosen in itertools.combinations(range(lefts), count):
            yield from (
                tuple(zip(chosen, partners, strict=True)) for partners in itertools.permutations(range(rights), count)
            )


def log_likelihood(study, observed, params):
    return study.log_likelihood(params, study.prepare(observed))


@given(st.lists(st.sampled_from(oracle.histories("01234", 3)[1:]), min_size=1, max_size=3), st.integers(0, 3))
def test_likelihood_sums_to_that_of_every_latent_table(animals, unseen):
    records, size = [record for each in animals for record in oracle.sided_records(each)], len(animals) + unseen
    study = bound(["140"], p="~ time", simultaneous="sometimes")
    padded = np.resize(oracle.as_array(records), (6, 3))
    observed = {"captures": padded, "freq": 1 * (np.arange(6) < len(records))}
    left, right = ([1 * (row > 0) for row in oracle.as_array(records) if row.max() == side] for side in (1, 2))
    terms = []
    for pairs in matchings(len(left), len(right)):
        hidden = {
            "seen": float(len(records) - len(pairs)),
            "overlaps": sum((left[i] * right[j] for i, j in pairs), np.zeros(3)),
        }
        terms.append(runtime.run(log_likelihood, study, observed, hidden | {"N": float(size), "p": P, "side": SIDE}))
    constant = gammaln(np.array(list(Counter(records).values())) + 1).sum()
    assert logsumexp(terms) - constant == pytest.approx(log_probability(records, size), abs=1e-7)


def log_side_integral(by_side):
    return gammaln(by_side.sum(1) + 1).sum() - gammaln(by_side.sum() + len(by_side))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.prior_bound")
@pytest.mark.parametrize("high", [5, 12])
def test_chain_matches_enumeration(high):
    """The bound of 5 is below the 8 records, and the least that they allow."""
    records, model = RECORDS["sometimes"], je.TwoSided(p="~ time", priors={"N": f"DiscreteUniform(0, {high})"})
    posterior = model.fit(oracle.as_array(records), draws=5000, warmup=300, quiet=True).tree["posterior"]
    exact = oracle.normalised(
        (
            (size, table.total(), *codes[3]),
            ways + oracle.log_uniform_integral(size - codes[0], codes[0]) + log_side_integral(codes[1:]),
        )
        for size, table, ways, codes in enumerated(records, "sometimes", range(high + 1))
    )
    # The linked record has one capture from both sides, which is no overlap.
    from_both = posterior["overlaps"].values + np.array([1, 0, 0])
    oracle.assert_distribution([posterior["N"].values, posterior["seen"].values, from_both], exact)


@pytest.mark.slow
def test_nuts_within_the_sweep_matches_enumeration():
    """Here both sides are always seen at once, so records that share an occasion cannot be matched."""
    records, model = RECORDS["always"], je.TwoSided(priors={"p_coef": "Normal(0, 1)"})
    posterior = model.fit(oracle.as_array(records), draws=2000, warmup=300, quiet=True).tree["posterior"]
    logit, states = np.linspace(-9, 6, 301), []
    prior, log_p, log_q = stats.norm.pdf(logit), np.log(expit(logit)), np.log(expit(-logit))
    for size, table, ways, codes in enumerated(records, "always", range(1, 150)):
        caught = codes[1:].sum()
        by_node = prior * np.exp(caught * log_p + codes[0].sum() * log_q)
        log_weight = ways - np.log(size) + np.log(by_node.sum()) + log_side_integral(codes[[1, 2, 4]])
        at_once = (codes[4].sum() + 1) / (caught + 3)
        states.append(((np.log(size), table.total(), at_once, by_node @ logit / by_node.sum()), log_weight))
    expected = sum(probability * np.array(state) for state, probability in oracle.normalised(states).items())
    draws = [np.log(posterior["N"]), posterior["seen"], posterior["side"][..., 2], posterior["p_coef"][..., 0]]
    oracle.assert_means(np.stack(draws, -1), expected)


def walk(study, observed, log_overlap):
    data = study.prepare(observed)

    def step(matching, luck):
        moved, writes = side_moves.swap(matching, luck, log_overlap, jnp.zeros(()), study.total, data)
        moved = writes.to(moved)
        return moved, (moved.held[:4], moved.size)

    start = side_moves.unmatched(jnp.array(7.0), data)
    return jax.lax.scan(step, start, jax.random.uniform(jax.random.key(0), (40_000, 4)))[1]


@pytest.mark.parametrize(("log_overlap", "high"), [(0.0, 4), (0.0, 7), (side_moves.FORBIDDEN, 5)])
def test_moves_connect_every_matching(log_overlap, high):
    study = bound(ONE_SIDED, priors={"N": f"DiscreteUniform(0, {high})"})
    shares_a_day = (oracle.as_array(ONE_SIDED[:4]) @ oracle.as_array(ONE_SIDED[4:]).T) > 0
    allowed = [
        pairs
        for pairs in matchings(4, 3)
        if 7 - len(pairs) <= high and not (log_overlap and any(shares_a_day[pair] for pair in pairs))
    ]
    held, sizes = runtime.run(walk, study, study.observed, log_overlap)
    path = [tuple((i, j) for i, j in enumerate(row) if j < 3) for row in held[sizes <= high].tolist()]
    assert oracle.is_connected(set(itertools.pairwise(path)), allowed)


def test_numpyro_model_averages_to_the_exact_likelihood():
    records = RECORDS["sometimes"]
    model = je.TwoSided(p="~ time", priors={"N": "DiscreteUniform(0, 6)"}).numpyro_model(oracle.as_array(records))

    def likelihood(noise):
        trace = handlers.trace(handlers.substitute(model, {"p": P, "side": SIDE, "matching_noise": noise})).get_trace()
        return jnp.exp(trace["log_likelihood"]["fn"].log_factor)

    estimates = jax.jit(jax.vmap(likelihood))(np.random.default_rng(0).normal(size=(40_000, 4, 3)))
    # The prior has seven values, and two of the records are alike.
    exact = 2 / 7 * sum(np.exp(log_probability(records, size)) for size in (5, 6))
    oracle.assert_means(np.asarray(estimates) / exact, [1.0])


@pytest.mark.parametrize(
    ("records", "sides"),
    [
        (ONE_SIDED, ["both"]),
        (RECORDS["always"], ["simultaneous"]),
        ([*ONE_SIDED, "130"], ["simultaneous"]),
        (RECORDS["sometimes"], ["both", "simultaneous"]),
    ],
)
def test_the_codes_of_a_file_choose_the_model(records, sides):
    assert bound(records).quantities()["side"].axes["seen from"] == ["left", "right", *sides]


def test_frequencies_stand_for_rows():
    model = je.TwoSided()
    study = model.bind(model.survey(pd.DataFrame({"ch": ["110", "010", "002"], "freq": [1, 3, 2]})))
    assert np.array_equal(study.observed["captures"], oracle.as_array(["110", *["010"] * 3, *["002"] * 2]))


@pytest.mark.parametrize(
    ("settings", "records", "message"),
    [
        ({}, ["110", "120"], "row 2: this history has both sides but no picture"),
        ({}, ["140", "030"], "row 2: this history has both sides but no picture"),
        ({}, ["110", "150"], "not one of the codes 0, 1, 2, 3, 4"),
        ({"simultaneous": "never"}, ["110", "140"], "row 2: both sides were seen at once"),
        ({"simultaneous": "always"}, ["340"], "in separate pictures"),
        ({"priors": {"N": "DiscreteUniform(0, 3)"}}, ONE_SIDED, "need at least 4"),
        ({"priors": {"N": "DiscreteUniform(0, 3)"}}, ["100", "100", "200", "020", "400"], "need at least 4"),
        ({"priors": {"side": "Dirichlet([1, 1])"}}, ONE_SIDED, "shape"),
    ],
)
def test_refusals(settings, records, message):
    with pytest.raises(je.InputError, match=message):
        je.TwoSided(**settings).fit(oracle.as_array(records), quiet=True)


def test_a_bound_that_may_cut_the_moves_is_warned_of():
    for high, codes in ((5, ["not_connected"]), (6, [])):
        study = bound(RECORDS["always"], priors={"N": f"DiscreteUniform(0, {high})"})
        assert [code for code, _ in study.cautions({})] == codes
