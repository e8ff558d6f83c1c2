"""Headers as people make them, and tables that are joined by their keys. The data here are made up."""

import pytest

from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.layouts.harvests import read_harvests
from jaxeco.data.layouts.histories.reader import read_histories
from jaxeco.data.tables.files import main_table
from jaxeco.errors import InputError

BODY = "A,1,0,0,47\nB,0,1,1,21\nC,1,1,0,5\nD,0,0,1,8\n"
SEASONS = "A,1,0,0,1\nB,0,1,1,0\nC,1,1,0,0\nD,0,0,1,1\n"


@pytest.mark.parametrize(
    "header",
    [
        "id,Hare 2020,,,cover\n",
        "id,Hare,,,cover\n,1,2,3,\n",
        "id,Hare,Hare,Hare,cover\n,1,2,3,\n",
        ",Visit,,,\nid,1,2,3,cover\n",
        "id,Hare,,,cover\n,Visit 1,Visit 2,Visit 3,\n",
        "id,y1,y2,y3,cover\n,2020-05-01,2020-05-08,2020-05-15,(%)\n",
        "id,y1,y2,y3,cover\n,-,-,-,-\n",
        "Survey of 2020,,,,\n\nid,y,,,cover\n",
    ],
)
def test_merged_and_double_headers(header, saved):
    survey = read_histories(saved(header + BODY))
    assert survey.arrays()["captures"].tolist() == [[1, 0, 0], [0, 1, 1], [1, 1, 0], [0, 0, 1]]
    assert survey.covariates["cover"].values.tolist() == [47, 21, 5, 8]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (",2019,,2020,\nsite,1,2,1,2\n", ["y.2019.1", "y.2019.2", "y.2020.1", "y.2020.2"]),
        ("site,2019,,2020,\n,V1,V2,V1,V2\n", ["y.2019.1", "y.2019.2", "y.2020.1", "y.2020.2"]),
        ("site,fox,,hare,\n", ["fox.1", "fox.2", "hare.1", "hare.2"]),
        (",Visit 1,,Visit 2,\nsite,y,wind,y,wind\n", ["y.1", "wind.1", "y.2", "wind.2"]),
    ],
)
def test_the_names_that_two_rows_make(header, names, saved):
    table = main_table(saved(header + SEASONS))
    assert (table.columns, len(table)) == (["site", *names], 4)


def test_a_heading_merged_over_most_of_the_row(saved):
    table = main_table(saved("site,y,,,,,\nA,1,0,0,1,0,1\nB,0,0,1,1,0,0\nC,0,1,1,1,0,0\n"))
    assert (table.columns[1], table.columns[-1], len(table)) == ("y.1", "y.6", 3)


def test_a_column_with_no_heading_is_not_merged_into_a_covariate(saved):
    assert main_table(saved("y1,y2,y3,elev,\n1,0,0,120,3.5\n0,1,1,140,2.5\n")).columns[3] == "elev"
    cautions = read_histories(saved("y1,y2,\n1,0,1\n1,1,0\n1,0,1\n")).account.cautions
    assert "column 3 has no heading" in cautions[0].message


@pytest.mark.parametrize(
    "text",
    [
        "0,0,1,31\n0,1,0,44\n1,1,1,12\n",
        "0,1,31\n1,0,44\n1,1,12\n",
        "011,31\n010,44\n111,12\n",
        "T06,2022-06-01,06:05\nT25,2022-06-01,07:23\nT06,2022-06-02,07:26\n",
        "A,2.5,14\nA,2.5,52\nB,3.1,8\n",
    ],
)
def test_a_file_with_no_header_is_told_so(text, saved):
    with pytest.raises(InputError, match="row 1: this is data, not a header"):
        main_table(saved(text))


@pytest.mark.parametrize("header", ["2011,2012,2013", "1,2,3", "0,1,2", "1,3,7"])
def test_numbers_may_be_headings(header, saved):
    assert len(main_table(saved(header + "\n1,0,0\n1,1,0\n0,1,1\n"))) == 3


VISITS = "P1,1,0\nP2,0,0\nP3,1,1\n"


@pytest.mark.parametrize(
    ("visits", "sites"),
    [
        ("plot,y1,y2\n" + VISITS, "plot,cover\nP3,30\nP1,10\nP2,20\n"),
        ("plot,y1,y2\n" + VISITS, "name,cover\nP3,30\nP1,10\nP2,20\n"),
        ("site,y1,y2\n" + VISITS, "id,name,cover\n1,P3,30\n2,P1,10\n3,P2,20\n"),
        ("quadrat,y1,y2\n" + VISITS.replace("P", ""), "quadrat,cover\n3,30\n1,10\n2,20\n"),
        ("id,plot,y1,y2\n1,P1,1,0\n2,P2,0,0\n3,P3,1,1\n", "id,plot,cover\n1,P3,30\n2,P1,10\n3,P2,20\n"),
        ("y1,y2\n1,0\n0,0\n1,1\n", "cover\n10\n20\n30\n"),
    ],
)
def test_tables_are_joined_by_their_key(visits, sites, saved):
    saved(sites, "sites.csv")
    survey = read_detections(saved(visits, sites="sites.csv"))
    assert survey.covariates["cover"].values.tolist() == [10, 20, 30]


@pytest.mark.parametrize(("slip", "message"), [("P22", "no row for site 'P2'.*row 3"), ("", "row 4, column plot")])
def test_a_slip_in_a_key_is_no_reason_to_join_by_position(slip, message, saved):
    saved(f"plot,cover\nP3,30\nP1,10\n{slip},20\n", "sites.csv")
    with pytest.raises(InputError, match=message):
        read_detections(saved("plot,y1,y2\n" + VISITS, sites="sites.csv"))


HARVESTS = "site,time,year,catch,effort,removed\nA,6.5,2001,3,10,4\nA,2,2002,4,NA,5\nB,3,2001,1,9,2\nB,8,2002,2,7,3\n"


def test_harvests_take_the_years_and_own_up_to_a_catch_without_effort(saved):
    survey = read_harvests(saved(HARVESTS))
    assert survey.coords["time"] == ["2001", "2002"] and not survey.account.cautions
    assert "only their removals count (row 3)" in survey.account.notes[0]


def test_a_border_with_no_neighbour_is_not_an_island(saved):
    saved("site,neighbour,border\nA,B,2\nB,,3\n", "borders.csv")
    with pytest.raises(InputError, match="row 3, column neighbour"):
        read_harvests(saved(HARVESTS, neighbours="borders.csv"))
