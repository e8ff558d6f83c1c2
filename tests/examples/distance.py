import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import jaxeco as je
from tests.examples import Example

LINES = {"units": {"distance": "m", "effort": "km", "area": "ha"}}
POINTS = {"units": {"distance": "m", "area": "ha"}}
SIGMA = "LogNormal(3.2, 0.3)"
SIZES = {"size_excess": "LogNormal(-0.7, 0.2)", "size_concentration": "LogNormal(2, 0.3)"}
FEW_SIZES = {"size": {"nodes": 10}}
ONE_LINE = {"truncation": 50, "design": {"transects": 1}}
COVERED, NARROW = {"N_covered": "NegativeBinomial2(150, 20)"}, {"adjustment_coef": "Normal(0, 0.5)"}
SIGHTING = {
    "sighting_coef[Intercept]": "Normal(1.8, 0.4)",
    "sighting_coef[distance]": "Normal(-0.05, 0.01)",
}

REGIONS = je.Distance(
    truncation=50,
    priors={"N": "DiscreteUniform(0, 300)", "sigma": SIGMA},
    data=LINES,
    design={"transects": 5, "effort": [1, 2, 0.5], "area": [60, 45]},
)
EXAMPLES = [
    Example("regions", REGIONS),
    Example(
        "hazard-rate-observers",
        je.Distance(
            transect="point",
            key="hazard-rate",
            truncation=[5, 50],
            covered=0.4,
            sigma="~ observer",
            covariates={"observer": "~ 1"},
            priors={"N_covered": "NegativeBinomial2(100, 20)", "sigma": SIGMA, "shape": "LogNormal(1.2, 0.3)"},
            data=POINTS,
            design={"transects": 8, "covariates": {"observer": ["a", "b", "c"]}},
        ),
    ),
    Example(
        "binned-random-density",
        je.Distance(
            cutpoints=[0, 10, 25, 50],
            sigma="~ cover",
            density="~ cover + (1 | transect)",
            priors={
                "sigma_coef[Intercept]": "Normal(3.2, 0.3)",
                "sigma_coef[cover]": "Normal(0, 0.2)",
                "density_coef": "Normal(0, 0.3)",
                "density_sd": "HalfNormal(0.3)",
            },
            data=LINES,
            design={"transects": 8, "effort": 1, "area": [500, 200], "covariates": {"cover": "Normal(0, 1)"}},
        ),
    ),
    Example(
        "exponential-groups",
        je.Distance(
            transect="point",
            key="exponential",
            truncation=50,
            sigma="~ log(size)",
            density="~ region",
            covariates=FEW_SIZES,
            priors=SIZES
            | {
                "sigma_coef[Intercept]": "Normal(3.2, 0.3)",
                "sigma_coef[log(size)]": "Normal(0.4, 0.2)",
                "density": "Gamma(20, 6)",
            },
            data=POINTS,
            design={"transects": 6, "effort": 3, "area": [30, 4], "covariates": {"size": [1, 2, 3, 4]}},
        ),
    ),
    Example(
        "binned-continuous-covariate",
        je.Distance(
            transect="point",
            cutpoints=[0, 15, 30, 50, 80],
            truncation=50,
            sigma="~ height + wind",
            covariates={"height": {"nodes": 24}},
            priors={
                "N_covered": "Poisson(80)",
                "sigma_coef[Intercept]": "Normal(3.3, 0.2)",
                "sigma_coef": "Normal(0, 0.2)",
                "height_mean": "Normal(0, 0.3)",
                "height_sd": "LogNormal(0, 0.15)",
            },
            data=POINTS,
            design={"transects": 4, "covariates": {"height": "Normal(0, 1)", "wind": [-1, 1]}},
        ),
    ),
    Example(
        "uniform-groups",
        je.Distance(
            key="uniform",
            covariates=FEW_SIZES,
            truncation=50,
            priors=SIZES | {"N": "NegativeBinomial2(80, 10)"},
            data=LINES,
            design={"transects": 4, "effort": 1, "area": [40, 60], "covariates": {"size": [1, 2, 3]}},
        ),
    ),
    Example(
        "negative-binomial",
        je.Distance(
            truncation=50,
            density="~ region",
            distribution="negative-binomial",
            priors={"sigma": SIGMA, "density": "Gamma(20, 20)", "concentration": "LogNormal(1, 0.4)"},
            data=LINES,
            design={"transects": 12, "effort": [1, 2, 0.5], "area": [600, 450]},
        ),
    ),
    Example(
        "uneven-placement",
        je.Distance(
            transect="point",
            cutpoints=[0, 10, 25, 50],
            placement={"edges": [0, 15, 30, 60], "density": [0.3, 1.5, 1]},
            priors={"N": "NegativeBinomial2(300, 20)", "sigma": SIGMA},
            data=POINTS,
            design={"transects": 8, "area": 15},
        ),
    ),
    Example(
        "cosine-series",
        je.Distance(key="uniform", adjustment="cosine", orders=[1, 2], **ONE_LINE, priors=COVERED | NARROW),
    ),
    Example(
        "polynomial-adjustment",
        je.Distance(adjustment="polynomial", **ONE_LINE, priors=COVERED | NARROW | {"sigma": SIGMA}),
    ),
    Example(
        "hermite-binned-points",
        je.Distance(
            transect="point",
            key="hazard-rate",
            cutpoints=[0, 10, 20, 30, 40, 50],
            adjustment="hermite",
            priors=COVERED | NARROW | {"sigma": SIGMA, "shape": "LogNormal(1.2, 0.3)"},
            design={"transects": 1},
        ),
    ),
    Example(
        "two-observers",
        je.Distance(
            observers="independent",
            sighting="~ distance + observer",
            **ONE_LINE,
            priors=COVERED | SIGHTING | {"sigma": SIGMA},
        ),
    ),
    Example(
        "full-independence",
        je.Distance(
            observers="independent",
            independence="full",
            sighting="~ distance + colour + glare",
            covariates={"colour": "~ 1"},
            truncation=[5, 50],
            priors=COVERED | SIGHTING,
            data=LINES,
            design={"transects": 4, "effort": 1, "covariates": {"colour": ["dun", "red"], "glare": [0, 1]}},
        ),
    ),
    Example("trials", je.Distance(observers="trial", **ONE_LINE, priors=COVERED | SIGHTING | {"sigma": SIGMA})),
]
SLIPS = {
    "a lost constant in the chance of being seen": ("jnp.log1p(-self._inner)", "jnp.log1p(-self._inner) - 0.2"),
    "a line's factor without its count": (
        "- (k + counts) * jnp.log1p(expected / k))",
        "- k * jnp.log1p(expected / k))",
        "negative-binomial",
    ),
    "a Jacobian counted twice": ("log_volume + log_slope", "log_volume + 2 * log_slope", "cosine-series"),
    "histories not given a detection": (" - log_either", "", "two-observers"),
}
PLANTED = (
    REGIONS.replace(key="exponential"),
    je.Distance(truncation=50, priors=REGIONS.priors, data=LINES),
)


