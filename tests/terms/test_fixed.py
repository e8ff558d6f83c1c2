import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxeco as je
from jaxeco.experiments.truth import resolve_truth
from jaxeco.fitting.fit import as_fitted
from jaxeco.results.estimates import real_parameters
from jaxeco.terms.formulas.new_rows import Rows, evaluate
from jaxeco.terms.labels import Quantity
from jaxeco.terms.priors.given import Priors
from jaxeco.terms.shares import fixable_shares
from tests.fits import made_up

Y = np.array([[1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
ELEV = np.array([0.3, -1.0, 2.0, 0.5, -0.2, 1.1])


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def sites(y=Y):
    table = pd.DataFrame(y, columns=["y1", "y2", "y3", "y4"])
    return table.assign(elev=ELEV, habitat=["wood", "field"] * 3)


def bound(fixed, data=None, **settings):
    model = je.Occupancy(fixed=fixed, **settings)
    return model.bind(model.survey(sites() if data is None else data))


@jax.jit
def at_a_point(study, observed):
    data = study.prepare(observed)

    def likelihood(position):
        params = study.constrain(position, {}, data)[0]
        return study.log_likelihood(params, data), params

    return jax.value_and_grad(likelihood, has_aux=True)(jnp.linspace(-0.7, 0.9, study.size))


def by_hand(psi, p, y=Y):
    return np.log(psi * np.where(y, p, 1 - p).prod(1) + (1 - psi) * ~y.any(1)).sum()


@pytest.mark.parametrize(
    ("fixed", "settings", "size", "values"),
    [
        ({"p[3]": 0}, {"p": "~ time"}, 4, lambda given: (given["psi"], given["p"])),
        ({"psi": 1, "p[time=3]": 0}, {"psi": "~ elev"}, 1, lambda given: (1, given["p"] * np.array([1, 1, 0, 1]))),
        (
            {"p[time=1]": 0.25, "psi_coef[elev]": 2},
            {"psi": "~ elev", "p": "~ time + elev"},
            5,
            lambda given: (
                expit(given["psi_coef"][0] + 2 * ELEV),
                np.where(
                    np.arange(4) == 0,
                    0.25,
                    expit(given["p_coef"][0] + np.r_[0, 0, given["p_coef"][1:3]] + given["p_coef"][3] * ELEV[:, None]),
                ),
            ),
        ),
    ],
)
def test_the_likelihood_is_that_at_the_fixed_values_with_a_finite_gradient(fixed, settings, size, values):
    study = bound(fixed, **settings)
    (likelihood, params), gradient = jax.device_get(at_a_point(study, study.observed))
    assert study.size == size
    assert likelihood == pytest.approx(by_hand(*values(params)), abs=1e-10)
    assert np.isfinite(gradient).all()
    assert gradient.all()


def test_a_fixed_level_leaves_the_coefficients_and_the_next_one_is_the_base():
    study = bound({"p[time=1]": 0.2}, p="~ time + habitat")
    assert list(study.parameters["p_coef"].axes["term"]) == ["Intercept", "time[T.3]", "time[T.4]", "habitat[T.wood]"]


@pytest.mark.parametrize(
    ("fixed", "formula", "rows"),
    [
        ({"p": 0.3}, "~ elev + (1 | habitat)", {"p": 0.3}),
        ({"p": 0.3, "p[2]": 0.1}, "~ time", {"p[1]": 0.3, "p[2]": 0.1, "p[3]": 0.3, "p[4]": 0.3}),
        ({"p": [0.1, 0.2]}, "~ habitat", {"p[field]": 0.1, "p[wood]": 0.2}),
        ({"p": {"wood": 0.2}}, "~ habitat", {"p[wood]": 0.2}),
        ({"p[ Habitat = 'Wood' ]": 0.2}, "~ habitat", {"p[wood]": 0.2}),
        ({"p[visit=3]": 0}, "~ time", {"p[3]": 0}),
        ({"p[time=3, habitat=wood]": 0}, "~ time", {}),
        ({"p[habitat=wood]": 0.2, "p[habitat=field]": 0.4}, "~ elev", {"p[field]": 0.4, "p[wood]": 0.2}),
        ({"p_sd": 0.5}, "~ (1 | habitat)", {"p_sd[habitat]": 0.5}),
    ],
)
def test_the_ways_to_name_a_value_and_the_priors_that_are_left(fixed, formula, rows):
    study = bound(fixed, p=formula)
    assert study.fixed_rows == rows
    assert not study.priors.keys() & rows.keys()
    assert bound(fixed, p=formula, priors=study.priors).size == study.size


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"p": 1.2}, "between 0 and 1"),
        ({"p": "high"}, "must be a number"),
        ({"p": True}, "must be a number"),
        ({"p": [0.1, 0.2]}, "has 2 values, and the model has 4"),
        ({"p[9]": 0}, r"no parameter .*p\[time=3\]"),
        ({"P": 0.5}, "no parameter"),
        ({"p[time=9]": 0}, "no cell where time is 9"),
        ({"p[year=2]": 0}, "does not vary by year"),
        ({"psi[time=2]": 0}, "does not vary by time"),
        ({"p[time=2]": 0, "p[habitat=wood]": 0.5}, "one cell two values"),
        ({"p[time=2, time=3]": 0}, "a column twice"),
        ({"p[time=2]": 0, "p[time = 2]": 1}, "twice"),
        ({"p[time=2, habitat=wood]": 0, "p[time=2, habitat=field]": 1}, "at different values"),
        ({"occupied": 3}, "cannot fix occupied"),
    ],
)
def test_a_value_that_cannot_be_honoured_is_refused(fixed, message):
    with pytest.raises(je.InputError, match=message):
        bound(fixed, p="~ time")


