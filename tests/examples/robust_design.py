import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example


def ragged_seasons(animals=60):
    """A simulated design with seasons of 2, 3 and 2 occasions: groups, gaps, losses and a mass in each season."""
    generator = np.random.default_rng(0)
    first = np.resize([0, 2, 5], animals)[:, None]
    y = (np.arange(7) == first).astype(float)
    y[(y == 0) & (generator.random(y.shape) < 0.1)] = np.nan
    lost = (np.arange(animals) % 6 == 0).astype(int)
    y[lost > 0, 3] = 1
    table = {f"y{at + 1}": y[:, at] for at in range(7)} | {
        f"mass.{at}": generator.normal(50, 5, animals) for at in "123"
    }
    return pd.DataFrame(table | {"sex": generator.choice(["F", "M"], animals), "lost": lost})


SMALL = {"seasons": [3, 2, 3, 2], "releases": 20}
EXAMPLES = [
    Example("markov", je.RobustDesign(emigration="markov", design=SMALL)),
    Example("behaviour", je.RobustDesign(phi="~ season", p="~ behaviour + time", design=SMALL)),
    Example(
        "covariates-gaps-losses",
        je.RobustDesign(
            phi="~ scale(mass)",
            p="~ sex",
            emigration="random",
            data={"file": ragged_seasons(), "seasons": [2, 3, 2], "intervals": [0.5, 2]},
        ),
    ),
]
PLANTED = (je.RobustDesign(emigration="markov", design=SMALL), je.RobustDesign())
SLIPS = {"a lost condition on capture": (" - count_log(caught, seen).sum(0)", "")}
CORNERS = {
    name: je.RobustDesign(
        emigration="random", design={"seasons": [3] * 5, "releases": releases}, truth={"phi": 0.8, "leave": 0.2, "p": p}
    )
    for name, releases, p in (("sound", 50, 0.4), ("few animals", 5, 0.3), ("low detection", 40, 0.05))
}


def history_probability(seasons, lost, phi, leave, stay_away, p, again):
    """The sum over every path of present, away and dead. `seasons` has each one's captures, with NaN for a gap."""
    caught = [at for at, y in enumerate(seasons) if (y == 1).any()]
    first, last = caught[0], caught[-1] if lost else len(seasons) - 1

    def if_present(at):
        y = seasons[at][: np.flatnonzero(seasons[at] == 1)[-1] + 1] if lost and at == last else seasons[at]
        chance = np.where(np.nancumsum(y) - np.nan_to_num(y) > 0, again, p)
        return np.where(y == 1, chance, np.where(y == 0, 1 - chance, 1)).prod()

    total = 0
    for path in itertools.product("PAD", repeat=last - first):
        chance = if_present(first)
        for at, (old, new) in enumerate(itertools.pairwise(["P", *path]), first):
            away = stay_away if old == "A" else leave
            moves = {"P": phi[at] * (1 - away), "A": phi[at] * away, "D": 1 - phi[at]}
            chance *= new == "D" if old == "D" else moves[new]
            chance *= if_present(at + 1) if new == "P" else at + 1 not in caught
        total += chance
    return total / (1 - (1 - p) ** np.isfinite(seasons[first]).sum())


def enumerated():
    texts = ["10 000 01", "1. 010 00", "00 110 ..", "01 010 00", "11 000 00", "00 000 11"]
    y = [[np.array([np.nan if c == "." else int(c) for c in part]) for part in text.split()] for text in texts]
    lost, freq, wing = np.array([0, 0, 0, 1, 0, 0]), np.array([2, 1, 1, 3, 1, 1]), np.array([0.3, -1, 2, 0.5, 0, 1])
    data = pd.DataFrame({"ch": [text.replace(" ", "") for text in texts], "lost": lost, "freq": freq, "wing": wing})

    def oracle(params):
        phi = expit(params["phi_coef"][0] + params["phi_coef"][1] * wing)[:, None] ** [0.5, 2]
        rest = params["leave"], params["stay_away"], *params["p"]
        return freq @ np.log([history_probability(y[i], lost[i], phi[i], *rest) for i in range(6)])

    settings = {"seasons": [2, 3, 2], "intervals": [0.5, 2]}
    return je.RobustDesign(phi="~ wing", p="~ behaviour", emigration="markov", data=settings), data, oracle


def outcomes():
    histories = np.array([each for each in itertools.product([0, 1], repeat=6) if any(each[:2])])
    return je.RobustDesign(p="~ season + behaviour", emigration="markov", data={"seasons": [2, 2, 2]}), histories
