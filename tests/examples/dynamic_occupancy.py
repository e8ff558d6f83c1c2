import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example


def gappy_seasons(sites=30, seasons=4, visits=3, species=("y",), skipped=2):
    """A simulated design: covariates at every level, gaps, a season with no visits and a site that never had one."""
    generator = np.random.default_rng(0)
    made = generator.random((sites, seasons, visits)) < 0.8
    made[3] = made[:, skipped : skipped + 1] = False
    table = {"elev": generator.normal(800, 300, sites), "route": np.resize(list("abcde"), sites)}
    for season, visit in np.ndindex(seasons, visits):
        ending, own = f"{2001 + season}.{visit + 1}", made[:, season, visit]
        table |= {f"{name}.{ending}": np.where(own, 0, np.nan) for name in species}
        table[f"wind.{ending}"] = np.where(own, generator.gamma(2, size=sites), np.nan)
    table |= {f"cover.{2001 + season}": generator.random(sites) for season in range(seasons)}
    return pd.DataFrame(table)


SMALL = {"sites": 40, "seasons": 3, "visits": 3}
EXAMPLES = [
    Example("seasonal-projected", je.DynamicOccupancy(gamma="~ season", p="~ season", project=2, design=SMALL)),
    Example(
        "covariates-gaps",
        je.DynamicOccupancy(
            psi="~ elev", gamma="~ cover", epsilon="~ (1 | route)", p="~ scale(wind)", data={"file": gappy_seasons()}
        ),
    ),
]
PLANTED = (
    je.DynamicOccupancy(p="~ (1 | site)", design=SMALL, priors={"p_sd": "HalfNormal(3)"}),
    je.DynamicOccupancy(),
)


def bernoulli(outcome, chance):
    """The chance of each outcome, and 1 where it is missing."""
    return np.where(outcome == 1, chance, np.where(outcome == 0, 1 - chance, 1))


def paths(y, psi, gamma, epsilon, p):
    """For one site with detections y[season, visit]: each path of states, and its joint probability with y."""
    every = np.array(list(itertools.product([0, 1], repeat=len(y))))
    changes = bernoulli(every[:, 1:], np.where(every[:, :-1], 1 - epsilon, gamma)).prod(1)
    return every, bernoulli(every[:, 0], psi) * changes * bernoulli(y, every[..., None] * p).prod((1, 2))


def wide(**arrays):
    """A table from arrays on (site), (site, season or visit) or (site, season, visit)."""
    return pd.DataFrame(
        {
            ".".join([name, *(str(at + 1) for at in cell)]): values[(slice(None), *cell)]
            for name, values in arrays.items()
            for cell in np.ndindex(values.shape[1:])
        }
    )


def enumerated():
    generator = np.random.default_rng(1)
    y = generator.choice([0, 0, 1, np.nan], (5, 3, 2))
    elev, cover, wind = (generator.normal(size=y.shape[:axes]) for axes in (1, 2, 3))

    def oracle(params):
        psi, gamma, p = (
            expit(params[f"{name}_coef"][0] + params[f"{name}_coef"][1] * covariate)
            for name, covariate in (("psi", elev), ("gamma", cover[:, :-1]), ("p", wind))
        )
        return sum(np.log(paths(y[i], psi[i], gamma[i], params["epsilon"], p[i])[1].sum()) for i in range(len(y)))

    model = je.DynamicOccupancy(psi="~ elev", gamma="~ cover", epsilon="~ season", p="~ wind")
    return model, wide(y=y, elev=elev, cover=cover, wind=wind), oracle


def outcomes():
    every = np.array(list(itertools.product([0, 1], repeat=6))).reshape(-1, 3, 2)
    return je.DynamicOccupancy(gamma="~ season", p="~ time"), wide(y=every)
