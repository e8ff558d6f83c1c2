import numpy as np
import pandas as pd
import pytest

from jaxeco.data.layouts.spatial.reader import plane_of, read_spatial
from jaxeco.data.source import Source
from jaxeco.errors import InputError

UNITS = {"distance": "m", "area": "ha"}
DETECTORS = pd.DataFrame({"detector": ["A1", "A2", "B1"], "x": [0, 50, 0], "y": [0, 0, 50]})
CAPTURES = pd.DataFrame({"animal": ["07", "07", "8"], "occasion": [1, 3, 2], "detector": ["A2", "B1", "A1"]})


def read(file=CAPTURES, kind="multi", **keys):
    return read_spatial(Source.from_settings({"file": file, "detectors": DETECTORS, "units": UNITS} | keys), kind)


def assert_same(one, other, names=("counts", "usage", "lost", "in_session", "x", "y")):
    for name in names:
        np.testing.assert_allclose(one.observed[name].values, other.observed[name].values, err_msg=name)


@pytest.mark.parametrize(
    "captures",
    [
        "# Session ID Occasion Detector\r\nwood 07 1 A2\r\nwood 07 3 B1\r\n\r\nwood  8 2 A1 # wet\r\n",
        "1 07 1 50 0\n1 07 3 0 50\n1 8 2 0 0\n",
    ],
)
def test_secrs_text_files_give_the_same_survey(captures, tmp_path):
    (tmp_path / "capt.txt").write_bytes(captures.encode())
    (tmp_path / "trap.txt").write_text("# Detector x y\nB1 0 50\nA1 0 0\nA2 50 0\n")
    assert_same(read(tmp_path / "capt.txt", detectors=tmp_path / "trap.txt"), read())


def test_secrs_usage_covariates_deaths_and_empty_sessions(tmp_path):
    (tmp_path / "capt.txt").write_text("a 07 1 A2\na 07 -3 B1\nb NONE 3 0\n")
    (tmp_path / "trap.txt").write_text("A1 0 0 011 /wet\nA2 50 0 111 /dry\nB1 0 50 101 / dry\n")
    survey = read(tmp_path / "capt.txt", detectors=tmp_path / "trap.txt")
    assert survey.coords["session"] == ["a", "b"] and survey.observed["lost"].values.tolist() == [True]
    assert survey.observed["usage"].values[1].T.tolist() == [[0, 1, 1], [1, 1, 1], [1, 0, 1]]
    assert survey.covariates["V5"].values.tolist() == ["wet", "dry", "dry"]


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({"detector": ["A2", "C9", "A1"]}, {}, r"row 2, column detector: 'C9' is not a detector"),
        ({}, {"usage": DETECTORS[["detector"]].assign(a=1, b=[0, 1, 1], c=1)}, "row 3.*was not in use"),
        ({"occasion": [1, 1, 2]}, {}, "row 2.*second time on one occasion"),
        ({"occasion": [0, 1, 2]}, {}, "row 1.*numbered from 1"),
        ({"lost": [1, 0, 0]}, {}, "row 2.*caught after it was lost"),
        ({"animal": ["ab", "AB", "c"]}, {}, "letter case"),
        ({}, {"detectors": None}, "those that caught nothing count too"),
        ({}, {"detectors": DETECTORS.assign(effort=3)}, "does not say on which occasions"),
        ({}, {"detectors": DETECTORS.assign(x=[11.4, 11.401, 11.4], y=[47.2, 47.2, 47.201])}, "look like degrees"),
        ({}, {"units": {"area": "ha"}}, "never guessed"),
        ({}, {"intervals": [1, 2]}, "no meaning"),
    ],
)
def test_bad_input_is_named(change, keys, message):
    with pytest.raises(InputError, match=message):
        read(CAPTURES.assign(**change), **keys)


