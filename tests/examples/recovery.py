import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example

SMALL = {"occasions": 5, "releases": [120, 80, 0, 100]}
GROUPED = {"occasions": 4, "releases": 60, "groups": 2, "covariates": {"sex": ["F", "M"]}}
WINTERS = {"winter": {"values": [-1.0, 0.5, 2.0, 0.0], "by": "occasion"}}
EXAMPLES = [
    Example("seber", je.Recovery(S="~ time", design=SMALL)),
    Example("brownie", je.Recovery(f="~ time", design=SMALL)),
    Example(
        "seber-groups-age-intervals",
        je.Recovery(S="~ sex + I(age > 0)", r="~ sex", design=GROUPED | {"intervals": [1, 2, 0.5, 1]}),
    ),
    Example(
        "brownie-covariates",
        je.Recovery(
            S="~ winter",
            f="~ sex + (1 | time)",
            priors={"f_coef[Intercept]": "Normal(-2.5, 0.5)", "f_sd": "HalfNormal(0.5)"},
            design=GROUPED | {"covariates": GROUPED["covariates"] | WINTERS},
        ),
    ),
]
PLANTED = (je.Recovery(S="~ age", design={"occasions": 5, "releases": 400}), je.Recovery())


def enumerated():
    recovered, banded = np.array([[3, 2, 1], [0, 4, 0], [1, 0, 2], [0, 0, 5]]), np.array([20, 9, 3, 11])
    first, wing, intervals = np.array([0, 1, 0, 2]), np.array([0.3, -1, 2, 0.5]), np.array([1, 0.5, 2])
    data = pd.DataFrame(recovered, columns=["r1", "r2", "r3"]).assign(year=first + 1, banded=banded, wing=wing)

    def oracle(params):
        total = 0
        for row, start in enumerate(first):
            lives = expit(params["S_coef"][0] + params["S_coef"][1] * wing[row]) ** intervals
            dies = np.array([lives[start:year].prod() * (1 - lives[year]) for year in range(start, 3)])
            never = lives[start:].prod() + dies @ (1 - params["r"][start:])
            total += recovered[row, start:] @ np.log(dies * params["r"][start:])
            total += (banded[row] - recovered[row].sum()) * np.log(never)
        return total

    return je.Recovery(S="~ wing", r="~ time", data={"intervals": list(intervals)}), data, oracle


def outcomes():
    return je.Recovery(S="~ time", f="~ time"), pd.DataFrame({"year": [1], "banded": 4, "r1": 1, "r2": 1, "r3": 1})
