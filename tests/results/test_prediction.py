"""Predictions are held to the fitted study's own values, or to the formula worked by hand."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import jaxeco as je
from jaxeco.families.sites.seasons import later_seasons
from jaxeco.fitting.fit import as_fitted
from jaxeco.results.summary import INTERVAL_COLUMNS as COLUMNS
from jaxeco.results.summary import intervals, summarise
from jaxeco.terms.formulas.new_rows import evaluate, lacking, read_rows
from jaxeco.terms.labels import Quantity, numbered
from tests.fits import MARKUP, RICH, UNITS, birds, lines, made_up, quietly


def coefficients(fit, name):
    draws = fit.tree["posterior"][f"{name}_coef"]
    return dict(zip(draws[draws.dims[-1]].values, draws.values.reshape(-1, draws.shape[-1]).T, strict=True))


@pytest.mark.parametrize("whole", [False, True])
def test_columns_mean_what_they_do_in_the_summary(whole):
    draws = np.random.default_rng(0).gamma(3, 4, (2, 500, 5))
    draws = draws.round() if whole else draws
    summary = summarise({"x": draws}, {"x": Quantity({"i": numbered(1, 5)}, whole)})
    flat = draws.reshape(-1, 5)
    np.testing.assert_allclose(intervals(flat, whole), summary[list(COLUMNS)])
    quantiles = np.quantile(flat, [0.025, 0.5, 0.975], 0, method="inverted_cdf" if whole else "linear")
    np.testing.assert_allclose(summary[["q2.5", "q50", "q97.5"]].T, quantiles)
    for values, row in zip(np.sort(flat.T), summary.itertuples(), strict=True):
        ends = zip(values, values[949:], strict=False)
        width, mass = min((high - low, -np.mean((low <= values) & (values <= high))) for low, high in ends)
        assert (row.hdi_high - row.hdi_low, row.hdi_mass) == (width, -mass)


def test_prediction_is_the_formula_at_each_draw(rich):
    found = rich.predict("psi", pd.DataFrame({"elev": [500, 900], "habitat": ["wood", "wood"]}))
    beta = coefficients(rich, "psi")
    by_hand = expit(beta["Intercept"] + beta["habitat[T.wood]"] + beta["elev"] * np.array([[500], [900]]))
    np.testing.assert_allclose(found["mean"], by_hand.mean(1))
    np.testing.assert_allclose(found["q97.5"], np.quantile(by_hand, 0.975, axis=1))
    assert list(found) == ["row", "elev", "habitat", *COLUMNS, "outside_range"]


@pytest.mark.parametrize(
    "formula", ["scale(elev)", "poly(elev, 3)", "bs(elev, df=4)", "cr(elev, df=3) - 1", "log(elev):route"]
)
def test_one_training_row_alone_predicts_its_fitted_value_after_saving(formula, tmp_path, double):
    data = birds(30)
    fit = made_up(je.Occupancy(psi=f"~ {formula}"), data, draws=4)
    study = as_fitted(fit).study
    fitted = np.mean([study.psi({"psi_coef": draw}) for draw in as_fitted(fit).flat_draws["psi_coef"]], 0)[study.kind]
    np.testing.assert_allclose(fit.predict("psi")["mean"], fitted)
    loaded = je.load(fit.save(tmp_path / "fit", report=False))
    assert loaded.predict("psi", data.iloc[[17]])["mean"].item() == pytest.approx(fitted[17])


def test_every_site_is_predicted_but_only_the_visits_made(rich):
    data = birds()
    psi, p = rich.predict("psi"), rich.predict("p")
    assert list(psi["site"]) == list(data["site"]) and psi["mean"].notna().all()
    assert len(p) == data.filter(like="y.").notna().sum().sum()
    again = rich.predict("p", data).dropna(subset="mean")
    np.testing.assert_allclose(again["mean"], p["mean"])
    assert list(again["visit"]) == list(p["visit"]) and list(again["site"]) == list(p["site"])


def test_some_levels_other_order_other_case_and_only_what_is_needed(rich, tmp_path):
    woods = birds().query("habitat == 'wood'")
    path = tmp_path / "new.csv"
    woods[["habitat", "elev"]].assign(habitat="WOOD ").rename(columns=str.upper).to_csv(
        path, sep=";", decimal=",", index=False, encoding="utf-16"
    )
    np.testing.assert_allclose(rich.predict("psi", path)["mean"], rich.predict("psi")["mean"][woods.index])
    assert set(rich.predict(new=path)["quantity"]) == {"psi"}


def test_fewer_visits_wide_or_long(rich):
    wide = rich.predict("p", pd.DataFrame({"wind.3": [3.0, 4.0], "wind.1": [1.0, 2.0]}))
    assert wide[["row", "visit", "wind"]].values.tolist() == [[1, "1", 1], [1, "3", 3], [2, "1", 2], [2, "3", 4]]
    for column in ("time", "visit"):
        long = rich.predict("p", pd.DataFrame({"wind": [1, 3, 2, 4], column: [1, 3, 1, 3]}))
        np.testing.assert_allclose(long["mean"], wide["mean"])
    every = rich.predict("p", {"wind": 3.0})
    assert list(every["time"]) == ["1", "2", "3", "4"] and every["mean"][2] == pytest.approx(wide["mean"][1])


def test_visits_past_nine_keep_their_order():
    fit = made_up(
        je.Occupancy(p="~ wind + rain"),
        birds(20, 12).pipe(
            lambda t: t.join(t.filter(like="wind").pow(2).rename(columns=lambda c: c.replace("wind", "rain")))
        ),
    )
    new = {f"{name}.{visit}": visit for name in ("wind", "rain") for visit in range(1, 13)}
    assert list(fit.predict("p", new)["visit"]) == numbered(1, 12)


@pytest.mark.parametrize(
    ("quantity", "new", "message"),
    [
        (
            "psi",
            {"elev": [1, 2], "habitat": ["wood", "wod"]},
            r"row 2, column habitat: 'wod' .* not seen. Did you mean wood",
        ),
        ("psi", {"elevation": [1], "habitat": ["wood"]}, "no column elev, which the formula for psi uses"),
        ("psi", {"elev": ["high"], "habitat": ["wood"]}, "row 1, column elev: 'high' is not a number"),
        ("psi", {"elev": ["2020-05-01"], "habitat": ["wood"]}, "is not a number"),
        ("psi", {"elev.1": [1], "elev.2": [2], "habitat": ["wood"]}, "Give one column, elev"),
        ("p", {"wind": [1], "time": [9]}, "column time: '9' is a level that the fit has not seen"),
        ("p", {"wind.1": [1], "wind.9": [1]}, "visit 9, a level of time that the fit has not seen"),
        ("pis", {"elev": [1]}, "cannot predict 'pis'. Did you mean psi"),
        (None, {"height": [1]}, "For psi, add elev, habitat. For p, add wind"),
        ("psi", {"elev": [], "habitat": []}, "no rows"),
        (pd.DataFrame(), None, "first argument names a quantity"),
    ],
)
def test_refusals(rich, quantity, new, message):
    with pytest.raises(je.InputError, match=message):
        rich.predict(quantity, new)


def test_a_transform_that_cannot_be_computed_is_refused():
    with pytest.raises(je.InputError, match=r"row 2, elev 0.* not a finite number"):
        made_up(je.Occupancy(psi="~ log(elev)"), birds(30)).predict("psi", {"elev": [5, 0]})
    with pytest.raises(je.InputError, match="cannot be computed"):
        made_up(je.Occupancy(psi="~ bs(elev, df=4)"), birds(30)).predict("psi", {"elev": [1e5]})


def test_a_gap_gives_a_gap(rich):
    found = rich.predict("psi", {"elev": [500, None, 500], "habitat": [MARKUP, "wood", None]})
    assert list(found["mean"].isna()) == [False, True, True]


def test_dates_are_read_as_in_the_fit():
    data = birds(30).assign(day=pd.date_range("2020-05-01", periods=30).strftime("%Y-%m-%d"))
    fit = made_up(je.Occupancy(psi="~ scale(day)"), data)
    assert fit.predict("psi", {"day": ["2020-05-20"]})["mean"].item() == pytest.approx(fit.predict("psi")["mean"][19])


def test_a_factor_on_a_transition_has_no_last_level():
    histories = pd.DataFrame({"ch": ["1101", "1010", "0111", "0011"], "sex": list("FMFM")})
    fit = made_up(je.CJS(phi="~ time + sex", p="~ flood", data={"occasions": {"flood": [0, 1, 0, 1]}}), histories)
    assert list(fit.predict("phi", {"sex": ["F"]})["time"]) == ["1", "2", "3"]
    assert list(fit.predict("p")["occasion"]) == ["2", "3", "4"]
    assert list(fit.predict("p", {f"flood.{at}": 1 for at in range(1, 5)})["occasion"]) == ["2", "3", "4"]
    with pytest.raises(je.InputError, match="'4' is a level that the fit has not seen"):
        fit.predict("phi", {"sex": ["F"], "time": [4]})


def test_cells_and_a_trend_in_time():
    cells = made_up(je.Occupancy(p="~ time"), birds(30))
    np.testing.assert_allclose(cells.predict("p", {"time": [3, 1]})["mean"], cells.summary()["mean"][["p[3]", "p[1]"]])
    trend = made_up(je.Occupancy(p="~ I(time)"), birds(30), p_coef=[-1.0, 0.25])
    np.testing.assert_allclose(trend.predict("p", {"time": [2, 9]})["mean"], expit([-0.5, 1.25]))


def test_known_omitted_and_new_groups():
    draws = 4000
    fit = made_up(je.Occupancy(p="~ (1 | route)"), birds(30), draws, p_coef=0.5, p_sd=2.0, p_by_route=np.arange(5.0))
    found = fit.predict("p", {"route": ["C", None, "new", "other", "new"]})
    np.testing.assert_allclose(found["mean"][:2], expit([2.5, 0.5]))
    assert fit.predict("p", {"elev": [1]})["mean"].item() == pytest.approx(expit(0.5))
    # The 2.5% quantile of 4,000 normal draws has a standard error of 0.0423 sd. Four of them: 1 false alarm in 15,000.
    assert logit(found["q2.5"][2]) == pytest.approx(0.5 - 1.96 * 2, abs=4 * 0.0423 * 2)
    assert found["mean"][2] == found["mean"][4] == fit.predict("p", {"route": ["new"]})["mean"].item()
    assert found["mean"][2] not in (found["mean"][3], fit.predict("p", {"route": ["new"]}, seed=1)["mean"].item())


def test_metres_and_kilometres_predict_alike(rich):
    data = birds()
    other = quietly(je.Occupancy(**RICH).fit, data.assign(elev=data["elev"] / 1000), chains=2)
    one, two = (
        fit.predict("psi", {"elev": np.array([300, 800, 1300]) / unit, "habitat": ["wood"] * 3})
        for fit, unit in ((rich, 1), (other, 1000))
    )
    ess = min(fit.summary().filter(like="psi_coef", axis=0)["ess_bulk"].min() for fit in (rich, other))
    # Four standard errors of the difference of two runs: about 1 false alarm in 5,000.
    assert (abs(one["mean"] - two["mean"]) < 4 * one["sd"] * np.sqrt(2 / ess)).all()


def test_memory_is_bounded_for_many_rows():
    fit, rows = made_up(je.Occupancy(psi="~ scale(elev)"), birds(30), draws=400), 100_000
    new = pd.DataFrame({"elev": np.linspace(0, 2000, rows)})
    tracemalloc.start()
    found = fit.predict("psi", new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows * 400 * 8 / 3
    assert found["mean"].is_monotonic_increasing and len(found) == rows


class Doubled(je.Occupancy):
    def predictions(self, study, survey, draws, new, seed):
        if lacking(study.psi, new):
            return {}
        rows = read_rows([study.psi], new)
        psi = evaluate(study.psi, rows, draws, seed)
        return {"psi": (rows.labels, 2 * psi), "total": (pd.DataFrame(index=[0]), psi.sum(1, keepdims=True))}


def test_a_familys_own_quantities_come_first(monkeypatch):
    monkeypatch.setattr("jaxeco.results.prediction.VALUES_AT_A_TIME", 10_000)
    data = birds(450)
    plain, own = (made_up(family(psi="~ scale(elev)"), data) for family in (je.Occupancy, Doubled))
    for new in (None, data):
        np.testing.assert_allclose(own.predict("psi", new)["mean"], 2 * plain.predict("psi", new)["mean"])
    assert list(own.predict("psi", data)["row"]) == list(range(1, 451))
    assert set(own.predict(new=data)["quantity"]) == {"psi", "p", "total"}
    assert own.predict("total", data)["mean"].item() == pytest.approx(plain.predict("psi")["mean"].sum())


@pytest.mark.parametrize("own", [{}, {"Region.Label": "zone", "Sample.Label": "line"}])
def test_a_new_table_names_regions_and_transects_as_the_survey_did(own):
    model = je.Distance(density="~ region + (1 | transect)", truncation=1.5, data=UNITS | {"columns": own})
    fit, labels = made_up(model, lines().rename(columns=own), draws=20), ["Region.Label", "Sample.Label"]
    new = lines()[labels].drop_duplicates()
    expected = fit.predict("density")["mean"]
    assert expected.nunique() == 4
    for table in (new, new.rename(columns=own), new.set_axis(["region", "transect"], axis=1)):
        np.testing.assert_allclose(fit.predict("density", table)["mean"], expected)
    with pytest.raises(je.InputError, match="1 needs its region"):
        fit.predict("density", new[labels[1:]])


def test_a_formula_may_name_a_region_in_one_way_and_a_table_in_another():
    fit = made_up(je.Distance(density="~ Region.Label", truncation=1.5, data=UNITS), lines(), draws=20)
    found = fit.predict("density", {"region": ["South"]})
    assert found["mean"].item() == pytest.approx(fit.summary()["mean"]["density[South]"])


@pytest.mark.parametrize(
    ("past", "future"),
    [("99 00 01 02", "03 04"), ("98 99 00", "01 02"), ("1997 1999", "2001 2003"), ("wet dry", "+1 +2")],
)
def test_a_projected_season_has_one_label_however_far_the_projection_goes(past, future):
    far = later_seasons(past.split(), 200)
    assert later_seasons(past.split(), 2) == far[:2] == future.split()
    assert len(set(far) - set(past.split())) == 200


@pytest.mark.parametrize("table", ["grid.csv", pd.DataFrame({"elev": [1]})], ids=["path", "frame"])
def test_a_table_in_the_place_of_the_quantity_is_pointed_to_new(rich, table):
    with pytest.raises(je.InputError, match="new="):
        rich.predict(table)
