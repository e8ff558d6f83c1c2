"""A candidate that borrows the programs of a larger model must have the chain that it has alone."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from jaxeco.checks.comparison import leave_one_out
from jaxeco.fitting.candidates import candidates_of
from jaxeco.fitting.fit import as_fitted
from jaxeco.fitting.run import checked_options
from jaxeco.inference import runtime
from tests.fits import birds

pytestmark = pytest.mark.usefixtures("unoptimised")

BRIEF = checked_options(1, 100, 20, 3, "auto", "double")
SITES = {"sites": 60, "visits": 4, "covariates": {"x": "Normal(5, 2)"}}
OWN_PRIORS = {"p": "Beta(2, 5)", "psi_coef[elev]": "StudentT(3, 0, 0.01)"}


def simulated(model, truth, **design):
    return model, model.replace(candidates={}, truth=truth, **dict.fromkeys(model.candidates, "~ 1")).simulate(
        SITES | design
    )


SETS = {
    "priors and gaps": lambda: (
        je.Occupancy(psi="~ elev", candidates={"p": ["~ time", "~ habitat + I(time) + wind"]}, priors=OWN_PRIORS),
        birds(),
    ),
    "not identified": lambda: simulated(
        je.Occupancy(candidates={"psi": ["~ 1", "~ x"]}), {"psi": 0.6, "p": 0.5}, visits=1
    ),
    "false positives": lambda: simulated(
        je.Occupancy(false_positive="~ 1", candidates={"p": ["~ 1", "~ x + time"]}),
        {"psi": 0.6, "p": 0.7, "false_positive": 0.1},
    ),
    "seasons": lambda: simulated(
        je.DynamicOccupancy(candidates={"gamma": ["~ 1", "~ x + season"], "p": ["~ 1", "~ time"]}),
        {"psi": 0.6, "p": 0.5, "gamma": 0.2, "epsilon": 0.3},
        seasons=3,
    ),
    "states": lambda: simulated(
        je.MultistateOccupancy(candidates={"R": ["~ 1", "~ x"]}), {"psi": 0.6, "R": 0.5, "p": 0.6, "delta": 0.7}
    ),
    "counts": lambda: simulated(
        je.NMixture(
            distribution="negative-binomial",
            candidates={"abundance": ["~ 1", "~ x"], "p": ["~ 1", "~ time"]},
            priors={"concentration": "Gamma(20, 2)"},
        ),
        {"abundance": 3, "p": 0.5, "concentration": 10},
    ),
}


def fittings(model, data, options=BRIEF):
    return list(candidates_of({"": model}, data, options).fittings.values())


@pytest.mark.parametrize("name", [next(iter(SETS)), *(pytest.param(n, marks=pytest.mark.slow) for n in [*SETS][1:])])
def test_a_candidate_is_the_fit_that_it_is_alone(name):
    fitting, *others = fittings(*SETS[name]())
    shared, alone = fitting.run(True), dataclasses.replace(fitting, stand_in=None).run(True)
    assert fitting.stand_in.study.size > fitting.study.size
    for group in ("posterior", "sample_stats", "states"):
        xr.testing.assert_allclose(shared.tree[group].to_dataset(), alone.tree[group].to_dataset(), 1e-5, 1e-7)
    # Rounding breaks the tie between the two middle draws, which moves R-hat in its last digit.
    assert dict(shared.warnings) | {"not_converged": ""} == dict(alone.warnings) | {"not_converged": ""}
    assert ("not_identified" in dict(shared.warnings)) == (name == "not identified")
    ours, theirs = leave_one_out(as_fitted(shared).through(fitting.stand_in)), leave_one_out(as_fitted(alone))
    np.testing.assert_allclose(ours.weights @ ours.elpd, theirs.weights @ theirs.elpd, rtol=1e-6)
    np.testing.assert_array_equal(ours.weights, theirs.weights)
    if name == "priors and gaps":
        clock = runtime.Clock()
        others[0].run(True)
        assert clock.read()["compile"] == 0


def test_what_a_larger_model_cannot_stand_for_has_its_own_programs():
    listed = je.Occupancy(candidates={"p": ["~ 1", "~ wind"]})
    assert all(each.stand_in for each in fittings(listed, birds()))
    unshared = (
        fittings(listed.replace(psi="~ (1 | route)"), birds()),
        fittings(listed.replace(derived={"empty": "1 - psi"}), birds()),
        fittings(listed.replace(fixed={"psi": 0.7}), birds()),
        fittings(listed, birds(), BRIEF | {"draws": 500_000}),
    )
    assert not any(each.stand_in for own in unshared for each in own)
