import itertools

import numpy as np
from scipy.special import expit

import jaxeco as je
from tests.examples import Example
from tests.examples.dynamic_occupancy import bernoulli, gappy_seasons, wide

SMALL = {"sites": 60, "species": ["fox", "hare"], "visits": 3}
THREE = ["fox", "hare", "lynx"]
EXAMPLES = [
    Example("pair", je.Cooccurrence(design=SMALL)),
    Example(
        "covariates-company",
        je.Cooccurrence(
            order=3,
            psi={"fox": "~ elev", "fox:hare": "~ elev", "hare:lynx": "~ 0"},
            p={"fox": "~ lynx", "hare": "~ wind + fox", "lynx": "~ (1 | route)"},
            data={"file": gappy_seasons(25, 1, 3, THREE), "species": THREE},
        ),
    ),
    Example(
        "seasons-projected",
        je.Cooccurrence(epsilon={"hare": "~ fox"}, project=1, design=SMALL | {"sites": 64, "seasons": 2}),
    ),
    Example("pooled-detection", je.Cooccurrence(detection="pooled", design=SMALL | {"species": 3})),
]
PLANTED = (
    je.Cooccurrence(design=SMALL | {"sites": 200}, priors={"psi_coef[fox:hare]": "Normal(0, 3)"}),
    je.Cooccurrence(priors={"psi_coef[fox:hare]": "Normal(0, 0.01)"}),
)


def enumerated():
    generator = np.random.default_rng(3)
    y = generator.choice([0, 0, 1, np.nan], (4, 2, 3, 2))  # site, species, season, visit
    elev, wind = generator.normal(size=4), generator.normal(size=(4, 3, 2))
    states = list(itertools.product([0, 1], repeat=2))

    def oracle(params):
        psi, gamma, epsilon = params["psi_coef"], params["gamma_coef"][:, 0], params["epsilon_coef"]

        def first(state, site):
            return np.exp((psi @ [1, elev[site]]) @ [*state, state[0] * state[1]])

        def change(old, new):
            was, now = (np.array([*state, state[0] * state[1]]) for state in (old, new))
            leaving = [epsilon[0], epsilon[1] + epsilon[2] * old[0], epsilon[3]]
            return np.exp(gamma @ ((1 - was) * now) + leaving @ (was * (1 - now)))

        def visits(state, site, season):
            fox = params["p"][0, state[1]]
            hare = expit(params["p_coef"][0, 0] + params["p_coef"][0, 1] * wind[site, season])
            return (
                bernoulli(y[site, 0, season], state[0] * fox) * bernoulli(y[site, 1, season], state[1] * hare)
            ).prod()

        def joint(path, site):
            chance = first(path[0], site) / sum(first(state, site) for state in states)
            for old, new in itertools.pairwise(path):
                chance *= change(old, new) / sum(change(old, state) for state in states)
            return chance * np.prod([visits(state, site, season) for season, state in enumerate(path)])

        return sum(np.log(sum(joint(path, site) for path in itertools.product(states, repeat=3))) for site in range(4))

    model = je.Cooccurrence(
        psi="~ elev",
        epsilon={"hare": "~ fox"},
        p={"fox": "~ hare", "hare": "~ wind"},
        data={"species": ["fox", "hare"]},
    )
    return model, wide(fox=y[:, 0], hare=y[:, 1], elev=elev, wind=wind), oracle


def outcomes():
    every = np.array(list(itertools.product([0, 1], repeat=6))).reshape(-1, 3, 2)
    return je.Cooccurrence(order=3, p="~ fox"), wide(**{name: every[:, at] for at, name in enumerate(THREE)})