def test_a_fixed_cell_needs_no_covariate_and_predicts_its_value():
    data = sites().assign(effort1=ELEV + 2, effort2=1.0, effort3=[np.nan, 0] * 3, effort4=2.0)
    p = bound({"p[time=3]": 0}, data, p="~ log(effort)").predictors["p"]
    rows = Rows(pd.DataFrame(index=range(2)), {"effort": np.array([np.e, 0]), "time": np.array(["2", "3"], object)})
    np.testing.assert_allclose(evaluate(p, rows, {"p_coef": np.array([[0.5, 1.0]])}), [[expit(1.5), 0]])


def test_a_level_that_only_fixed_cells_have_is_still_in_the_table_of_estimates():
    data = sites().assign(effort1=ELEV + 2, effort2=1.0, effort3=np.nan, effort4=2.0)
    fit = as_fitted(made_up(je.Occupancy(p="~ time + effort", fixed={"p[time=3]": 0}), data, draws=4))
    p = real_parameters(fit).query("quantity == 'p'").set_index("time")["mean"]
    assert (p == 0).to_dict() == {"1": False, "2": False, "3": True, "4": False}


@pytest.mark.slow
def test_a_value_can_be_fixed_for_one_species_and_its_data_are_checked():
    data = pd.DataFrame({"site": [1, 2] * 2, "species": ["fox"] * 2 + ["hare"] * 2, "y1": [0, 0, 1, 0], "y2": 1})
    model = je.Cooccurrence(p="~ time", fixed={"p[fox, 1]": 0})
    survey = model.survey(data)
    assert model.bind_to_fit(survey).fixed_rows == {"p[fox, 1]": 0}
    with pytest.raises(je.InputError, match="cannot happen"):
        model.replace(fixed={"p[time=1]": 0}).bind_to_fit(survey)


def test_data_that_a_fixed_value_rules_out_are_refused_by_key_and_place():
    model = je.Occupancy(p="~ time", fixed={"p[3]": 0, "psi": 1})
    model.bind_to_fit(model.survey(sites()))
    y = Y.copy()
    y[4, 2] = 1
    with pytest.raises(je.InputError, match=r"site 5: the data cannot happen with p\[3\] = 0 in \[fixed\]"):
        model.bind_to_fit(model.survey(sites(y)))


def test_a_truth_is_for_the_free_elements_and_may_not_contradict_a_fixed_one():
    study = bound({"p[3]": 0}, p="~ time")
    np.testing.assert_array_equal(resolve_truth({"p": 0.5}, study)["p"], [0.5, 0.5, 0, 0.5])
    with pytest.raises(je.InputError, match=r"p\[3\] is 0.5 in \[truth\] and 0 in \[fixed\]"):
        resolve_truth({"p[3]": 0.5}, study)


def test_a_simulation_keeps_to_the_fixed_values():
    design = {"sites": 200, "visits": 3}
    table = je.Occupancy(p="~ time", fixed={"psi": 1, "p[1]": 1, "p[time=2]": 0}, design=design).simulate()
    assert (table["y.1"] == 1).all()
    assert (table["y.2"] == 0).all()
    assert table.attrs["truth"]["occupied"] == 200


MOVES = Quantity({"from": list("AB"), "to": list("ABCD")})


def test_the_free_shares_divide_what_the_fixed_ones_leave_as_a_dirichlet():
    priors = Priors({"psi": "Dirichlet(2)"}, {"psi[A, B]": 0.3, "psi[B, A]": 0, "psi[B, B]": 0.5, "psi[B, C]": 0.1})
    block, free = fixable_shares("psi", priors, MOVES), np.array([0.4, -0.8])

    def two_shares(free):
        values, log_prior = block.constrain(free, {})
        return values["psi"][0, np.array([0, 2])] / 0.7, (values["psi"], log_prior)

    jacobian, (psi, log_prior) = jax.jit(jax.jacfwd(two_shares, has_aux=True))(free)
    assert block.size == 2
    np.testing.assert_allclose(psi[1], [0, 0.5, 0.1, 0.4])
    np.testing.assert_allclose([psi[0, 1], psi[0].sum()], [0.3, 1])
    expected = stats.dirichlet([2, 2, 2]).logpdf(np.delete(psi[0], 1) / 0.7) + np.linalg.slogdet(jacobian)[1]
    assert log_prior == pytest.approx(expected)


def test_fixed_shares_that_cannot_sum_to_one_are_refused():
    with pytest.raises(je.InputError, match=r"a sum of 1\.2"):
        fixable_shares("psi", Priors({}, {"psi[A, B]": 0.6, "psi[A, C]": 0.6}), MOVES)
