import itertools
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeco as je
from jaxeco.checks.identifiability import identifiability_cautions
from jaxeco.families.spatial import series
from jaxeco.families.spatial.mask_sum import _all_at_once, _row_by_row
from jaxeco.inference import runtime
from jaxeco.inference.chain import Draw
from tests.examples.spatial_capture import UNITS, chance_of, uneven_array

pytestmark = [pytest.mark.usefixtures("double"), pytest.mark.xdist_group("spatial_capture")]

CAPTURES = pd.DataFrame(
    [("a", 1, 2, "F", 0), ("a", 3, 3, "F", 0), ("b", 2, 7, "M", 1), ("c", 2, 6, "M", 0), ("c", 3, 6, "M", 0)],
    columns=["animal", "occasion", "detector", "sex", "lost"],
)


def bound(model, captures=CAPTURES, **data):
    return model.bind_to_fit(model.survey(UNITS | {"file": captures, "detectors": uneven_array()} | data))


def full(study, observed, params):
    return study.full_log_likelihood(params, study.prepare(observed))


@pytest.mark.parametrize(
    ("kind", "key"), [("multi", "half-normal"), ("proximity", "exponential"), ("count", "half-normal")]
)
def test_the_likelihood_is_the_sum_over_cells_with_groups_behaviour_effort_and_losses(kind, key):
    model = je.SpatialCapture(detector=kind, key=key, g0="~ behaviour", sigma="~ sex", buffer=90, spacing=40)
    study, array = bound(model), uneven_array()
    distance = np.hypot(*(array[[axis]].to_numpy() - study.mask.points[:, at] for at, axis in enumerate("xy")))
    histories = np.zeros((4, 3, 12), int)
    histories[pd.factorize(CAPTURES["animal"])[0], CAPTURES["occasion"] - 1, CAPTURES["detector"] - 1] = 1

    @settings(max_examples=10)
    @given(*[st.floats(0.01, 0.99)] * 3, st.tuples(*[st.floats(12, 200)] * 2))
    def check(first, again, female, sigma):
        def chance(history, sex, lost=False):
            z = distance / sigma[sex]
            fall = np.exp(-(z**2) / 2 if key == "half-normal" else -z)

            def rates(marked, time):
                return -array[[f"usage.{time + 1}"]].to_numpy() * np.log1p(-(again if marked else first) * fall)

            return chance_of(history, kind, rates, lost)

        cell = 2 * 0.16 * np.array([female, 1 - female])
        seen = [
            (cell[sex] * chance(own, sex, lost)).sum()
            for own, sex, lost in zip(histories, (0, 1, 1), (0, 1, 0), strict=False)
        ]
        expected = np.log(seen).sum() - sum((cell[sex] * (1 - chance(histories[3], sex))).sum() for sex in (0, 1))
        params = {"density": 2.0, "g0": [first, again], "sigma": sigma, "share": [female, 1 - female]}
        params = {name: np.array(value) for name, value in params.items()}
        assert runtime.run(full, study, study.observed, params) == pytest.approx(expected, abs=1e-6)

    check()


def hazards(log_g):
    g = series.chance(log_g)
    return g, *jax.lax.switch(series.quickest_for(log_g), series.RATIOS, g)


@pytest.mark.parametrize("most", [0.125, 0.13, 0.5, 1 - 1e-6])
def test_hazards_are_exact_from_the_nearest_cell_to_the_furthest(most):
    log_g = np.log(most) - np.linspace(0, 55, 2000)
    g, ratio, log_ratio = runtime.run(hazards, log_g)
    np.testing.assert_allclose(g, np.exp(log_g), rtol=1e-12)
    np.testing.assert_allclose(ratio, -np.log1p(-g) / g, rtol=1e-13)
    np.testing.assert_allclose(log_ratio, np.log(ratio), atol=1e-13)


def both_sums(study, observed, params):
    arguments = study._field, study.prepare(observed)["uses"], study._levels(params)
    return _row_by_row(*arguments), _all_at_once(*arguments)


@pytest.mark.parametrize(
    ("kind", "key", "even"),
    [("multi", "half-normal", False), ("proximity", "exponential", False), ("proximity", "half-normal", True)],
)
def test_the_gradient_by_hand_on_a_cpu_is_the_automatic_one_of_an_accelerator(kind, key, even):
    model = je.SpatialCapture(detector=kind, key=key, g0="~ behaviour", sigma="~ sex", buffer=90, spacing=20)
    study = bound(model, detectors=uneven_array().iloc[:, :4] if even else uneven_array())
    for g0 in (0.05, 0.4, 0.9):
        params = {"density": np.array(2.0), "g0": np.array([0.03, g0]), "sigma": np.array([6.0, 40])}
        ours, theirs = runtime.run(both_sums, study, study.observed, params | {"share": np.array([0.3, 0.7])})
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-9), ours, theirs)


