"""Capture histories. The data here are made up."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xarray import Variable

from jaxeco.data.formats.output import write_csv
from jaxeco.data.layouts.histories.reader import blank_histories, histories_table, read_histories
from jaxeco.data.source import Source
from jaxeco.errors import InputError


def captures(survey):
    return survey.arrays()["captures"].tolist()


@pytest.mark.parametrize(
    "data",
    [
        "y1,y2,y3\n0,1,1\n1,0,0\n",
        "y3,y1,y2\n1,0,1\n0,1,0\n",
        "0,1,1\n1,0,0\n",
        "Hares, 1972\nObserver,Lee\ny1,y2,y3\n0,1,1\n1,0,0\n",
        "y1,y2,y3\na,no,yes,yes\nb,yes,no,no\n",
        "tag,occasion,net1,net2\na,3,0,1\nb,1,1,0\na,2,1,0\n",
        "ch\n011\n100\n",
        "011\n100\n",
        "CH,freq\n'011,1\n111,0\n100,1\n",
        "tag,occasion\na,3\nb,1\nA,2\n",
        "tag,night,y\na,1,0\na,2,1\na,3,1\nb,1,1\n",
        np.array([[0, 1, 1], [1, 0, 0]], bool),
        ["011", "100"],
        pd.DataFrame([[0, 1, 1], [1, 0, 0]], columns=[1981, 1982, 1983]),
    ],
)
def test_layouts(data, saved):
    columns = {"occasion": "night"} if "night" in str(data) else {}
    source = saved(data, columns=columns) if isinstance(data, str) else Source(file=data)
    assert captures(read_histories(source)) == [[0, 1, 1], [1, 0, 0]]


def test_columns_are_ordered_by_number():
    names = sorted(f"y{at}" for at in range(1, 13))
    survey = read_histories(Source(file=pd.DataFrame([[int(name == "y10") for name in names]], columns=names)))
    assert captures(survey) == [[0] * 9 + [1, 0, 0]]


def test_counts_losses_and_gaps(saved):
    survey = read_histories(saved("ch,freq,lost\n1.0,-2,0\n011,0,0\n1.1,3,1\n001,1,\n"))
    assert survey.coords["animal"] == ["1", "3", "4"]
    assert survey.lines.tolist() == [2, 4, 5]
    assert survey.arrays()["freq"].tolist() == [2, 3, 1]
    assert survey.arrays()["lost"].tolist() == [True, True, False]
    assert survey.arrays()["watched"][:, 1].tolist() == [False, False, True]


def test_a_filler_before_first_capture_has_no_effect(saved):
    survey = read_histories(saved("y1,y2,w.1,w.2,note,note\n0,1,unborn,2,a,b\n1,1,3,4,1,x\n"))
    np.testing.assert_array_equal(survey.covariates["w"].values, [[np.nan, 2], [3, 4]])
    assert "w" not in survey.facts["doubts"]


def test_a_long_table_puts_covariates_on_their_axes(saved):
    text = "id,year,sex,rain,mass,lost\na,2001,F,5,10,0\na,2004,f,7,11,1\nb,2002,M,6,12,0\nb,2004,M,7,13,0\n"
    survey = read_histories(saved(text))
    dims = {name: variable.dims for name, variable in survey.covariates.items()}
    assert dims == {"sex": ("animal",), "rain": ("occasion",), "mass": ("animal", "occasion")}
    assert survey.arrays()["lost"].tolist() == [True, False]
    assert "intervals = [1, 2]" in survey.facts["uneven"]
    assert read_histories(saved(text, intervals=[1, 2])).facts == {"intervals": [1.0, 2.0]}


def test_a_categorical_column_is_a_factor():
    frame = pd.DataFrame({"y1": [1, 1], "y2": [0, 1], "age": pd.Categorical([1, 2], [3, 2, 1])})
    survey = read_histories(Source(file=frame, occasions={"flood": ["no", "yes"]}))
    assert survey.covariates["age"].values.tolist() == ["1", "2"]
    assert survey.facts["levels"] == {"age": ["2", "1"]}
    assert survey.covariates["flood"].dims == ("occasion",)


LIVE_DEAD = "ch\n100000\n110000\n100100\n100001\n001000\n001100\n001001\n000010\n000011\n"


@pytest.mark.parametrize(
    ("text", "given", "message"),
    [
        ("ch\n1010\n11\n", {}, "row 3.*leading zeros"),
        ("ch\n1010\n1.01E+11\n", {}, "row 3.*rounded"),
        ("ch\n1010\n0110\n010\n", {}, "row 4.*4 occasions"),
        ("ch\n0A0B\n", {}, "multistate"),
        ("y1,y2\n1,2\n1,0\n", {}, "row 2, column y2.*multistate"),
        ("y1,y2\n1,0\n0,0\n", {}, "row 3.*no capture"),
        ("y1,y2,freq\n1,0,1.5\n", {}, "row 2, column freq.*whole"),
        ("y1,y2,count\n1,0,5\n1,1,2\n", {}, 'freq = "count"'),
        ("y1,y2,freq\n1,0,0\n", {}, "no animals"),
        ("y.1.1,y.1.2,y.2.1\n1,0,1\n", {}, "robust design"),
        ("y1,y2,y3\n1,0,1\n", {"intervals": [1]}, "2 intervals"),
        ("y1,y2,y3\n1,0,1\n", {"occasions": {"rain": [1, 2]}}, "rain has 2 values.*3 occasions"),
        ("y1,y2,y3\n1,0,1\n", {"columns": {"frq": "y1"}}, "Did you mean freq"),
        ("id,occasion,lost\na,1,1\na,2,0\n", {}, "row 2.*caught later"),
        (LIVE_DEAD, {}, "6 characters for 3 occasions"),
    ],
)
def test_refusals(text, given, message, saved):
    with pytest.raises(InputError, match=message):
        read_histories(saved(text, **given))


def test_declarations_lift_refusals(saved):
    assert read_histories(saved(LIVE_DEAD, format="live")).size("occasion") == 6
    assert captures(read_histories(saved("y1,y2\n2,0\n"), codes=(0, 1, 2))) == [[2, 0]]
    assert captures(read_histories(saved("y1,y2\n2,0\n", format="counts"))) == [[1, 0]]


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(1, 12), st.integers(2, 13), st.integers(0, 10**6))
def test_round_trip(tmp_path_factory, assert_same, animals, occasions, seed):
    rng = np.random.default_rng(seed)
    axes, shape = ("animal", "occasion"), (animals, occasions)
    watched = rng.random(shape) < 0.9
    caught = rng.integers(0, 3, shape).astype(np.int8) * watched
    caught[:, -1], watched[:, -1] = 1, True
    observed = {
        "captures": Variable(axes, caught),
        "freq": Variable("animal", rng.integers(1, 3, animals)),
        "lost": Variable("animal", rng.random(animals) < 0.2),
    } | ({} if watched.all() else {"watched": Variable(axes, watched)})
    covariates = {
        "mass": Variable(axes, np.where(rng.random(shape) < 0.1, np.nan, rng.normal(size=shape))),
        "mark": Variable("animal", rng.choice(np.array(["=left", 'a "b", c', "é;"], object), animals)),
    }
    survey = replace(blank_histories(occasions, animals), observed=observed, covariates=covariates)
    path = tmp_path_factory.getbasetemp() / "histories.csv"
    write_csv(histories_table(survey), path)
    assert_same(read_histories(Source(file=path), codes=(0, 1, 2)), survey)


def test_animals_never_caught_are_not_written():
    survey = blank_histories(2, 3)
    survey.observed["captures"].values[1, 0] = 1
    assert histories_table(survey).to_dict("list") == {"y1": [1], "y2": [0]}
