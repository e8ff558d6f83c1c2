"""CSV as people save it. The data here are made up."""

import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeco.data import limits
from jaxeco.data.formats.output import escape, unescape, write_csv
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.source import Source
from jaxeco.data.tables.files import main_table
from jaxeco.errors import InputError

CLEAN = """site,y1,y2,y3,elev,habitat,day
Río,0,1,NA,1250.5,bog,2024-03-25
B,1,0,0,-3.25,wood,2024-04-02
C,0,0,1,NA,bog,2024-05-01
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def dated(first, second, third):
    return CLEAN.replace("2024-03-25", first).replace("2024-04-02", second).replace("2024-05-01", third)


VARIANTS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "spaces as separator": CLEAN.replace(",", "  "),
    "hint": "sep=;\n" + SEMICOLONS,
    "title": "Bog survey, 2024\n\n" + CLEAN,
    "padded title": "Bog survey;;;;;;\n;;;;;;\n" + SEMICOLONS,
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,,,,,,\n\n"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "header case": CLEAN.replace("site,y1,y2,y3,elev", "SITE,Y1,y 2,Y_3,Elev"),
    "true and false": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",false,"),
    "minus sign": CLEAN.replace("-3.25", "\u22123.25"),
    "day first": dated("25/03/2024", "02/04/2024", "01/05/2024"),
    "month first": dated("3/25/24", "4/2/24", "5/1/24"),
    "named months": dated("25-Mar-2024", '"April 2, 2024"', "1 May 2024"),
    "day numbers": dated("45376", "45384", "45413"),
} | {f"missing {gap!r}": CLEAN.replace("NA", gap) for gap in ("", "n/a", "NaN", ".", "-", "#N/A", "NULL", "None")}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(name, saved, assert_same):
    assert_same(read_detections(saved(VARIANTS[name])), read_detections(saved(CLEAN)))


def test_the_clean_file_has_the_right_values(saved):
    survey = read_detections(saved(CLEAN))
    assert survey.coords == {"site": ["Río", "B", "C"], "visit": ["1", "2", "3"]}
    assert survey.arrays()["detected"].tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
    np.testing.assert_array_equal(survey.covariates["elev"].values, [1250.5, -3.25, np.nan])
    assert survey.covariates["day"].values.tolist() == [45376, 45384, 45413]


@pytest.mark.parametrize(("label", "encoding"), [("千葉市", "cp932"), ("ｲｽﾐｼ", "cp932"), ("Bärenhöhle", "cp1252")])
def test_legacy_encodings_are_told_apart(label, encoding, saved):
    assert read_detections(saved(CLEAN.replace("Río", label).encode(encoding))).coords["site"][0] == label


def test_another_code_page_must_be_named(saved):
    data = CLEAN.replace("Río", "Болото").encode("cp1251")
    with pytest.raises(InputError, match=r"row 2.*encoding"):
        read_detections(saved(data))
    assert read_detections(saved(data, encoding="cp1251")).coords["site"][0] == "Болото"


@pytest.mark.parametrize(
    ("cells", "cause", "mend", "values"),
    [
        (["1.234", "2", "3"], "thousands", {"decimal": ","}, [1234, 2, 3]),
        (["1,234", "2", "3"], "thousands", {"decimal": ","}, [1.234, 2, 3]),
        (["01/02/2024", "02/02/2024", "NA"], "month first", {"dates": "day-first"}, [45323, 45324, np.nan]),
        (["-999", "2", "3"], "missing value", {"missing": [-999]}, [np.nan, 2, 3]),
        (["lost", "2", "3"], "not a number", {"missing": "lost"}, [np.nan, 2, 3]),
    ],
)
def test_an_ambiguous_column_is_a_doubt_and_not_a_refusal(cells, cause, mend, values, saved):
    text = "y1;y2;x\n" + "".join(f"0;1;{cell}\n" for cell in cells)
    survey = read_detections(saved(text))
    assert survey.covariates["x"].dtype == object
    assert cause in survey.facts["doubts"]["x"]
    assert "data.csv, row 2, column x" in survey.facts["doubts"]["x"]
    np.testing.assert_array_equal(read_detections(saved(text, **mend)).covariates["x"].values, values)


def test_levels(saved):
    survey = read_detections(saved("y1,y2,a,b,c\n0,1,Old  wood,none,0\n0,1,old wood,low,1\n0,1,old wood,NA,2+\n"))
    assert survey.covariates["a"].values.tolist() == ["old wood"] * 3
    assert survey.covariates["b"].values.tolist() == ["none", "low", None]
    assert survey.covariates["c"].values.tolist() == ["0", "1", "2+"]
    assert not survey.facts


@pytest.mark.parametrize("text", ["distance\n1,5\n2,25\n3\n", "Stakes, 1977\ndistance\n1.5\n2.25\n3\n"])
def test_a_single_column(text, saved):
    assert main_table(saved(text)).numbers("Distance").tolist() == [1.5, 2.25, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("y1,y2\n", "no rows"),
        ("a,0,1,0\nb,0,0,0\n", "not a header"),
        ("y1,y2,x\n0,1,2\n\n0,1\n1,1,2\n", "row 4: the header has 3 cells, but this row has 2"),
        ("y1,y2,x\n0,1,2\n0,1,2,5\n1,1,2\n", "row 3: the header has 3 cells, but this row has 4"),
        ('y1,y2,x\n0,1,a\n0,1,"b\n1,1,c\n', "row 3: a quotation mark"),
        ("site,y1,y2\na,0,1\nb,0,0\nTotal,0,1\n", "row 4: 'Total'"),
        ("y1,y2,y2\n0,1,1\n", "more than one column named y2"),
        ("y1,y2\n1,\n,1\n", "no 0"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not text"),
    ],
)
def test_refusals(text, message, saved):
    with pytest.raises(InputError, match=message):
        read_detections(saved(text))


@pytest.mark.parametrize("limit", ["FILE_BYTES", "ROWS", "COLUMNS", "CELLS"])
def test_limits(limit, saved, monkeypatch):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="too large"):
        main_table(saved(CLEAN))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"interval": [1]}, "Did you mean intervals"),
        ({"intervals": [1, -1]}, "positive"),
        ({"keep": "Adult"}, "table of columns"),
        ({"file": 3}, "name of a file"),
        ({"file": "scheme://birds.csv"}, "Only local files"),
        ({"file": "bird.csv"}, "Did you mean birds.csv"),
        ({"file": "."}, "not an ordinary file"),
        ({"file": "birds.csv", "keep": {"habitat": "bogs"}}, "Did you mean bog"),
        ({}, "no data"),
    ],
)
def test_bad_settings(given, message, tmp_path):
    (tmp_path / "birds.csv").write_text(CLEAN, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        main_table(Source.from_settings(given, tmp_path))


def test_settings_come_back_as_json(tmp_path):
    source = Source.from_settings({"file": "a.csv", "sites": pd.DataFrame(), "intervals": np.ones(2)}, tmp_path)
    assert source.settings() == {"file": str(tmp_path / "a.csv"), "intervals": [1.0, 1.0]}


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "@a", "-x", "-1.5"], "value": [-1.0, 2, 3, np.nan]})
    write_csv(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "'=name,value\n'=1+1,-1.0\n'@a,2.0\n'-x,3.0\n-1.5,NA\n"
    assert main_table(Source(file=tmp_path / "out.csv")).labels("=name").tolist() == frame["=name"].tolist()
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("'=+-@\t\r a1", max_size=5))
def test_the_escape_can_be_undone(text):
    assert unescape(escape(text)) == text


def test_csv_needs_no_heavy_import(saved):
    script = (
        "import sys; from jaxeco.data.layouts.detections.reader import read_detections, Source; "
        "read_detections(Source(file=sys.argv[1])); print({'jax', 'rdata', 'python_calamine'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script, saved(CLEAN).file], capture_output=True, text=True, check=True)
    assert done.stdout == "set()\n"
