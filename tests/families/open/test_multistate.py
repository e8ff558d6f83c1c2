"""The multistate family: its two likelihoods, its moves, its states, its tests of fit and its refusals."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.special import softmax

import jaxeco as je
from jaxeco.families.open import chains
from jaxeco.inference import runtime
from tests.examples.multistate import history_probability, path_probabilities
from tests.families.open.test_cjs import (
    FALSE_ALARM,
    bound,
    by_margins_and_by_filter,
    latent_draws,
    log_likelihood,
    value_at,
)
from tests.fits import made_up

pytestmark = pytest.mark.usefixtures("double")

TABLE = pd.DataFrame({"ch": ["A0B0", "BBCA", "0CA0", "00AC", "C00B", "A000"], "freq": [30, 20, 10, 20, 10, 40]})
TABLE = TABLE.assign(mass=[3.0, 1, 4, 1.5, 9, 2], sex=[*"FMFMFM"])
PHI, P = np.array([0.8, 0.6, 0.7]), np.array([0.5, 0.3, 0.4])
PSI = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])
BY_STATE = je.Multistate(phi="~ state", p="~ state")


@cache
def with_phi(phi):
    return bound(BY_STATE.replace(phi=phi), TABLE)


@pytest.mark.parametrize(("phi", "starts"), [("~ state", 1), ("~ time:state", 3)])
@given(arrays(np.int8, (6, 4), elements=st.integers(0, 3)))
def test_the_m_array_and_the_filter_match_a_sum_over_paths(phi, starts, later):
    study = with_phi(phi)
    assert study.starts == starts
    time, first = np.arange(4), study.first[:, None]
    captures = np.where(time == first, np.maximum(later, 1), later * (time > first)).astype(np.int8)
    lost, by_time = np.arange(6) < 2, PHI * (np.array([[1], [0.9], [0.8]]) if starts > 1 else np.ones((3, 1)))
    params = {"phi": by_time if starts > 1 else PHI, "p": P, "psi": PSI}
    total, each = runtime.run(
        by_margins_and_by_filter, study, study.observed | {"captures": captures, "lost": lost}, params
    )
    rates = by_time, np.tile(P, (3, 1)), np.tile(PSI, (3, 1, 1))
    expected = np.log([history_probability(captures[i], lost[i], *rates) for i in range(6)])
    np.testing.assert_allclose(each, expected, atol=1e-12)
    assert total == pytest.approx(TABLE["freq"] @ expected)


def test_many_rows_go_in_pieces_with_the_same_likelihood_and_gradient(monkeypatch):
    study = bound(je.Multistate(phi="~ mass"), TABLE.assign(freq=1))
    params, results = {"phi_coef": np.array([0.2, 0.1]), "p": 0.4, "psi": PSI}, []
    for rows in (100, 4):
        monkeypatch.setattr(chains, "ROWS_AT_A_TIME", rows)
        results.append(
            jax.jit(jax.value_and_grad(lambda *given: log_likelihood(*given), 2))(study, study.observed, params)
        )
    jax.tree.map(np.testing.assert_allclose, *results)


def test_hidden_states_are_drawn_from_the_joint_table_of_paths():
    model, count = je.Multistate(phi="~ state", p="~ state", delta="~ state", unknown="?"), 10_000
    study = bound(model, pd.DataFrame({"ch": ["0?0A0", "ABC00"], "lost": [0, 1]}))
    params = {"phi": PHI, "p": P, "psi": PSI, "delta": np.array([0.7, 0.2, 0.5]), "initial": np.array([0.2, 0.3, 0.5])}
    drawn = runtime.run(latent_draws, study, study.observed, params, np.arange(count))["in_state"]
    rates = *(np.stack([each] * 4) for each in (PHI, P, PSI)), params["delta"], params["initial"]
    joint = np.array([chance for _, chance in path_probabilities(np.array([0, -1, 0, 1, 0]), False, *rates)])
    seen = np.bincount(np.ravel_multi_index(drawn[:, 0, 1:].argmax(-1).T, (4,) * 4), minlength=len(joint))
    low, high = stats.binom.interval(1 - FALSE_ALARM / len(joint), count, joint / joint.sum())
    assert np.all((low <= seen) & (seen <= high))
    assert not drawn[:, 0, 0].any() and (drawn[:, 1] == np.eye(5, 4) * (np.arange(5) < 3)[:, None]).all()


def constrained(study, position):
    params = study.constrain(position, {}, {})[0]
    return (params | study.derived(params))["psi"]


@pytest.mark.parametrize("psi", ["~ 1", "~ mass", "~ to + mass"])
def test_fixed_moves_keep_their_values_and_rows_sum_to_one_among_twelve_states(psi):
    fixed = {"psi[A, B]": 0.3, "psi[A, K]": 0, "psi[from=L, to=A]": 0.25, "psi[B, B]": 0}
    study = bound(je.Multistate(psi=psi, states=[*"ABCDEFGHIJKL"], fixed=fixed), TABLE) if psi != "~ mass" else None
    if study is None:  # Each move has a formula of its own, which takes long to learn for so many.
        fixed = {"psi[A, B]": 0.3, "psi[from=C, to=A]": 0.25, "psi[B, B]": 0}
        study = bound(je.Multistate(psi=psi, fixed=fixed), TABLE)
    values = runtime.run(constrained, study, np.random.default_rng(0).normal(size=study.size))
    np.testing.assert_allclose(values.sum(1), 1)
    np.testing.assert_allclose([values[0, 1], values[-1, 0], values[1, 1]], [0.3, 0.25, 0])
    assert np.count_nonzero(values == 0) == len(fixed) - 2


@pytest.mark.parametrize("psi", ["~ 1", "~ mass"])
def test_fixed_moves_that_add_up_to_more_than_one_or_rule_out_the_data_are_refused(psi):
    with pytest.raises(je.InputError, match=r"psi\[A, B\], psi\[A, C\] a sum of 1.2"):
        bound(je.Multistate(psi=psi, fixed={"psi[A, B]": 0.6, "psi[A, C]": 0.6}), TABLE)
    model = je.Multistate(psi=psi, fixed={"psi[B, C]": 0})
    with pytest.raises(je.InputError, match=r"row 2.*cannot happen"):
        model.bind_to_fit(model.survey(TABLE))


@pytest.mark.parametrize("psi", ["~ mass", "~ 0 + from:to + move:mass"])
def test_a_move_is_predicted_alike_alone_or_among_others(psi):
    model = je.Multistate(psi=psi)
    quantity, moves = bound(model, TABLE).parameters["psi_coef"], ["A, B", "A, C", "B, A", "B, C", "C, A", "C, B"]
    level, slope = np.linspace(-1, 1, 6), np.linspace(0.3, -0.2, 6)

    def coefficient(row):
        move = next(at for at, move in enumerate(moves) if move in row.replace("]:to[", ", ").replace("T.", ""))
        return (slope if "mass" in row else level)[move]

    fit = made_up(model, TABLE, draws=3, psi_coef=np.reshape([*map(coefficient, quantity.rows(""))], quantity.shape))
    odds = np.zeros((3, 3))
    odds[~np.eye(3, dtype=bool)] = level + 4 * slope
    many = fit.predict("psi", pd.DataFrame({"mass": [1.0, 4.0, 7.0]}))
    np.testing.assert_allclose(many.query("mass == 4")["mean"], softmax(odds, 1).ravel())
    one = fit.predict("psi", pd.DataFrame({"mass": [4.0], "from": "B", "to": "C"}))
    assert one["mean"].item() == pytest.approx(softmax(odds, 1)[1, 2])


def test_free_moves_are_predicted_for_their_groups():
    fit = made_up(je.Multistate(psi="~ sex"), TABLE, draws=3, psi=np.stack([PSI, PSI[::-1]]))
    np.testing.assert_allclose(fit.predict("psi", pd.DataFrame({"sex": ["M"]}))["mean"], PSI[::-1].ravel())
    assert list(fit.summary().index[2:4]) == ["psi[F, A, A]", "psi[F, A, B]"]


def test_names_of_states_and_layouts_of_the_table_change_nothing():
    digits = TABLE.assign(ch=TABLE["ch"].str.translate(str.maketrans("ABC", "123")))
    wide = pd.DataFrame([[*text] for text in TABLE["ch"]], columns=["y1", "y2", "y3", "y4"]).assign(freq=TABLE["freq"])
    long = wide.reset_index().melt(["index", "freq"], var_name="occasion", value_name="site").query("site != '0'")
    long = long.rename(columns={"index": "animal"}).replace({"A": "east", "B": "north", "C": "West"})
    long.iloc[0, -1] = "EAST"
    values = [value_at(bound(BY_STATE, each), phi=PHI, p=P, psi=PSI) for each in (TABLE, digits, wide, long)]
    backwards = bound(BY_STATE.replace(states=[*"cba"]), TABLE)
    values.append(value_at(backwards, phi=PHI[::-1], p=P[::-1], psi=PSI[::-1, ::-1]))
    np.testing.assert_allclose(values, values[0])


def test_the_order_of_covariates_in_formulas_and_tables_changes_nothing():
    table = TABLE.assign(wing=TABLE["mass"][::-1].to_numpy())
    one = bound(je.Multistate(phi="~ mass + wing", p="~ wing + mass"), table)
    other = bound(je.Multistate(phi="~ wing + mass", p="~ mass + wing"), table[table.columns[::-1]])
    first, second = [0.5, 0.1, -0.2], [0.5, -0.2, 0.1]
    expected = value_at(one, phi_coef=first, p_coef=second, psi=PSI)
    assert value_at(other, phi_coef=second, p_coef=first, psi=PSI) == pytest.approx(expected)


def test_two_groups_with_their_own_parameters_are_two_fits():
    model = je.Multistate(phi="~ sex:state", p="~ sex:state", psi="~ sex")
    own = {"F": {"phi": PHI, "p": P, "psi": PSI}, "M": {"phi": P, "p": PHI, "psi": PSI[::-1]}}
    apart = [value_at(bound(BY_STATE, TABLE.query("sex == @sex")), **own[sex]) for sex in ("F", "M")]
    together = {name: np.stack([own[sex][name] for sex in own]) for name in ("phi", "p", "psi")}
    assert value_at(bound(model, TABLE), **together) == pytest.approx(sum(apart))


def test_the_geese_have_marks_deviance_and_u_cares_tests(shared):
    """The tests are those of the vignette of R2ucare, whose mixtures stop a little short of their maxima."""
    survey = je.Multistate().survey(shared / "data/canada_geese/geese.inp")
    psi = np.array([[0, 0.241629, 0.005292], [0.117529, 0, 0.021695], [0.055222, 0.281707, 0]])
    value = value_at(bound(je.Multistate(), survey), phi=0.674494, p=0.415580, psi=psi + np.diag(1 - psi.sum(1)))
    assert -2 * value == pytest.approx(73762.3506, abs=1e-3)
    tests = je.Multistate().tables(survey)["tests_of_fit"]
    assert tests["df"].tolist() == [12, 20, 119, 27, 19, 197]
    np.testing.assert_allclose(tests["chi_square"][:3], [117.753, 472.855, 302.769], atol=1e-3)
    np.testing.assert_allclose(tests["chi_square"][3:5], [68.225, 20.989], atol=0.05)


def test_chains_at_different_modes_are_named_with_their_heights():
    study, noise = bound(BY_STATE, TABLE), np.random.default_rng(0).normal(0, 0.01, (2, 100, 3))
    draws = {"phi": PHI + noise, "p": P + noise, "psi": np.broadcast_to(PSI, (2, 100, 3, 3))}
    assert not study.cautions(draws)
    draws["p"][1, :, 2] += 0.3
    ((code, message),) = study.cautions(draws)
    assert code == "several_modes" and "differ in p[C]," in message


def test_a_state_seen_once_is_questioned_unless_it_is_listed():
    table = pd.concat([TABLE, pd.DataFrame({"ch": ["A0V0"], "freq": 1})])
    assert [code for code, _ in bound(je.Multistate(), table).doubts] == ["rare_state"]
    assert not bound(je.Multistate(states=[*"ABCV"]), table).doubts


@pytest.mark.parametrize(
    ("settings", "histories", "message"),
    [
        ({"states": ["A", "B"]}, ["A0B", "0CA"], r"row 2.*'C' is not one of the states, A, B"),
        ({"unobservable": "C"}, ["A0B", "0CA"], "row 2.*unobservable"),
        ({}, ["A0B", "0aA"], "both A and a"),
        ({}, ["101", "011"], 'family = "cjs"'),
        ({}, ["A0B", "000"], "no capture"),
        ({"delta": "~ state"}, ["A0B"], "unknown"),
        ({"unknown": "B", "states": ["A", "B"]}, ["A0B"], "Take it out"),
        ({"states": ["A", "A"]}, ["A0B"], "distinct names"),
    ],
)
def test_bad_states_are_refused(settings, histories, message):
    with pytest.raises(je.InputError, match=message):
        bound(je.Multistate(**settings), pd.DataFrame({"ch": histories}))
