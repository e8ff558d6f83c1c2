"""inspect gives a model file for any table, and its advice can be tried. The data here are made up."""

import re
import tomllib

import pytest

import jaxeco as je
from jaxeco.cli.inspection import inspection_of
from jaxeco.protocol.registry import BUILT_IN

SIGHTINGS = "2011,2012,2013,2014\n1,0,0,0\n4,1,0,2\n1,1,0,0\n0,1,3,1\n0,0,1,0\n"
TRAPPED = "animal,occasion,trap,x,y,usage\na,1,A,,,\na,2,B,,,\n,1,A,0,0,1\n,2,A,0,0,1\n,1,B,20,0,1\n,2,B,20,0,1\n"
HERDS = "transect_id,length_km,perp_dist,group_size\nA,2.5,14,3\nA,2.5,52,7\nB,3.1,8,2\n"


def answered(text, folder):
    """The model with every suggested key taken out of its comment."""
    (folder / "start.toml").write_text(re.sub(r"(?m)^# (?=\w+ = [\[{\"\d])", "", text.partition("is saved in.")[2]))
    return je.read_model(folder / "start.toml")


@pytest.mark.parametrize(
    ("name", "content", "family", "says"),
    [
        ("a.csv", SIGHTINGS, "closed", '# format = "counts"'),
        ("a.csv", HERDS, "distance", 'distance = "perp_dist"'),
        ("a.csv", "point,Effort,distance\nP1,1,0-25\nP1,1,25-50\nP2,1,0-25\n", "distance", "[0.0, 25.0, 50.0]"),
        ("a.inp", "/* Group 1=Males Group 2=Females */\n110 3 2;\n101 4 1;", "closed", '["Males", "Females"]'),
        ("a.inp", "110 4 12;\n101 3 17;", "closed", '# groups = ["group1", "group2"]'),
        ("a.csv", "tag,date\na,01/02/2020\nb,01/02/2020\na,03/02/2020\n", "closed", '# dates = "day-first"'),
        ("a.csv", "P,Q,E\n1,0,1\n0,1,0\n1,1,0\n0,0,1\n", "closed", '# columns = { y = ["P", "Q", "E"] }'),
        ("a.csv", "year,banded,r1,r2\n1,50,3,2\n2,40,0,4\n", "recovery", "banded 90; recovered 9"),
        ("a.csv", "ch\nA0B\nAA0\n0BB\nBAB\n", "multistate", "animals 4"),
        ("a.csv", "site,y1,y2\na,3,5\nb,0,0\nc,1,2\n", "n_mixture", "sites 3"),
        ("a.inp", "Nest Survival Group=1;\n1 9 9 0 1;\n5 5 9 1 1;", "nest_survival", "all 2 rows"),
        ("a.inp", "known fate group=1;\n48 1;\n47 0;", "known_fate", "all 2 rows"),
        ("a.csv", "id,y.1.1,y.1.2,y.2.1,y.2.2\na,1,0,0,1\nb,0,1,1,1\n", "robust_design", "animals 2"),
        ("a.csv", TRAPPED, "spatial_capture", "animals at two detectors or more 1"),
    ],
)
def test_the_advice_reads_the_file(name, content, family, says, saved, tmp_path):
    if family not in BUILT_IN:
        pytest.skip(f"there is no family {family}")
    text = inspection_of(saved(content, name).file)
    assert tomllib.loads(text)["family"] == family and says in text
    assert answered(text, tmp_path).survey().name == name


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("0,0,1,31\n0,1,0,44\n", "not a header"),
        ("name,colour\nada,red\nbo,blue\n", "--family"),
        ("y1,y2\n1,0\n1,0,1,1\n1,1\n", "row 3"),
        ("Station,Date,Species\nA,2023-05-07,fox\nA,2023-05-15,fox\n", "# deployments ="),
        ('y1,y2,"a\nfamily = 1\x1b[2J"\n1,0,3\n1,1,4\n', "a family = 1"),
    ],
)
def test_what_cannot_be_read_still_gives_a_model_file(content, says, saved):
    text = inspection_of(saved(content).file)
    assert says in text and "\x1b" not in text and tomllib.loads(text)["data"]["file"].endswith("data.csv")


@pytest.mark.parametrize("family", BUILT_IN)
def test_any_family_can_be_tried(family, saved):
    assert tomllib.loads(inspection_of(saved(SIGHTINGS).file, family))["family"] == family


def test_a_model_file_is_tried_as_it_stands(saved, tmp_path):
    saved(SIGHTINGS)
    model = tmp_path / "model.toml"
    model.write_text('family = "cjs"\nphi = "~ time"\n[priors]\np = "Beta(2, 2)"\n[data]\nfile = "data.csv"\n')
    text = inspection_of(model)
    assert '# format = "counts"' in text
    model.write_text(text.replace("# format = ", "format = "))
    assert "animals 5" in inspection_of(model) and "assumes" not in inspection_of(model)
    assert (je.read_model(model).phi, je.read_model(model).priors) == ("~ time", {"p": "Beta(2, 2)"})


def test_secrs_captures_are_known_without_a_header_and_their_detectors_are_asked_for(saved):
    text = inspection_of(saved("# Session ID Occasion Detector\nwood 1 1 A1\nwood 1 2 A2\nwood 2 2 A1\n", "c.txt").file)
    assert tomllib.loads(text)["family"] == "spatial_capture" and '# detectors = "detectors.txt"' in text


def test_a_file_that_cannot_be_opened_gets_no_complaint_about_an_empty_key(saved):
    assert "no key" not in inspection_of(saved("1 0 1\n0 1\n1 1 1 x\n", "c.txt").file, "closed")


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#VALUE!"])
def test_a_spreadsheets_error_never_becomes_an_animal(error, saved):
    with pytest.raises(je.InputError, match=r"row 3.*spreadsheet's error"):
        je.Closed().survey(saved(f"animal,occasion\na,1\n{error},1\na,2\n").file)
