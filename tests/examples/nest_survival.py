import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from tests.examples import Example

NESTS = pd.DataFrame(
    [
        [1, 9, 9, 0, 2, 0.3, 1],
        [2, 2, 6, 1, 0, -1, 3],
        [4, 7, 10, 1, 5, 2, 1],
        [3, 5, 6, 1, 1, 0.5, 2],
        [5, 12, 12, 0, 3, 0, 1],
    ],
    columns=["FirstFound", "LastPresent", "LastChecked", "Fate", "AgeFound", "cover", "Freq"],
)
LIKELY = {"S_coef[Intercept]": "Centred(Normal(3, 0.7))"}
SMALL = {"nests": 60, "days": 30, "check_every": 3}
EXAMPLES = [
    Example("age", je.NestSurvival(S="~ I(age)", nest_days=14, priors=LIKELY, design=SMALL)),
    Example(
        "habitat",
        je.NestSurvival(S="~ habitat", nest_days=10, design=SMALL | {"covariates": {"habitat": ["wet", "dry"]}}),
    ),
    Example("real-checks", je.NestSurvival(S="~ cover + I(time)", data={"file": NESTS.assign(Freq=10)})),
]
PLANTED = (EXAMPLES[1].model.replace(S="~ I(age) + habitat", priors=LIKELY), EXAMPLES[1].model)
SLIPS = {"failure on one day, not within the gap": ("(step < died.sum(1))", "(step < died.any(1))")}
CORNERS = {
    "sound": je.NestSurvival(nest_days=25, design={"nests": 150, "days": 60}, truth={"S": 0.95}),
    "few nests": je.NestSurvival(
        S="~ I(age)", nest_days=25, design={"nests": 20, "days": 60}, truth={"S_coef": [4, 0.02]}
    ),
}


def enumerated():
    def oracle(params):
        total = 0
        for found, present, checked, failed, age, cover, freq in NESTS.itertuples(index=False):
            day = np.arange(found, checked)
            s = expit(params["S_coef"] @ np.stack([day**0, age + day - found, cover * day**0]))
            fails_on = [s[:at].prod() * (1 - s[at]) for at in range(present - found, len(day))]
            total += freq * np.log(sum(fails_on) if failed else s.prod())
        return total

    return je.NestSurvival(S="~ I(age) + cover"), NESTS, oracle


def outcomes():
    """Checks on days 1, 4, 6 and 10."""
    table = {"FirstFound": 1, "LastPresent": [1, 4, 6, 10], "LastChecked": [4, 6, 10, 10], "Fate": [1, 1, 1, 0]}
    return je.NestSurvival(S="~ I(time)"), pd.DataFrame(table)
