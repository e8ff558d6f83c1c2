"""Captures as they come from a field book: a row each, with dates, times and slips. The data here are made up."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeco.data.layouts.histories.reader import histories_table, read_histories
from jaxeco.data.source import Source
from jaxeco.errors import InputError

CAUGHT = np.array([[1, 1, 0, 1], [1, 0, 1, 0], [0, 1, 1, 1], [1, 1, 1, 0], [0, 0, 1, 1], [1, 0, 0, 1]])
ANIMAL, OCCASION = np.nonzero(CAUGHT)
TAGS = [f"T{at}" for at in ANIMAL]
EVEN = np.array(["2021-07-01", "2021-07-03", "2021-07-05", "2021-07-07"])[OCCASION]
UNEVEN = np.array(["2021-07-01", "2021-07-03", "2021-07-23", "2021-07-25"])[OCCASION]
CLOCK = [f"{6 + at // 4:02}:{7 * at % 60:02}" for at in range(len(TAGS))]


def read(cells, timed=False, **settings):
    return read_histories(Source.from_settings({"file": pd.DataFrame(cells), **settings}), timed=timed)


def warned(survey):
    return " | ".join(f"{code}: {message}" for code, message in survey.account.cautions)


@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        ({"Tag": TAGS, "Date": EVEN, "Time": CLOCK}, {}),
        ({"Tag": TAGS, "Date": EVEN, "Time": [int(each.replace(":", "")) for each in CLOCK]}, {}),
        ({"Tag": TAGS, "Date": [f"{day} {time}" for day, time in zip(EVEN, CLOCK, strict=True)]}, {}),
        ({"Tag": TAGS, "Year": 2021, "Date": EVEN}, {}),
        ({"ID": range(len(TAGS)), "Tag": TAGS, "Date": EVEN}, {}),
        ({"ID": [0, *range(len(TAGS))], "Tag": [TAGS[0], *TAGS], "Date": [EVEN[0], *EVEN]}, {}),
        ({"PIT_tag_id": TAGS, "caught_on": EVEN}, {}),
        ({"Tag": TAGS, "Session": np.array(["Nov", "Dec", "Jan", "Feb"])[OCCASION]}, {}),
        ({"Tag": TAGS, "Session": OCCASION + 1, "net1": ANIMAL % 2, "net2": 0}, {}),
        ({"Tag": TAGS, "year": 2020 + OCCASION // 2, "visit": 1 + OCCASION % 2}, {"occasion": ["year", "visit"]}),
        (
            {"Tag": TAGS, "year": 2020 + OCCASION // 2, "month": 5, "day": 9 + OCCASION % 2},
            {"occasion": ["day", "month", "year"]},
        ),
    ],
)
def test_the_contents_decide_the_roles(columns, roles):
    survey = read(columns, columns=roles)
    assert survey.arrays()["captures"].tolist() == CAUGHT.tolist()
    assert not warned(survey)


@pytest.mark.parametrize(
    ("columns", "timed", "says"),
    [
        ({"Tag": TAGS, "year": 2020 + OCCASION // 2, "visit": 1 + OCCASION % 2}, True, '["year", "visit"]'),
        ({"Tag": TAGS, "year": 2020 + OCCASION // 2, "day": 1 + OCCASION}, False, "that day tells apart"),
        ({"Tag": TAGS, "Time": CLOCK}, False, "times of day"),
        ({"Tag": TAGS, "Ring": ANIMAL // 2, "Date": EVEN}, False, 'animal = "Ring"'),
        ({"ID": range(len(TAGS)), "Toe": TAGS, "Date": EVEN}, False, "only numbers the rows"),
        ({"Tag": TAGS, "Session": OCCASION + 1, "Date": UNEVEN}, True, "intervals = [2, 20, 2]"),
        ({"Tag": TAGS, "Session": OCCASION, "Date": [*UNEVEN[:-1], "2021-0725"]}, True, "[2, 20, 2]"),
        ({"Tag": TAGS, "Session": OCCASION, "Date": 44378 + OCCASION**2}, True, "intervals = [1, 3, 5]"),
        ({"Tag": TAGS, "Session": OCCASION + 1, "Year": 2000 + OCCASION**2}, True, "intervals = [1, 3, 5]"),
        ({"Tag": TAGS, "Session": np.array([1, 2, 4, 5])[OCCASION]}, False, "no row with Session 3"),
        ({"Tag": TAGS, "Session": np.array(["dry", "wet", "cold", "hot"])[OCCASION]}, True, "first appear"),
        ({"Tag": TAGS, "Date": EVEN, "Dead": np.arange(len(TAGS)) == 2}, True, 'lost = "Dead"'),
        ({"y1": [1, 0, 1], "y2": [0, 1, 1], "animals": [31, 12, 5]}, False, 'freq = "animals"'),
        ({"id": ["a", "b", "a"], "y1": [1, 1, 0], "y2": [0, 1, 1]}, False, "a is in row 1, row 3"),
        ({"site": list("abcde"), "y1": 1, "y2": [0, 1, 0, 1, 1]}, False, "rows are sites"),
        ({"y1": [1] * 60, "y2": [1, None] * 30}, True, "no animal was ever missed"),
        ({"Visit 1": [1, 1], "Visit 2": [0, 1], "Vist 3": [1, 0]}, False, "Vist 3"),
        ({"y1": [1], "y2": [1], "y3": [0]} | {f"date.{j + 1}": [UNEVEN[j]] for j in range(3)}, True, "2, 22 days"),
    ],
)
def test_what_the_file_puts_in_doubt_is_a_warning(columns, timed, says):
    assert says in warned(read(columns, timed))


@pytest.mark.parametrize(
    "names", [("2023-06-01_2023-06-14", "2023-06-15_2023-06-28", "sex"), ("y1", "y2", "yr3"), ("det1", "det2", "date9")]
)
def test_sound_headings_give_no_warning(names):
    assert not warned(read(dict(zip(names, ([1, 1], [0, 1], [1, 0]), strict=True))))


def test_intervals_from_dates():
    beside = {"Tag": TAGS, "Session": OCCASION + 1, "Date": UNEVEN}
    assert not warned(read(beside)) and not warned(read(beside, True, intervals=[1, 1, 1]))
    assert read(beside, True, intervals="days").facts["intervals"] == [2, 20, 2]
    weeks = read({"Tag": TAGS, "Date": UNEVEN}, True, intervals="weeks")
    assert weeks.facts["intervals"] == pytest.approx([2 / 7, 20 / 7, 2 / 7], abs=1e-6) and not warned(weeks)
    unasked = read({"Tag": TAGS, "Date": UNEVEN}, True)
    assert unasked.facts["intervals"] == [2, 20, 2] and "for one day" in warned(unasked)
    assert read(histories_table(unasked), True).facts["intervals"] == [2, 20, 2]
    with pytest.raises(InputError, match="needs dates"):
        read({"Tag": TAGS, "Session": OCCASION}, True, intervals="days")


@pytest.mark.parametrize("text", ["id,occasion,y\na,1,1\n,2,0\na,3,1\n", "id,occasion\na,1\nnone,2\na,3\n"])
def test_a_row_may_mark_an_occasion_with_no_capture(text, saved):
    survey = read_histories(saved(text))
    assert survey.arrays()["captures"].tolist() == [[1, 0, 1]]
    assert [entry["places"] for entry in survey.account.left_out] == ["row 3"]


def test_keep_chooses_animals_without_losing_the_occasions_that_missed_them(saved):
    rows = "id,year,night,species\na,1,1,vole\nb,1,1,shrew\nb,1,2,shrew\na,1,3,vole\nb,1,3,shrew\na,2,4,vole\n"
    voles = read_histories(saved(rows, keep={"species": "vole", "year": 1}, columns={"occasion": "night"}))
    assert voles.arrays()["captures"].tolist() == [[1, 0, 1]] and not warned(voles)
    grid = read_histories(saved(rows.replace("species", "grid"), keep={"grid": "vole", "year": 1}))
    assert "no row that keep chose has night 2" in warned(grid)


def test_an_empty_occasion_keeps_its_weather(saved):
    survey = read_histories(saved("id,occasion,rain\na,1,5\n,2,9\na,3,0\n"))
    assert survey.covariates["rain"].values.tolist() == [5, 9, 0]


@pytest.mark.parametrize("row", [",2,1,", ",1,,14", "unmarked,2,1,"])
def test_a_capture_with_no_name_is_not_an_empty_row(row, saved):
    text = "id,occasion,y,mass\na,1,1,12\n" + row + "\nb,1,1,13\n"
    with pytest.raises(InputError, match="row 3, column id"):
        read_histories(saved(text.replace(",y,", ",note,") if row.endswith("14") else text))


def test_the_animal_that_changes_is_named(saved):
    text = "id,occasion,reach\na,1,up\na,3,up\nb,1,up\nb,2,down\nc,1,down\nc,2,down\n"
    assert "reach changes within animal b (row 4, row 5)" in read_histories(saved(text)).facts["doubts"]["reach"]


def test_groups_may_name_columns_of_counts(saved):
    survey = read_histories(saved("ch,male,female\n10,3,0\n11,1,2\n", groups=["male", "female"]))
    assert survey.arrays()["freq"].tolist() == [3, 1, 2]
    assert survey.covariates["group"].values.tolist() == ["male", "male", "female"]


def test_the_frequency_of_a_radio_counts_no_animals(saved):
    assert read_histories(saved("ch,freq\n10,150.123\n11,151.204\n")).arrays()["freq"].tolist() == [1, 1]


def test_a_count_shows_that_its_comma_marks_thousands(saved):
    assert read_histories(saved('ch,freq\n10,"1,077"\n11,5\n')).arrays()["freq"].tolist() == [1077, 5]
    with pytest.raises(InputError, match="decimal mark or a thousands separator"):
        read_histories(saved('ch,freq\n10,"1,000"\n11,5\n'))


def test_the_account(saved):
    survey = read_histories(saved("tag,night,sex,age\na,1,F,ad\nb,1,M,juv\na,2,F,ad\na,2,F,ad\n", keep={"age": "ad"}))
    assert survey.account.lines() == [
        "Read 2 of 4 rows of data.csv.",
        "Roles: animal = tag; occasion = night.",
        "Left over, for formulas to use: sex, age.",
        "Left out: 1 row that keep did not choose (row 3).",
        "Left out: 1 row with an animal that a later row has on the same occasion (row 4).",
        "Totals: animals 1; captures by occasion 1, 1.",
    ]
    assert json.loads(json.dumps(survey.account.record()))["totals"] == {"animals": 1, "captures by occasion": [1, 1]}


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 9), st.integers(0, 700)), min_size=1, max_size=30))
def test_every_row_is_a_capture_or_is_accounted_for(rows):
    frame = pd.DataFrame([(f"T{a}", f"2022-06-0{d}", f"{6 + m // 60}:{m % 60:02}") for a, d, m in rows])
    survey = read(frame.set_axis(["tag", "date", "time"], axis=1), columns={"occasion": "date"})
    assert survey.arrays()["captures"].sum() == len({row[:2] for row in rows}) == survey.account.rows_used
