import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeco as je
from jaxeco.families.spatial.hazards import hazard
from jaxeco.families.spatial.mask_sum import Uses, _all_at_once, _one_by_one
from jaxeco.inference import runtime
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


@pytest.mark.parametrize("most", [0.5, 1 - 1e-9])
def test_hazards_are_exact_from_the_nearest_cell_to_the_furthest(most):
    log_g = np.log(most) - np.append(np.linspace(0, 50, 200), 2000)
    h, log_h = runtime.run(hazard, log_g)
    np.testing.assert_allclose(h[:-1], -np.log1p(-np.exp(log_g[:-1])), rtol=1e-6 if most > 0.5 else 1e-13)
    np.testing.assert_allclose(log_h, np.append(np.log(h[:-1]), log_g[-1]), rtol=1e-13, atol=1e-13)


def both_sums(times, terms):
    return _one_by_one(Uses.of(times), terms), _all_at_once(Uses.of(times), terms)


def test_the_sum_is_the_same_on_a_cpu_and_an_accelerator():
    generator = np.random.default_rng(0)
    times = generator.poisson(0.4, (9, 7)) * np.array([1, 1, 0, 1, 1, 1, 1, 0, 0.0])[:, None]
    for ours, theirs in zip(*runtime.run(both_sums, times, generator.normal(0, 300, (7, 20))), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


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
