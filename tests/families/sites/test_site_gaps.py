"""Gaps in the data, in each of the four occupancy families, with one season and with several."""

import jax
import numpy as np
import pytest

import jaxeco as je
from tests.examples.dynamic_occupancy import gappy_seasons
from tests.families.sites.sites import bind, log_likelihood

pytestmark = pytest.mark.usefixtures("double")

PAIR = {"species": ["y", "x"]}
STATIC, DYNAMIC = {"psi": "~ elev", "p": "~ wind"}, {"psi": "~ elev", "gamma": "~ cover", "p": "~ wind"}
MODELS = {
    "occupancy": je.Occupancy(**STATIC, data={"species": "y"}),
    "community": je.Community(**STATIC, data=PAIR),
    "cooccurrence": je.Cooccurrence(**STATIC, data=PAIR),
    "dynamic_occupancy": je.DynamicOccupancy(**DYNAMIC, data={"species": "y"}),
    "community-seasons": je.Community(**DYNAMIC, data=PAIR),
    "cooccurrence-seasons": je.Cooccurrence(**DYNAMIC, data=PAIR),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
NEVER_SURVEYED = 3


def table_for(model):
    table = gappy_seasons(8, 4 if getattr(model, "gamma", None) else 1, 3, PAIR["species"])
    detections = table.filter(regex=r"^[xy]\.")
    table[detections.columns] += np.random.default_rng(1).random(detections.shape) < 0.3
    table.loc[5, ["y.2001.2", "x.2001.2", "wind.2001.2"]] = 1
    return table.assign(site=list("ABCDEFGH"), elev=table["elev"] / 1000)


@each_model
def test_a_covariate_missing_at_a_detection_is_refused_by_place(model):
    places = {
        "wind.2001.2": "site F, (species y, )?(season 2001, )?visit 2: wind",
        "elev": "site F(, species y)?(, season 2001)?: elev",
    }
    if getattr(model, "gamma", None):
        places["cover.2001"] = "site F, (species y, )?season 2001: cover"
    for column, place in places.items():
        table = table_for(model)
        table.loc[5, column] = np.nan
        with pytest.raises(je.InputError, match=f"{place} is missing"):
            bind(model, table)


@each_model
@pytest.mark.parametrize("filler", [0, -1e9])
def test_fillers_and_unused_columns_never_reach_compiled_code(model, filler):
    """So neither the likelihood nor its gradient can depend on them."""
    table = table_for(model)
    filled = table.fillna(dict.fromkeys(table.filter(like="wind"), filler)).assign(notes=[np.nan, "wet"] * 4)
    if "cover.2004" in table:  # The last season starts no interval.
        table["cover.2004"], filled["cover.2004"] = np.nan, filler
    for one, other in zip(*(jax.tree.leaves(bind(model, each)) for each in (table, filled)), strict=True):
        assert not np.isnan(one).any()
        np.testing.assert_array_equal(one, other)


@each_model
def test_an_unsurveyed_site_an_empty_column_and_the_order_of_visits_leave_the_likelihood(model):
    table = table_for(model)
    moved = {"1": "4", "2": "3", "3": "2"}
    by_visit = table.filter(regex=r"\.\d+\.\d$").columns
    changed = table.drop(index=NEVER_SURVEYED).rename(columns={name: name[:-1] + moved[name[-1]] for name in by_visit})
    changed = changed.assign(**{name: np.nan for name in by_visit if name.endswith(".1")})
    study, generator = bind(model, table), np.random.default_rng(2)
    params = {name: generator.uniform(0.1, 0.9, quantity.shape) for name, quantity in study.parameters.items()}
    assert log_likelihood(bind(model, changed), params) == pytest.approx(log_likelihood(study, params), rel=1e-10)
    assert study.reports["z"].axes["site"] == list("ABCDEFGH")


@each_model
def test_an_unsurveyed_site_without_its_covariate_is_named_in_a_warning(model):
    table = table_for(model)
    assert bind(model, table).cautions({}) == []
    table.loc[NEVER_SURVEYED, "elev"] = np.nan
    ((code, message),) = bind(model, table).cautions({})
    assert code == "missing_covariate"
    assert message.startswith("Site D:")
