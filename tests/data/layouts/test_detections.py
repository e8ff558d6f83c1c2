"""Detections at sites. The data here are made up."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xarray import Variable

from jaxeco.data.formats.output import write_csv
from jaxeco.data.layouts.detections.planned import blank_detections, detections_table
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.source import Source
from jaxeco.data.tables.companions import with_gaps
from jaxeco.errors import InputError

WIDE = "site,y.1,y.2,y.3,elev,wind.1,wind.2,wind.3\na,0,1,NA,5,1,2,NA\nb,NA,0,0,6,NA,3,4\nc,NA,NA,NA,7,NA,NA,NA\n"
LONG = "site,visit,y,elev,wind\na,2,1,5,2\nb,3,0,6,4\nA,1,0,5,1\nb,2,0,6,3\nc,1,NA,7,NA\n"
SEASONS = "site,y.2001.1,y.2001.2,y.2002.1,cover.2001,cover.2002\na,0,1,1,5,6\nb,0,0,NA,7,9\n"


def codes(survey):
    return np.where(survey.arrays()["surveyed"], survey.arrays()["detected"], -1).tolist()


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        WIDE.replace("1,2,NA", "1,2,rained off").replace("6,NA", "6,-999"),
        LONG + "a,3,NA,?!,rained off\n",
        LONG.replace("y,elev", "detected,elev"),
    ],
)
def test_long_tables_and_fillers_read_as_the_wide_table(text, saved, assert_same):
    assert_same(read_detections(saved(text)), read_detections(saved(WIDE)))


def test_a_site_never_surveyed_stays(saved):
    survey = read_detections(saved(WIDE))
    assert codes(survey) == [[0, 1, -1], [-1, 0, 0], [-1, -1, -1]]
    assert survey.covariates["elev"].values.tolist() == [5, 6, 7]


def test_a_gap_at_a_visit_is_never_filled_in(saved):
    survey = read_detections(saved("site,y,wind\na,1,2\na,0,NA\nb,0,3\nb,0,3\n"))
    assert np.isnan(survey.covariates["wind"].values).any()


def test_a_coordinate_is_not_the_response(saved):
    assert codes(read_detections(saved("site,x,y,detected\na,5,4868400,1\na,5,4868400,0\n"))) == [[1, 0]]


def test_dates_order_the_visits_of_each_site(saved):
    text = "site,visit,y\na,2024-05-09,1\na,2024-05-01,0\nb,2024-06-02,1\n"
    assert codes(read_detections(saved(text))) == [[0, 1], [1, -1]]


def test_the_table_of_sites(saved):
    sites = pd.DataFrame({"Plot": ["d", "B", "a", "e"], "soil": ["clay", "peat", "peat", "sand"], "x": [4, 2, 1, 5]})
    text = "plot,y1,y2,team\na,0,1,p\nb,0,0,p\ne,1,1,q\n"
    survey = read_detections(saved(text, sites=sites, columns={"site": "plot"}, keep={"team": "p"}))
    assert survey.coords["site"] == ["a", "b", "d"]
    assert survey.covariates["x"].values.tolist() == [1, 2, 4]
    assert codes(survey)[2] == [-1, -1]
    peat = read_detections(saved(text, sites=sites, columns={"site": "plot"}, keep={"soil": "peat"}))
    assert peat.coords["site"] == ["a", "b"]
    with pytest.raises(InputError, match="no row for site 'e'"):
        read_detections(saved(text, sites=sites[:3], columns={"site": "plot"}))


@pytest.mark.parametrize(
    ("text", "seasons"),
    [
        (SEASONS, None),
        ("site,season,y1,y2,cover\na,2002,1,NA,6\na,2001,0,1,5\nb,2001,0,0,7\nb,2002,NA,NA,9\n", None),
        ("site,season,y,cover\na,2001,0,5\na,2001,1,5\na,2002,1,6\nb,2001,0,7\nb,2001,0,7\nb,2002,NA,9\n", None),
        (SEASONS.replace("y.2001.1,y.2001.2,y.2002.1", "y1,y2,y3"), {"2001": 2, "2002": 1}),
    ],
)
def test_ragged_seasons(text, seasons, saved):
    survey = read_detections(saved(text, seasons=seasons, occasions={"flood": [0, 1]}), seasons=True)
    assert survey.coords["season"] == ["2001", "2002"]
    assert codes(survey) == [[[0, 1], [1, -1]], [[0, 0], [-1, -1]]]
    assert survey.covariates["cover"].values.tolist() == [[5, 6], [7, 9]]
    assert survey.covariates["flood"].dims == ("season",)


@pytest.mark.parametrize(("seasons", "first"), [(2, 1), ([2, 2], 1), ([1999, 2000], 1999)])
def test_splitting_into_seasons(seasons, first, saved):
    text = f"y1,y2,y3,y4,x.{first},x.{first + 1}\n0,1,1,NA,5,6\n0,0,0,0,7,9\n"
    survey = read_detections(saved(text, seasons=seasons), seasons=None)
    assert codes(survey)[0] == [[0, 1], [1, -1]]
    assert survey.covariates["x"].dims == ("site", "season")


def test_choosing_a_season(saved):
    survey = read_detections(saved(SEASONS, seasons=2001))
    assert codes(survey) == [[0, 1], [0, 0]]
    assert survey.covariates["cover"].values.tolist() == [5, 7]


@pytest.mark.parametrize(
    "text",
    [
        "site,sp_1.1,sp_1.2,Red fox.1,Red fox.2\na,0,1,1,1\n",
        "site,visit,sp_1,Red fox\na,1,0,1\na,2,1,1\n",
        "site,species,y1,y2\na,sp_1,0,1\na,Red fox,1,1\n",
        "site,species,visit,y\na,sp_1,1,0\na,sp_1,2,1\na,Red fox,1,1\na,Red fox,2,1\n",
    ],
)
def test_species(text, saved):
    survey = read_detections(saved(text, species=["red fox", "sp_1"]), species=True)
    assert survey.coords["species"] == ["Red fox", "sp_1"]
    assert codes(survey) == [[[1, 1], [0, 1]]]
    assert codes(read_detections(saved(text, species="sp_1"))) == [[0, 1]]


def test_frequencies_and_numbered_site_covariates(saved):
    survey = read_detections(saved("ch,freq,PC1,PC2\n01,2,5,6\n00,1,7,9\n"))
    assert codes(survey) == [[0, 1], [0, 1], [0, 0]]
    assert survey.covariates["PC2"].values.tolist() == [6, 6, 9]


def test_stacked_years(saved):
    text = "site,year,y1,y2\na,2001,0,1\na,2002,0,0\n"
    survey = read_detections(saved(text, columns={"site": ["site", "year"]}))
    assert survey.coords["site"] == ["a 2001", "a 2002"]


@pytest.mark.parametrize(
    ("text", "given", "asked", "message"),
    [
        (SEASONS, {}, {}, '2 seasons.*seasons = "2001"'),
        (SEASONS, {"seasons": 2003}, {}, "2003 is not in"),
        (WIDE, {}, {"seasons": True}, "needs several"),
        (WIDE, {"seasons": 2}, {"seasons": True}, "does not fit the 3 visits"),
        (WIDE, {}, {"species": True}, "one species"),
        (WIDE.replace("b,NA,0", "b,NA,2"), {}, {}, r"row 3, column y\.2.*multistate"),
        (WIDE.replace("b,", "a,"), {}, {}, "row 3: site a is already in row 2"),
        (LONG + "b,3,1,6,4\n", {}, {}, "row 7: this visit to site b is already in row 3"),
        ("fox.1,fox.2,owl.1,owl.2\n0,1,1,0\n", {}, {}, "several sets"),
        ("fox.1,fox.2\n0,1\n", {"species": "foxx"}, {}, "Did you mean fox"),
        ("site,species,visit,y\na,fox,1,1\nb,owl,1,0\nb,fox,1,0\n", {}, {"species": True}, "no row like this for owl"),
        (WIDE, {"columns": {"season": "period"}}, {}, "no column 'period'"),
        ("y1,y2\nNA,NA\n", {}, {}, "no visit"),
    ],
)
def test_refusals(text, given, asked, message, saved):
    with pytest.raises(InputError, match=message):
        read_detections(saved(text, **given), **asked)


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(
    st.integers(2, 11), st.sampled_from([None, 2, 11]), st.sampled_from([None, 2, ["fox", "owl"]]), st.integers(0, 999)
)
def test_round_trip(tmp_path_factory, assert_same, visits, seasons, species, seed):
    rng = np.random.default_rng(seed)
    survey = blank_detections(4, visits, seasons, species)
    axes, shape = survey.observed["detected"].dims, survey.observed["detected"].shape
    surveyed = Variable(axes, rng.random(shape) < 0.8)
    surveyed.values[:2] = True
    surveyed.values[-1] = False
    observed = {"surveyed": surveyed, "detected": (surveyed & (rng.random(shape) < 0.5)).astype(np.int8)}
    made = surveyed.any("species") if species and seed % 2 else surveyed
    covariates = {
        "wind": Variable(made.dims, np.where(made.values, rng.normal(size=made.shape), np.nan)),
        "effort": Variable("visit", rng.normal(size=visits)),
        "soil": Variable("site", np.array(["+lime", "peat", None, "clay"], object)),
    } | ({"cover": Variable(("site", "season"), rng.normal(size=(4, seasons)))} if seasons else {})
    survey = replace(survey, observed=observed, covariates=covariates)
    path = tmp_path_factory.getbasetemp() / "detections.csv"
    write_csv(detections_table(survey), path)
    assert_same(read_detections(Source(file=path), None, species is not None), survey)


def test_arrays():
    y = np.arange(24).reshape(2, 3, 4) % 5 == 0
    assert codes(read_detections(Source(file=y), seasons=True)) == y.tolist()
    assert codes(read_detections(Source(file=y), seasons=None, species=True)) == y.tolist()
    assert codes(read_detections(Source(file=np.ma.array([[0, 1]], mask=[[0, 1]])))) == [[0, -1]]


def test_a_hundred_thousand_sites_take_little_memory(saved):
    source = saved("site,y1,y2,y3,elev\n" + "".join(f"s{at},0,1,NA,{at % 997}.5\n" for at in range(100_000)))
    tracemalloc.start()
    survey = read_detections(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert survey.size("site") == 100_000
    assert peak < 100e6


def test_a_count_is_written_whole_however_large():
    assert list(with_gaps(np.array([135.0, 70_000.0, 0.0]), np.array([False, False, True]))[:2]) == [135, 70_000]
