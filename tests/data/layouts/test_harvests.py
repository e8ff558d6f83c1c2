"""Tables of catch, effort and removals, and of neighbours."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeco.data.layouts.harvests import harvests_table, read_harvests
from jaxeco.data.source import Source
from jaxeco.errors import InputError

TABLE = pd.DataFrame(
    {
        "site": ["s2", "s2", "s10", "s10", "s11", "s11"],
        "year": [9, 10] * 3,
        "catch": [3, np.nan, 5, 0, 7, 80_000],
        "effort": [1.5, 2, np.nan, 0, 4, 5],
        "removed": [6, 0, 9, 2, 7, 11],
        "area": [2, 2, 3, 3, 4, 4],
    }
)
PAIRS = pd.DataFrame({"site": ["s10", "s10"], "neighbour": ["s2", "s11"], "border": [4, 1.5]})


def read(table=TABLE, **settings):
    return read_harvests(Source.from_settings({"file": table, **settings}))


def changed(column, row, value):
    return TABLE.assign(**{column: [value if at == row else old for at, old in enumerate(TABLE[column])]})


@given(st.permutations(range(6)))
def test_rows_in_any_order_are_read_and_written_back(order):
    first = read(TABLE.iloc[list(order)])
    for survey in (first, read(harvests_table(first))):
        assert survey.coords == {"site": ["s2", "s10", "s11"], "time": ["9", "10"]}
        assert survey.observed["removed"].values.tolist() == [[6, 0], [9, 2], [7, 11]]
        assert survey.observed["catch"].values.tolist() == [[3, 0], [0, 0], [7, 80_000]]
        assert survey.observed["counted"].values.tolist() == [[True, False], [False, False], [True, True]]
        assert survey.covariates["area"].values.tolist() == [2, 3, 4]


def test_one_site_needs_no_name_and_a_season_may_span_two_years():
    survey = read(TABLE.iloc[4:].drop(columns="site").assign(year=["2009/10", "2008/09"]))
    assert survey.coords == {"site": ["1"], "time": ["2008/09", "2009/10"]}
    assert survey.observed["catch"].values.tolist() == [[80_000, 7]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("catch", 0, -3), "catch"),
        (changed("catch", 0, 2.5), "catch"),
        (changed("removed", 0, -1), "removed"),
        (changed("effort", 0, -1), "effort"),
        (changed("removed", 1, np.nan), "the removals are needed"),
        (changed("effort", 0, 0), "no effort, yet animals were caught"),
        (TABLE.assign(effort=np.nan), "nothing measures abundance"),
        (TABLE.drop(index=3), "no row for site s10 in 10"),
        (TABLE.replace({"year": {10: 12}}), "no rows between 9 and 12"),
        (changed("year", 1, 9), "a second time"),
        (changed("year", 1, 9.5), "is not a year"),
        (changed("area", 1, 5), "one area"),
        (TABLE.assign(area=0), "must be above 0"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        read(table)


@pytest.mark.parametrize(
    "neighbours",
    [
        PAIRS,
        pd.concat([PAIRS, PAIRS.rename(columns={"site": "neighbour", "neighbour": "site"})]),
        pd.DataFrame({"site": ["s11", "s10", "s2"], "s2": [0, 4, 0], "s10": [1.5, 0, 4], "s11": [0, 1.5, 0]}),
        pd.DataFrame({"site": ["s10", "s11"], "s2": [4, np.nan], "s10": [np.nan, 1.5]}),
    ],
)
def test_every_layout_of_neighbours_gives_the_same_borders(neighbours):
    assert read(neighbours=neighbours).facts["borders"] == [[0, 1, 4], [1, 2, 1.5]]


@pytest.mark.parametrize(
    "text",
    [
        '"","town","neighbour","border"\n"1",2,3,1\n',
        '"","site","neighbour"\n"1",2,3\n',
        '"","site","2","3"\n"1",2,0,1\n',
        '"","2","3"\n"2",0,1\n',
    ],
)
def test_the_row_numbers_that_r_writes_are_not_taken_for_sites(saved, text):
    numbered = TABLE.assign(site=[1, 1, 2, 2, 3, 3])
    assert read(numbered, neighbours=saved(text).file).facts["borders"] == [[1, 2, 1]]


def test_the_borders_of_a_site_that_is_not_kept_are_dropped():
    assert read(neighbours=PAIRS, keep={"site": ["s10", "s11"]}).facts["borders"] == [[0, 1, 1.5]]


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (PAIRS.replace("s11", "s12"), "s12.* is not a site of the data"),
        (pd.DataFrame({"site": ["s2"], "s12": [1]}), "s12.* is not a site of the data"),
        (PAIRS.replace("s11", "s10"), "its own neighbour"),
        (PAIRS.assign(border=[4, -1]), "border"),
        (PAIRS.assign(neighbour="s2"), "1.5 here and 4 above"),
        (PAIRS.rename(columns={"border": "km"}), "none named border"),
        (PAIRS.iloc[:0], "table of neighbours has a header but no rows"),
        (PAIRS.rename(columns={"site": "town"}).assign(id=[1, 2]), "none named site"),
    ],
)
def test_bad_neighbours_are_refused(neighbours, message):
    with pytest.raises(InputError, match=message):
        read(neighbours=neighbours)
