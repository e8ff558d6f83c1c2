"""What a prediction carries over from its table, and the map that it then gives."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.report.charts import Tiles
from jaxeco.report.maps import map_charts, map_page
from jaxeco.results.new_columns import outside_notes
from tests.fits import MARKUP, birds, made_up


@pytest.fixture(scope="module")
def fit():
    return made_up(je.Occupancy(psi="~ scale(elev)", p="~ time + wind"), birds(40), draws=20)


def test_other_columns_come_through_as_they_were_written(fit, tmp_path):
    path = tmp_path / "grid.csv"
    path.write_text("cell;X;Y;ELEV;wind;mean;note\n007;1,5;20;700;1;3;a\n010;2,5;21;900;2;4;\n")
    table = fit.predict(new=path)
    assert table["quantity"].tolist() == ["psi"] * 2 + ["p"] * 8
    first = table.drop_duplicates(["quantity", "row"])
    assert first["cell"].tolist() == ["007", "010"] * 2
    assert first["X"].tolist() == [1.5, 2.5] * 2
    assert first["elev"].tolist() == [700, 900] * 2
    assert first["mean_covariate"].tolist() == [3, 4] * 2
    assert first["note"].isna().tolist() == [False, True] * 2
    assert "ELEV" not in table


def test_rows_outside_the_fitted_range_name_the_covariate_of_their_own_quantity(fit):
    elev = birds(40)["elev"]
    new = pd.DataFrame({"elev": [elev.min(), elev.max() + 1, np.nan], "wind": [99, 1, 1], "time": 1})
    table = fit.predict(new=new)
    assert table["outside_range"].tolist() == ["", "elev", "", "wind", "", ""]
    assert re.match(r"2 of 3 rows lie outside the range of elev, wind", outside_notes(table)[0])
    assert fit.predict("PSI", new)["outside_range"].tolist() == ["", "elev", ""]
    assert outside_notes(fit.predict("psi", new[:1])) == []


def grid(columns, rows):
    x, y = np.meshgrid(np.arange(columns) * 100.0, np.arange(rows) * 100.0)
    return pd.DataFrame({"Easting": x.ravel(), "Northing": y.ravel(), "elev": 600 + 400 * x.ravel() / x.max()})


def test_a_map_has_a_tile_for_each_cell_in_the_class_of_its_value(fit):
    table = fit.predict("psi", grid(6, 4))
    chart, error = map_charts(table, "psi")
    assert (chart.title, error.title, chart.aspect) == ("psi", "psi: sd", 1)
    means = table.set_index(["Easting", "Northing"])["mean"]
    assert sum(len(mark.x) for mark in chart.marks) == 24
    for mark in chart.marks:
        low, high = map(float, mark.label.split(" to "))
        assert (mark.width, mark.height) == (100, 100)
        assert means.loc[list(zip(mark.x, mark.y, strict=True))].between(low - 1e-3, high + 1e-3).all()


def test_each_time_has_its_own_map_and_a_table_without_coordinates_has_none(fit):
    titles = [chart.title for chart in map_charts(fit.predict("p", grid(3, 3).assign(wind=1)), "p")]
    assert titles[::2] == [f"p, time {time}" for time in range(1, 5)]
    assert map_page(fit.predict("psi", {"elev": [1, 2]}), "grid.csv") is None


def test_a_map_of_many_places_stays_small_and_keeps_text_as_text():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.random((100_000, 4)), columns=["mean", "sd", "lon", "lat"]).assign(quantity=MARKUP)
    chart = next(map_charts(table.assign(lat=table["lat"] + 59.5)))
    assert chart.aspect == pytest.approx(2, rel=1e-3)
    assert sum(len(mark.x) for mark in chart.marks if isinstance(mark, Tiles)) <= 151**2
    assert "<b id=x>" not in map_page(table[:50], MARKUP)
