import itertools

import numpy as np
from scipy.special import expit

import jaxeco as je
from tests.examples import Example
from tests.examples.dynamic_occupancy import gappy_seasons, paths, wide

SPECIES = ["wren", "robin", "tit"]
SMALL = {"sites": 20, "species": 4, "visits": 3}
GAPPY = {"file": gappy_seasons(12, 3, 2, SPECIES, skipped=3), "species": SPECIES}
EXAMPLES = [
    Example("plain", je.Community(design=SMALL)),
    Example("covariates", je.Community(psi="~ elev", p="~ wind", data=GAPPY | {"seasons": "2001"})),
    Example("seasons-projected", je.Community(gamma="~ cover", p="~ (1 | route)", project=1, data=GAPPY)),
]
PLANTED = (je.Community(design=SMALL), je.Community(priors={"p_coef_sd": "HalfNormal(0.02)"}))


def enumerated():
    generator = np.random.default_rng(2)
    y = generator.choice([0, 0, 1, np.nan], (3, 4, 2, 2))
    elev, wind = generator.normal(size=4), generator.normal(size=(4, 2, 2))

    def oracle(params):
        total = 0
        for k, i in np.ndindex(y.shape[:2]):
            psi = expit(params["psi_coef"][k] @ [1, elev[i]])
            gamma, epsilon = expit(params["gamma_coef"][k]), expit(params["epsilon_coef"][k])
            p = expit(params["p_coef"][k, 0] + params["p_coef"][k, 1] * wind[i])
            total += np.log(paths(y[k, i], psi, gamma, epsilon, p)[1].sum())
        return total

    model = je.Community(psi="~ elev", p="~ wind", data={"species": SPECIES})
    return model, wide(**dict(zip(SPECIES, y, strict=True)), elev=elev, wind=wind), oracle


def outcomes():
    every = np.array(list(itertools.product([0, 1], repeat=4)))
    return je.Community(p="~ time"), wide(wren=every[:, :2], robin=every[:, 2:])
