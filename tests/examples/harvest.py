import pandas as pd

import jaxeco as je
from tests.examples import Example

PRIORS = {"N_initial": "LogNormal(6, 0.4)", "catch_rate": "LogNormal(-5, 0.3)"}
GROWTH = {"growth": "Uniform(1.1, 1.6)"}
PULSED = {"sites": 2, "years": 4, "effort": [15, 60, 10, 40]}
BORDERS = pd.DataFrame({"site": [1, 2], "neighbour": [2, 3], "border": [1.0, 3.0]})
PLAN = pd.DataFrame({"site": [1, 2, 1, 2], "time": [5, 5, 6, 6], "removed": [100, 0, 150, 300]})

EXAMPLES = [
    Example("pulsed-effort", je.Harvest(priors=PRIORS | GROWTH, design=PULSED), datasets=200),
    Example(
        "quotas-years-forecast",
        je.Harvest(
            growth="~ (1 | time)",
            catch_rate="~ site",
            priors=PRIORS | {"growth_coef": "Normal(0.3, 0.1)", "growth_sd": "LogNormal(-2.5, 0.3)"},
            design=PULSED | {"removed": [50, 200, 0, 150], "removed_per_catch": 0.5},
            data={"planned": PLAN},
        ),
        datasets=200,
    ),
    Example(
        "selection-site-effects-neighbours",
        je.Harvest(
            growth="~ forest + (1 | site)",
            select=True,
            max_growth=2,
            priors={
                "N_initial": "Uniform(200, 1500)",
                "catch_rate": "LogNormal(-3, 0.3)",
                "growth_coef[Intercept]": "Normal(0.3, 0.1)",
                "growth_precision": "Gamma(10, 0.3)",
                "growth_sd": "HalfNormal(0.1)",
                "smoothing_precision": "Gamma(5, 1000)",
            },
            design=PULSED | {"sites": 4, "years": 3, "area": [8, 10, 12, 9], "covariates": {"forest": [2, 7, 4, 9]}},
            data={"neighbours": BORDERS},
        ),
        datasets=200,
    ),
]
PLANTED = (
    je.Harvest(catch_rate="~ time", priors=PRIORS | GROWTH, design=PULSED),
    je.Harvest(priors=PRIORS | GROWTH),
)

# The populations are sampled, not summed out. test_harvest.py holds the sampler's density to the model's own.
enumerated = outcomes = None
