"""False positives, availability, visits not made and maxima's latents, against enumeration. The data are made up."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.special import expit

import jaxeco as je
from jaxeco.inference import runtime
from tests.examples.dynamic_occupancy import bernoulli, paths, wide
from tests.families.sites.sites import _log_likelihood, assert_drawn_with, bind, log_likelihood, logits, reports
from tests.fits import made_up, quietly

pytestmark = pytest.mark.usefixtures("double")

NA = np.nan
RECORDS = np.array([[0, 1, NA], [2, NA, 1], [0, 0, 0], [1, 1, 1], [NA, NA, NA]])


def _estimates(study, observed, params):
    return study.estimates(params, study.prepare(observed))


def false_positive_joint(y, psi, p, false_positive, certain):
    """Pr(z, record) [site, z]"""
    table = np.array([[1 - false_positive, false_positive, 0, 1], [1 - p, p * (1 - certain), p * certain, 1]])
    return table[:, np.nan_to_num(y, nan=3).astype(int)].prod(2).T * [1 - psi, psi]


CERTAIN = bind(je.Occupancy(false_positive="~ 1", certain="~ 1"), RECORDS)


@given(logits(4, most=10))
def test_certain_records_with_gaps_are_the_sum_over_states(values):
    params = dict(zip(("psi", "p", "false_positive", "certain"), expit(values), strict=True))
    expected = np.log(false_positive_joint(RECORDS, **params).sum(1)).sum()
    whole, by_site = runtime.run(_log_likelihood, CERTAIN, CERTAIN.observed, params)
    against_the_mirror = 10 * min(values[1] - values[2], 0) ** 2
    assert by_site == pytest.approx(expected, abs=1e-6)
    assert whole == pytest.approx(expected - against_the_mirror, abs=1e-6)


def test_without_certain_records_the_mirror_image_is_ruled_out():
    y = np.minimum(RECORDS, 1)
    study = bind(je.Occupancy(false_positive="~ 1"), y)
    params = {"psi": np.array(0.4), "p": np.array(0.7), "false_positive": np.array(0.1)}
    mirror = {"psi": np.array(0.6), "p": np.array(0.1), "false_positive": np.array(0.7)}
    joint = false_positive_joint(y, **params, certain=0)
    assert log_likelihood(study, params) == pytest.approx(np.log(joint.sum(1)).sum())
    assert study.disorder(mirror) > 50
    assert_drawn_with(reports(study, params)[1]["z"], joint[:, 1] / joint.sum(1))
    assert not study.cautions(params)
    assert [code for code, _ in study.cautions(params | {"p": np.array(0.12)})] == ["false_positives_unclear"]


def test_visits_with_no_false_positives_give_the_model_of_two_methods(shared):
    """The lynx of 2013, at the maximum of unmarked's occuFP."""
    data = {"file": shared / "data/swiss_lynx_2013/swiss_lynx_2013.csv", "occasions": {"uncertain": [0] * 3 + [1] * 3}}
    fixed = {"false_positive[uncertain=0]": 0}
    study = bind(je.Occupancy(psi="~ forest", p="~ uncertain", false_positive="~ 1", fixed=fixed), data)
    params = {"psi_coef": np.array([-1.1234, 0.8767]), "p_coef": np.array([-0.1075, -1.6764])}
    shape = study.parameters["false_positive"].shape
    params["false_positive"] = np.full(shape, expit(-4.5625))
    assert log_likelihood(study, params) == pytest.approx(-527.2071, abs=0.001)


def test_ragged_subunits_are_the_sum_over_both_states():
    visits = {("a", "north"): [0, 1], ("a", "south"): [0, 0, 0, 0], ("a", "west"): [1, 0, 1], ("b", "pond"): [0, 0]}
    cover = dict(zip(visits, [0.5, -1.0, 2.0, 0.3], strict=True))
    rows = [(*unit, at, y, cover[unit]) for unit, own in visits.items() for at, y in enumerate(own)]
    table = pd.DataFrame(rows, columns=["site", "point", "visit", "y", "cover"]).sample(frac=1, random_state=1)
    study = bind(je.Occupancy(availability="~ cover"), table.sort_values("site", kind="stable"))
    params = {"psi": np.array(0.6), "availability_coef": np.array([0.2, 0.7]), "p": np.array(0.4)}
    states = np.array(list(itertools.product([0, 1], repeat=6)))
    z, a = states[:, :2], states[:, 2:]
    joint = bernoulli(z, 0.6).prod(1) * bernoulli(
        a, z[:, [0, 0, 0, 1]] * expit(0.2 + 0.7 * np.array([*cover.values()]))
    ).prod(1)
    for at, own in enumerate(visits.values()):
        joint *= bernoulli(np.array(own), 0.4 * a[:, [at]]).prod(1)
    assert log_likelihood(study, params) == pytest.approx(np.log(joint.sum()))
    weights, drawn = joint / joint.sum(), reports(study, params)[1]
    assert_drawn_with(drawn["z"], weights @ z)
    assert_drawn_with(drawn["available"][:, None] == np.arange(5), weights @ (a.sum(1)[:, None] == np.arange(5)))
    mean, variance = runtime.run(_estimates, study, study.observed, params)["available"]
    assert (mean, variance) == pytest.approx((weights @ a.sum(1), weights @ (a.sum(1) - mean) ** 2))


