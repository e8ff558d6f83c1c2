import itertools

import numpy as np
import pandas as pd
from scipy import stats

import jaxeco as je
from tests.examples import Example
from tests.examples.occupancy import gappy_sites

SMALL, FEW = {"sites": 30, "visits": 3}, {"abundance": "LogNormal(0.5, 0.7)"}
OPEN = {"abundance": "LogNormal(0.5, 0.4)", "recruits": "LogNormal(-0.5, 0.4)"}
SEASONS = {"sites": 20, "seasons": 3, "visits": 2}
SLOPES = {"abundance_coef[Intercept]": "Centred(Normal(0.5, 0.7))", "abundance_coef[scale(elev)]": "Normal(0, 0.5)"}
SPREAD = {"concentration": "LogNormal(1, 0.7)"}
GAPPY = {"file": gappy_sites()}
EXAMPLES = [
    Example("covariates", je.NMixture(abundance="~ scale(elev)", p="~ scale(wind)", priors=SLOPES, data=GAPPY)),
    Example("default-priors", je.NMixture(design=SMALL)),
    Example("negative-binomial", je.NMixture(distribution="negative-binomial", priors=FEW | SPREAD, design=SMALL)),
    Example("zero-inflated", je.NMixture(distribution="zero-inflated", p="~ (1 | route)", priors=FEW, data=GAPPY)),
    Example("presence", je.NMixture(protocol="presence", priors=FEW, design=SMALL | {"visits": 5})),
    Example(
        "removal", je.NMixture(protocol="removal", distribution="negative-binomial", priors=FEW | SPREAD, data=GAPPY)
    ),
    Example("double-observer", je.NMixture(protocol="double-observer", p="~ observer", design={"sites": 30})),
    Example("seasons", je.NMixture(priors=OPEN, design=SEASONS)),
]
PLANTED = (
    je.NMixture(distribution="negative-binomial", priors=FEW | {"concentration": "LogNormal(-0.5, 0.3)"}, design=SMALL),
    je.NMixture(priors=FEW),
)
SLIPS = {
    "the unseen left out of N": ("(seen + thinned.draw_unseen(keys[1], seen))", "(seen + 0.0)"),
    "an overlap off by one": ("(largest + more - a)", "(largest + more - a + 1)"),
    "the gamma's shape without those seen": ("data) + seen + more)", "data) + more)", "negative-binomial"),
    "extra zeros at sites with a count": ('total, data["seen"] == 0)', 'total, data["seen"] <= 1)', "zero-inflated"),
    "one animal too many to miss": ("return count * missed +", "return (count + 1) * missed +", "presence"),
    "the removed left at risk": ("logit - (log_q.sum(0) - jnp.cumsum(log_q, 0))", "logit", "removal"),
    "those seen by both left out": ("y[:2] + y[2]\n", "y[:2]\n", "double-observer"),
    "survival and death swapped": ("lived, died = (own", "died, lived = (own", "seasons"),
}
CORNERS = {
    name: je.NMixture(design={"sites": sites, "visits": 3}, truth={"abundance": rate, "p": p})
    for name, (sites, rate, p) in {
        "sound": (100, 3, 0.5),
        "few sites": (15, 3, 0.5),
        "low detection": (60, 3, 0.1),
        "hundreds": (40, 400, 0.5),
    }.items()
}
PLAIN = {"abundance": 3, "p": 0.4}
CORNERS |= {
    name: je.NMixture(**option, design={"sites": 60, "visits": 3} | design, truth=PLAIN | truth)
    for name, option, design, truth in (
        ("negative binomial", {"distribution": "negative-binomial"}, {}, {"concentration": 1.5}),
        ("extra zeros", {"distribution": "zero-inflated"}, {}, {"zero_inflation": 0.4}),
        ("presence", {"protocol": "presence"}, {"visits": 8}, {"p": 0.1}),
        ("removal", {"protocol": "removal"}, {}, {}),
        ("two observers", {"protocol": "double-observer"}, {}, {}),
        ("seasons", {}, {"sites": 25, "seasons": 3}, {"abundance": 1.5, "phi": 0.6, "recruits": 0.5}),
    )
}


def abundance_masses(params, top):
    """Pr(N = 0, ..., top - 1) at constant parameters, from SciPy."""
    count, rate = np.arange(top), params["abundance"]
    if "concentration" in params:
        return stats.nbinom.pmf(
            count, params["concentration"], params["concentration"] / (params["concentration"] + rate)
        )
    extra = params.get("zero_inflation", 0)
    return extra * (count == 0) + (1 - extra) * stats.poisson.pmf(count, rate)


def record_chances(protocol, y, p, top):
    """The chance of one season's record at each N, told visit by visit."""
    count, chances = np.arange(top), np.ones(top)
    if protocol == "double-observer" and not np.isnan(y).any():
        first = stats.binom.pmf(y[0] + y[2], count, p[0]) * stats.binom.pmf(y[2], y[0] + y[2], p[1])
        return first * stats.binom.pmf(y[1], np.maximum(count - y[0] - y[2], 0), p[1])
    for found, chance in zip(y, np.resize(p, len(y)), strict=True):
        if protocol == "presence" and not np.isnan(found):
            chances = chances * stats.bernoulli.pmf(found, 1 - (1 - chance) ** count)
        elif not np.isnan(found):
            chances = chances * stats.binom.pmf(found, count, chance)
            count = np.maximum(count - found, 0) if protocol == "removal" else count
    return chances


def enumerated():
    y = np.array([[0, 0, 0], [3, 1, 2], [np.nan, 4, 4], [0, 5, 0], [np.nan] * 3])

    def oracle(params):
        masses = abundance_masses(params, 400)
        return sum(np.log(masses @ record_chances("repeated", own, params["p"], 400)) for own in y)

    return je.NMixture(p="~ time"), pd.DataFrame(y, columns=["y1", "y2", "y3"]), oracle


def outcomes():
    return je.NMixture(priors={"abundance": "Uniform(0, 2)"}), np.array(list(itertools.product(range(18), repeat=2)))
