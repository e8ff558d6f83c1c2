"""Four coverage experiments on simulated surveys. The run resumes."""

import warnings
from typing import Any

import numpy as np
from measuring import arguments, markdown

import jaxeco as je

SEED = 20261221
COLUMNS = ("name", "truth", "bias", "rmse", "coverage", "coverage_se", "width")
WALD_COLUMNS = ("wald_bias", "wald_coverage", "wald_width", "wald_boundary")


def toad_survey() -> np.ndarray:
    """29 sites and 6 periods, with as many sites visited in each period as MacKenzie and others (2002) had."""
    generator = np.random.default_rng(SEED)
    return np.stack([np.where(generator.permutation(29) < made, 0, np.nan) for made in (17, 27, 17, 27, 21, 23)], 1)


def studies() -> dict[str, dict[str, dict[str, Any]]]:
    toads = je.Occupancy(p="~ time", truth={"psi": 0.37, "p": [0.22, 0.88, 0.48, 0.4, 0.19, 0.18]})
    ghosts = je.Misidentification(
        p="~ time",
        priors={"N": "DiscreteUniform(0, 600)"},
        design={"occasions": 5},
        truth={"N": 400, "p": [0.3, 0.4, 0.5, 0.6, 0.7], "alpha": 0.9},
    )
    bound = {"N": "DiscreteUniform(0, 1000)"}
    mixed = je.Closed(
        heterogeneity="beta",
        priors=bound,
        design={"occasions": 6},
        truth={"N": 200, "p": 0.3, "heterogeneity_theta": 2.5},
    )
    others = {name: je.Closed(heterogeneity=name, priors=bound) for name in ("beta", "logit-normal", "mixture")}
    plan = je.Occupancy(truth={"psi": 0.4, "p": 0.25}, vary={"sites": [30, 100, 300], "visits": [2, 4, 8]})
    return {
        "toads": {"p(t)": {"model": toads, "design": toad_survey(), "wald": True}},
        "ghosts": {
            "Mt,alpha": {"model": ghosts},
            "Mt": {"model": ghosts, "fit_with": je.Closed(p="~ time", priors=bound)},
        },
        "mixing": {
            name: {"model": mixed, "fit_with": other}
            for name, other in (others | {"none": je.Closed(priors=bound)}).items()
        },
        "occupancy": {"constant": {"model": plan}},
    }


if __name__ == "__main__":
    out = arguments(__doc__, "coverage").parse_args().out
    warnings.simplefilter("ignore", je.InferenceWarning)
    shown = {"ghosts": "N", "mixing": "N", "occupancy": "psi"}
    for study, runs in studies().items():
        rows = []
        for fitted, settings in runs.items():
            result = je.coverage(**settings, seed=SEED, out=out / f"{study}-{fitted}", quiet=True)
            table = result.table[result.table["name"] == shown[study]] if study in shown else result.table
            columns = [name for name in (*result.run["vary"], *COLUMNS, *WALD_COLUMNS, "failed") if name in table]
            rows += [({"fitted": fitted} if len(runs) > 1 else {}) | row for row in table[columns].to_dict("records")]
        print(f"{study}\n\n{markdown(rows)}", flush=True)
