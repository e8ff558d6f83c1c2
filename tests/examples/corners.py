"""The designs of scripts/default_priors.py: every family at its default priors, where users take it.

A name that starts with "sound" is a design on which a warning is a false alarm. A family that is not here gives
CORNERS in its own module, or else takes models/FAMILY.toml, as it is and with a quarter of its first axis.
"""

from pathlib import Path

import jaxeco as je
from jaxeco.protocol.model_file import as_model
from tests.examples import module_of

MODELS = Path(__file__).parents[2] / "models"
SKEWED = {"covariates": {"x": "LogNormal(0, 2.5)"}}
EVEN = {"covariates": {"x": "Normal(0, 1)"}}
PAIR = {"species": ["fox", "hare"], "visits": 4}
SIDES = {"side": [0.4, 0.4, 0.2]}
LINES = {"truncation": 100, "data": {"units": {"distance": "m", "effort": "km", "area": "km2"}}}
VISITS = {"sites": 100, "visits": 5}
HUNTS = {"sites": 3, "years": 6, "effort": [10, 60, 10, 80, 10, 60]}


def at(model, design, **truth):
    return model.replace(design=design, truth=truth)


def lives(occasions, releases, **more):
    return {"occasions": occasions, "releases": releases, **more}


CORNERS = {
    "closed": {
        "sound": at(je.Closed(p="~ time"), {"occasions": 5}, N=200, p=0.3),
        "sound, large N": at(je.Closed(p="~ time"), {"occasions": 5}, N=5000, p=0.06),
        "sound, ten occasions": at(je.Closed(p="~ time"), {"occasions": 10}, N=100, p=0.15),
        "many occasions": at(je.Closed(p="~ time"), {"occasions": 20}, N=500, p=0.02),
        "low detection": at(je.Closed(p="~ time"), {"occasions": 8}, N=500, p=0.03),
        "small N": at(je.Closed(p="~ time"), {"occasions": 5}, N=15, p=0.3),
    },
    "loglinear": {
        "sound": at(je.Loglinear(cells="~ y1 * y2 + y3"), {"occasions": 3}, N=1000, cells_coef=[-1, -1, -0.5, 0.7]),
        "many rare lists": at(je.Loglinear(), {"occasions": 8}, N=3000, cells_coef=-5.3),
    },
    "misidentification": {
        "sound": at(je.Misidentification(p="~ time"), {"occasions": 5}, N=200, p=0.4, alpha=0.9),
        "many occasions": at(je.Misidentification(p="~ time"), {"occasions": 15}, N=300, p=0.05, alpha=0.95),
    },
    "two_sided": {
        "sound": at(je.TwoSided(simultaneous="never"), {"occasions": 8}, N=35, p=0.3, **SIDES),
        "many occasions": at(je.TwoSided(p="~ time", simultaneous="never"), {"occasions": 15}, N=80, p=0.05, **SIDES),
    },
    "cjs": {
        "sound": at(je.CJS(phi="~ time"), lives(6, 60), phi=0.7, p=0.6),
        "sound, ten years": at(je.CJS(phi="~ time", p="~ time"), lives(10, 60), phi=0.75, p=0.5),
        "many occasions": at(je.CJS(p="~ time"), lives(20, 20), phi=0.8, p=0.05),
        "many survivals": at(je.CJS(phi="~ time"), lives(16, 10), phi=0.92, p=0.3),
        "few animals": at(je.CJS(), lives(4, 6), phi=0.7, p=0.4),
        "skewed covariate": at(je.CJS(phi="~ x"), lives(5, 80, **SKEWED), phi_coef=[-0.5, 0.8], p=0.6),
        "trap dependence": at(je.CJS(p="~ previous"), lives(7, 40), phi=0.8, p=[0.3, 0.6]),
        "uneven detection": at(je.CJS(heterogeneity="logit-normal"), lives(7, 20), phi=0.8, p=0.4, heterogeneity_sd=1),
    },
    "recovery": {
        "sound": at(je.Recovery(), lives(6, 400), S=0.6, r=0.2),
        "many occasions": at(je.Recovery(r="~ time"), lives(15, 100), S=0.6, r=0.02),
    },
    "jolly_seber": {
        "sound": at(je.JollySeber(), {"occasions": 5}, N_super=300, phi=0.7, p=0.5, entry=[0.4, *[0.15] * 4]),
        "many occasions": at(
            je.JollySeber(p="~ time"), {"occasions": 11}, N_super=500, phi=0.85, p=0.06, entry=[0.5, *[0.05] * 10]
        ),
        "few arrivals": at(je.JollySeber(), {"occasions": 11}, N_super=150, phi=0.9, p=0.2, entry=[0.9, *[0.01] * 10]),
    },
    "occupancy": {
        "sound": at(je.Occupancy(psi="~ x"), {"sites": 120, "visits": 4, **EVEN}, psi_coef=[0.3, 1], p=0.45),
        "sound, ten visits": at(je.Occupancy(p="~ time"), {"sites": 60, "visits": 10}, psi=0.6, p=0.25),
        "many visits": at(je.Occupancy(p="~ time"), {"sites": 100, "visits": 30}, psi=0.7, p=0.03),
        "few sites": at(je.Occupancy(), {"sites": 15, "visits": 3}, psi=0.5, p=0.3),
        "low detection": at(je.Occupancy(), {"sites": 100, "visits": 3}, psi=0.6, p=0.07),
        "skewed covariate": at(je.Occupancy(psi="~ x"), {"sites": 300, "visits": 4, **SKEWED}, psi_coef=[-1, 1], p=0.5),
        "rare species": at(je.Occupancy(psi="~ x"), {"sites": 400, "visits": 4, **EVEN}, psi_coef=[-5, 2], p=0.5),
        "false positives": at(je.Occupancy(false_positive="~ 1"), VISITS, psi=0.4, p=0.5, false_positive=0.05),
        "certain records": at(
            je.Occupancy(false_positive="~ 1", certain="~ 1"), VISITS, psi=0.4, p=0.5, false_positive=0.02, certain=0.2
        ),
        "availability": at(
            je.Occupancy(availability="~ 1"),
            {"sites": 50, "subunits": 4, "visits": 3},
            psi=0.7,
            availability=0.4,
            p=0.5,
        ),
        "a spatial effect": at(
            je.Occupancy(psi="~ spatial(X, Y, basis=36)"),
            VISITS | {"covariates": {"X": "Uniform(0, 5000)", "Y": "Uniform(0, 3000)"}},
            psi_coef=0.3,
            psi_sd=1,
            psi_range=2500,
            p=0.5,
        ),
    },
    "dynamic_occupancy": {
        "sound": at(
            je.DynamicOccupancy(), {"sites": 100, "seasons": 4, "visits": 3}, psi=0.6, gamma=0.2, epsilon=0.2, p=0.5
        ),
        "sound, ten seasons": at(
            je.DynamicOccupancy(gamma="~ season", epsilon="~ season"),
            {"sites": 150, "seasons": 10, "visits": 3},
            psi=0.5,
            gamma=0.2,
            epsilon=0.2,
            p=0.5,
        ),
        "many seasons": at(
            je.DynamicOccupancy(gamma="~ season", epsilon="~ season"),
            {"sites": 30, "seasons": 12, "visits": 2},
            psi=0.5,
            gamma=0.05,
            epsilon=0.05,
            p=0.3,
        ),
    },
    "community": {
        name: at(
            je.Community(),
            {"sites": 40, "species": 8, "visits": 3},
            psi_coef_mean=mean,
            psi_coef_sd=1,
            p_coef_mean=-0.3,
            p_coef_sd=0.6,
        )
        for name, mean in {"sound": 0, "rare species": -3}.items()
    },
    "cooccurrence": {
        "sound": at(je.Cooccurrence(), {"sites": 200, **PAIR}, psi_coef=[0.5, 0.3, -1], p=0.5),
        "strong avoidance": at(je.Cooccurrence(), {"sites": 100, **PAIR}, psi_coef=[2.5, 2.5, -5], p=0.5),
    },
    "distance": {
        "uneven counts": at(
            je.Distance(**LINES, distribution="negative-binomial"),
            {"transects": 20, "effort": 5},
            density=10,
            sigma=40,
            concentration=1,
        ),
        "two observers": at(
            je.Distance(**LINES, observers="independent"),
            {"transects": 10},
            N_covered=250,
            sigma=50,
            sighting_coef=[1, -0.02],
        ),
        "cosine terms": at(
            je.Distance(**LINES, adjustment="cosine"), {"transects": 10}, N_covered=250, sigma=50, adjustment_coef=[0.1]
        ),
        "sound": at(je.Distance(**LINES), {"transects": 20, "effort": 2}, N_covered=200, sigma=45),
        "small N": at(je.Distance(**LINES), {"transects": 5, "effort": 2}, N_covered=15, sigma=45),
        "low detection": at(
            je.Distance(**LINES, key="hazard-rate"), {"transects": 20}, N_covered=500, sigma=5, shape=2
        ),
    },
    "harvest": {
        "strong pulses": at(je.Harvest(), HUNTS, N_initial=800, growth=1.3, catch_rate=0.005),
        "light hunting": at(je.Harvest(), HUNTS, N_initial=5000, growth=1.05, catch_rate=0.0003),
    },
}


def corners_of(family):
    if own := CORNERS.get(family) or getattr(module_of(family), "CORNERS", None):
        return own
    model = as_model(MODELS / f"{family}.toml").replace(priors={})
    units = [key for key in model.design_axes if isinstance(model.design.get(key), int) and model.design[key] >= 20]
    fewer = {f"few {key}": model.replace(design={**model.design, key: model.design[key] // 4}) for key in units[:1]}
    return {"sound": model} | fewer
