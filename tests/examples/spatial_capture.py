import itertools

import numpy as np
import pandas as pd
from scipy import stats

import jaxeco as je
from tests.examples import Example

UNITS = {"units": {"distance": "m", "area": "ha"}}
MASK = {"buffer": 80, "spacing": 40}
GRID = {"rows": 4, "columns": 4, "spacing": 40, "occasions": 4}
PRIORS = {"density": "LogNormal(1.3, 0.25)", "g0": "Beta(4, 12)", "sigma": "LogNormal(3.4, 0.2)"}


def uneven_array(occasions=3):
    """A simulated design: detectors with a covariate and uneven effort, of which the first starts late."""
    generator = np.random.default_rng(0)
    y, x = np.indices((3, 4)).reshape(2, -1) * 45.0 + generator.uniform(-8, 8, (2, 12))
    table = pd.DataFrame({"detector": np.arange(12) + 1, "x": x, "y": y, "bait": np.resize(["fish", "none"], 12)})
    usage = generator.choice([0, 0.5, 1, 2], (12, occasions), p=[0.1, 0.2, 0.5, 0.2])
    usage[0, 0] = 0
    return table.assign(**{f"usage.{at + 1}": usage[:, at] for at in range(occasions)})


def habitat():
    x, y = (own.ravel() for own in np.meshgrid(np.arange(-70, 220, 40.0), np.arange(-70, 180, 40.0)))
    return pd.DataFrame({"x": x, "y": y, "cover": np.sin(x / 70) + np.cos(y / 90)})


EXAMPLES = [
    Example("multi", je.SpatialCapture(detector="multi", **MASK, priors=PRIORS, data=UNITS, design=GRID)),
    Example(
        "proximity-effort-habitat",
        je.SpatialCapture(
            detector="proximity",
            density="~ cover",
            g0="~ bait",
            priors={name: PRIORS[name] for name in ("g0", "sigma")}
            | {"density_coef[Intercept]": "Normal(1.3, 0.2)", "density_coef[cover]": "Normal(0, 0.2)"},
            data=UNITS | {"detectors": uneven_array(), "mask": habitat()},
            design={"occasions": 3},
        ),
    ),
    Example(
        "count-exponential-sessions",
        je.SpatialCapture(
            detector="count",
            key="exponential",
            density="~ session",
            **MASK,
            priors=PRIORS | {"g0": "Beta(6, 6)", "density": "LogNormal(0.8, 0.25)"},
            data=UNITS | {"detectors": uneven_array()},
            design={"occasions": 3, "sessions": 2},
        ),
    ),
    Example(
        "behaviour-sex-losses",
        je.SpatialCapture(
            detector="multi",
            g0="~ behaviour",
            sigma="~ sex",
            **MASK,
            priors=PRIORS | {"share": "Dirichlet(8)"},
            data=UNITS,
            design=GRID | {"rows": 3, "losses": 0.1, "covariates": {"sex": ["F", "M"]}},
        ),
    ),
]
PLANTED = (
    je.SpatialCapture(detector="multi", key="exponential", **MASK, priors=PRIORS, data=UNITS, design=GRID),
    je.SpatialCapture(detector="multi", **MASK, priors=PRIORS),
)
SLIPS = {
    "the half of the half-normal lost": ("-0.5 / sigma**2", "-1 / sigma**2"),
    "traps that do not compete": ("[_log_expm1_ratio(total)]", "[0 * total]"),
}
CORNERS = {
    name: je.SpatialCapture(
        detector=detector,
        buffer=100,
        spacing=25,
        data=UNITS,
        design=GRID | {"rows": 5, "columns": 5},
        truth={"density": density, "g0": g0, "sigma": 30},
    )
    for name, detector, density, g0 in (
        ("sound", "multi", 10, 0.2),
        ("few animals", "proximity", 1.5, 0.2),
        ("low detection", "proximity", 10, 0.04),
    )
}


def chance_of(history, kind, rates, lost=False):
    """Of counts [occasion, detector], for each cell. `rates(marked, occasion)` gives T h [detector, cell]."""
    chance, marked = 1.0, False
    for occasion, counts in enumerate(history):
        rate = rates(marked, occasion)
        if kind == "count":
            chance = chance * stats.poisson.pmf(counts[:, None], rate).prod(0)
        elif kind == "proximity":
            chance = chance * np.where(counts[:, None], 1 - np.exp(-rate), np.exp(-rate)).prod(0)
        else:
            total = rate.sum(0)
            chance = chance * ((1 - np.exp(-total)) * (counts @ rate) / total if counts.any() else np.exp(-total))
        marked = marked or counts.any()
        if lost and not history[occasion + 1 :].any():
            break
    return chance


def enumerated():
    """The sum over each animal's cell, and over the number of animals that were never seen."""
    detectors = pd.DataFrame(
        {"detector": [1, 2], "x": [0.0, 50.0], "y": [0.0, 10.0], "usage.1": [1, 0.5], "usage.2": [2, 1]}
    )
    mask = pd.DataFrame(itertools.product([-20.0, 20.0, 60.0], repeat=2), columns=["x", "y"])
    captures = pd.DataFrame(
        {"animal": [1, 1, 2, 3], "occasion": [1, 2, 2, 1], "detector": [1, 2, 2, 1], "lost": [0, 0, 0, 1]}
    )
    histories = np.array([[[1, 0], [0, 1]], [[0, 0], [0, 1]], [[1, 0], [0, 0]]])
    distance = np.hypot(*(detectors[[axis]].to_numpy() - mask[axis].to_numpy() for axis in "xy"))

    def oracle(params):
        def rates(marked, occasion):
            g = params["g0"][int(marked)] * np.exp(-(distance**2) / 2 / params["sigma"] ** 2)
            return -detectors[[f"usage.{occasion + 1}"]].to_numpy() * np.log(1 - g)

        seen = [
            chance_of(history, "multi", rates, lost).mean() for history, lost in zip(histories, (0, 0, 1), strict=True)
        ]
        missed, sizes = chance_of(0 * histories[0], "multi", rates).mean(), np.arange(3, 3000)
        orders = sizes * (sizes - 1.0) * (sizes - 2)
        mean = params["density"] * len(mask) * 0.16
        return np.log(np.prod(seen) * np.sum(stats.poisson.pmf(sizes, mean) * orders * missed ** (sizes - 3)))

    data = UNITS | {"file": captures, "detectors": detectors, "mask": mask}
    return je.SpatialCapture(detector="multi", g0="~ behaviour", spacing=40), data, oracle


def outcomes():
    histories = [pair for pair in itertools.product([0, 1, 2], repeat=2) if any(pair)]
    rows = [(at, time + 1, trap) for at, pair in enumerate(histories) for time, trap in enumerate(pair) if trap]
    detectors = pd.DataFrame({"detector": [1, 2], "x": [0, 50], "y": [0, 10], "usage.1": [1, 0.5], "usage.2": [2, 1]})
    data = UNITS | {"file": pd.DataFrame(rows, columns=["animal", "occasion", "detector"]), "detectors": detectors}
    return je.SpatialCapture(detector="multi", g0="~ behaviour", **MASK), data
