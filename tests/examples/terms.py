"""Fixed values, derived quantities, random slopes and spatial effects, which every family shares, in a few of them."""

import jaxeco as je
from tests.examples import Example

SITES = {"sites": 60, "visits": 4}
COVARIATES = {"elev": "Normal(0, 1)", "cover": "Uniform(-1, 1)", "region": list("abcdef")}
REGIONS = SITES | {"covariates": COVARIATES}
PLACES = {"sites": 80, "visits": 3, "covariates": {"X": "Uniform(0, 5000)", "Y": "Uniform(0, 3000)"}}
COHORTS = {"occasions": 5, "releases": 25}

EXAMPLES = [
    Example(
        "fixed-cells-and-coefficients",
        je.Occupancy(
            psi="~ elev + cover",
            p="~ time + elev",
            fixed={"p[time=1]": 0, "p[time=3, region=a]": 0.3, "psi_coef[cover]": 0.5},
            design=REGIONS,
        ),
    ),
    Example(
        "fixed-boundaries-derived",
        je.CJS(
            phi="~ time",
            p="~ time",
            fixed={"p[3]": 0, "p[5]": 1, "phi[2]": 1},
            derived={"overall": "prod(phi)", "fell": "phi[4] < phi[1]", "ratio": "marked_alive[5] / marked_alive[2]"},
            design=COHORTS,
        ),
    ),
    Example(
        "fixed-closed-derived",
        je.Closed(
            p="~ time",
            fixed={"p[2]": 0.3},
            derived={"density": "N / 12.5", "seen": "1 - prod(1 - p)"},
            priors={"N": "DiscreteUniform(0, 150)"},
            design={"occasions": 4},
        ),
    ),
    Example("slopes-correlated", je.Occupancy(p="~ elev + (1 + elev | region)", design=REGIONS)),
    Example("slopes-three", je.Occupancy(p="~ (elev + cover | region)", design=REGIONS)),
    Example("slopes-independent", je.Occupancy(psi="~ elev + (elev || region)", design=REGIONS)),
    Example("spatial", je.Occupancy(psi="~ spatial(X, Y, basis=36)", design=PLACES)),
]
PLANTED = (
    je.Occupancy(p="~ time", fixed={"p[2]": 0.8}, design=SITES),
    je.Occupancy(p="~ time", fixed={"p[2]": 0.5}),
)
