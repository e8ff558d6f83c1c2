"""Gaps, predictions and bounds in the families of animals and transects. test_site_gaps.py has those of sites."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxeco as je
from jaxeco.checks.cautions import bound_cautions
from tests.examples.closed import all_histories
from tests.fits import made_up

pytestmark = pytest.mark.usefixtures("double")

RAIN, SKY = [1.0, 3.0, 2.0, 7.0, 4.0], [*"abcab"]
WEATHER = {"occasions": {"rain": RAIN, "sky": SKY}}
RECORDS = all_histories(5)
ANIMALS = RECORDS.assign(mass=np.arange(31.0) ** 1.5, sex=np.resize([*"abc"], 31))[::-1].reset_index(drop=True)
UNTRAPPED = ANIMALS.query("y3 == 0").assign(y3=np.nan)
BANDS = pd.DataFrame({"year": [1, 1, 2, 3, 5], "banded": 50, "mass": [1.0, 2, 7, 4, 3], "sex": [*"abcab"]})
BANDS = BANDS.assign(**{f"r{year}": 2 * (BANDS["year"] <= year) for year in range(1, 6)})
LINES = pd.DataFrame({"transect": [1, 2, 3, 4, 5], "region": [*"xxxyy"], "distance": [1.0, 5, 3, 8, 2], "Effort": 1})
LINES = LINES.assign(Area=[90, 90, 90, 200, 200], mass=[1.0, 2, 7, 4, 3], sex=[*"abcab"])
LINES = LINES.assign(cover=LINES["mass"], habitat=LINES["sex"])
STRIP = {"truncation": 10, "data": {"units": {"distance": "m", "effort": "km", "area": "ha"}}}
HUNTS = pd.DataFrame({"site": [1, 2, 3, 4, 5], "cover": [1.0, 2, 7, 4, 3], "habitat": [*"abcab"], "catch": 9})
HUNTS = HUNTS.merge(pd.DataFrame({"time": range(1, 6), "effort": RAIN, "removed": 9}), how="cross")
MODELLED = {"covariates": {"mass": "~ 1", "sex": "~ 1"}}


def bind(model, table):
    return model.bind(model.survey(table))


def with_rain(model, occasion, value):
    rain = [value if at == occasion else usual for at, usual in enumerate(RAIN, 1)]
    return model.replace(data={"occasions": {"rain": rain}})


def with_cell(table, row, column, value):
    return table.assign(**{column: table[column].where(table.index != row - 1, value)})


def cases(*rows):
    """Each row starts with a model, which names it."""
    return [pytest.param(*row, id=row[0].name) for row in rows]


def assert_same_study(one, other):
    """Compiled code sees only the leaves, so neither the likelihood nor its gradient can differ."""
    for first, second in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert not np.isnan(first).any()
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("model", "table", "occasion"),
    cases(
        (je.Recovery(S="~ rain"), BANDS, 5),
        (je.Recovery(r="~ rain"), BANDS, 1),
        (je.Recovery(f="~ rain"), BANDS, 5),
        (je.Closed(p="~ rain"), ANIMALS, 2),
        (je.Closed(p="~ rain", conditional=True), ANIMALS, 2),
        (je.CJS(phi="~ rain"), ANIMALS, 1),
        (je.JollySeber(p="~ rain"), ANIMALS, 1),
        (je.JollySeber(phi="~ rain + sex"), ANIMALS, 4),
        (je.JollySeber(f="~ rain"), ANIMALS, 4),
        (je.JollySeber(entry="~ rain"), ANIMALS, 1),
        (je.Misidentification(p="~ rain"), RECORDS, 5),
        (je.Misidentification(alpha="~ rain"), RECORDS, 1),
        (je.TwoSided(p="~ rain"), RECORDS, 3),
    ),
)
def test_a_gap_in_an_occasions_covariate_is_refused_by_its_occasion_alone(model, table, occasion):
    with pytest.raises(je.InputError, match=f"^the DataFrame, occasion {occasion}: rain is missing"):
        bind(with_rain(model, occasion, None), table)


@pytest.mark.parametrize(
    ("model", "table", "column", "place"),
    cases(
        (je.Recovery(S="~ mass"), BANDS, "mass", "release 3"),
        (je.Recovery(f="~ sex"), BANDS, "sex", "release 3"),
        (je.Closed(p="~ mass + behaviour", conditional=True), ANIMALS, "mass", "animal 3"),
        (je.Closed(conditional=True, groups="sex"), ANIMALS, "sex", "animal 3"),
        (
            je.Closed(p="~ wind", conditional=True),
            ANIMALS.assign(**{f"wind.{at}": ANIMALS["mass"] + at for at in range(1, 6)}),
            "wind.4",
            "animal 3, occasion 4",
        ),
        (je.JollySeber(phi="~ sex"), ANIMALS, "sex", "animal 3"),
        (je.Distance(sigma="~ cover", **STRIP), LINES, "cover", "transect 3"),
    ),
)
def test_a_gap_in_a_units_covariate_is_refused_by_place(model, table, column, place):
    with pytest.raises(je.InputError, match=f"row 3, {place}: {column.split('.')[0]} is missing"):
        bind(model, with_cell(table, 3, column, None))


@pytest.mark.parametrize(
    ("model", "table", "occasion"),
    cases(
        (je.Recovery(S="~ scale(rain)", f="~ 1"), BANDS, 5),
        (je.Recovery(S="~ scale(rain)", r="~ rain"), BANDS.query("year > 1"), 1),
        (je.Closed(p="~ scale(rain)"), UNTRAPPED, 3),
        (je.Closed(p="~ scale(rain) + mass", conditional=True), UNTRAPPED, 3),
        (je.CJS(p="~ scale(rain)"), ANIMALS, 1),
        (je.JollySeber(p="~ scale(rain)"), UNTRAPPED, 3),
        (je.JollySeber(phi="~ scale(rain)", f="~ rain"), ANIMALS, 5),
        (je.JollySeber(entry="~ scale(rain)"), ANIMALS, 5),
        (je.Misidentification(p="~ time"), RECORDS, 2),
        (je.TwoSided(p="~ time"), RECORDS, 2),
    ),
)
def test_an_occasions_covariate_has_no_effect_where_it_is_not_needed(model, table, occasion):
    assert_same_study(*(bind(with_rain(model, occasion, filler), table) for filler in (None, -1e9)))


@pytest.mark.parametrize(("column", "filler"), [("mass", -1e9), ("sex", "unseen")])
def test_the_last_release_of_brownies_form_needs_no_covariate_of_survival(column, filler):
    model = je.Recovery(S="~ scale(mass) + sex", f="~ 1")
    assert_same_study(*(bind(model, with_cell(BANDS, 5, column, value)) for value in (None, filler)))


def test_an_unused_column_that_splits_live_dead_releases_leaves_the_likelihood():
    table = pd.DataFrame({"ch": ["110000", "100100", "100000", "001001", "001000"], "freq": [3, 2, 40, 1, 9]})
    model, values = je.Recovery(S="~ I(time)", data={"format": "live-dead"}), []
    for each in (table, table.assign(notes=[None, "wet", None, "dry", None])):
        study = bind(model, each)
        likelihood = jax.jit(lambda params, study=study: study.log_likelihood(params, study.prepare(study.observed)))
        values.append(float(likelihood({"S_coef": np.array([0.3, -0.2]), "r": np.array(0.2)})))
    assert values[0] == pytest.approx(values[1], rel=1e-12)


OF_ANIMALS, OF_OCCASIONS, OF_SITES = "~ scale(mass) + sex", "~ scale(rain) + sky", "~ scale(cover) + habitat"
DAYS = pd.DataFrame(WEATHER["occasions"])
RELEASED = ANIMALS.query("y1 == 1")


@pytest.mark.parametrize(
    ("model", "table", "name", "trained", "inverse"),
    cases(
        (je.Closed(p=OF_ANIMALS, **MODELLED), ANIMALS, "p", ANIMALS, expit),
        (je.Closed(p=OF_ANIMALS, conditional=True), ANIMALS, "p", ANIMALS, expit),
        (je.Closed(p=OF_OCCASIONS, data=WEATHER), ANIMALS, "p", DAYS, expit),
        (je.CJS(phi=OF_ANIMALS), RELEASED, "phi", RELEASED, expit),
        (je.CJS(p=OF_OCCASIONS, data=WEATHER), ANIMALS, "p", DAYS[1:], expit),
        (je.Recovery(S=OF_ANIMALS), BANDS, "S", BANDS, expit),
        (je.Recovery(f=OF_OCCASIONS, data=WEATHER), BANDS, "f", DAYS, expit),
        (je.JollySeber(phi=OF_OCCASIONS, data=WEATHER), ANIMALS, "phi", DAYS[:-1], expit),
        (je.JollySeber(f=OF_OCCASIONS, data=WEATHER), ANIMALS, "f", DAYS[:-1], np.exp),
        (je.Distance(density=OF_SITES, **STRIP), LINES, "density", LINES, np.exp),
        (je.Distance(sigma=OF_ANIMALS, **MODELLED, **STRIP), LINES, "sigma", LINES, np.exp),
        (je.Harvest(growth=OF_SITES), HUNTS, "growth", HUNTS[::5], np.exp),
        (je.Misidentification(alpha=OF_OCCASIONS, data=WEATHER), RECORDS, "alpha", DAYS, expit),
        (je.TwoSided(p=OF_OCCASIONS, data=WEATHER), RECORDS, "p", DAYS, expit),
    ),
)
def test_new_rows_get_the_training_transform_and_levels(model, table, name, trained, inverse, tmp_path):
    number, factor = getattr(model, name).removeprefix("~ scale(").split(") + ")
    effects = {"Intercept": -0.5, f"scale({number})": 0.7, f"{factor}[T.b]": 0.3, f"{factor}[T.c]": -0.9}
    (terms,) = bind(model, table).parameters[f"{name}_coef"].axes.values()
    fit = made_up(model, table, draws=4, **{f"{name}_coef": [effects[term] for term in terms]})
    x = trained[number]
    each = x.repeat(trained.get("banded", 1))  # A release counts as its animals do.
    by_hand = inverse(-0.5 + 0.7 * (x - each.mean()) / each.std() + trained[factor].map({"a": 0, "b": 0.3, "c": -0.9}))
    np.testing.assert_allclose(fit.predict(name)["mean"], by_hand)

    loaded, row = je.load(fit.save(tmp_path / "fit", report=False)), np.argmax(trained[factor] == "c")
    alone = trained[[factor, number]].iloc[[row]]
    assert loaded.predict(name, alone)["mean"].item() == pytest.approx(by_hand.iloc[row])
    with pytest.raises(je.InputError, match=f"row 1, column {factor}: 'z' is a level that the fit has not seen"):
        loaded.predict(name, alone.assign(**{factor: "z"}))


@pytest.mark.parametrize(
    ("model", "table", "name", "row", "seen"),
    cases(
        (je.Loglinear(), RECORDS.assign(freq=2), "N", "N", 62),
        (je.Loglinear(cells="~ y1 * y2 + y3", select=True), all_histories(3), "N", "N", 7),
        (je.Closed(groups="sex"), ANIMALS, "N", r"N\[a\]", 11),
        (je.JollySeber(), ANIMALS.assign(freq=2), "N_super", "N_super", 62),
        (je.JollySeber(phi="~ sex"), ANIMALS, "N_super", r"N_super\[a\]", 11),
        (je.Distance(**STRIP), LINES, "N", "N", 5),
        (je.Distance(**STRIP | {"truncation": 6}), LINES, "N_covered", "N_covered", 4),
    ),
)
def test_a_bound_on_n_is_refused_below_the_number_seen_and_warned_of_when_reached(model, table, name, row, seen):
    def up_to(bound):
        return model.replace(priors={name: f"DiscreteUniform(0, {bound})"})

    with pytest.raises(je.InputError, match=f"{row} stops at {seen - 1}, but the data need at least {seen}\\."):
        up_to(seen - 1).fit(table, quiet=True)
    bind(up_to(seen), table).refuse_impossible("the data")

    study = bind(up_to(200), table)
    for largest, codes in ((200, ["prior_bound"]), (150, [])):
        draws = {key: np.full((1, 50, *each.shape), 0.5) for key, each in study.parameters.items()}
        draws[name].T[...] = np.linspace(seen, largest, 50)[:, None]
        assert [caution.code for caution in bound_cautions(study, draws)] == codes


@pytest.mark.parametrize(
    "model",
    [je.Closed(), je.Loglinear(), je.CJS(), je.JollySeber(), je.Misidentification(), je.TwoSided(), je.Recovery()],
    ids=lambda model: model.name,
)
def test_a_history_that_lost_its_leading_zeros_is_refused(model):
    data = {"file": pd.DataFrame({"ch": [1100, 1001, 11]}), "format": "live-dead" if model.name == "recovery" else None}
    with pytest.raises(je.InputError, match=r"row 3.*leading zeros"):
        model.survey(data)


def test_twelve_years_of_recoveries_are_ordered_by_number():
    columns = {f"r{year}": year for year in sorted(range(1, 13), key=str)}
    survey = je.Recovery().survey(pd.DataFrame([{"year": 1, "banded": 500} | columns]))
    assert survey.observed["recovered"].values.tolist() == [list(range(1, 13))]
