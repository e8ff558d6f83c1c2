import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example


def gappy_sites(sites=40, visits=4):
    """A simulated design: covariates, scattered gaps, and a site that was never surveyed."""
    generator = np.random.default_rng(0)
    made = generator.random((sites, visits)) < 0.8
    made[3] = False
    table = {"elev": generator.normal(800, 300, sites), "route": np.resize(list("abcde"), sites)}
    for visit in range(visits):
        table[f"y.{visit + 1}"] = np.where(made[:, visit], 0, np.nan)
        table[f"wind.{visit + 1}"] = np.where(made[:, visit], generator.gamma(2, size=sites), np.nan)
    return pd.DataFrame(table)


SMALL = {"sites": 40, "visits": 4}
EXAMPLES = [
    Example("covariates", je.Occupancy(psi="~ elev", p="~ scale(wind)", data={"file": gappy_sites()})),
    Example("time", je.Occupancy(p="~ time", design=SMALL)),
    Example("splines-random", je.Occupancy(psi="~ bs(elev, df=3)", p="~ (1 | route)", data={"file": gappy_sites()})),
    Example("false-positives", je.Occupancy(false_positive="~ 1", design={"sites": 60, "visits": 5})),
    Example(
        "certain-records",
        je.Occupancy(psi="~ elev", p="~ wind", false_positive="~ 1", certain="~ 1", data={"file": gappy_sites()}),
    ),
    Example(
        "availability",
        je.Occupancy(
            availability="~ cover",
            p="~ time",
            design={
                "sites": 40,
                "subunits": 3,
                "visits": 2,
                "covariates": {"cover": {"values": "Normal(0, 1)", "by": ["site", "subunit"]}},
            },
        ),
    ),
]
PLANTED = (je.Occupancy(p="~ (1 | site)", design=SMALL, priors={"p_sd": "HalfNormal(3)"}), je.Occupancy())


def enumerated():
    y = np.array([[0, 1], [0, 0], [np.nan, 0], [np.nan, np.nan]])
    elev, wind = np.array([0.3, -1.0, 2.0, 0.5]), np.array([[1.0, 2.0], [0.0, -1.0], [9.0, 0.5], [9.0, 9.0]])
    data = pd.DataFrame({"y1": y[:, 0], "y2": y[:, 1], "elev": elev, "wind.1": wind[:, 0], "wind.2": wind[:, 1]})

    def oracle(params):
        psi = expit(params["psi_coef"][0] + params["psi_coef"][1] * elev)
        p = expit(params["p_coef"][0] + params["p_coef"][1] * wind)
        total = 0
        for z in map(np.array, itertools.product([0, 1], repeat=4)):
            visits = np.where(y == 1, z[:, None] * p, np.where(y == 0, 1 - z[:, None] * p, 1))
            total += np.prod(np.where(z, psi, 1 - psi)) * visits.prod()
        return np.log(total)

    return je.Occupancy(psi="~ elev", p="~ wind"), data, oracle


def outcomes():
    return je.Occupancy(p="~ time"), np.array(list(itertools.product([0, 1], repeat=3)))
