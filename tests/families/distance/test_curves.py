"""Adjustment terms, two observers and uneven placement, against NumPy and against the estimates of mrds."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxeco as je
from jaxeco.errors import InputError
from jaxeco.inference import runtime
from tests.families.distance.test_distance import KEYS, bound, evaluate, lines

pytestmark = pytest.mark.usefixtures("double")
SERIES = {
    "cosine": lambda order, u: np.cos(order * np.pi * u),
    "polynomial": lambda order, u: u**order,
    "hermite": special.eval_hermitenorm,
}
AT = np.array([2.0, 5, 9, 14])


def adjusted(key, series, orders, coefficients, sigma, x):
    def s(u):
        return 1 + sum(a * SERIES[series](order, u) for order, a in zip(orders, coefficients, strict=True))

    return (KEYS[key](x, sigma, 3) if key in KEYS else 1) * s(x / 15) / s(0)


@pytest.mark.parametrize(
    ("key", "series", "orders", "transect"),
    [
        ("half-normal", "cosine", [2, 3], "line"),
        ("hazard-rate", "polynomial", [4, 6], "point"),
        ("exponential", "hermite", [4, 6], "line"),
    ],
)
def test_adjustments_scale_distances_by_the_right_limit(key, series, orders, transect):
    settings = {"key": key, "adjustment": series, "orders": orders, "transect": transect, "truncation": [2, 15]}
    study, power = bound(pd.DataFrame({"distance": AT}), {}, **settings), transect == "point"

    def g(x):
        return adjusted(key, series, orders, [0.05, -0.01], 7, x)

    p = integrate.quad(lambda x: g(x) * x**power, 2, 15)[0] / integrate.quad(lambda x: x**power, 2, 15)[0]
    result = evaluate(study, sigma=7, shape=3, adjustment_coef=[0.05, -0.01])
    assert (result["p"], result["log_likelihood"]) == pytest.approx((p, np.log(g(AT) / p).sum()))


def coordinates(study, positions):
    def at(position):
        params, log_prior = study.detection.adjustment.constrain(position, {"sigma": 8.0, "shape": 3.0})
        return params["adjustment_coef"], (params["adjustment_coef"], log_prior)

    return jax.vmap(jax.jacfwd(at, has_aux=True))(positions)


@pytest.mark.parametrize(
    ("key", "series", "orders"),
    [("uniform", "cosine", [1, 2, 3]), ("half-normal", "hermite", [4]), ("hazard-rate", "polynomial", [4, 6])],
)
def test_no_coordinates_give_a_curve_that_rises_or_is_negative_and_their_jacobian_is_right(key, series, orders):
    study = bound(pd.DataFrame({"distance": AT}), {}, key=key, adjustment=series, orders=orders, truncation=15)
    positions = np.random.default_rng(0).normal(size=(200, len(orders))) * np.repeat([0.3, 30], 100)[:, None]
    slopes, (values, log_priors) = runtime.run(coordinates, study, positions)
    curves = np.array([adjusted(key, series, orders, each, 8, np.linspace(1e-6, 15, 500)) for each in values])
    assert curves.min() > -1e-3 and (curves - np.minimum.accumulate(curves, 1)).max() < 0.005
    expected = stats.norm.logpdf(values[:100], 0, 2).sum(1) + np.log(np.abs(np.linalg.det(slopes[:100])))
    np.testing.assert_allclose(log_priors[:100], expected, atol=1e-6)


def test_orders_start_where_they_do_in_distance():
    def orders(**settings):
        return bound(lines(), **settings).parameters["adjustment_coef"].axes["order"]

    assert [orders(adjustment=series) for series in SERIES] == [["2"], ["4"], ["4"]]
    assert [orders(adjustment=series, key="uniform") for series in SERIES] == [["1"], ["2"], ["2"]]


def pairs(**columns):
    """Four objects, seen by both, the first, the second and both."""
    table = pd.DataFrame({"object": np.repeat([*"abcd"], 2), "observer": [1, 2] * 4, "distance": np.repeat(AT, 2)})
    return table.assign(detected=[1, 1, 1, 0, 0, 1, 1, 1], **columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observers", "independence"), [*itertools.product(["independent", "trial"], ["point", "full"])]
)
def test_two_observers_with_left_truncation_and_a_covariate_of_the_unseen(observers, independence):
    red, first, second, is_trial = (
        np.array([1, 0, 1, 1]),
        *pairs()["detected"].to_numpy().reshape(4, 2).T,
        observers == "trial",
    )
    settings = {"sighting": "~ distance + red" + " + observer" * (not is_trial), "covariates": {"red": "~ 1"}}
    table = pairs(red=np.repeat(red, 2))
    study = bound(table, {}, truncation=[2, 15], observers=observers, independence=independence, **settings)

    def each(x, red):
        return special.expit(1 - 0.2 * x + 0.7 * red), special.expit(0.6 - 0.2 * x + 0.7 * red)

    def counted(x, red):
        one, other = each(x, red)
        return one if is_trial else one + other - one * other

    def detected(x, red):
        return counted(x, red) if independence == "full" else counted(0, red) * np.exp(-((x / 8) ** 2) / 2)

    shares, (one, other) = np.array([0.7, 0.3]), each(AT, red)
    p = sum(share * integrate.quad(detected, 2, 15, (level,))[0] / 13 for level, share in enumerate(shares))
    distances, of_first = np.log(shares[red] * detected(AT, red) / p), stats.bernoulli.logpmf(first, one)
    expected = np.sum(distances + of_first + stats.bernoulli.logpmf(second, other) - np.log(counted(AT, red)))
    expected = distances @ first + of_first @ second if is_trial else expected
    (share,) = (name for name in study.parameters if name.startswith("red"))
    result = evaluate(study, sigma=8, sighting_coef=[1, -0.2, 0.7, -0.4][: 4 - is_trial], **{share: 0.3})
    at_zero = shares @ counted(0, np.arange(2))
    assert (result["log_likelihood"], result["p"], result["p_at_zero"]) == pytest.approx((expected, p, at_zero))
    assert study.observed["freq"].sum() == 4


@pytest.mark.parametrize(("name", "values"), [("density", [0.5, 2]), ("shares", [1, 12])])
def test_uneven_placement_weights_the_distances_and_the_strips(name, values):
    """The shares are those of the same densities, with their mean as the region's."""
    study = bound(lines(), placement={"edges": [0, 10, 40], name: values})
    scale = 1 if name == "density" else 40 / 65
    seen = sum(r * integrate.quad(KEYS["half-normal"], a, a + 10, (9, 0))[0] for r, a in ((0.5, 0), (2, 10)))
    result = evaluate(study, sigma=9)
    assert (result["p"], result["density"]) == pytest.approx((seen / 25, 5 / (2 * seen * scale)))


