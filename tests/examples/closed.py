import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example

SOME = {"N": "DiscreteUniform(0, 80)"}
MICE = {"sex": ["F", "M"], "weight": "LogNormal(3, 0.25)"}
EXAMPLES = [
    Example("time", je.Closed(p="~ time", priors=SOME, design={"occasions": 4})),
    Example(
        "beta-groups-removal-lognormal",
        je.Closed(
            p="~ sex + log(weight)",
            heterogeneity="beta",
            groups="sex",
            covariates={"weight": {"formula": "~ sex", "distribution": "lognormal"}},
            priors={"N[F]": "Poisson(20)", "N[M]": "Poisson(12)", "heterogeneity_theta": "LogNormal(1.5, 0.7)"},
            design={"occasions": 4, "losses": 0.2, "covariates": MICE},
        ),
    ),
    Example(
        "mtbh-logit-normal",
        je.Closed(p="~ time + behaviour", heterogeneity="logit-normal", priors=SOME, design={"occasions": 3}),
    ),
    Example(
        "mixture-normal-bernoulli",
        je.Closed(
            p="~ behaviour + sex + weight",
            heterogeneity="mixture",
            covariates={"sex": "~ 1", "weight": "~ sex"},
            priors={"N": "DiscreteUniform(10, 50)"},
            design={"occasions": 5, "covariates": MICE},
        ),
    ),
    Example(
        "categorical-count",
        je.Closed(
            p="~ colour + log(size)",
            covariates={"colour": "~ 1", "size": {"distribution": "count"}},
            priors={"N": "NegativeBinomial2(30, 30)"},
            design={"occasions": 3, "covariates": {"colour": ["red", "grey", "black"], "size": [1, 1, 2, 4]}},
        ),
    ),
    Example(
        "conditional-groups-mixture",
        je.Closed(
            p="~ behaviour + weight",
            heterogeneity="mixture",
            conditional=True,
            groups="sex",
            design={"occasions": 5, "caught": 40, "covariates": MICE},
        ),
    ),
    Example(
        "few-seen", je.Closed(priors={"N": "DiscreteUniform(0, 300)", "p": "Beta(2, 60)"}, design={"occasions": 3})
    ),
]
PLANTED = (
    je.Closed(
        heterogeneity="beta", priors=SOME | {"heterogeneity_theta": "LogNormal(0, 0.5)"}, design={"occasions": 5}
    ),
    je.Closed(priors=SOME),
)


def all_histories(occasions):
    rows = list(itertools.product([0, 1], repeat=occasions))[1:]
    return pd.DataFrame(rows, columns=[f"y{at + 1}" for at in range(occasions)])


def enumerated():
    """The complete data are N, and the sex and class of every animal, seen or not."""
    y, sex, bound = np.array([[1, 0, 1], [0, 1, 1]]), [0, 1], 4
    data = pd.DataFrame(y, columns=["y1", "y2", "y3"]).assign(sex=sex)

    def oracle(params):
        intercept, again, male = params["p_coef"]
        effects, total = [0, *params["heterogeneity_gap"]], 0
        for size in range(2, bound + 1):
            histories = np.vstack([y, np.zeros((size - 2, 3))])
            marked = np.cumsum(histories, 1) > histories
            for unseen in itertools.product([0, 1], repeat=size - 2):
                for classes in map(list, itertools.product([0, 1], repeat=size)):
                    sexes = np.array([*sex, *unseen])
                    p = expit(intercept + again * marked + (male * sexes + np.take(effects, classes))[:, None])
                    chance = np.where(sexes, params["sex_is_1"], 1 - params["sex_is_1"])
                    chance = chance * params["heterogeneity_share"][classes] * np.where(histories, p, 1 - p).prod(1)
                    total += size * (size - 1) * chance.prod()
        return np.log(total)

    priors = {"N": f"DiscreteUniform(0, {bound})"}
    model = je.Closed(p="~ behaviour + sex", heterogeneity="mixture", covariates={"sex": "~ 1"}, priors=priors)
    return model, data, oracle


def outcomes():
    data = all_histories(3).merge(pd.DataFrame({"colour": ["red", "grey", "black"]}), how="cross")
    return je.Closed(p="~ time + behaviour + colour", heterogeneity="logit-normal", covariates={"colour": "~ 1"}), data
