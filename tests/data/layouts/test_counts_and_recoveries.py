"""Files of band recoveries and of recorded counts, as people save them."""

import pytest

from jaxeco.data.layouts.counts import read_counts
from jaxeco.data.layouts.histories.reader import read_histories
from jaxeco.data.layouts.recoveries import read_recoveries
from jaxeco.errors import InputError

RECORDS = ["01", "10", "11"]
MATRIX = "place,year,banded,r1995,r1996,mass\nZürich,1995,1400,35,17,1.25\nGenève,1996,400,,16,2.5\n"
PAIRS = "ch,freq,place,mass\n1100,35,Zürich,1.25\n1001,17,Zürich,1.25\n1000,1348,Zürich,1.25\n"
PAIRS += "0011,16,Genève,2.5\n0010,384,Genève,2.5\n"


@pytest.mark.parametrize(("text", "form"), [(MATRIX, None), (PAIRS, "live-dead")], ids=["matrix", "pairs"])
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_recoveries_from_a_continental_spreadsheet(saved, text, form, encoding):
    text = "Mallards\r\n\r\n" + text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    survey = read_recoveries(saved(text.encode(encoding), format=form))
    assert survey.observed["recovered"].values.tolist() == [[35, 17], [0, 16]]
    assert survey.observed["banded"].values.tolist() == [1400, 400]
    assert [each.values.tolist() for each in survey.covariates.values()] == [["Zürich", "Genève"], [1.25, 2.5]]


def test_gbk_that_partly_passes_for_utf8_is_not_guessed(saved):
    content = PAIRS.replace("Zürich", "靶杆故蹦靶杆").replace("Genève", "Bern").encode("gbk")
    with pytest.raises(InputError, match="name its encoding"):
        read_recoveries(saved(content, format="live-dead"))


@pytest.mark.parametrize(("read", "form"), [(read_recoveries, "live-dead"), (read_histories, None)])
def test_a_column_that_may_count_the_animals_of_each_group_is_not_taken_for_a_covariate(saved, read, form):
    text = "ch,sex,count\n1100,F,12\n1100,M,9\n1000,F,80\n"
    with pytest.raises(InputError, match='freq = "count"'):
        read(saved(text, format=form))
    observed = read(saved(text, format=form, columns={"freq": "count"})).arrays()
    assert observed["banded" if form else "freq"].sum() == 101
    assert "count" in read(saved(text + "1000,F,3\n", format=form)).covariates


@pytest.mark.parametrize(("text", "form"), [("year,banded,r1,r2\n1,0,0,0\n", None), ("ch,freq\n1100,0\n", "live-dead")])
def test_recoveries_of_no_animals_are_refused(saved, text, form):
    with pytest.raises(InputError, match="holds no animals"):
        read_recoveries(saved(text, format=form))


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("record,count\n11,7\n1,1200\n10,35\n", {}),
        ("history,count\n01,1200\n10,35\n11,7\n", {}),
        ('"","count"\n"1",1200\n"2",35\n"3",7\n', {}),
        ("history,count\n11,7\n01,1200\n10,35\n", {"columns": {"record": "history"}}),
    ],
)
def test_every_layout_gives_the_same_counts(saved, text, settings):
    assert read_counts(saved(text, **settings), RECORDS).arrays()["counts"].tolist() == [1200, 35, 7]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("history,count\n11,7\n01,1200\n10,35\n", {}, 'another order.*record = "history"'),
        ('"","count"\n"11",7\n"01",1200\n"10",35\n', {}, "another order"),
        ("count\n1200\n35\n7\n", {"species": "fox"}, "species has no meaning"),
    ],
)
def test_counts_in_doubt_are_refused(saved, text, settings, message):
    with pytest.raises(InputError, match=message):
        read_counts(saved(text, **settings), RECORDS)
