"""The table of real parameters is held to each formula worked by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxeco as je
from jaxeco.fitting.fit import as_fitted
from jaxeco.results.estimates import real_parameters
from tests.fits import birds, hares, made_up


def table_of(model, data, quantity, **draws):
    table = real_parameters(as_fitted(made_up(model, data, draws=4, **draws)))
    return table[table["quantity"] == quantity].dropna(axis=1, how="all")


def test_an_additive_formula_has_a_row_for_each_combination_in_the_order_of_its_levels():
    data = birds(30, visits=11).assign(sex=["F", "M"] * 15)
    beta = np.linspace(-1, 1, 13)
    table = table_of(je.Occupancy(p="~ sex + time + ELEV"), data, "p", p_coef=beta / np.r_[np.ones(12), 1000])
    assert list(zip(table["sex"], table["time"], strict=True)) == [(s, str(t)) for s in "FM" for t in range(1, 12)]
    assert table["elev"].nunique() == 1
    assert table["elev"].iloc[0] == pytest.approx(data["elev"].mean(), rel=0.02)  # One site was never surveyed.
    by_hand = beta[0] + np.array([[0], [beta[1]]]) + np.r_[0, beta[2:12]] + beta[12] * table["elev"].iloc[0] / 1000
    np.testing.assert_allclose(table["mean"], expit(by_hand).ravel())


def test_a_trend_is_given_at_each_time_and_a_fixed_cell_at_its_value():
    model = je.Occupancy(p="~ I(time)", fixed={"p[time=2]": 0.25})
    table = table_of(model, birds(20), "p", p_coef=[0.5, -0.3])
    np.testing.assert_allclose(table["mean"], [expit(0.2), 0.25, expit(-0.4), expit(-0.7)])


def test_a_random_effect_is_shown_at_zero_and_for_each_group():
    effects = np.arange(5) / 4
    table = table_of(je.Occupancy(psi="~ (1 | route)"), birds(20), "psi", psi_coef=[-1], psi_by_route=effects)
    assert table["route"].fillna("").tolist() == ["", *"abcde"]
    np.testing.assert_allclose(table["mean"], expit(np.r_[0, effects] - 1))


def test_a_number_that_is_cut_into_classes_has_a_row_for_each_class():
    table = table_of(je.Occupancy(psi="~ C(elev > 800)"), birds(20), "psi", psi=[0.2, 0.7])
    assert table["mean"].tolist() == pytest.approx([0.2, 0.7])


def test_means_count_each_animal_and_parameters_without_a_formula_are_there():
    data = hares().assign(mass=lambda table: np.arange(len(table)) + 1.0)
    table = real_parameters(as_fitted(made_up(je.Closed(p="~ mass", covariates={"mass": "~ 1"}), data, draws=4, N=90)))
    table = table.set_index("quantity")
    assert table.loc["p", "mass"] == pytest.approx(np.average(data["mass"], weights=data["freq"]))
    assert table.loc["N", "mean"] == 90
    assert "p_coef" not in table.index


def test_a_community_has_each_species_own_value_and_not_the_mean():
    data = pd.DataFrame({"site": [1, 2] * 2, "species": ["wren"] * 2 + ["tit"] * 2, "y1": [0, 1, 1, 0], "y2": 1})
    model = je.Community()
    species = model.survey(data).coords["species"]
    table = table_of(model, data, "psi", psi_coef=[[-1.0], [2.0]])
    assert table["species"].tolist() == species
    np.testing.assert_allclose(table["mean"], expit([-1, 2]))
