"""Files as R, Excel, openpyxl and PRESENCE really save them. The data here are made up."""

from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.layouts.histories.reader import read_histories
from jaxeco.data.source import Source
from jaxeco.data.tables.files import main_table
from jaxeco.errors import InputError

HERE = Path(__file__).parent


def r_object(name):
    return Source(file=f"{HERE}/r/objects.RData#{name}")


def test_r_date_times_keep_the_clock_of_their_zone():
    table = main_table(r_object("types"))
    clock = [pd.Timestamp("2022-06-01 23:30"), pd.Timestamp("2022-01-02 00:10")]
    assert table.cells["tokyo"].tolist() == table.cells["denver"].tolist() == clock
    assert [note.split()[0] for note in table.account.notes] == ["unzoned"]


def test_integer64_keeps_every_digit():
    table = main_table(r_object("types"))
    assert table.labels("tag", missing=True).tolist() == ["9007199254740993", None]
    assert table.numbers("change").tolist() == [1, -2]


@pytest.mark.parametrize("part", ["", "#fitted$data"])
def test_a_workspace_with_fitted_models(part):
    survey = read_detections(Source(file=f"{HERE}/r/workspace.RData{part}"))
    assert survey.arrays()["detected"].sum(axis=1).tolist() == [2, 1, 0, 3]


def test_an_unmarked_frame_says_its_kind():
    assert main_table(r_object("removal")).facts["piFun"] == "removalPiFun"
    assert main_table(r_object("false_positives")).facts["type"] == [2, 2, 0]
    with pytest.raises(InputError, match="holds sites, and not captures"):
        read_histories(r_object("removal"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("disguised", "not separate visits"),
        ("skipping", "skips seasons"),
        ("timed", "is an unmarkedFrameOccuTTD"),
        ("shuffled", "same sites in different orders"),
    ],
)
def test_r_objects_that_would_be_misread(name, message):
    with pytest.raises(InputError, match=message):
        main_table(r_object(name))


def test_xls_with_notes_a_title_merged_cells_and_dates(saved, assert_same):
    twin = saved("site,y1,y2,day\n1,0,1,2024-03-25\n2,0,NA,2024-04-02\n")
    survey = read_detections(Source(file=HERE / "made_up.xls"))
    assert_same(survey, read_detections(twin))
    assert survey.lines.tolist() == [4, 5]


def test_a_formula_with_no_stored_value_is_refused_only_where_it_is_used(tmp_path):
    def book(*rows):
        made = openpyxl.Workbook()
        for row in rows:
            made.active.append(row)
        made.save(tmp_path / "book.xlsx")
        return Source(file=tmp_path / "book.xlsx")

    with pytest.raises(InputError, match="row 3, column y2: this formula has no stored value"):
        read_histories(book(["y1", "y2"], [1, 0], [1, "=A3"]))
    survey = read_histories(book(["y1", "y2", "total"], [1, 0, "=A2+B2"], [1, 1, "=A3+B3"]))
    assert "row 2, column total: this formula has no stored value" in survey.facts["doubts"]["total"]


@pytest.mark.parametrize("title", ["Frogs", "", " "])
@pytest.mark.parametrize("surveys", ["", "May\nJune\n"])
def test_the_title_of_a_pao_may_be_blank(title, surveys, saved):
    text = f"2\t2\n0\t1\n0\t0\n0\n0\n2\n{title}\nnorth\nsouth\n{surveys}"
    assert read_detections(saved(text, "a.pao")).coords["site"] == ["north", "south"]
