"""What a planned survey takes from the data, and how it deals out covariates. Nothing here is compiled."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.experiments.simulation import print_survey, survey_of

NA = np.nan
BIRDS = pd.DataFrame(
    {
        "y2001": [1, 1, 0, 0],
        "y2002": [1, 0, 1, 1],
        "y2003": [0, 1, 1, 0],
        "sex": ["F", "M", "F", "M"],
        "freq": [9, 1, 4, 2],
        "lost": [1, 0, 0, 0],
    }
)
BANDS = pd.DataFrame(
    {
        "year": [1, 2, 1, 2],
        "sex": ["F", "F", "M", "M"],
        "banded": [50, 60, 70, 80],
        "r1": [3, 0, 4, 0],
        "r2": [2, 5, 1, 6],
    }
)
SITES = pd.DataFrame(
    {"site": [*"abc"], "elev": [1.0, 2, 3], "y1": [0, 1, 0], "y2": [1, NA, 0], "wind1": [1, 2, 3], "wind2": [4, NA, 6]}
)
DEER = pd.DataFrame(
    {
        "site": [*"aabbcc"],
        "year": [2001, 2002] * 3,
        "catch": [5, NA, 7, 8, 1, 2],
        "effort": [1, NA, 3, 4, 5, 6],
        "removed": [10, 20, 30, 40, 50, 60],
    }
)
LINES = pd.DataFrame(
    {
        "region": ["hill", "hill", "plain"],
        "Area": [100, 100, 700],
        "Sample.Label": [*"xyz"],
        "Effort": [1, 2, 3],
        "distbegin": [0, 10, 0],
        "distend": [10, 20, 10],
    }
)
UNITS = {"distance": "m", "effort": "km", "area": "km2"}


def values(survey, name):
    return (survey.covariates | survey.observed)[name].values.tolist()


@pytest.mark.parametrize(
    ("family", "table", "design"),
    [(je.CJS, BIRDS, {"releases": 30}), (je.JollySeber, BIRDS, {"losses": 0}), (je.Recovery, BANDS, {"releases": 30})],
)
def test_intervals_are_lent_to_the_same_occasions_and_asked_for_on_others(family, table, design):
    model = family(data={"file": table, "intervals": [3, 2]})
    real, planned = model.survey(), model.survey_to_simulate(design)
    assert planned.facts["intervals"] == [3, 2] and planned.coords["occasion"] == real.coords["occasion"]
    with pytest.raises(je.InputError, match="Add intervals to"):
        model.survey_to_simulate(design | {"occasions": 5})
    assert set(model.survey_to_simulate(design | {"occasions": 5, "intervals": 4}).facts["intervals"]) == {4}
    without_file = family(data={"intervals": [3, 2]}, design=design | {"occasions": real.size("occasion")})
    assert without_file.survey_to_simulate().facts["intervals"] == [3, 2]


def test_uneven_occasions_are_not_planned_as_even():
    model = je.CJS(data=BIRDS.rename(columns={"y2003": "y2007"}))
    with pytest.raises(je.InputError, match="not evenly spaced"):
        model.survey_to_simulate({"releases": 10})
    assert model.bind(model.survey_to_simulate({"intervals": [1, 5]})).intervals.ravel().tolist() == [1, 5]


def test_cohorts_keep_their_animals_and_losses():
    model = je.CJS(data=BIRDS)
    assert model.survey_to_simulate({"intervals": 2}).size("animal") == 16
    doubled = model.survey_to_simulate({"releases": [20, 12]})
    first = np.argmax(values(doubled, "captures"), 1)
    found = Counter(zip(first, values(doubled, "sex"), values(doubled, "lost"), strict=True))
    assert found == {(0, "F", True): 18, (0, "M", False): 2, (1, "F", False): 8, (1, "M", False): 4}


def test_rows_are_borrowed_as_often_as_their_freq():
    survey = je.Closed(conditional=True, data=BIRDS).survey_to_simulate({"caught": 32})
    assert Counter(values(survey, "sex")) == {"F": 26, "M": 6}


def test_losses_and_the_number_caught_are_lent():
    closed = je.Closed(conditional=True, data=BIRDS).survey_to_simulate({"occasions": 5})
    assert closed.size("animal") == 16 and closed.facts["losses"] == 9 / 30
    model = je.JollySeber(p="~ sex", conditional=True, data=BIRDS)
    study = model.bind(model.survey_to_simulate({"intervals": 2}))
    assert study.caught.tolist() == [13, 3] and study.losses.tolist() == [0, 9 / 15, 0]
    with pytest.raises(je.InputError, match="Add losses"):
        model.survey_to_simulate({"occasions": 5})


def test_occasions_without_effort_are_lent():
    table = BIRDS.assign(y2004=NA, y2005=[0, 1, 0, 1])
    closed, opened = je.Closed(data=table), je.JollySeber(data=table)
    assert closed.bind(closed.survey_to_simulate({"losses": 0})).trapping.active.tolist() == [[1, 1, 1, 0, 1]]
    assert opened.bind(opened.survey_to_simulate({"losses": 0})).watched.ravel().tolist() == [1, 1, 1, 0, 1]


def test_covariates_of_occasions_are_not_recycled():
    model = je.Closed(p="~ rain", data={"file": BIRDS, "occasions": {"rain": [1, 5, 2]}})
    assert values(model.survey_to_simulate({"losses": 0}), "rain") == [1, 5, 2]
    with pytest.raises(je.InputError, match="rain by occasion, with 3 values, and the design needs 4"):
        model.bind(model.survey_to_simulate({"occasions": 4}))
    stated = {"rain": {"values": [1, 5, 2, 3], "by": "occasion"}}
    assert model.bind(model.survey_to_simulate({"occasions": 4, "covariates": stated})).size == 2


def test_bands_keep_their_releases_or_their_groups():
    model = je.Recovery(S="~ sex", data=BANDS)
    assert values(model.survey_to_simulate({"intervals": 2}), "banded") == [50, 60, 70, 80]
    planned = model.survey_to_simulate({"releases": 9, "occasions": 3})
    assert values(planned, "sex") == ["F", "M"] * 3 and values(planned, "first") == [0, 0, 1, 1, 2, 2]


def test_gaps_go_with_their_sites_unless_the_visits_change(capsys):
    model = je.Occupancy(psi="~ elev", p="~ wind", data=SITES)
    survey = model.survey_to_simulate({"sites": 6})
    gaps = [[False, elev == 2] for elev in values(survey, "elev")]
    assert (~np.array(values(survey, "surveyed"))).tolist() == np.isnan(values(survey, "wind")).tolist() == gaps
    assert model.bind(survey).surveyed.sum() == 10
    longer = model.survey_to_simulate({"visits": 4})
    assert np.all(values(longer, "surveyed")) and np.isfinite(values(longer, "wind")).all()
    assert longer.coords["site"] == [*"abc"] and values(longer, "elev") == [1, 2, 3]
    print_survey(survey, longer)
    first, second = capsys.readouterr().out.splitlines()
    assert first.endswith("6 sites, 2 visits; gaps in 17% of the cells") and second.endswith("4 visits; no gaps")


def test_a_harvest_keeps_each_sites_effort_and_removals():
    model = je.Harvest()
    survey, real = survey_of(model, DEER, {"area": 2}), model.survey(DEER)
    assert survey.coords == real.coords and survey.facts["removed_per_catch"] == 0
    for name in ("effort", "counted", "removed"):
        np.testing.assert_equal(values(survey, name), values(real, name))
    with pytest.raises(je.InputError, match="Add effort and removed"):
        survey_of(model, DEER, {"years": 5})
    culled = survey_of(model, DEER.dropna().assign(removed=DEER["catch"])[1:], {"years": 5, "effort": 3})
    assert culled.facts["removed_per_catch"] == 1 and not np.any(values(culled, "removed"))


def test_transects_keep_their_cutpoints_and_their_regions_areas():
    model = je.Distance(truncation=20, density="~ region", data={"file": LINES, "units": UNITS})
    same = model.survey_to_simulate({"effort": 5})
    assert same.facts["file_cutpoints"] == [0, 10, 20] and values(same, "Sample.Label") == [*"xyz"]
    more = model.survey_to_simulate({"transects": 4, "regions": ["plain", "hill"]})
    assert values(more, "region") == ["plain", "hill"] * 2 and values(more, "Area") == [700, 100] * 2
    assert model.bind(model.survey_to_simulate({"area": [30, 40]})).regions.labels == ["hill", "plain"]
    with pytest.raises(je.InputError, match="Add area"):
        model.survey_to_simulate({"regions": 3})
    with pytest.raises(je.InputError, match="Add regions"):
        model.survey_to_simulate({"transects": 1})


def test_data_and_design_go_together_and_the_models_design_stands():
    model = je.Occupancy(design={"visits": 5})
    for data, design, sites in [(SITES, None, 3), (None, SITES, 3), (SITES, {"sites": 7}, 7), ({"sites": 7}, None, 7)]:
        survey = survey_of(model, data, design)
        assert (survey.size("site"), survey.size("visit")) == (sites, 5)
    lines = je.Distance(truncation=20, design={"transects": 9}, data={"units": UNITS})
    assert survey_of(lines, LINES, None).size("transect") == 9
    with pytest.raises(je.InputError, match="not more data"):
        survey_of(model, SITES, SITES)


@pytest.mark.parametrize("lengths", [(2, 2), (2, 2, 2), (4, 6), (2, 3, 3)])
def test_short_lists_are_crossed(lengths):
    stated, cells = {f"x{at}": list(range(length)) for at, length in enumerate(lengths)}, int(np.prod(lengths))
    whole = list(range(2 * cells))
    survey = je.Occupancy().survey_to_simulate({"sites": 2 * cells, "visits": 2, "covariates": stated | {"id": whole}})
    assert list(Counter(zip(*(values(survey, name) for name in stated), strict=True)).values()) == [2] * cells
    assert values(survey, "x0") == np.resize(stated["x0"], 2 * cells).tolist() and values(survey, "id") == whole


def test_a_list_is_crossed_with_the_regions():
    design = {"transects": 4, "regions": 2, "covariates": {"cover": [0, 1]}}
    survey = je.Distance(truncation=10).survey_to_simulate(design)
    assert len({*zip(values(survey, "Region.Label"), values(survey, "cover"), strict=True)}) == 4


def test_a_set_of_candidates_is_not_simulated_as_its_default_model():
    with pytest.raises(je.InputError, match="lists several models"):
        je.Occupancy(candidates={"p": ["~ 1", "~ time"]}, design={"sites": 5, "visits": 2}).simulate()
