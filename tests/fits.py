"""Simulated surveys, and the few real fits that these tests share."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import jaxeco as je
from jaxeco.fitting.run import describe, spelt_out
from jaxeco.inference import runtime
from jaxeco.results.storage import FORMAT_VERSION, versions
from jaxeco.results.tree import labelled

MARKUP = "<b id=x>$a^$ & 'co'</b>"
FORMULA = "=1+1"
UNITS = {"units": {"distance": "km", "effort": "km", "area": "km2"}}
RICH = {"psi": "~ elev + habitat", "p": "~ time + scale(wind) + (1 | route)"}


def birds(sites=120, visits=4, seed=0):
    """Occupancy rises with elevation, and detection falls with wind. Site s4 was never surveyed."""
    generator = np.random.default_rng(seed)
    elev, wind = generator.normal(800, 300, sites).round(), generator.gamma(2, size=(sites, visits)).round(2)
    occupied = generator.random(sites) < expit((elev - 700) / 150)
    y = (occupied[:, None] & (generator.random((sites, visits)) < expit(1.8 - 0.8 * wind))).astype(float)
    made = generator.random((sites, visits)) < 0.9
    made[3] = False
    table = {
        "site": [f"s{number + 1}" for number in range(sites)],
        "elev": elev,
        "habitat": np.resize(["wood", FORMULA, MARKUP], sites),
        "route": np.resize(list("abcde"), sites),
    }
    for name, values in (("y", y), ("wind", wind)):
        table |= {f"{name}.{visit + 1}": np.where(made, values, np.nan)[:, visit] for visit in range(visits)}
    return pd.DataFrame(table)


def hares(animals=80, p=0.2, seed=0):
    """Distinct histories with their frequencies."""
    caught = np.random.default_rng(seed).random((animals, 4)) < p
    table = pd.DataFrame(caught[caught.any(1)].astype(int), columns=["y1", "y2", "y3", "y4"])
    return table.value_counts().rename("freq").reset_index()


def lines():
    """Distances in two regions, each of which numbers its transects from 1. A quarter lie beyond 0.8."""
    table = pd.MultiIndex.from_product(
        [["North", "South"], ["1", "2"], [0.1, 0.3, 0.6, 1.2]], names=["Region.Label", "Sample.Label", "distance"]
    )
    return table.to_frame(index=False).assign(Effort=10, Area=500)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.InferenceWarning)
        return function(*arguments, quiet=True, **options)


def made_up(model, data=None, draws=200, **given):
    """A fit that was never sampled, with the draws that are given and uniform ones for the rest."""
    survey, generator = model.survey(data), np.random.default_rng(0)
    with runtime.computing():
        study = model.bind(survey)
    quantities = study.quantities()
    values = {name: generator.uniform(0.1, 0.9, (1, draws, *each.shape)) for name, each in quantities.items()}
    values |= {name: np.broadcast_to(each, values[name].shape) for name, each in given.items()}
    statistics = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((1, draws), bool))})
    tree = xr.DataTree.from_dict(
        {"posterior": labelled(values, quantities, ("chain", "draw")), "sample_stats": statistics}
    )
    run = {"format_version": FORMAT_VERSION, "kind": "fit", "fingerprint": "0", "model": spelt_out(model, study)}
    run |= {
        "data": describe(survey),
        "warnings": [],
        "versions": versions(),
        "seed": 0,
        "given_priors": model.settings().get("priors", {}),
    }
    run |= {
        "chains": 1,
        "draws": draws,
        "warmup": 0,
        "whole_numbers": {name: q.whole for name, q in quantities.items()},
    }
    return je.Fit(tree, run, survey, model)


@pytest.fixture(scope="session")
def rich():
    return quietly(je.Occupancy(**RICH).fit, birds(), chains=2)


@pytest.fixture(scope="session")
def bounds():
    """A closed population under three bounds on N, which share one compilation. The first cuts the posterior."""
    model = je.Closed(priors={"N": "DiscreteUniform(0, 500)"})
    return quietly(
        je.sensitivity, model, hares(), {"N": ["DiscreteUniform(0, 60)", "DiscreteUniform(0, 900)"]}, chains=2
    )


@pytest.fixture(scope="session")
def closed(bounds):
    return bounds.fits["as given"]