@pytest.mark.parametrize("kind", ["proximity", "count"])
def test_occasions_added_together_give_the_same_likelihood(kind):
    """A behavioural response of zero keeps them apart."""
    captures, params = CAPTURES.assign(lost=0), {"density": np.array(2.0), "sigma": np.array(30.0)}
    pooled, apart = (bound(je.SpatialCapture(detector=kind, g0=g0), captures) for g0 in ("~ 1", "~ behaviour"))
    assert len(pooled.slots.rounds) == 1 < len(apart.slots.rounds)
    assert runtime.run(full, pooled, pooled.observed, params | {"g0": np.array(0.2)}) == pytest.approx(
        runtime.run(full, apart, apart.observed, params | {"g0": np.full(2, 0.2)}), abs=1e-9
    )


def test_the_number_seen_identifies_density():
    study = bound(je.SpatialCapture(detector="multi", buffer=90, spacing=40))
    position = np.array([0.5, -1, 3.4]) + np.random.default_rng(0).normal(0, 0.1, (1, 10, 3))
    assert not identifiability_cautions(study, Draw(position, {}, *[np.zeros((1, 10))] * 7))


def test_data_with_no_movement_need_a_prior_on_sigma():
    still = CAPTURES[CAPTURES["animal"] != "a"]
    with pytest.raises(je.InputError, match="no animal was recaptured at a second place"):
        bound(je.SpatialCapture(detector="multi"), still)
    assert bound(je.SpatialCapture(detector="multi", priors={"sigma": "LogNormal(3, 0.2)"}), still).size == 3


def draws_at(sigma):
    return {"density": np.full(4, 2.0), "g0": np.full(4, 0.2), "sigma": np.full(4, float(sigma))}


def codes(study, sigma):
    return [code for code, _ in study.cautions({name: own[None] for name, own in draws_at(sigma).items()})]


def test_a_chosen_mask_is_mended_and_a_given_one_is_doubted():
    model = je.SpatialCapture(detector="multi")
    study = bound(model)
    assert model.widened(study, draws_at(20)) is None and codes(study, 20) == []
    for sigma, code in ((60, "narrow_mask"), (8, "coarse_mask")):
        assert codes(study, sigma) == [code]
        assert codes(bound(model.widened(study, draws_at(sigma))), sigma) == []
    given = model.replace(buffer=50, spacing=10)
    assert given.widened(bound(given), draws_at(30)) is None and codes(bound(given), 30) == ["narrow_mask"]
    mask = pd.DataFrame(bound(given).mask.points, columns=["x", "y"])
    assert codes(bound(model, mask=mask), 30) == ["narrow_mask"] and codes(bound(model, mask=mask), 14) == []


@pytest.mark.parametrize(
    ("steps", "settings", "message"),
    [((20, 30), {}, "not a square lattice"), ((20, 20), {"spacing": 0.02}, "points of the mask are 20 apart")],
)
def test_the_area_of_a_cell_is_never_guessed(steps, settings, message):
    mask = pd.DataFrame(itertools.product(*(np.arange(-60, 200, step) for step in steps)), columns=["x", "y"])
    with pytest.raises(je.InputError, match=message):
        bound(je.SpatialCapture(detector="multi", **settings), mask=mask)


def test_the_unit_of_the_coordinates_changes_no_default():
    in_km = uneven_array().assign(x=lambda own: own.x / 1000, y=lambda own: own.y / 1000)
    model = je.SpatialCapture(detector="multi")
    metres, kilometres = bound(model), bound(model, detectors=in_km, units={"distance": "km", "area": "ha"})
    assert metres.priors["density"] == kilometres.priors["density"]
    np.testing.assert_allclose(metres.cells, 1000 * kilometres.cells, atol=1e-4)
    np.testing.assert_allclose(metres.area, kilometres.area)


def test_no_capture_is_simulated_at_an_idle_detector():
    data = UNITS | {"detectors": uneven_array()}
    model = je.SpatialCapture(detector="multi", data=data, design={"occasions": 3})
    survey = model.survey(model.simulate(truth={"density": 60, "g0": 0.6, "sigma": 30}))
    by_cell, usage = survey.observed["counts"].values.sum(0), survey.observed["usage"].values[0]
    assert usage[0, 0] == 0 and not by_cell[usage == 0].any() and by_cell[usage > 0].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "settings", "log_likelihood", "expected"),
    [
        ("scr_ovenbird", {"detector": "multi"}, -931.1404, [0.910580, 0.027631, 78.5757]),
        ("scr_black_bear", {"detector": "proximity", "key": "exponential"}, -1070.1115, [0.009382, 0.155666, 700.653]),
    ],
)
def test_maxima_are_those_that_secr_published(shared, folder, settings, log_likelihood, expected):
    files = {key: shared / "data" / folder / f"{key}.csv" for key in ("detectors", "mask")}
    data = UNITS | files | {"file": shared / "data" / folder / "captures.csv"}
    fit = je.SpatialCapture(**settings).fit(data, method="ml", quiet=True)
    assert fit.run["log_likelihood"] == pytest.approx(log_likelihood, abs=2e-3) and not fit.warnings
    np.testing.assert_allclose(fit.summary().loc[["density", "g0", "sigma"], "estimate"], expected, rtol=1e-3)