def test_the_state_of_a_site_is_never_below_what_was_recorded():
    study = bind(je.MultistateOccupancy(), RECORDS)
    drawn = reports(study, dict.fromkeys(("psi", "R", "p", "delta"), np.array(0.5)))[1]
    assert_drawn_with(drawn["in_state_2"], np.array([1 / 3, 1, 1 / 18, 1 / 9, 1 / 4]))
    assert (drawn["sites_in_state"].sum(1) == 5).all() and drawn["occupied"].min() == 3


def test_a_visit_not_made_would_detect_with_p_times_the_chance_of_presence():
    table = pd.DataFrame({"site": [*"abc"], "y1": [1, 0, NA], "y2": [NA, NA, NA], "y3": [0, NA, 0]})
    fit = made_up(je.Occupancy(), table, draws=4, psi=0.5, p=0.4)
    gaps = fit.predict("unmade_visits")
    assert gaps["site"].tolist() == [*"abbcc"] and gaps["visit"].tolist() == [*"22312"]
    np.testing.assert_allclose(gaps["mean"], [0.4, *[0.4 * 0.6 / 1.6] * 4])
    assert set(fit.predict()["quantity"]) == {"psi", "p"}
    windy = table.assign(**{f"wind.{visit}": [1.0, 2, 4 * visit] for visit in (1, 2, 3)})
    fit = made_up(je.Occupancy(p="~ wind"), windy, draws=4, psi=0.5, p_coef=[0.0, 0.0])
    np.testing.assert_allclose(fit.predict("revisit", {"site": ["b", "a"], "wind": [3, 9]})["mean"], [0.5 / 3, 0.5])


def test_seasons_give_smoothed_estimates_and_unmade_visits():
    y = np.array([[[1, 0], [NA, NA], [0, 0]], [[0, 0], [0, NA], [0, 1]]])
    params = {"psi": np.array(0.6), "gamma": np.array([0.1, 0.4]), "epsilon": np.array(0.3), "p": np.array(0.45)}
    smoothed = np.array([joint @ every / joint.sum() for every, joint in (paths(site, **params) for site in y)])
    fit = made_up(je.DynamicOccupancy(gamma="~ season"), wide(y=y), draws=4, **params)
    np.testing.assert_allclose(fit.predict("unmade_visits")["mean"], 0.45 * smoothed[[0, 0, 1], 1])
    study = bind(je.DynamicOccupancy(gamma="~ season", project=1), wide(y=y))
    mean, variance = runtime.run(_estimates, study, study.observed, params)["occupied"]
    np.testing.assert_allclose(mean, [*smoothed.sum(0), (0.25 + 0.45 * smoothed[:, -1]).sum()])
    np.testing.assert_allclose(variance[:3], (smoothed * (1 - smoothed)).sum(0), atol=1e-12)


def test_pooled_detection_is_separate_detection_with_a_shared_prior():
    table = wide(fox=np.eye(4)[:, None, :2], hare=np.eye(4)[:, None, 1:3])
    data = {"species": ["fox", "hare"]}
    pooled, separate = (bind(je.Cooccurrence(detection=own, data=data), table) for own in ("pooled", "separate"))
    psi, logit = {"psi_coef": np.array([[0.4], [-0.2], [1.0]])}, np.array([0.3, -0.8])
    assert set(pooled.parameters) == {"psi_coef", "p_coef_mean", "p_coef_sd", "p_coef"}
    expected = log_likelihood(separate, psi | {"p": expit(logit)})
    assert log_likelihood(pooled, psi | {"p_coef": logit[:, None]}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "data", "message"),
    [
        (lambda: je.Occupancy(certain="~ 1"), RECORDS, "Add false_positive"),
        (lambda: je.Occupancy(false_positive="~ 1"), RECORDS, "row 2.*add certain"),
        (lambda: je.Occupancy(false_positive="~ 1", certain="~ 1"), np.eye(3), "no certain record"),
        (lambda: je.Occupancy(availability="~ 1"), np.eye(3), "does not divide its sites"),
        (lambda: je.Occupancy(availability="~ 1", false_positive="~ 1"), np.eye(3), "both"),
        (lambda: je.MultistateOccupancy(p="~ state"), pd.DataFrame({"y1": [2], "y2": 0, "state": "Utah"}), "Rename"),
        (lambda: je.Cooccurrence(detection="pooled", p="~ species2"), np.zeros((3, 2, 1, 2)), "one formula"),
    ],
)
def test_refusals(make, data, message):
    with pytest.raises(je.InputError, match=message):
        make().bind_to_fit(make().survey(data))


@pytest.mark.slow
def test_every_chain_finds_the_mode_with_p_above_false_positive(shared):
    """With psi by year, the water voles have a low mode on the wrong side. unmarked's maximum has p = 0.83."""
    model = je.Occupancy(psi="~ C(year)", false_positive="~ 1")
    fit = quietly(model.fit, shared / "data/water_vole/water_vole.csv", chains=16, draws=50, warmup=150)
    by_chain = fit.tree["posterior"]["p"].mean("draw").values
    assert by_chain.min() > 0.7
