"""Every raw file of the public data sets reads as its CSV twin, or is refused for a true reason."""

import tomllib
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from jaxeco.cli.inspection import inspection_of
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.layouts.histories.reader import read_histories
from jaxeco.data.source import Source
from jaxeco.data.tables.files import main_table
from jaxeco.errors import InputError

BIRDS = ["AMRE", "BAWW", "BHVI", "BLBW", "BLPW", "BTBW", "BTNW", "CAWA", "MAWA", "NAWA", "OVEN", "REVI"]
CUCKOO = "camtrapr_cuckoo/bbcu__{}14_days_per_occasion__2024-04-29.csv"


def animals(survey, covariates):
    """How many animals have each history, fate and covariates, whatever the order of the rows."""
    observed, counts = survey.arrays(), Counter()
    columns = [survey.covariates[name].values for name in covariates]
    for history, freq, *rest in zip(observed["captures"], observed["freq"], observed["lost"], *columns, strict=True):
        counts[*history, *rest] += freq
    return counts


@pytest.mark.parametrize(
    ("raw", "twin", "given"),
    [
        ("bobcat/bobcat.RData", "bobcat/bobcat.csv", {}),
        ("capsid/capsid.inp", "capsid/capsid.csv", {}),
        ("deer_mice/deermice.rda", "deer_mice/deer_mice.csv", {}),
        ("dipper/dipper.rda", "dipper/dipper.csv", {}),
        ("dipper/dipper.inp", "dipper/dipper.csv", {"groups": {"sex": ["Male", "Female"]}}),
        ("eider/duck.rda", "eider/eider.csv", {}),
        ("gonodontis/gonodontis.RData", "gonodontis/gonodontis.csv", {}),
        ("hepatitis_a/HAV.rda", "hepatitis_a/hepatitis_a.csv", {}),
        ("hiv_rome/HIV.rda", "hiv_rome/hiv_rome.csv", {}),
        ("meadow_vole/microtus.RData#microtusFMCH", "meadow_vole/meadow_vole.csv", {}),
        ("snowshoe_hare/hare.rda", "snowshoe_hare/hare.csv", {}),
    ],
)
def test_histories(raw, twin, given, public):
    ours, theirs = read_histories(public(raw, **given), (0, 1, 2)), read_histories(public(twin), (0, 1, 2))
    assert animals(ours, theirs.covariates) == animals(theirs, theirs.covariates)


@pytest.mark.parametrize(
    ("raw", "twin"),
    [
        ("golf_tees_closed/standrews.samp.cr.rda", "golf_tees_closed/golf_tees.csv"),
        ("dipper/dipper_wing.csv", "dipper/dipper.csv"),
    ],
)
def test_histories_whose_covariates_differ(raw, twin, public):
    assert animals(read_histories(public(raw)), []) == animals(read_histories(public(twin)), [])


@pytest.mark.parametrize(
    ("raw", "twin", "given"),
    [
        ("american_toad/amtoad.pao", "american_toad/toad_daily.csv", {}),
        ("crossbill/crossbill.rda", "crossbill/crossbill.csv", {}),
        ("hbef2015/hbef2015.rda", "hbef2015/visits.csv", {"species": BIRDS, "sites": "hbef2015/sites.csv"}),
        (
            "mesocarnivores/MesoCarnivores.rda",
            "mesocarnivores/mesocarnivores.csv",
            {"species": ["bobcat", "coyote", "redfox"]},
        ),
        (
            "salamander_cooccurrence/salamandercooccurence.pao",
            "salamander_cooccurrence/cooccurrence.csv",
            {"species": ["A", "B"]},
        ),
        ("spotted_owl/nso.pao", "spotted_owl/nso.csv", {}),
        ("weta/weta.pao", "weta/weta.csv", {}),
    ],
)
def test_detections(raw, twin, given, public, assert_same):
    ours = read_detections(public(raw), None, "species" in given)
    renamed = {"Elevation(m)": "elevation", "Low/High": "low_high"}
    ours = replace(ours, covariates={renamed.get(name, name): value for name, value in ours.covariates.items()})
    assert_same(ours, read_detections(public(twin, **given), None, "species" in given), labels=False)


SAME_NAME = ["amakihi/amakihi", "ducknest/ducknest", "golf_tees/golftees", "minke/minke"]
SAME_NAME += ["wren/wren_5min", "wren/wren_lt", "wren/wren_snapshot"]


