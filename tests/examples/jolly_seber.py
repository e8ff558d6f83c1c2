import itertools

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, logsumexp

import jaxeco as je
from tests.examples import Example
from tests.examples.cjs import history_probability

SIZE = {"N_super": "Poisson(150)"}
SEXES = {"sex": ["F", "M"]}
RATES = {"phi_coef": "Normal(0.5, 0.5)", "f_coef": "Normal(-1, 0.5)", "p": "Beta(4, 4)"}


def one_occasion_missed():
    """A simulated design in which no females were looked for on occasion 3."""
    return pd.DataFrame({"y1": [1, 1], "y2": 0, "y3": [np.nan, 0], "y4": 0, "sex": ["F", "M"]})


EXAMPLES = [
    Example("entry", je.JollySeber(phi="~ time", priors=SIZE, design={"occasions": 4})),
    Example(
        "classical",
        je.JollySeber(phi="~ time", p="~ time", priors=SIZE, design={"occasions": 4, "intervals": [1, 0.5, 2]}),
    ),
    Example(
        "births-groups-losses-intervals",
        je.JollySeber(
            phi="~ sex",
            p="~ time",
            f="~ sex",
            priors={"N_super": "DiscreteUniform(20, 150)", "f": "LogNormal(-1, 0.7)"},
            design={"occasions": 4, "intervals": [1, 0.5, 2], "losses": 0.1, "covariates": SEXES},
        ),
    ),
    Example(
        "entry-formula-gaps",
        je.JollySeber(
            p="~ sex + effort",
            entry="~ 1",
            priors={"N_super": "NegativeBinomial2(80, 10)"},
            data={"file": one_occasion_missed(), "occasions": {"effort": [1, 3, 2, 5]}},
        ),
    ),
    Example(
        "conditional-groups",
        je.JollySeber(
            p="~ sex", conditional=True, design={"occasions": 4, "caught": [60, 40], "covariates": SEXES, "losses": 0.1}
        ),
    ),
    Example(
        "correlated-density",
        je.JollySeber(
            correlated=True,
            density_dependence="both",
            priors=SIZE | RATES | {"process_sd": "HalfNormal(0.5)"},
            design={"occasions": 5},
        ),
    ),
    Example(
        "inverse-wishart",
        je.JollySeber(
            correlated=True,
            priors=SIZE | RATES | {"covariance": "InverseWishart(6, [[1, 0.3], [0.3, 0.8]])"},
            design={"occasions": 5},
        ),
    ),
    Example(
        "random-growth",
        je.JollySeber(
            growth="~ 1 + (1 | time)",
            priors=SIZE | {"phi": "Beta(6, 6)", "growth_coef": "Normal(0, 0.2)", "growth_sd": "HalfNormal(0.2)"},
            design={"occasions": 5},
        ),
    ),
    Example(
        "prior-on-U",
        je.JollySeber(
            p="~ sex",
            priors={"U": "DiscreteUniform(0, 60)"},
            design={"occasions": 4, "covariates": SEXES, "losses": 0.1},
        ),
    ),
    Example(
        "no-entry-at-the-end", je.JollySeber(p="~ time", priors=SIZE, fixed={"entry[4]": 0}, design={"occasions": 4})
    ),
]
PLANTED = (
    je.JollySeber(p="~ time", priors={"N_super": "Poisson(500)"}, design={"occasions": 4}),
    je.JollySeber(priors={"N_super": "Poisson(500)"}),
)


def lifetime_probability(y, lost, entry, phi, p):
    """The sum over the times of arrival and of death."""
    latest = np.argmax(y) if y.any() else len(y) - 1
    return sum(
        entry[start] * (p[start] if y[start] else 1 - p[start]) * history_probability(y, start, lost, phi, p)
        for start in range(latest + 1)
    )


def enumerated():
    y = np.array([[1, 0, 1], [1, 0, 0], [0, 1, 1], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1]])
    lost, freq = np.array([0, 0, 1, 1, 0, 0, 0]), np.array([2, 1, 1, 3, 1, 2, 1])
    sex, intervals = np.array([0, 0, 0, 1, 1, 1, 1]), np.array([0.5, 2])
    data = pd.DataFrame(y, columns=["y1", "y2", "y3"]).assign(lost=lost, freq=freq, sex=np.array(["F", "M"])[sex])

    def oracle(params):
        total = 0
        for group in (0, 1):
            rates = params["entry"][group], params["phi"][group] ** intervals, params["p"]
            rows = np.flatnonzero(sex == group)
            total += freq[rows] @ np.log([lifetime_probability(y[row], lost[row], *rates) for row in rows])
            unseen = np.arange(200)
            sizes = freq[rows].sum() + unseen
            missed = unseen * np.log(lifetime_probability(np.zeros(3), False, *rates))
            total += logsumexp(stats.poisson.logpmf(sizes, 12) + gammaln(sizes + 1) - gammaln(unseen + 1) + missed)
        return total

    priors = {"N_super": "Poisson(12)"}
    return je.JollySeber(phi="~ sex", p="~ time", priors=priors, data={"intervals": list(intervals)}), data, oracle


def outcomes():
    histories = np.array(list(itertools.product([0, 1], repeat=4))[1:])
    return je.JollySeber(p="~ time", f="~ time", density_dependence="both", data={"intervals": [1, 2, 0.5]}), histories