def enumerated():
    """Every N is summed over, and the unseen objects' distances and colours are integrated numerically."""
    data = pd.DataFrame({"distance": [3.0, 11.0, 2.0, 19.0], "colour": ["red", "red", "dun", "red"]})
    priors = {"N": "DiscreteUniform(0, 30)"}
    model = je.Distance(
        key="hazard-rate",
        truncation=[2, 20],
        covered=0.6,
        sigma="~ colour",
        covariates={"colour": "~ 1"},
        priors=priors,
    )

    def oracle(params):
        def g(x, colour):
            return -np.expm1(-((x / params["sigma"][colour]) ** -params["shape"]))

        shares, red = np.array([1 - params["colour_is_red"], params["colour_is_red"]]), np.array([1, 1, 0, 1])
        chance = 0.6 * sum(shares[colour] * integrate.quad(g, 2, 20, (colour,))[0] / 18 for colour in (0, 1))
        sizes = np.arange(4, 31)
        unseen = special.logsumexp(stats.binom.logpmf(4, sizes, chance)) - 4 * np.log(chance)
        return unseen + np.log(shares[red] * g(data["distance"].to_numpy(), red)).sum()

    return model, data, oracle


def outcomes():
    nodes, weights = np.polynomial.legendre.leggauss(60)
    data = pd.DataFrame({"distance": 8.5 + 6.5 * nodes})
    return je.Distance(transect="point", truncation=[2, 15]), data, np.append(6.5 * weights, 0)
