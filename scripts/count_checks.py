"""How often the warning and the predictive checks of n_mixture fire, on sound and unsound simulated counts.

python scripts/count_checks.py [DATASETS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxeco as je
from jaxeco.families.sites.n_mixture.tallies import BY_SCATTER, BY_SIZE

SITES, VISITS, RATE = 100, 3, 4
# Each gives p, the gamma shape of the sites' rates, and the sum of the beta shapes of the visits' p.
DESIGNS = {
    "sound, p = 0.5": (0.5, None, None),
    "low detection, p = 0.1": (0.1, None, None),
    "sites vary, concentration 2": (0.5, 2, None),
    "visits vary, p ~ Beta(1, 1)": (0.5, None, 2),
}


def one_survey(seed: int, p: float, shape: float | None, steadiness: float | None) -> dict[str, bool]:
    generator = np.random.default_rng(seed)
    present = generator.poisson(RATE * (generator.gamma(shape, 1 / shape, SITES) if shape else np.ones(SITES)))
    chances = generator.beta(p * steadiness, (1 - p) * steadiness, (SITES, VISITS)) if steadiness else p
    counts = generator.binomial(present[:, None], chances, (SITES, VISITS))
    fit = je.NMixture().fit(counts, chains=2, draws=300, warmup=200, seed=seed, quiet=True)
    poor, total = fit.check(draws=100).table["p_value"] < 0.05, fit.summary().loc["N_total"]
    return {
        "not separated": any(each["code"] == "abundance_not_separated" for each in fit.run["warnings"]),
        "overdispersed": any(each["code"] == "overdispersed" for each in fit.run["warnings"]),
        "largest count": poor[BY_SIZE],
        "variance": poor[BY_SCATTER],
        "N_total covered": total["q2.5"] <= present.sum() <= total["q97.5"],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.InferenceWarning)
    datasets = int(sys.argv[1]) if sys.argv[1:] else 200
    for name, design in DESIGNS.items():
        counts = pd.DataFrame([one_survey(seed, *design) for seed in range(datasets)]).sum()
        print(f"{name}, of {datasets}:", counts.to_dict(), flush=True)
