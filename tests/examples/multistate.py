import itertools

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import jaxeco as je
from tests.examples import Example
from tests.examples.cjs import ragged_releases


def ragged_states():
    """The simulated design of the CJS example, with a state at each sighting."""
    table = ragged_releases()
    state = 1 + np.arange(len(table)) // 4 % 2
    return table.assign(**{f"y{at}": table[f"y{at}"] * state for at in range(1, 6)})


SMALL = {"occasions": 4, "releases": 30}
SIZES = {"size": "Normal(0, 1)"}
EXAMPLES = [
    Example("three-states", je.Multistate(phi="~ state", p="~ state", states=[*"ABC"], design=SMALL)),
    Example(
        "covariates-gaps-losses",
        je.Multistate(
            phi="~ state + scale(mass)", psi="~ sex", data={"file": ragged_states(), "intervals": [1, 0.5, 2, 1]}
        ),
    ),
    Example(
        "unobservable-by-time",
        je.Multistate(
            p="~ time", states=["A", "B"], unobservable="U", fixed={"psi[U, B]": 0, "psi[A, B]": 0.3}, design=SMALL
        ),
    ),
    Example(
        "logit-of-each-move",
        je.Multistate(psi="~ size", states=[*"ABC"], fixed={"psi[A, C]": 0}, design=SMALL | {"covariates": SIZES}),
    ),
    Example("shared-logit", je.Multistate(psi="~ to + I(time)", states=[*"ABC"], design=SMALL)),
    Example("unknown", je.Multistate(phi="~ state", delta="~ state", states=[1, 2], unknown="U", design=SMALL)),
]
PLANTED = (
    je.Multistate(phi="~ age", states=["A", "B"], design=SMALL | {"releases": 80}),
    je.Multistate(states=["A", "B"]),
)
SLIPS = {
    "survival by the state of arrival": (
        'rates["phi"][:, :, None] * rates["psi"]',
        'rates["phi"][:, None] * rates["psi"]',
    ),
    "a told state without its chance": ('events) * rates["delta"])', "events))", "unknown"),
}
MOVES = {"phi": 0.8, "psi": [[0.8, 0.15, 0.05], [0.2, 0.7, 0.1], [0.1, 0.2, 0.7]]}
CORNERS = {
    name: je.Multistate(
        p="~ state", states=[*"ABC"], design={"occasions": 6, "releases": releases}, truth=MOVES | {"p": p}
    )
    for name, releases, p in (("sound", 90, 0.6), ("few animals", 9, 0.5), ("low detection", 90, 0.08))
}


def path_probabilities(y, lost, phi, p, psi, delta=None, initial=None):
    """Every path from the first capture on, with its probability. y has codes from 1, -1 if unknown, NaN for a gap.

    phi, p and psi are on [interval, state, ...]. The state after the last is death.
    """
    states, seen = phi.shape[1], np.flatnonzero(np.nan_to_num(y))
    first, last = seen[0], seen[-1] if lost else len(y) - 1

    def told(code, state):
        if delta is None:
            return code == state + 1
        return 1 - delta[state] if code == -1 else delta[state] * (code == state + 1)

    for path in itertools.product(range(states + 1), repeat=last - first + 1):
        chance = path[0] < states and told(y[first], path[0]) * (1 if initial is None else initial[path[0]])
        for at, (old, new) in enumerate(itertools.pairwise(path), first):
            if old == states:
                chance *= new == states
            else:
                chance *= 1 - phi[at, old] if new == states else phi[at, old] * psi[at, old, new]
            if not np.isnan(y[at + 1]):
                detected = 0 if new == states else p[at, new]
                chance *= 1 - detected if y[at + 1] == 0 else detected and detected * told(y[at + 1], new)
        yield path, chance


def history_probability(*arguments):
    return sum(chance for _, chance in path_probabilities(*arguments))


def enumerated():
    y = np.array([[1, 0, 2, 0], [2, np.nan, 0, 1], [0, 1, 1, 0], [1, 0, 0, np.nan], [0, 2, 2, 1], [0, 0, 0, 1]])
    lost, freq = np.array([0, 0, 1, 0, 0, 0]), np.array([2, 1, 1, 3, 1, 1])
    wing, intervals = np.array([0.3, -1, 2, 0.5, 0, 1]), np.array([1, 0.5, 2])
    data = pd.DataFrame(y, columns=["y1", "y2", "y3", "y4"]).assign(lost=lost, freq=freq, wing=wing)

    def oracle(params):
        phi, total = params["phi"] ** intervals[:, None], 0
        p = expit(params["p_coef"][0] + params["p_coef"][1] * np.arange(2, 5))[:, None] * [1, 1, 0]
        for i in range(6):
            odds = np.zeros((3, 3))
            odds[~np.eye(3, dtype=bool)] = params["psi_coef"] @ [1, wing[i]]
            total += freq[i] * np.log(history_probability(y[i], lost[i], phi, p, np.tile(softmax(odds, 1), (3, 1, 1))))
        return total

    settings = {"phi": "~ state", "p": "~ I(time)", "psi": "~ wing", "unobservable": "away"}
    return je.Multistate(**settings, data={"intervals": list(intervals)}), data, oracle


def outcomes():
    histories = ["".join(codes) for codes in itertools.product("ABU", "0ABU", "0ABU")]
    return je.Multistate(phi="~ state", p="~ state:time", delta="~ state", unknown="U"), pd.DataFrame({"ch": histories})