@pytest.mark.parametrize(
    ("animal", "detectors", "warns"),
    [(None, ["A1"], True), ("NONE", ["A1"], False), (None, [None], False), (None, ["A1", "A2", "B1"], False)],
)
def test_a_capture_whose_animal_is_blank_is_not_lost_in_silence(animal, detectors, warns):
    more = pd.DataFrame({"animal": animal, "occasion": 4, "detector": detectors})
    survey = read(pd.concat([CAPTURES, more], ignore_index=True))
    assert survey.observed["counts"].values.sum() == 3 and len(survey.coords["occasion"]) == 4
    assert [code for code, text in survey.account.cautions if "row 4" in text] == ["missing_animal"] * warns


def test_repeats_count_once_at_a_proximity_detector_and_the_account_says_so():
    twice = pd.concat([CAPTURES, CAPTURES[:1]], ignore_index=True)
    assert_same(read(twice, "proximity"), read())
    assert "1 row that repeat" in " ".join(read(twice, "proximity").account.lines())
    assert read(twice, "count").observed["counts"].values[0, 0, 1] == 2


@pytest.mark.parametrize("longitude", [11.0, 179.995])
def test_degrees_become_true_lengths(longitude):
    """At 60 degrees north on WGS 84, a degree of longitude is 55,800 m and one of latitude 111,412 m."""
    east = (longitude + np.array([0, 0.01, 0]) + 180) % 360 - 180
    places = plane_of(read(detectors=DETECTORS[["detector"]].assign(lon=east, lat=[60, 60, 60.01])))
    np.testing.assert_allclose(np.linalg.norm(places[1:] - places[0], axis=1), [558.00, 1114.12], atol=0.02)


def test_each_session_has_its_own_occasions_and_detectors():
    captures = CAPTURES.assign(session=[2020, 2020, 2021], detector=["A2", "B1", "A2"])
    detectors = pd.concat([DETECTORS.assign(session=2020), DETECTORS[:2].assign(session=2021, x=[0, 70])])
    survey = read(captures, detectors=detectors.reset_index(drop=True))
    assert survey.coords["detector"] == ["2020:A2", "2021:A2", "A1", "B1"]
    assert survey.observed["usage"].values.sum(1).tolist() == [[3, 0, 3, 3], [0, 2, 2, 0]]
    assert survey.observed["counts"].values[1, 1].tolist() == [0, 1, 0, 0]


def test_usage_may_differ_between_sessions_that_share_their_detectors():
    usage = pd.DataFrame({"detector": ["B1", "A2", "A1", "A1"], "session": [1, 1, 1, 2], "a": 1, "b": 2, "c": 3})
    survey = read(CAPTURES.assign(session=1), usage=usage)
    assert survey.observed["usage"].values.sum(1).tolist() == [[6, 6, 6], [6, 0, 0]]


def test_camera_records_share_one_calendar():
    deployments = DETECTORS.rename(columns={"detector": "Station"}).assign(
        start=["2024-05-01 00:00", "2024-05-01 00:00", "2024-05-04 00:00"], end="2024-05-07 00:00"
    )
    records = pd.DataFrame(
        {
            "Station": ["A2", "B1", "A1", "A1"],
            "DateTimeOriginal": ["2024-05-02 23:00", "2024-05-05 01:00", "2024-05-03 00:10", "2024-05-03 05:00"],
            "Individual": ["07", "07", "8", None],
        }
    )
    survey = read(records, "proximity", detectors=None, deployments=deployments, occasion_days=2)
    assert_same(survey, read(), ("counts", "x", "y"))
    assert survey.observed["usage"].values[0, :, 2].tolist() == [0, 0.5, 1]
    assert "no known individual" in " ".join(survey.account.lines())


@pytest.mark.parametrize(
    ("folder", "file", "detectors"),
    [
        ("scr_ovenbird", "ovenbird.RData#ovenCH", None),
        ("scr_stoat", "stoatDNA.RData", None),
        ("scr_stoat", "stoatcapt.txt", "stoattrap.txt"),
        ("scr_demo", "capt.txt", "trap.txt"),
    ],
)
def test_secrs_own_files_agree_with_their_tables(shared, folder, file, detectors):
    folder = shared / "data" / folder
    ours = read(folder / file, detectors=detectors and folder / detectors)
    assert_same(ours, read(folder / "captures.csv", detectors=folder / "detectors.csv"))
