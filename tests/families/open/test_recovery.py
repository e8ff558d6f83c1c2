"""Band recoveries: the two forms, their identity with CJS, the two layouts, and refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import jaxeco as je
from jaxeco.data.layouts.recoveries import recoveries_table
from jaxeco.inference import runtime
from tests.families.open.test_cjs import bound, value_at

pytestmark = pytest.mark.usefixtures("double")

LIVE_DEAD = {"format": "live-dead"}
MATRIX = pd.DataFrame({"year": [1, 2, 3], "banded": [40, 30, 50], "r1": [5, 0, 0], "r2": [3, 6, 0], "r3": [1, 2, 7]})
SEBER, BROWNIE = je.Recovery(S="~ time", r="~ time"), je.Recovery(S="~ time", f="~ time")
RATES = arrays(float, (2, 3), elements=st.floats(0.05, 0.95))


def derived(study, params):
    return study.derived(params)


def test_the_m_array_of_cjs_is_a_recovery_matrix():
    """With S[t] = phi[t] (1 - p[t + 1]) and f[t] = phi[t] p[t + 1] (Link and Barker 2010, section 11.3)."""
    model = je.CJS(phi="~ time", p="~ time")
    histories = pd.DataFrame({"ch": ["1011", "1100", "0101", "0010", "1001", "1110"], "freq": [2, 3, 1, 4, 2, 5]})
    m = model.tables(model.survey(histories))["m_array"]
    matrix = pd.DataFrame({"year": [1, 2, 3], "banded": m["released"], "r1": m["2"], "r2": m["3"], "r3": m["4"]})
    cjs, recovery = bound(model, histories), bound(BROWNIE, matrix)
    for phi, p in np.random.default_rng(0).uniform(size=(20, 2, 3)):
        assert value_at(recovery, S=(phi * (1 - p))[:-1], f=phi * p) == pytest.approx(value_at(cjs, phi=phi, p=p))


def test_each_form_derives_the_other_and_they_share_a_likelihood():
    seber, brownie = bound(SEBER, MATRIX), bound(BROWNIE, MATRIX)

    @given(RATES)
    def at(rates):
        survival, r = rates
        f = runtime.run(derived, seber, {"S": survival, "r": r})["f"]
        np.testing.assert_allclose(f, (1 - survival) * r)
        np.testing.assert_allclose(runtime.run(derived, brownie, {"S": survival[:-1], "f": f})["r"], r[:-1])
        assert value_at(brownie, S=survival[:-1], f=f) == pytest.approx(value_at(seber, S=survival, r=r))

    at()


def test_brownies_form_rules_out_more_recoveries_than_bands():
    assert value_at(bound(BROWNIE, MATRIX), S=[0.9, 0.9], f=[0.5, 0.5, 0.5]) == -np.inf
    with pytest.raises(je.InputError, match="more bands would come back"):
        BROWNIE.simulate({"occasions": 3, "releases": 10}, truth={"S": 0.9, "f": 0.5})


@given(arrays(int, (3, 3), elements=st.integers(0, 5)), arrays(int, 3, elements=st.integers(1, 5)))
def test_a_matrix_and_live_dead_histories_read_alike(counts, never):
    recovered = np.triu(counts)
    table = pd.DataFrame(recovered, columns=["r1", "r2", "r3"]).assign(year=[1, 2, 3], banded=recovered.sum(1) + never)
    survey = je.Recovery().survey(table)
    again = je.Recovery(data=LIVE_DEAD).survey(recoveries_table(survey, live_dead=True))
    np.testing.assert_array_equal(survey.arrays()["recovered"], recovered)
    np.testing.assert_equal(again.arrays(), survey.arrays())


def test_calendar_years_label_the_parameters_and_early_cells_may_be_empty():
    table = MATRIX.assign(year=[1995, 1996, 1997], r1=[5, None, None])
    study = bound(BROWNIE, table)
    assert study.quantities()["S"].rows("S") == ["S[1995]", "S[1996]"]
    np.testing.assert_array_equal(study.observed["recovered"], MATRIX[["r1", "r2", "r3"]])


def test_the_mallards_give_one_deviance_from_each_layout(shared):
    folder = shared / "data/mallard_recovery"
    for data in (
        {"file": folder / "mallard_recovery.csv", "keep": {"age": "Adult"}},
        {"file": folder / "mallard_ld.csv", "keep": {"ReleaseAge": "Adult"}} | LIVE_DEAD,
        {"file": folder / "brownadt.inp"},
    ):
        study = bound(je.Recovery(f="~ 1"), data)
        assert -2 * value_at(study, S=0.6345, f=0.0698) == pytest.approx(8658.239, abs=0.002)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (MATRIX.assign(r1=[5, 1, 0]), {}, "recovery before its release"),
        (MATRIX.assign(banded=[40, 7, 50]), {}, r"more recoveries \(8\) than releases \(7\)"),
        (MATRIX.assign(r3=[1, None, 7]), {}, "Write 0 for none"),
        (MATRIX.assign(year=[1, 2, 4]), {}, "not among the years of recovery"),
        (MATRIX, {"intervals": [1, 2]}, "3 periods of recovery"),
        ({"ch": ["100100", "001000"]}, {}, 'format = "live-dead"'),
        ({"ch": ["100100", "011000"]}, LIVE_DEAD, "recovery before its release"),
        ({"ch": ["100100", "110100"]}, LIVE_DEAD, "an animal dies once"),
        ({"ch": ["100100", "101000"]}, LIVE_DEAD, "live recapture"),
        ({"ch": ["10010", "00100"]}, LIVE_DEAD, "two a year"),
    ],
)
def test_bad_data_are_refused(table, settings, message):
    with pytest.raises(je.InputError, match=message):
        bound(je.Recovery(data=settings), pd.DataFrame(table))


def test_r_and_f_do_not_go_together():
    with pytest.raises(je.InputError, match="not both"):
        je.Recovery(r="~ 1", f="~ 1")


def test_a_high_survival_beside_many_vague_reporting_rates_is_questioned():
    model = je.Recovery(r="~ time", design={"occasions": 8, "releases": 100})
    study, vague = model.bind(model.survey_to_simulate()), np.random.default_rng(0).random((2, 50, 8))
    high, low = np.full((2, 50), 0.98), np.full((2, 50), 0.6)
    assert [code for code, _ in study.cautions({"S": high, "r": vague})] == ["prior_sensitive"]
    assert not study.cautions({"S": low, "r": vague}) and not study.cautions({"S": high, "r": vague / 20})


def in_the_samplers_coordinates(study, position):
    """The parameters, whether they are possible, and the log prior less the Jacobian that JAX finds."""

    def values(position):
        params = study.constrain(position, {}, {})[0]
        return jnp.concatenate([params["S"].ravel(), params["f"].ravel()])

    params, log_prior = study.constrain(position, {}, {})
    return params, study.is_possible(params), log_prior - jnp.linalg.slogdet(jax.jacfwd(values)(position))[1]


@pytest.mark.parametrize(
    ("s", "f"), [("~ time", "~ time"), ("~ sex", "~ time"), ("~ 1", "~ sex:time"), ("~ sex", "~ 1")]
)
def test_brownies_coordinates_meet_no_wall_and_keep_the_priors(s, f):
    table = pd.concat([MATRIX.assign(sex="F"), MATRIX.iloc[[0, 2]].assign(sex="M")])
    study = bound(je.Recovery(S=s, f=f, priors={"f": "Beta(2, 5)"}), table)
    for position in np.random.default_rng(0).normal(1, 2, (10, study.size)):
        params, is_possible, log_prior = runtime.run(in_the_samplers_coordinates, study, position)
        assert is_possible and log_prior == pytest.approx(stats.beta.logpdf(params["f"], 2, 5).sum())
    # The coordinates reach the wall, so they leave out nothing that is possible.
    params = runtime.run(
        in_the_samplers_coordinates, study, np.where(np.arange(study.size) < params["f"].size, 12, 0.0)
    )[0]
    assert not study.is_possible({"S": params["S"], "f": np.minimum(1.001 * params["f"], 1 - 1e-9)})
