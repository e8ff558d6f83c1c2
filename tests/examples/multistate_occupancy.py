import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example
from tests.examples.occupancy import SMALL, gappy_sites

EXAMPLES = [
    Example("by-state", je.MultistateOccupancy(p="~ state", design=SMALL)),
    Example(
        "covariates-gaps",
        je.MultistateOccupancy(
            psi="~ elev", R="~ (1 | route)", p="~ state + scale(wind)", delta="~ time", data={"file": gappy_sites()}
        ),
    ),
]
PLANTED = (EXAMPLES[0].model, je.MultistateOccupancy())
SLIPS = {"the other state's p": ('over_visits(data["miss"], log_q[-1])', 'over_visits(data["miss"], log_q[0])')}


def enumerated():
    y = np.array([[0, 1], [2, 0], [np.nan, 0], [1, 2], [np.nan, np.nan]])
    elev = np.array([0.3, -1.0, 2.0, 0.5, 1.0])

    def oracle(params):
        psi, (p1, p2), delta, total = params["psi"], params["p"], params["delta"], 0
        records = np.array([[1, 0, 0], [1 - p1, p1, 0], [1 - p2, p2 * (1 - delta), p2 * delta]])
        for history, higher in zip(y, expit(params["R_coef"][0] + params["R_coef"][1] * elev), strict=True):
            made = history[~np.isnan(history)].astype(int)
            total += np.log([1 - psi, psi * (1 - higher), psi * higher] @ records[:, made].prod(1))
        return total

    table = pd.DataFrame({"y1": y[:, 0], "y2": y[:, 1], "elev": elev})
    return je.MultistateOccupancy(R="~ elev", p="~ state"), table, oracle


def outcomes():
    return je.MultistateOccupancy(p="~ state", delta="~ time"), np.array(list(itertools.product(range(3), repeat=3)))
