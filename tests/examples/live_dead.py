import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example


def ragged_pairs(animals=60):
    """A simulated design: gaps of both kinds, losses, deaths, and a mass that is missing after them."""
    generator = np.random.default_rng(0)
    histories = np.resize(["10000000", "00100.00", "10.00000", "10010000", "00001000", "10100000"], animals)
    mass = generator.normal(50, 5, (animals, 4))
    mass[3::6, 2:] = np.nan
    table = {
        "ch": histories,
        "lost": (np.arange(animals) % 6 == 5).astype(int),
        "sex": generator.choice([*"FM"], animals),
    }
    return pd.DataFrame(table | {f"mass.{at + 1}": mass[:, at] for at in range(4)})


SMALL = {"occasions": 4, "releases": 30}
EXAMPLES = [
    Example("constant", je.LiveDead(design=SMALL)),
    Example("age-time-faithful", je.LiveDead(S="~ C(age > 0)", p="~ time", fixed={"F": 1}, design=SMALL)),
    Example(
        "covariates-gaps-losses",
        je.LiveDead(S="~ scale(mass)", r="~ sex", data={"file": ragged_pairs(), "intervals": [1, 0.5, 2, 1]}),
    ),
]
PLANTED = (je.LiveDead(design=SMALL), je.LiveDead(fixed={"F": 1}))
SLIPS = {"emigrants that never die": ("[0, dies, s, 0]", "[0, 0, 1, 0]")}
CORNERS = {
    name: je.LiveDead(design={"occasions": 6, "releases": releases}, truth={"S": 0.75, "F": 0.8, "p": 0.5, "r": r})
    for name, releases, r in (("sound", 150, 0.4), ("few animals", 10, 0.3), ("few recoveries", 100, 0.03))
}


def history_probability(text, lost, s, p, r, f):
    """The sum over the interval of death and the interval of leaving. p is by occasion."""
    live, dead, count = text[::2], text[1::2], len(text) // 2
    first, end = live.index("1"), live.rindex("1") if lost else count
    total = 0
    for death, leaving in itertools.product(range(first, end + 1), repeat=2):
        chance = s[first:death].prod() * f[first:leaving].prod()
        chance *= (1 - s[death] if death < end else 1) * (1 - f[leaving] if leaving < end else 1)
        for at in range(first + 1, min(end + 1, count)):
            seen = p[at] * (at <= min(death, leaving))
            chance *= {"1": seen, "0": 1 - seen, ".": 1}[live[at]]
        for at in range(first, end):
            found = r[at] * (at == death)
            chance *= {"1": found, "0": 1 - found, ".": 1}[dead[at]]
        total += chance
    return total


def enumerated():
    texts = ["101000", "110000", "10.001", "001.10", "101000", "000011", "100100"]
    lost, freq, wing = np.arange(7) == 4, np.array([2, 1, 1, 3, 1, 1, 2]), np.array([0.3, -1, 2, 0.5, 0, 1, -0.4])
    intervals = np.array([1, 0.5, 2])

    def oracle(params):
        s = expit(params["S_coef"][0] + params["S_coef"][1] * wing)[:, None] ** intervals
        rest = np.append(0, params["p"]), params["r"], params["F"] ** intervals
        return freq @ np.log([history_probability(texts[i], lost[i], s[i], *rest) for i in range(7)])

    data = pd.DataFrame({"ch": texts, "lost": lost.astype(int), "freq": freq, "wing": wing})
    return je.LiveDead(S="~ wing", p="~ time", r="~ time", data={"intervals": list(intervals)}), data, oracle


def outcomes():
    every = ("1" + "".join(rest) for rest in itertools.product("01", repeat=5))
    possible = [text for text in every if not any(text[at] == "1" and "1" in text[at + 1 :] for at in (1, 3))]
    return je.LiveDead(S="~ time", r="~ time"), pd.DataFrame({"ch": possible})
