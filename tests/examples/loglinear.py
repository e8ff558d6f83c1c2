import math

import numpy as np

import jaxeco as je
from tests.examples import Example
from tests.examples.closed import all_histories

PRIORS = {"N": "DiscreteUniform(0, 200)", "cells_coef": "Normal(0, 1)"}
EXAMPLES = [
    Example("interaction", je.Loglinear(cells="~ y1 * y2 + y3", priors=PRIORS, design={"occasions": 3})),
    Example(
        "behaviour-symmetry",
        je.Loglinear(
            cells="~ captures + behaviour + I(captures ** 2 / 2)",
            priors=PRIORS | {"cells_coef[I(captures ** 2 / 2)]": "Normal(0, 0.3)"},
            design={"occasions": 4},
        ),
    ),
    Example("select", je.Loglinear(cells="~ y1 * y2 * y3 + y4", select=True, priors=PRIORS, design={"occasions": 4})),
]
PLANTED = (EXAMPLES[0].model, je.Loglinear(priors=PRIORS))


def enumerated():
    data = all_histories(3).assign(freq=[2, 1, 0, 3, 1, 1, 2])

    def oracle(params):
        y1, y2, y3 = data[["y1", "y2", "y3"]].to_numpy().T
        odds = np.exp(params["cells_coef"] @ np.array([y1, y2, y3, y1 * y2]))
        missed, seen = 1 / (1 + odds.sum()), np.prod((odds / (1 + odds.sum())) ** data["freq"].to_numpy())
        return np.log(sum(math.perm(size, 10) * missed ** (size - 10) * seen for size in range(10, 26)))

    return je.Loglinear(cells="~ y1 * y2 + y3", priors={"N": "DiscreteUniform(0, 25)"}), data, oracle


def outcomes():
    return je.Loglinear(cells="~ y1 + y2 * y3 + behaviour"), all_histories(3)
