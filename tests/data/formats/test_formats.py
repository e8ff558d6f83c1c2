"""Workbooks, R data, .inp and .pao. The data here are made up."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import shutil
import struct
import subprocess
import tomllib
import zipfile

import openpyxl
import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeco.cli.inspection import inspection_of
from jaxeco.data import limits
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.layouts.histories.reader import read_histories
from jaxeco.data.source import Source
from jaxeco.data.tables.files import main_table
from jaxeco.errors import InputError

ROWS = [["site", "y1", "y2", "day"], [1, 0, 1, dt.date(2024, 3, 25)], [2, 0, None, dt.date(2024, 4, 2)]]
CSV = "site,y1,y2,day\n1,0,1,2024-03-25\n2,0,NA,2024-04-02\n"
INP = "/* two\ngroups */ 110 2 -1 1.5;\n/* a; b */ 0.1 0 3\n 2.5; 100 0 0 3.5;\n"
MATRIX = "/* glabel(1)=Adult\nglabel(2)=Young */ recovery matrix group=1;\n3 02 1;\n4 5;\n30 40;\n"
MATRIX += "Recovery Matrix Group = 2; 1 0 0; 2 1; 10 20;"
PAO = "2\t4\n0\t1\t-\t0\t2\n1\t1\t0\t0\t1\n1\nElev\n5\n6\n1\nWind\n1\t2\t0\t3\n4\t5\t6\t7\n2;1 \ntitle\nnorth\nsouth\n"


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def test_a_workbook_with_notes_and_a_title(saved, assert_same):
    data = workbook(Notes=[["y1", "first visit"], ["y2", "second visit"]], Birds=[["Bog survey"], [], *ROWS])
    survey = read_detections(saved(data, "book.xlsx"))
    assert_same(survey, read_detections(saved(CSV)))
    assert (survey.name, survey.lines.tolist()) == ("book.xlsx#Birds", [4, 5])


def test_choosing_a_sheet(saved):
    source = saved(workbook(North=ROWS, South=[*ROWS, [3, 1, 1]]), "book.xlsx")
    with pytest.raises(InputError, match=r"several sheets.*book\.xlsx#North"):
        main_table(source)
    assert len(main_table(Source(file=f"{source.file}#south"))) == 3


def test_a_workbook_that_dropped_leading_zeros(saved):
    with pytest.raises(InputError, match="leading zeros"):
        read_histories(saved(workbook(Sheet1=[["ch", "sex"], [1010, "F"], [11, "M"]]), "book.xlsx"))


def test_a_far_cell_is_refused_before_a_grid_is_made(saved):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["Z1000000"] = 1
    book.save(stream)
    with pytest.raises(InputError, match="too large"):
        main_table(saved(stream.getvalue(), "book.xlsx"))


def zipped(data):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", data)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_small_file_that_unpacks_past_the_limit(pack, saved, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="bytes when unpacked"):
        main_table(saved(pack(bytes(100_000))))


def test_a_compact_r_sequence_past_the_limit(saved):
    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    name = ints(2, 1, 0x40009, 14) + b"compact_intseq" + ints(254)
    state = ints(14, 3) + struct.pack(">3d", limits.CELLS + 1, 1, 1)
    data = b"X\n" + ints(3, 0x40300, 0x30500, 5) + b"UTF-8" + ints(238) + name + state + ints(254)
    with pytest.raises(InputError, match="too large"):
        main_table(saved(data, "long.rds"))


def test_an_rds_data_frame(tmp_path):
    frame = pd.DataFrame({"y1": [1, 1], "y2": [0.0, None], "sex": pd.Categorical(["M", "F"], ["M", "F"])})
    rdata.write_rds(tmp_path / "a.rds", frame)
    survey = read_histories(Source(file=tmp_path / "a.rds"))
    assert survey.arrays()["watched"].tolist() == [[True, True], [True, False]]
    assert survey.facts["levels"] == {"sex": ["M", "F"]}


R_SCRIPT = """
y <- rbind(c(0, 1, 1, NA), c(0, 0, 1, 0))
wind <- rbind(c(1, 2, 3, NA), c(5, 6, 7, 8))
setClass("unmarkedMultFrame", representation(y = "matrix", siteCovs = "ANY", obsCovs = "ANY", numPrimary = "numeric"))
sites <- data.frame(day = as.Date(c("2024-03-25", "2024-04-02")))
umf <- new("unmarkedMultFrame", y = y, siteCovs = sites, obsCovs = data.frame(wind = c(t(wind))), numPrimary = 2)
by_season <- function(x) aperm(array(x, c(2, 2, 2)), c(1, 3, 2))
three <- function(x) by_season(x)[c(1, 2, 2), , ]
sp <- list(y = three(y), occ.covs = sites[c(1, 2, 2), , drop = FALSE], det.covs = list(wind = three(wind)))
camera <- list(detection_history = y, effort = wind)
cube <- by_season(y)
helper <- function(x) x + 1
save(umf, sp, camera, cube, helper, file = "objects.RData")
"""


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_objects_saved_by_r(tmp_path, saved, assert_same):
    (tmp_path / "make.R").write_text(R_SCRIPT)
    subprocess.run(["Rscript", "make.R"], cwd=tmp_path, check=True)
    path = tmp_path / "objects.RData"
    text = "y1,y2,y3,y4,day,wind.1,wind.2,wind.3,wind.4\n0,1,1,NA,2024-03-25,1,2,3,NA\n"
    second = "0,0,1,0,2024-04-02,5,6,7,8\n"
    for name, twin in (("umf", text + second), ("sp", text + second * 2)):
        assert_same(read_detections(Source(file=f"{path}#{name}"), True), read_detections(saved(twin, seasons=2), True))
    assert read_detections(Source(file=f"{path}#camera")).covariates["effort"].values[1].tolist() == [5, 6, 7, 8]
    with pytest.raises(InputError, match="which axis"):
        main_table(Source(file=f"{path}#cube"))


def test_inp_groups_covariates_losses_and_dots(saved, assert_same):
    survey = read_histories(saved(INP, "a.inp", groups={"sex": ["M", "F"]}, covariates=["mass"]))
    assert_same(survey, read_histories(saved("ch,freq,sex,mass\n110,2,M,1.5\n110,-1,F,1.5\n0.1,3,F,2.5\n")))
    assert survey.lines.tolist() == [2, 2, 3]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("110 1 0 1;\n110 0 1 0;\n011 0 1 1;", ["ch", "freq", "group", "cov1"]),
        ("110 1 0 1;\n110 1 1 0;\n011 1 1 1;", ["ch", "freq", "cov1", "cov2"]),
        ("110 4 0;\n011 3 2;", ["ch", "freq", "group"]),
        ("/* occasions=3 groups=1 */ 110 4 0;\n011 3 2;", ["ch", "freq", "cov1"]),
    ],
)
def test_inp_columns_that_need_no_declaration(text, columns, saved):
    assert main_table(saved(text, "a.inp")).columns == columns


def test_inp_whose_comment_counts_its_groups_and_whose_last_semicolon_is_left_off(saved):
    survey = read_histories(saved("/* Group 1=Males Group 2=Females */\n110 4 12;\n100 0 0;\n011 3 17", "a.inp"))
    assert survey.arrays()["freq"].tolist() == [4, 12, 3, 17]
    assert "Left out: 1 row with a count of 0 (row 3)." in survey.account.lines()


def test_inp_of_nests_and_of_known_fates(saved):
    nests = main_table(saved("Nest Survival Group=1;\n/*A*/ 1 9 9 0 1 2.5;", "a.inp", covariates=["robel"]))
    assert nests.columns == ["FirstFound", "LastPresent", "LastChecked", "Fate", "Freq", "robel"]
    fates = main_table(saved("known fate group=1;\n48 1;\n47 0;", "a.inp")).cells
    assert fates.to_numpy().tolist() == [["1000", 47], ["1100", 1], ["0010", 47]]


def test_recovery_matrices(saved):
    cells = main_table(saved(MATRIX, "a.inp")).cells
    assert list(cells) == ["group", "year", "banded", "r1", "r2", "r3"]
    assert cells.to_numpy().tolist()[1:3] == [["Adult", 2, 40, 0, 4, 5], ["Young", 1, 10, 1, 0, 0]]


def test_pao_with_seasons_and_frequencies(saved):
    survey = read_detections(saved(PAO, "a.pao"), seasons=True)
    assert survey.coords["site"] == ["north (1)", "north (2)", "south (1)"]
    assert survey.arrays()["surveyed"][0].tolist() == [[True, True], [False, True]]
    assert survey.covariates["Wind"].values[2].tolist() == [[4, 5], [6, 7]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", "110 1;\n011 2\n101 1;\n111 1;", "row 2.*missing semicolon"),
        ("a.inp", "110 1;\n101 3;\n011", "row 3.*semicolon"),
        ("a.inp", "110 1\n011 2\n", "row 1.*semicolon"),
        ("a.inp", "110 1;\n/* 011 2;", "row 2.*never closed"),
        ("a.inp", "110 4 12;\n011 3 17;", "which count groups"),
        ("a.inp", "known fate group=1;\n48 49;", "row 2: give the number at risk"),
        ("a.inp", "Nest Survival Group=1;\n1 5 9 0;", "row 2.*5 are needed"),
        ("a.inp", MATRIX.replace("4 5;", "4;"), "row 4: year 2 needs 2"),
        ("a.pao", PAO.replace("2;1", "2;2"), "multi-method"),
        ("a.pao", PAO[:36], "cut short"),
        ("a.xlsx", b"PK\x03\x04 not whole", "damaged"),
        ("a.rda", gzip.compress(b"RDX3\nX\n\0\0"), "damaged"),
    ],
)
def test_refusals(name, text, message, saved):
    with pytest.raises(InputError, match=message):
        main_table(saved(text, name))


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.sampled_from([("a.csv", CSV), ("a.inp", INP), ("b.inp", MATRIX), ("a.pao", PAO)]),
    st.integers(0, 90),
    st.integers(0, 12),
    st.text('019,;.-"\t\n /*y', max_size=3),
)
def test_a_damaged_file_still_gives_a_model_file(tmp_path_factory, sample, start, length, insert):
    name, text = sample
    path = tmp_path_factory.getbasetemp() / name
    path.write_text(text[:start] + insert + text[start + length :])
    assert tomllib.loads(inspection_of(path))["data"]["file"] == str(path)
