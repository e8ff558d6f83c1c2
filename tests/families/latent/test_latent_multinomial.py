"""The general latent multinomial, and the moves that it derives."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpyro.infer.util import log_density
from scipy.special import logsumexp

import jaxeco as je
from jaxeco.families.latent.latent_multinomial import markov_bases
from jaxeco.families.latent.latent_multinomial.declaration import Declaration
from jaxeco.inference import runtime
from tests.families.latent import latent_tables as oracle

pytestmark = [pytest.mark.usefixtures("double"), pytest.mark.xdist_group("latent_multinomial")]

CELLS, RECORDS = oracle.histories("012", 2), oracle.histories("01", 2)[1:]
GHOSTS = pd.DataFrame([[oracle.ghost_records(cell).count(each) for each in RECORDS] for cell in CELLS], CELLS, RECORDS)
SEEN = ["01", "01", "10", "10", "11"]


def ghost_cells(params):
    p, alpha = params["p"], params["alpha"]
    first, second = jnp.stack([1 - p, p * alpha, p * (1 - alpha)], 1)
    return jnp.outer(first, second)


def ghost_model(**settings):
    priors = {"N": "DiscreteUniform(0, 9)", "p": "Uniform(0, 1)", "alpha": "Uniform(0, 1)"}
    usual = {"probabilities": ghost_cells, "matrix": GHOSTS, "shapes": {"p": 2}, "priors": priors}
    return je.LatentMultinomial(**usual | settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning")
def test_a_gibbs_sampler_calibrates_in_lanes(monkeypatch):
    """The false-alarm rate is about 1e-4. There are no reruns, since each would compile again."""
    monkeypatch.setattr("jaxeco.experiments.engine.ATTEMPTS", 1)
    result = je.calibrate(ghost_model(), datasets=48, strategy="vmap", false_alarm=1e-4, quiet=True)
    assert result.calibrated, result


def margins(side):
    """The row and column totals of a square table."""
    return np.hstack([np.repeat(np.eye(side, dtype=int), side, 0), np.tile(np.eye(side, dtype=int), (side, 1))])


def enumerated(sizes):
    return oracle.with_sizes(oracle.latent_tables(SEEN, "012", oracle.ghost_records), sizes, 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.prior_bound")
@pytest.mark.parametrize("high", [4, 9])
def test_chain_matches_enumeration(high):
    model = ghost_model(priors=ghost_model().priors | {"N": f"DiscreteUniform(0, {high})"})
    fit = model.fit([2, 2, 1], draws=4000, warmup=300, quiet=True)
    exact = oracle.normalised(
        (
            (size, size - table.total(), *(table[cell] for cell in CELLS[1:])),
            ways
            + oracle.log_uniform_integral(size - codes[0], codes[0])
            + oracle.log_uniform_integral(*codes[1:3].sum(1)),
        )
        for size, table, ways, codes in enumerated(range(high + 1))
    )
    oracle.assert_distribution([fit.tree["posterior"]["N"].values, fit.tree["posterior"]["latent"].values], exact)
    assert "not_connected" not in dict(fit.warnings)
    assert "latent[12]" in fit.summary().index


def from_the_counts_alone(study, keys):
    """For each data set, the true table and the one that sweeps reach at the true parameters."""

    def one(key):
        prior_key, data_key, start_key, last_key = jax.random.split(key, 4)
        params = study.draw_prior(prior_key, {"seen": 0.7, "share": np.array([0.2, 0.3, 0.5])})
        observed, truth = study.simulate(data_key, params)
        data = study.prepare(observed)
        hidden = jax.lax.fori_loop(
            0,
            20,
            lambda index, hidden: study.sweep(jax.random.fold_in(start_key, index), params | hidden, data),
            study.first_hidden(start_key, data),
        )
        return truth["latent"], study.latents(last_key, params | hidden, data)["latent"]

    return jax.lax.map(one, keys)


@pytest.mark.slow
def test_sweeps_recover_the_simulator_where_no_cell_gives_one_count_alone():
    """Two cells leave no record, and the start must be found from the counts."""

    def cells(params):
        recorded = jnp.outer(params["share"], params["share"]) + jnp.diag(params["share"])
        return jnp.append(params["seen"] * recorded / 2, (1 - params["seen"]) * jnp.array([0.3, 0.7]))

    priors = {"N": "DiscreteUniform(0, 20)", "seen": "Beta(6, 2)", "share": "Dirichlet([2, 2, 2])"}
    matrix = np.pad(margins(3), ((0, 2), (0, 0)))
    model = je.LatentMultinomial(probabilities=cells, matrix=matrix, priors=priors)
    study = model.bind(model.survey_to_simulate()).ready_to_simulate({})
    true, drawn = runtime.run(from_the_counts_alone, study, jax.random.split(jax.random.key(0), 1600))
    assert (drawn >= 0).all()
    assert (drawn.sum(1) <= 20).all()
    assert np.array_equal(drawn @ matrix, true @ matrix)
    oracle.assert_means(np.hstack([drawn - true, drawn**2 - true**2]), np.zeros(22))


def test_numpyro_model_is_the_exact_likelihood():
    model, params = ghost_model().numpyro_model([2, 2, 1]), {"p": np.array([0.3, 0.6]), "alpha": 0.8}
    by_code = np.log([1 - params["p"], params["p"] * 0.8, params["p"] * 0.2])
    exact = logsumexp([ways + np.sum(codes[:3] * by_code) for _, _, ways, codes in enumerated(range(10))]) - np.log(10)
    assert jax.jit(lambda values: log_density(model, (), {}, values)[0])(params) == pytest.approx(exact, abs=1e-7)


@given(arrays(int, (5, 2), elements=st.integers(0, 3)), arrays(int, 5, elements=st.integers(0, 2)))
def test_derived_moves_connect_every_table_under_any_bound(matrix, table):
    matrix[:, 0] += ~matrix.any(1)
    declared, counts = Declaration.of(matrix, None), table @ matrix
    most = [int(min(counts[row > 0] // row[row > 0])) for row in matrix]
    grid = np.indices(np.add(most, 1), np.int16).reshape(5, -1).T
    tables = grid[(grid @ matrix == counts).all(1)]
    assert Counter(map(tuple, markov_bases.all_tables(matrix, counts))) == Counter(map(tuple, tables))
    assert markov_bases.smallest_table(matrix, counts).sum() == tables.sum(1).min()
    assert np.array_equal(np.round(counts @ declared.solver) @ matrix, counts)
    steps = {tuple(move) for move in np.concatenate([declared.moves, -declared.moves])}
    for kept in (tables, tables[tables.sum(1) <= table.sum()], tables[tables.sum(1) == table.sum()]):
        edges = [(tuple(a), tuple(b)) for a, b in itertools.product(kept[:200], kept) if tuple(a - b) in steps]
        assert markov_bases.count_components(kept, declared.moves) == 1
        assert len(kept) > 200 or oracle.is_connected(edges, list(map(tuple, kept)))


@pytest.mark.parametrize(("side", "moves"), [(2, 1), (3, 15), (4, 204)])
def test_graver_basis_of_a_square_table_has_a_move_for_each_cycle(side, moves):
    assert len(Declaration.of(margins(side), None).moves) == moves


def test_a_lattice_basis_that_is_no_markov_basis_is_warned_of():
    corners = [np.outer(*(np.eye(3)[at] - np.eye(3)[at + 1] for at in cell)).ravel() for cell in np.ndindex(2, 2)]
    declared = Declaration.of(margins(3), corners)
    assert "do not connect the 2 latent tables" in declared.doubt(np.array([1, 0, 1, 1, 0, 1]), 0, 100)
    assert declared.doubt(np.array([1, 1, 0, 1, 1, 0]), 0, 100) is None
    assert "not known" in declared.doubt(np.full(6, 500), 0, 10_000)
    assert Declaration.of(margins(3), None).doubt(np.full(6, 500), 0, 10_000) is None


def test_unit_moves_are_trusted_only_where_the_bound_leaves_their_way_open():
    cells, records = oracle.histories("012", 4), oracle.histories("01", 4)[1:]
    declared = Declaration.of([[oracle.ghost_records(cell).count(each) for each in records] for cell in cells], None)
    assert len(declared.moves) == 3**4 - 2**4
    assert declared.doubt(np.full(15, 20), 0, 300) is None
    assert "run from 0 to 300" in declared.doubt(np.full(15, 20), 0, 299)


def test_counts_are_read_by_position_or_by_name(tmp_path):
    (tmp_path / "counts.csv").write_text("record,count\n11,1\n01,3\n")
    for data in ([3, 0, 1], np.array([3, 0, 1]), pd.Series({"11": 1, "01": 3}), tmp_path / "counts.csv"):
        assert ghost_model().survey(data).observed["counts"].values.tolist() == [3, 0, 1]


@pytest.mark.parametrize(
    ("settings", "counts", "message"),
    [
        ({"matrix": 2 * GHOSTS}, [2, 2, 1], "no latent table of whole numbers"),
        ({}, [12, 0, 1], "stops at 9, but the data need at least 13"),
        ({}, [2, 2], "2 counts, but the matrix has 3 columns"),
        ({}, [2, 2.5, 1], "not a whole number"),
        ({}, pd.Series({"12": 1}), "none of the matrix's columns"),
        ({"matrix": -GHOSTS}, [2, 2, 1], "none negative"),
        ({"matrix": GHOSTS / 2}, [2, 2, 1], "table of whole numbers"),
        ({"matrix": GHOSTS[1:]}, [2, 2, 1], "gives 9 values, but matrix has 8 rows"),
        ({"moves": np.eye(9)}, [2, 2, 1], "changes the recorded counts"),
        ({"probabilities": lambda params: ghost_cells(params) / 2}, [2, 2, 1], "sum to 0.5"),
        ({"probabilities": lambda params: params["alfa"]}, [2, 2, 1], "Did you mean alpha"),
        ({"probabilities": lambda params: np.log(params["p"])}, [2, 2, 1], "must use jax.numpy"),
        ({"probabilities": None}, [2, 2, 1], "must be a Python function"),
        ({"shapes": {"q": 2}}, [2, 2, 1], "q, which has no prior"),
    ],
)
def test_refusals(settings, counts, message):
    with pytest.raises(je.InputError, match=message):
        ghost_model(**settings).fit(counts, quiet=True)