@pytest.mark.parametrize(
    ("table", "settings", "words"),
    [
        (lines(), {"orders": [2]}, "Add adjustment"),
        (lines(), {"adjustment": "polynomial", "orders": [2]}, "among 4, 6"),
        (lines(), {"adjustment": "cosine", "key": "uniform", "orders": [2]}, "Add 1 to orders"),
        (lines(), {"adjustment": "cosine", "orders": [2, 3], "cutpoints": [0, 5, 10, 20]}, "3 parameters, and 3 bins"),
        (lines(), {"adjustment": "cosine", "priors": {"adjustment_coef": "Uniform(0, 1)"}}, "no bounds of its own"),
        (lines(), {"sighting": "~ distance"}, "for two observers"),
        (lines(), {"independence": "full"}, "for two observers"),
        (lines(), {"placement": {"edges": [0, 10], "density": [1]}}, "cover the strip"),
        (lines(), {"placement": {"edges": [0, 20], "density": [1, 2]}}, "positive number"),
        (pairs(), {}, "row 2.*two observers"),
        (pairs(), {"observers": "trial", "sighting": "~ observer"}, "observer 1 alone"),
        (pairs(), {"observers": "trial", "independence": "full", "key": "hr"}, "whole detection function"),
        (pairs().drop(index=[1, 4]), {"observers": "independent"}, r"object a, c \(row 1, row 4\)"),
        (pairs().assign(detected=[1, 1, 0, 0] * 2), {"observers": "independent"}, "row 3.*neither observer"),
        (pairs().assign(distance=range(8)), {"observers": "independent"}, "row 1.*another distance in row 2"),
        (pairs().assign(distance=[1, 1, None, None] * 2), {"observers": "trial"}, "row 3.*distance is needed"),
        (pairs(skill=range(8)), {"observers": "trial", "sighting": "~ skill"}, "another skill in row 2"),
        (pairs().assign(observer=["back", "front"] * 4), {"observers": "trial"}, "which of back and front"),
    ],
)
def test_refusals(table, settings, words):
    with pytest.raises(InputError, match=words):
        bound(table, **settings)


@pytest.mark.parametrize("data", [{}, {"columns": {"detected": ["front", "back"]}}])
def test_two_observers_are_written_as_they_are_read(data):
    model = je.Distance(truncation=15, observers="trial", data=data, design={"transects": 3})
    seen = {
        "on_transect": np.array([0, 0, 2, 2]),
        "distance": AT,
        "freq": np.ones(4),
        "seen_by": np.array([3, 1, 2, 3]),
    }
    again = model.survey(model.as_table(model.survey_to_simulate(), seen)).arrays()
    assert {name: list(values) for name, values in again.items()} == {name: list(seen[name]) for name in seen}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "settings", "expected"),
    [
        ("golftees", {"observers": "independent"}, {"N_covered": 232.0015, "aic": 698.020}),
        ("golftees", {"observers": "trial"}, {"N_covered": 223.9039, "N_individuals": 687.96, "aic": 452.0272}),
        ("observer1_flatfile", {"adjustment": "cosine"}, {"p": 0.59258, "log_likelihood": -154.5619}),
    ],
)
def test_golf_tees_give_the_estimates_of_mrds(shared, file, settings, expected):
    data = {"file": shared / f"data/golf_tees/{file}.csv", "units": {"distance": "m", "effort": "m", "area": "m2"}}
    fit = je.fit(je.Distance(truncation=4, data=data, **settings), method="ml", quiet=True)
    found = fit.summary()["estimate"].to_dict() | fit.run
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-4)
