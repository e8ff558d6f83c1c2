"""Detections as researchers' own files have them. The data here are made up."""

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.layouts.detections.responses import COUNTS, STATES
from jaxeco.errors import InputError
from tests.data.layouts.test_cameras import codes, warned

BY_VISIT = [[0, 1], [1, 0]]


def rows(header, *lines):
    return "\n".join([header, *lines, ""])


@pytest.mark.parametrize(
    ("text", "given"),
    [
        (rows("id,plot,y", "1,a,0", "2,a,1", "3,b,1", "4,b,0"), {}),
        (rows("site,station,y1,y2", "north,a,0,1", "north,b,1,0"), {}),
        (rows("site,station,visit,y", "n,a,1,0", "n,a,2,1", "n,b,1,1", "n,b,2,0"), {}),
        (rows("site,survey,rep,y", "a,birds,2,1", "a,birds,1,0", "b,birds,1,1", "b,birds,2,0"), {}),
        (rows("site,date,y", "a,2024-05-09,1", "a,2024-05-01,0", "b,2024-05-02,1", "b,2024-05-02,0"), {}),
        (rows("site,date,y", "a,45421,1", "a,45413,0", "b,45414,1", "b,45415,0"), {}),
        (rows("site,m,d,y", "a,6,1,1", "a,5,9,0", "b,5,9,1", "b,6,1,0"), {"columns": {"visit": ["m", "d"]}}),
        (rows("site,y", "a,0", "a,X", "b,12", "b,0"), {"format": "counts"}),
        (rows("locality_id,observation_count,species_observed", "a,0,FALSE", "a,X,TRUE", "b,3,TRUE", "b,0,FALSE"), {}),
    ],
)
def test_roles_go_by_contents(text, given, saved):
    survey = read_detections(saved(text, **given))
    assert (codes(survey), warned(survey)) == (BY_VISIT, [])


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (rows("site,station,y", "n,a,0", "n,a,1", "n,b,1", "n,b,0"), "ambiguous_column"),
        (rows("site,detected,present", "a,0,1", "a,1,1", "b,0,0", "b,0,0"), "ambiguous_column"),
        (rows("rain1,rain2,count1,count2", "0,1,4,7", "1,1,0,3"), "ambiguous_column"),
        (rows("y1,y2,n", "0,0,30", "0,1,8", "1,0,9", "1,1,12"), "unused_frequencies"),
        (rows("site,y,all_species_reported", "a,0,FALSE", "a,1,TRUE"), "incomplete_checklists"),
        (rows("site,y,effort", "a,0,0", "a,1,7", "b,0,3", "b,0,6"), "no_effort"),
        (rows("site,y,date", "a,0,2023-05-01", "a,1,2024-05-01", "b,0,2023-05-02"), "visits_years_apart"),
        (rows("y1,y2", *["1,1", "1,NA"] * 4), "no_zeros"),
        (rows("y1,y2,y3", *["1,0,0", "0,1,0", "0,0,1"] * 12), "no_blank_sites"),
    ],
)
def test_a_plausible_reading_is_kept_with_a_warning(text, code, saved):
    assert warned(read_detections(saved(text))) == [code]


@pytest.mark.parametrize(
    ("text", "given", "message"),
    [
        (rows("Station,Species,Count", *["A,fox,1"] * 6, *["B,fox,1"] * 3), {}, "detections alone.*deployments"),
        (rows("Station,Date,Species", "A,2024-05-01,fox"), {}, "deployments"),
        (rows("site,spp,y", "a,fox,1", "a,owl,0", "b,fox,0", "b,owl,0"), {}, "no column 'visit'"),
        (rows("site,season,year,y", "a,wet,2023,0", "a,wet,2024,1"), {}, "2 seasons"),
        (rows("site,when,y1,y2", "a,1,0,1"), {"columns": {"visit": "when"}}, "headings.*already"),
        (rows("y1,y2", "0,1"), {"occasion_days": 7}, "needs deployments"),
        (rows("y1,y2", "0,1"), {"neighbours": "data.csv"}, "neighbours has no meaning"),
    ],
)
def test_a_reading_that_the_file_contradicts_is_refused(text, given, message, saved):
    with pytest.raises(InputError, match=message):
        read_detections(saved(text, **given))


def test_every_row_is_accounted_for(saved):
    text = rows("site,year,ch,freq", "a,2023,01,1", "a,2024,11,1", "b,2024,00,1", "c,2024,10,0")
    account = read_detections(saved(text, seasons=2024)).account
    assert [(entry["rows"], entry["places"]) for entry in account.left_out] == [(1, "row 5"), (1, "row 2")]
    assert account.left_over == [] and account.totals["detections by visit"] == [1, 1]


def test_counts_are_not_mistaken_for_a_covariate_of_zeros_and_ones(saved):
    survey = read_detections(saved(rows("rain1,rain2,C1,C2", "0,1,400,7", "1,1,0,3")), recorded=COUNTS)
    assert survey.arrays()["y"].tolist() == [[400, 7], [0, 3]]


@pytest.mark.parametrize(("cell", "recorded"), [("-1", COUNTS), ("2.5", COUNTS), ("X", COUNTS), ("3", STATES)])
def test_a_code_that_the_model_lacks_is_refused_by_row(cell, recorded, saved):
    with pytest.raises(InputError, match="row 3, column y2"):
        read_detections(saved(rows("y1,y2", "0,2", f"1,{cell}")), recorded=recorded)


def test_incomplete_visits_are_refused_or_dropped_and_counted():
    table = pd.DataFrame({"y1": [0, 1, 1], "y2": [1, 0, 0], "wind.1": [1, np.nan, 3], "wind.2": [2, 5, 4]})
    table["elev"] = [5, 6, np.nan]
    model = je.Occupancy(psi="~ elev", p="~ Wind")
    with pytest.raises(InputError, match='incomplete = "drop"'):
        model.bind(model.survey(table))
    survey = model.survey({"file": table, "incomplete": "drop"})
    model.bind(survey)
    assert codes(survey) == [[0, 1], [-1, 0], [-1, -1]]
    assert "left out 3 visits that lack elev, wind, with 2 detections" in survey.account.notes[-1]
    others = je.Occupancy(candidates={"psi": ["~ 1", "~ elev"], "p": ["~ wind"]})
    assert codes(others.survey({"file": table, "incomplete": "drop"})) == codes(survey)


def test_an_unknown_change_takes_the_later_seasons_with_it():
    table = pd.DataFrame({f"y.{t}.1": [0, 1] for t in (1, 2, 3)} | {"x.1": [1, 2], "x.2": [3, np.nan], "x.3": np.nan})
    model = je.DynamicOccupancy(gamma="~ x", data={"file": table, "incomplete": "drop"})
    model.bind(survey := model.survey())
    assert codes(survey) == [[[0], [0], [0]], [[1], [1], [-1]]]
