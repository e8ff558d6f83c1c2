"""The paragraph of methods says what ran, on the stored fits, whose records can be edited to tell of other runs."""

from pathlib import Path

import pytest

import jaxeco as je
from jaxeco.report.methods import posterior_methods

STORED = Path(__file__).parents[1] / "stored"


def methods(family, **record):
    (folder,) = (path.parent for path in STORED.rglob(f"{family}/posterior.nc") if "families" in path.parts)
    fit = je.load(folder)
    fit.run.update(record)
    return posterior_methods(fit._fitted)


@pytest.mark.parametrize(
    ("family", "said", "unsaid"),
    [
        ("misidentification", "Gibbs and Metropolis updates of N, p, alpha from seed", ["No-U-Turn", "divergence"]),
        ("two_sided", "Gibbs and Metropolis updates of N, p, side from seed", ["No-U-Turn", "summed"]),
        ("loglinear", "(Hoffman and Gelman 2014), alternating with Gibbs and Metropolis updates of included", []),
        ("closed", "We summed N out of the likelihood", ["Gibbs", "discarded"]),
    ],
)
def test_the_sampler_is_the_one_that_ran(family, said, unsaid):
    text = methods(family)
    assert said in text and not any(words in text for words in unsaid)


def test_discarded_runs_and_thinning_are_told():
    discarded = [{"divergences": 12, "slow": False}, {"divergences": 1, "slow": True}]
    text = methods("occupancy", attempts=3, discarded=discarded, thin=4, warmup=440)
    assert "440 warm-up iterations and 80 more, of which we kept one in 4, giving 40 draws" in text
    assert "2 earlier runs, which we discarded (the first had 12 divergent transitions; the second had 1" in text
    assert "an earlier run, which we discarded (for divergences or slow mixing)" in methods("occupancy", attempts=2)