@pytest.mark.parametrize(
    ("raw", "twin", "keep"),
    [
        *((f"{name}.RData", f"{name}.csv", {}) for name in SAME_NAME),
        *((f"wooden_stakes/stake{year}.rda", f"wooden_stakes/stake{year}.csv", {}) for year in (77, 78)),
        ("island_scrub_jay/issj.rda", "island_scrub_jay/issj.csv", {}),
        ("golf_tees/book.tee.data.rda#book.tee.dataframe", "golf_tees/golftees.csv", {}),
        ("mallard_recovery/brownie.rda", "mallard_recovery/mallard_ld.csv", {}),
        ("mark_inp/brownie.inp", "mallard_recovery/mallard_ld.csv", {}),
        ("mallard_recovery/brownadt.inp", "mallard_recovery/mallard_recovery.csv", {"age": "adult"}),
    ],
)
def test_tables(raw, twin, keep, public):
    ours, theirs = main_table(public(raw)), main_table(public(twin, keep=keep))
    for column in ours.columns:
        values, expected = ours.covariate(column), theirs.covariate(column)
        if values.dtype == expected.dtype == float:
            np.testing.assert_allclose(values, expected, rtol=1e-12, err_msg=column)
        else:
            assert ours.labels(column, missing=True).tolist() == theirs.labels(column, missing=True).tolist()


@pytest.mark.parametrize(
    ("name", "occasions", "totals"),
    [
        ("indcov1", 8, [3499]),
        ("interval", 7, [600]),
        ("huggins", 7, [199, 195]),
        ("age-transients-full", 6, [1500] * 2),
    ],
)
def test_mark_examples(name, occasions, totals, public):
    survey = read_histories(public(f"mark_inp/{name}.inp"))
    group = survey.covariates["group"].values.astype(int) - 1 if len(totals) > 1 else [0] * survey.size("animal")
    assert (survey.size("occasion"), np.bincount(group, survey.arrays()["freq"]).tolist()) == (occasions, totals)


@pytest.mark.parametrize(
    ("file", "reason"),
    [
        *((f"mark_inp/{name}.inp", "live-dead pairs") for name in ("blckduck", "ld1", "staggered", "brownie")),
        *((f"mark_inp/{name}.inp", "multistate") for name in ("pass3mstrata5", "MSJS")),
        ("mark_inp/plover_mark.inp", "'3' is not one of the codes"),
        ("mark_inp/rdsalamander.inp", "occupancy"),
        ("mallard_recovery/brownadt.inp", "recoveries"),
        ("meadow_vole/microtus.RData#microtusRDCH", "robust design"),
    ],
)
def test_other_models_are_refused(file, reason, public):
    with pytest.raises(InputError, match=reason):
        read_histories(public(file))


def test_other_layouts_of_detections(public):
    frogs = public("frogs2001/frog2001pcru.csv", columns={"site": "RouteNumStopNum", "y": "Pcru"}, format="counts")
    surveyed = read_detections(frogs).arrays()["surveyed"]
    assert (surveyed.shape, surveyed.sum()) == ((130, 3), 337)
    crossbills = read_detections(public("crossbill/crossbill.csv", seasons=1999))
    assert crossbills.arrays()["surveyed"].any(axis=1).sum() == 245
    assert crossbills.covariates["date"].values[0].tolist() == [34, 59, 65]
    assert read_detections(public("mark_inp/rdsalamander.inp", seasons=[48, 31]), True).size("visit") == 48
    history, effort = CUCKOO.format("detection_history__with_effort__"), CUCKOO.format("effort__not_scaled_")
    cuckoos = read_detections(public(history, sites=effort))
    assert (cuckoos.arrays()["detected"].any(axis=1).sum(), (~cuckoos.arrays()["surveyed"]).sum()) == (20, 48)
    assert cuckoos.covariates["effort"].values[1].tolist() == [28, 28, 37.25, 42, 42, 18]


@pytest.mark.parametrize(
    ("file", "family", "says"),
    [
        ("meadow_vole/meadow_vole.csv", "cjs", "not released 16"),
        ("bobcat/bobcat.csv", "two_sided", "animals 46; captures by occasion 8, 5, 7, 7, 11, 8, 12, 11."),
        ("american_toad/amtoad.pao", "occupancy", "sites with a detection 10; visits made 258"),
        ("frogs2001/frog2001pfer.csv", "occupancy", "sites 130"),
        ("spotted_owl/nso.csv", "dynamic_occupancy", "5 seasons"),
        ("hbef2015/visits.csv", "community", "12 species"),
        ("wren/wren_lt.csv", "distance", "156 rows"),
        ("island_scrub_jay/issj.csv", "distance", "cutpoints = [0.0, 100.0, 200.0, 300.0]"),
        ("mallard_recovery/brownadt.inp", "recovery", "banded 6835; recovered 1066"),
        ("mallard_recovery/mallard_ld.csv", "recovery", "9 occasions"),
        ("chiba_boar/derived_harvest.csv", "harvest", "sites 18"),
    ],
)
def test_inspection_prints_a_model_file(file, family, says, public):
    text = inspection_of(public(file).file)
    model = tomllib.loads(text)
    assert model["family"] == family
    assert says in text
    assert len(main_table(Source.from_settings(model["data"]))) > 0
