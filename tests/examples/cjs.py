import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example


def ragged_releases(animals=60, occasions=5):
    """A simulated design: groups, `freq`, losses on capture, gaps, and a covariate that is missing where it may be."""
    generator = np.random.default_rng(0)
    time, first = np.arange(occasions), np.resize(np.arange(occasions - 1), animals)[:, None]
    lost = np.arange(animals) % 7 == 0
    y = ((time == first) | (lost[:, None] & (time == first + 1))).astype(float)
    y[(y == 0) & (generator.random(y.shape) < 0.15)] = np.nan
    mass = np.where((time < first) | (lost[:, None] & (time > first + 1)), np.nan, generator.normal(50, 5, y.shape))
    table = {f"y{at + 1}": y[:, at] for at in time} | {f"mass.{at + 1}": mass[:, at] for at in time}
    sex, freq = generator.choice(["F", "M"], animals), generator.integers(1, 3, animals)
    return pd.DataFrame(table | {"sex": sex, "freq": freq, "lost": lost.astype(int)})


SMALL = {"occasions": 5, "releases": 25}
EXAMPLES = [
    Example("time", je.CJS(phi="~ time", p="~ time", design=SMALL)),
    Example(
        "covariates-gaps-losses",
        je.CJS(phi="~ scale(mass)", p="~ sex", data={"file": ragged_releases(), "intervals": [1, 0.5, 2, 1]}),
    ),
    Example(
        "age-cohort-random",
        je.CJS(
            phi="~ I(age > 0) + (1 | time)",
            p="~ cohort",
            design={"occasions": 5, "releases": [40, 0, 30], "intervals": [2, 1, 1, 0.5]},
        ),
    ),
    Example("trap-dependence", je.CJS(phi="~ C(age > 0)", p="~ previous", design=SMALL)),
    Example(
        "logit-normal-gaps-losses",
        je.CJS(p="~ previous", heterogeneity="logit-normal", data={"file": ragged_releases(24, 4)}),
    ),
    Example("mixture", je.CJS(heterogeneity="mixture", design=SMALL)),
    Example("beta-gaps-losses", je.CJS(p="~ sex", heterogeneity="beta", data={"file": ragged_releases()})),
    Example("release-lambda-tau", je.CJS(phi="~ time", release="~ time", lambda_tau=True, design=SMALL)),
]
PLANTED = (je.CJS(phi="~ age", design={"occasions": 5, "releases": 80}), je.CJS())


def history_probability(y, start, lost, phi, p):
    """The sum over the time of death, for an animal alive at `start`, of what is seen after it. NaN is a gap."""
    last = max([start, *np.flatnonzero(y == 1)])
    seen = np.where(y == 1, p, np.where(y == 0, 1 - p, 1))
    total = 0
    for death in [last] if lost else range(last, len(y)):
        dies = 1 if lost or death == len(y) - 1 else 1 - phi[death]
        total += phi[start:death].prod() * seen[start + 1 : death + 1].prod() * dies
    return total


def enumerated():
    y = np.array([[1, 0, 1, 0], [1, np.nan, 0, 0], [0, 1, 1, 0], [1, 0, 0, np.nan], [0, 0, 1, 1], [0, 0, 0, 1]])
    lost, freq = np.array([0, 0, 1, 0, 0, 0]), np.array([2, 1, 1, 3, 1, 1])
    wing, intervals = np.array([0.3, -1, 2, 0.5, 0, 1]), np.array([1, 0.5, 2])
    data = pd.DataFrame(y, columns=["y1", "y2", "y3", "y4"]).assign(lost=lost, freq=freq, wing=wing)

    def oracle(params):
        phi = expit(params["phi_coef"][0] + params["phi_coef"][1] * wing)[:, None] ** intervals
        p = np.append(0, params["p"])
        return freq @ np.log([history_probability(y[i], np.nanargmax(y[i]), lost[i], phi[i], p) for i in range(6)])

    return je.CJS(phi="~ wing", p="~ time", data={"intervals": list(intervals)}), data, oracle


def outcomes():
    histories = [(1, *later) for later in itertools.product([0, 1], repeat=3)]
    return je.CJS(phi="~ time", p="~ time"), np.array(histories)
