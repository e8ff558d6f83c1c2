import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example


def collars(animals=50):
    """A simulated design, with a row for each animal and its days."""
    generator = np.random.default_rng(0)
    entry = generator.integers(1, 15, animals)
    table = {
        "entry": entry,
        "exit": entry + generator.integers(1, 20, animals),
        "sex": generator.choice([*"FM"], animals),
    }
    return pd.DataFrame(table | {"fate": generator.choice(["dead", "censored", "censored"], animals)})


EXAMPLES = [
    Example("time", je.KnownFate(S="~ time", design={"occasions": 4, "releases": 20, "losses": 0.1})),
    Example(
        "covariate-uneven",
        je.KnownFate(
            S="~ size + I(age)",
            design={"occasions": 3, "releases": 20, "intervals": [1, 0.5, 2], "covariates": {"size": "Normal(0, 1)"}},
        ),
    ),
    Example("dates", je.KnownFate(S="~ sex + I(time)", data={"file": collars(), "occasion_days": 7})),
]
PLANTED = (je.KnownFate(S="~ age", design={"occasions": 4, "releases": 60}), je.KnownFate())
SLIPS = {
    "the interval of death survived too": (
        'lived = observed["survived"] *',
        'lived = (observed["survived"] | observed["died"]) *',
    )
}
CORNERS = {
    "sound": je.KnownFate(design={"occasions": 6, "releases": 30}, truth={"S": 0.85}),
    "many intervals": je.KnownFate(S="~ time", design={"occasions": 24, "releases": [40]}, truth={"S": 0.98}),
}


def enumerated():
    texts = ["101010", "001100", "100011", "101000", "110000"]
    freq, wing, intervals = np.array([2, 1, 1, 3, 1]), np.array([0.3, -1, 2, 0.5, 0]), np.array([1, 0.5, 2])
    pairs = np.array([[text[at : at + 2] for at in (0, 2, 4)] for text in texts])

    def oracle(params):
        s = expit(params["S_coef"][0] + params["S_coef"][1] * wing)[:, None] ** intervals
        return freq @ np.log(np.select([pairs == "10", pairs == "11"], [s, 1 - s], 1)).sum(1)

    data = pd.DataFrame({"ch": texts, "freq": freq, "wing": wing})
    return je.KnownFate(S="~ wing", data={"intervals": list(intervals)}), data, oracle


def outcomes():
    return je.KnownFate(S="~ time"), pd.DataFrame({"ch": ["110000", "101100", "101011", "101010"]})
