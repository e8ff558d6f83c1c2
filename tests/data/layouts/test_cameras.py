"""Camera records with deployments. Tables that are written out here are made up."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeco.data.layouts.detections.cameras.occasions import camera_occasions
from jaxeco.data.layouts.detections.cameras.package import unpacked
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.source import Source
from jaxeco.errors import InputError

CAMERAS = "Station,Setup_date,Retrieval_date,habitat\nA,2024-05-01,2024-05-10,wood\nB,2024-05-03,2024-05-06,moor\n"
RECORDS = (
    "Station,Species,Time,Date\nA,fox,09:00,2024-05-01\nA,fox,10:00,2024-05-09\n"
    "a,Fox,11:00,2024-05-09\nB,hare,23:00,2024-05-06\n"
)
SAMPLE = {"file": "camtrapr_sample/recordTableSample.csv", "occasion_days": 7, "dates": "day-first"}


@pytest.fixture
def cameras(saved):
    def source(records=RECORDS, deployments=CAMERAS, **more):
        saved(deployments, "cameras.csv")
        return saved(records, **{"deployments": "cameras.csv", "occasion_days": 4, "species": "fox"} | more)

    return source


def codes(survey):
    return np.where(survey.arrays()["surveyed"], survey.arrays()["detected"], -1).tolist()


def warned(survey):
    return [caution.code for caution in survey.account.cautions]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (SAMPLE | {"deployments": "camtrapr_sample/camtraps.csv"}, "camtrapr_sample/expected_7_days_problems.csv"),
        (
            SAMPLE | {"deployments": "camtrapr_sample/camera_operation.csv"},
            "camtrapr_sample/expected_7_days_problems.csv",
        ),
        (
            {
                "file": "camtrapr_sample/recordTableSampleMultiSeason.csv",
                "deployments": "camtrapr_sample/camtrapsMultiSeason.csv",
                "occasion_days": 10,
            },
            "camtrapr_sample/expected_multiseason_10_days.csv",
        ),
        ({"file": "camtrap_dp/datapackage.json", "occasion_days": 7}, "camtrap_dp/expected_7_days.csv"),
        ({"file": "camtrap_dp", "occasion_days": 1}, "camtrap_dp/expected_1_day.csv"),
    ],
)
def test_public_records_give_the_histories_that_were_counted_apart(keys, expected, public, shared):
    found, table = camera_occasions(unpacked(public(**keys))), pd.read_csv(shared / "data" / expected)
    grid, table = found.grid, table[table["effort"] > 0]
    season = table["session"].astype(str).map(grid.seasons.index) if grid.seasons else 0
    at = table["site"].map(grid.sites.index), slice(None), season, table["occasion"] - 1
    assert grid.species == [column for column in table.columns[4:] if column != "session"]
    np.testing.assert_allclose(found.effort[at][:, 0], table["effort"], atol=1e-5)
    np.testing.assert_array_equal(found.events[at], table[grid.species])
    assert (found.effort > 0).sum() == len(table)
    assert not found.records.account.cautions


def test_occasions_effort_covariates_and_account(cameras):
    survey = read_detections(cameras())
    assert codes(survey) == [[1, 0, 1], [0, -1, -1]]
    np.testing.assert_array_equal(survey.covariates["effort"], [[3.5, 4, 1.5], [3, np.nan, np.nan]])
    assert survey.covariates["habitat"].values.tolist() == ["wood", "moor"]
    text = "\n".join(survey.account.lines())
    assert "1 row of other species (row 5)" in text and "timestamp = Date" in text and "days of effort 12" in text


@pytest.mark.parametrize(
    "stamp", ["2024:05:09 10:00:00", "9 May 2024 10:00 pm", "20240509", "45421.4", "2024-05-09T10:00"]
)
def test_spellings_of_a_time(stamp, cameras):
    assert codes(read_detections(cameras(f"Station,Species,DateTimeOriginal\nA,fox,{stamp}\n")))[0] == [0, 0, 1]


def test_utc_records_are_put_on_the_clock_of_their_deployment(cameras):
    records = "Station,Species,timestamp\nA,fox,2024-05-04T15:00:00Z\n"
    zoned = "Station,start,end\nA,2024-05-01T06:00+10:00,2024-05-08T14:00Z\n"
    survey = read_detections(cameras(records, zoned))
    assert codes(survey) == [[0, 1]] and survey.covariates["effort"].values.tolist() == [[3.75, 4]]
    assert warned(read_detections(cameras(records))) == ["time_zone"]


def test_deployments_at_one_place_are_one_site_and_share_their_days(cameras):
    deployments = (
        "deploymentID,locationID,deploymentStart,deploymentEnd,bait\n"
        "d1,L,2024-05-01 00:00,2024-05-05 00:00,no\nd2,L,2024-05-03 00:00,2024-05-09 00:00,yes\n"
    )
    records = "deploymentID,scientificName,eventStart\nd2,fox,2024-05-06 10:00\n"
    survey = read_detections(cameras(records, deployments))
    assert survey.coords["site"] == ["L"] and codes(survey) == [[0, 1]]
    assert survey.covariates["effort"].values.tolist() == [[4, 4]]
    assert survey.covariates["bait"].values.ravel().tolist() == ["no", "yes"]
    assert read_detections(cameras(records, deployments, columns={"site": "deploymentID"})).size("site") == 2


def test_an_epithet_is_read_with_its_genus_and_dates_are_found_by_their_words(cameras):
    records = "Station,genus,species,Date_Time.Captured\nA,Lynx,canadensis,2024-05-02\nA,Grus,canadensis,2024-05-09\n"
    deployments = "Station,Camera.Begin.Date,Camera.End.Date\nA,2024-05-01,2024-05-10\n"
    survey = read_detections(cameras(records, deployments, species=None), species=True)
    assert survey.coords["species"] == ["Grus canadensis", "Lynx canadensis"]
    assert codes(survey) == [[[0, 0, 1], [1, 0, 0]]]


def test_keep_and_seasons_take_the_effort_with_the_records(cameras):
    assert codes(read_detections(cameras(keep={"habitat": "wood"}))) == [[1, 0, 1]]
    years = "Station,start,end,session\nA,2023-05-01,2023-05-03,2023\nA,2024-05-01,2024-05-10,2024\n"
    records = "Station,Species,Date\nA,fox,2023-05-02\nA,fox,2024-05-06\n"
    survey = read_detections(cameras(records, years, seasons=2024))
    assert codes(survey) == [[0, 1, 0]] and not warned(survey)
    assert codes(read_detections(cameras(records, years), seasons=True)) == [[[1, -1, -1], [0, 1, 0]]]
    assert read_detections(cameras(records, years, columns={"site": ["Station", "session"]})).size("site") == 2
    assert warned(read_detections(cameras(records, years.replace("session", "trip")))) == ["visits_years_apart"]


def test_a_season_of_years_is_a_warning(cameras):
    assert warned(
        read_detections(
            cameras(deployments=CAMERAS.replace(",2024-05-10", ",2026-05-10").replace(",2024-05-06", ",2026-05-06"))
        )
    ) == ["long_season"]


def test_a_record_outside_its_deployment_is_counted_and_placed(cameras):
    survey = read_detections(cameras(RECORDS + "B,fox,10:00,2024-05-02\n"))
    assert codes(survey)[1] == [0, -1, -1]
    assert warned(survey) == ["records_left_out"] and "row 6" in survey.account.cautions[0].message


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"occasion_days": None}, "occasion_days = 7"),
        ({"deployments": CAMERAS.replace("2024-05-06", "")}, "row 3, column Retrieval_date"),
        ({"deployments": CAMERAS.replace("2024-05-06", "2024-05-02")}, "row 3.*before its start"),
        ({"deployments": CAMERAS.replace("2024", "2023")}, "3 of 3 records"),
        ({"deployments": "Station,start,end\nA,01/05/2024,10/05/2024\n"}, "day or the month first"),
        ({"deployments": "Station,x\nA,1\n"}, "does not say when each camera was out"),
        ({"records": RECORDS + "C,fox,10:00,2024-05-02\n"}, "row 6, column Station: 'C' has no deployment"),
        ({"records": RECORDS + "A,fox,10:00,\n"}, "row 6, column Date"),
        ({"records": RECORDS + "A,fox,10:00,soon\n"}, "row 6, column Date: 'soon' is not a date"),
        ({"species": "foxx"}, "Did you mean fox"),
        ({"species": None}, "2 species"),
        ({"keep": {"Date": "2024-05-09"}}, "which the deployments lack"),
        ({"seasons": 2}, "Add a column named season"),
        ({"intervals": [1]}, "intervals has no meaning"),
    ],
)
def test_refusals(changes, message, cameras):
    with pytest.raises(InputError, match=message):
        read_detections(cameras(**changes))


@pytest.mark.parametrize("path", ["../observations.csv", "/observations.csv", ["a.csv", "b.csv"]])
def test_a_package_gives_only_files_of_its_own_folder(path, saved):
    resources = [{"name": name, "path": path} for name in ("observations", "deployments")]
    with pytest.raises(InputError, match="within its own folder"):
        read_detections(saved(json.dumps({"resources": resources}), "datapackage.json", occasion_days=7))


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 9))
def test_effort_is_the_count_of_hours_in_which_some_camera_worked(seed, days):
    generator = np.random.default_rng(seed)
    start, length, fault = generator.integers(0, 400, 4), generator.integers(60, 400, 4), generator.integers(0, 400, 4)

    def stamps(hours):
        return (pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")).strftime("%Y-%m-%d %H:%M")

    times = {"start": start, "end": start + length, "Problem1_from": fault, "Problem1_to": fault + 50}
    table = pd.DataFrame({"Station": "A"} | {name: stamps(hours) for name, hours in times.items()})
    records = pd.DataFrame({"Station": "A", "timestamp": stamps(start)})
    found = camera_occasions(Source(file=records, deployments=table, occasion_days=days))
    hour = np.arange(start.min() // 24 * 24, 1200)[:, None]
    worked = ((start <= hour) & (hour < start + length) & ~((fault <= hour) & (hour < fault + 50))).any(1)
    expected = np.trim_zeros(np.bincount(np.arange(len(hour)) // (24 * days), worked / 24), "b")
    np.testing.assert_allclose(found.effort.ravel(), expected, atol=1e-6)
