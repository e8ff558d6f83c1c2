"""Distance files as they come from the field: each is read rightly, or its doubt is named."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxeco.data.layouts.distances.measures import band_of
from jaxeco.data.layouts.distances.reader import read_distances
from jaxeco.data.layouts.distances.strip import Strip
from jaxeco.data.source import Source
from jaxeco.errors import InputError

LINE, POINT, BINS = Strip(False, 0, 100), Strip(True, 0, 100), Strip(True, 0, 100, (0, 25, 50, 100))


def walks(**columns):
    """Lines a and b have two objects each, and c has none."""
    table = pd.DataFrame({"transect": [*"aabbc"], "effort": 2, "distance": [10, 30, 5, 60, None]})
    return table.assign(**columns)


def read(table, strip=LINE, **settings):
    return read_distances(Source(file=table, **settings), strip)


def warnings_of(survey):
    return {caution.code: caution.message for caution in survey.account.cautions}


def effort_of(survey):
    return survey.covariates["Effort"].values.sum()


DATES = ["2022-03-01", "2022-03-08", "2022-03-01", "2022-03-08", "2022-03-01"]


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("Date", DATES),
        ("When", DATES),
        ("Visit No", [1, 2, 1, 2, 1]),
        ("Survey", [*"xyxyx"]),
        ("year", [8, 9, 8, 9, 8]),
    ],
)
def test_repeated_surveys_whose_effort_counts_once_are_named_and_both_mends_work(column, values):
    table = walks(**{column: values})
    assert f'survey = "{column}"' in warnings_of(read(table))["effort_in_doubt"]
    apart, summed = (read(table, columns=roles) for roles in ({"survey": column}, {"total_effort": "effort"}))
    assert (effort_of(apart), effort_of(summed), warnings_of(apart), warnings_of(summed)) == (10, 6, {}, {})


@pytest.mark.parametrize(
    ("table", "strip"),
    [
        (walks(), LINE),
        (walks(Date=["2022-03-01 06:10", "2022-03-01 06:40", *["2022-03-02 07:00"] * 3]), LINE),
        (walks(Time=["06:10", "06:40", "07:00", "07:20", None]), LINE),
        (walks(Date=DATES), POINT),
        (walks(size=1), LINE),
        (walks(size=[2, 1, 1, 4, 0], site="wood"), LINE),
        (walks(angle=[20, 40, 60, 80, None]), POINT),
        (walks(angle=[30, 90, 30, 90, None], r=[20, 30, 10, 60, None]), LINE),
    ],
)
def test_sound_files_raise_no_warning(table, strip):
    assert not warnings_of(read(table, strip))


def test_a_number_of_visits_multiplies_the_effort_once_it_is_named():
    table = walks(repeats=[2, 2, 3, 3, 1])
    assert 'visits = "repeats"' in warnings_of(read(table))["effort_in_doubt"]
    assert effort_of(read(table, columns={"visits": "repeats"})) == 12
    assert effort_of(read(table.drop(columns="effort"), POINT, columns={"visits": "repeats"})) == 6


def test_the_time_of_a_sighting_is_no_survey():
    table = walks(stamp=[f"2022-03-01 0{hour}:10" for hour in range(5)])
    with pytest.raises(InputError, match="time of each sighting"):
        read(table, columns={"survey": "stamp"})


def test_keeping_a_year_drops_the_effort_of_other_years_and_keeping_a_species_does_not():
    values = [1, 2, 1, 1, 1]
    year = read(walks(Year=values), keep={"Year": 2})
    assert effort_of(year) == 2 and "2 of 3 transects have no row of the Year" in warnings_of(year)["effort_in_doubt"]
    assert effort_of(read(walks(sex=[*"ffmmm"]), keep={"sex": "f"})) == 6
    listed = {"sites": pd.DataFrame({"transect": [*"abcd"], "effort": 2}), "keep": {"Year": 2}}
    assert effort_of(read(walks(Year=values).drop(columns="effort"), **listed)) == 8
    assert effort_of(read(walks(Spp=[2, 2, 1, 1, 1]), keep={"Spp": 2})) == 6
    table = walks(team=values)
    assert "team" in warnings_of(read(table, keep={"team": 2}))["effort_in_doubt"]
    for role, effort in (("survey", 2), ("species", 6)):
        survey = read(table, keep={"team": 2}, columns={role: "team"})
        assert (effort_of(survey), warnings_of(survey)) == (effort, {})


def test_points_numbered_along_each_transect_are_told_apart():
    table = walks(point=[1, 2, 1, 2, 1])
    assert read(table.drop(columns="effort"), POINT).size("transect") == 5
    assert not warnings_of(read(table, POINT))
    assert '["transect", "point"]' in warnings_of(read(table.assign(effort=1), POINT))["ambiguous_column"]
    assert effort_of(read(table, POINT, columns={"transect": ["transect", "point"]})) == 10


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"a": [30, -90, 150, 330, None]}, {"columns": {"angle": "a"}}),
        ({"a": np.radians([30, 90, 30, 30, 0])}, {"columns": {"angle": "a"}, "units": {"angle": "radians"}}),
        ({"bearing": [20, 80, 70, 130, None], "h": [350, 350, 100, 100, 0]}, {"columns": {"heading": "h"}}),
    ],
)
def test_a_radial_distance_with_its_angle_gives_the_perpendicular_one(columns, settings):
    np.testing.assert_allclose(read(walks(**columns), **settings).observed["distance"], [5, 30, 2.5, 30])


def test_an_angle_beside_the_distance_is_named_and_can_be_settled():
    table = walks(Angle=[30, 90, 30, 30, None])
    assert 'angle = "Angle"' in warnings_of(read(table))["radial_distance"]
    assert not warnings_of(read(table, columns={"perpendicular": "distance"}))
    assert read(table.rename(columns={"distance": "Radial distance"})).observed["distance"][0] == pytest.approx(5)


@pytest.mark.parametrize(
    "bands",
    [
        ["0-25 m", "25-50 m", "50-100 m", ">100 m"],
        ["<25", "25 to 50", "50\u2013100", "100+"],
        ["0-25m", "26-50m", "51-100m", "101-200m"],
        ["0-24", "25-49", "50-99", "100-199"],
        ["[0,25]", "(25,50]", "(50,100]", "(100,200]"],
        ["0-25", "31", "50-100", "120"],
    ],
)
def test_bands_as_text(bands):
    survey = read(pd.DataFrame({"distance": np.repeat(bands, [2, 3, 1, 2])}), BINS)
    assert list(survey.account.totals["objects by bin"]) == [2, 3, 1]
    assert survey.account.left_out == [{"rows": 2, "reason": "beyond the truncation at 100", "places": "row 7, row 8"}]


def test_bands_give_their_own_cutpoints_and_may_be_numbered_or_head_columns():
    assert read(pd.DataFrame({"distance": ["0-40", "40-100"]})).facts["file_cutpoints"] == [0, 40, 100]
    for table in ({"band": [1, 1, 3]}, {"band": [*"AaC"]}, {"0-25 m": [2], "25-50 m": 0, "50-100 m": 1}):
        assert list(read(pd.DataFrame(table), BINS).account.totals["objects by bin"]) == [2, 0, 1]


@given(st.integers(0, 5000), st.integers(1, 5000), st.sampled_from(["-", " - ", " to "]), st.sampled_from(["", " m"]))
def test_a_band_reads_back(low, width, dash, unit):
    assert band_of(f"{low / 10:g}{dash}{(low + width) / 10:g}{unit}") == (
        low / 10,
        (low + width) / 10,
        unit[1:] or None,
    )


@pytest.mark.parametrize(
    ("table", "strip", "settings", "words"),
    [
        (walks(size=[1, 2, 1, 1, 3]), LINE, {}, 'row 5.*distance is needed.*incomplete = "drop"'),
        (walks(distance=[1, None, 5, 6, None], size=1), LINE, {}, "row 2.*distance is needed"),
        (walks(distbegin=[0, None, 0, 50, None], distend=[25, None, 25, 100, None]), BINS, {}, "row 2.*is needed"),
        (walks(distance=[1, 3, 5, 6, 0], size=[1, 1, 1, 1, 0]), LINE, {}, "row 5.*no size of a group"),
        (walks(detected=[1, 0, 1, 1, None]), LINE, {}, "row 2.*missed"),
        (walks(a=[1, None, 20, 30, None]), LINE, {"columns": {"angle": "a"}}, "row 2.*angle is needed"),
        (walks(a=[1, 0.5, 1.2, 0.1, None]), LINE, {"columns": {"angle": "a"}}, "may be in radians"),
        (walks(a=20), POINT, {"columns": {"angle": "a"}}, "from a point is radial"),
        (walks(distance=["0-25", "flyover", "0-25", "0-25", None]), BINS, {}, "row 2.*no band"),
        (walks(distance=["0-25", "0-25", ">50", "0-25", None]), BINS, {}, "row 3.*100 inside"),
        (walks(distance="0-25 ft"), BINS, {"units": {"distance": "m"}}, "are in ft"),
        (pd.DataFrame({"y1": [1], "y2": 1, "y3": 1, "n": 2}), BINS, {"columns": {"freq": "n"}}, "freq.*no meaning"),
        (walks(), LINE, {"occasion_days": 7}, "no meaning for distances"),
    ],
)
def test_refusals(table, strip, settings, words):
    with pytest.raises(InputError, match=words):
        read(table, strip, **settings)


@pytest.mark.parametrize(
    ("table", "code", "words"),
    [
        (walks(object=range(1, 6)), "missing_distance", "row 5"),
        (walks(size=[3, 1, 2, 1, 1]), "missing_distance", "row 5"),
        (walks(distance=[1, None, 5, 6, None]), "missing_distance", "row 2:"),
        (walks(Count=[1, 1, 4, 2, 0]), "groups_in_doubt", 'size = "Count"'),
        (walks(Species=["wren", "robin", "wren", "wren", None]), "several_species", '"Species" = "wren"'),
        (walks().rename(columns={"transect": "Point"}), "points_or_lines", 'transect = "point"'),
        (walks(perp_m=[1, 2, 3, 4, None]), "radial_distance", 'perpendicular = "perp_m"'),
        (
            pd.DataFrame({"transect": range(30), "effort": 1, "distance": range(30)}),
            "effort_in_doubt",
            "only sightings",
        ),
        (pd.DataFrame({"distance": np.arange(20) / 100}), "distances_in_doubt", "units"),
    ],
)
def test_warnings(table, code, words):
    assert words in warnings_of(read(table))[code]


def test_a_named_distance_comes_before_the_ends_of_bins():
    table = walks(distbegin=0, distend=100)
    assert list(read(table, columns={"distance": "distance"}).observed["distance"].values) == [10, 30, 5, 60]


def test_every_row_is_accounted_for():
    table = pd.DataFrame(
        {
            "transect": [*"aaaaabc"],
            "effort": [2, 2, 2, 2, 2, 0, 1],
            "distance": [10, 1, 130, None, 20, None, 8],
            "size": [2, 1, 1, 3, 1, None, 1],
            "species": [*"xxxxx", "x", "y"],
        }
    )
    account = read(table, Strip(False, 2, 100), keep={"species": "x"}, incomplete="drop").account
    assert sorted(entry["places"] for entry in account.left_out) == ["row 2", "row 3", "row 4", "row 6", "row 7"]
    assert account.totals == {"transects": 2, "of which empty": 1, "effort": 3, "objects": 2, "animals in them": 3}


@pytest.mark.parametrize(("is_point", "strip"), [(True, LINE), (False, LINE), (False, POINT), (True, POINT)])
def test_points_and_lines_are_told_apart_by_their_distances(is_point, strip):
    """The distances are the quantiles of 400 half-normal detections."""
    table = pd.DataFrame({"distance": stats.chi.ppf((np.arange(400) + 0.5) / 400, 1 + is_point, scale=40)})
    assert ("points_or_lines" in warnings_of(read(table, strip))) == (is_point != strip.point)
