"""The harvest model's long checks.

    python scripts/harvest_evidence.py [counts] [large] [--datasets 8] [--chains 4] [--draws 1000]

counts  Fits, which treat counts as real, against an exact sum over whole numbers, on one site of 3 to 100 animals.
large   A simulated study of 100 sites and 15 years: peak memory, and recovery of the truth. It exits 1 if either fails.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measuring import JAXECO, arguments, markdown, measure, once
from scipy import stats

import jaxeco as je

STARTS, MOST_ANIMALS, EFFORT = (3, 6, 12, 25, 100), 600, 10
SMALL = je.Harvest(
    priors={"N_initial": "Uniform(1, 150)", "growth": "Uniform(1, 1.6)", "catch_rate": "Uniform(0.015, 0.035)"},
    design={"sites": 1, "years": 4, "effort": EFFORT},
)
LIMIT_MIB, SITES, YEARS = 2048, 100, 15
LARGE = 'family = "harvest"\ngrowth = "~ forest + (1 | site)"\n\n[data]\nfile = "simulated.csv"\n'
TRUTH = {"catch_rate": 0.05, "growth_coef[Intercept]": 0.25, "growth_coef[forest]": 0.03, "growth_sd[site]": 0.04}


def nodes(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points + 1) / 2, weights


def exact_moments(catch: np.ndarray, removed: np.ndarray) -> dict[str, tuple[float, float]]:
    """SMALL's posterior means and sds: the forward algorithm over whole counts, and quadrature over the parameters."""
    counts, growths, rates = np.arange(MOST_ANIMALS), nodes(1, 1.6, 24), nodes(0.015, 0.035, 24)
    starts, start_weights = nodes(1, 150, 200)
    joint = []
    for growth, weight in zip(*growths, strict=True):
        grows = stats.poisson.pmf(counts, growth * counts[:, None])
        first = (start_weights * starts ** np.arange(3)[:, None]) @ stats.poisson.pmf(counts, growth * starts[:, None])
        mass = weight * first[:, None] * rates[1][:, None]  # [power of N_initial, rate, count]
        for year, (caught, taken) in enumerate(zip(catch, removed, strict=True)):
            mass = mass * stats.poisson.pmf(caught, EFFORT * rates[0][:, None] * counts) * (counts >= taken)
            if year < len(catch) - 1:
                mass = mass[..., taken:] @ grows[: MOST_ANIMALS - taken]
        joint.append(mass)
    powers = np.stack(joint, 1) / np.sum(joint, (0, 2, 3))[0]
    values = {"growth": growths[0][:, None, None], "catch_rate": rates[0][:, None], "N[1, 4]": counts}
    moments = {name: [np.sum(powers[0] * value**power) for power in (1, 2)] for name, value in values.items()}
    moments["N_initial[1]"] = [powers[1].sum(), powers[2].sum()]
    return {name: (mean, np.sqrt(square - mean**2)) for name, (mean, square) in moments.items()}


def against_exact(start: int, seed: int) -> dict[str, Any]:
    table = SMALL.simulate(truth={"N_initial": start}, seed=seed)
    with warnings.catch_warnings(action="ignore", category=je.InferenceWarning):
        fit = SMALL.fit(table, draws=5000, warmup=500, seed=seed, quiet=True)
    exact = pd.DataFrame(exact_moments(*table[["catch", "removed"]].to_numpy(int).T), index=["mean", "sd"]).T
    found = fit.summary().loc[exact.index]
    return {
        "start": start,
        "warned": any(warning["code"] == "small_counts" for warning in fit.run["warnings"]),
        "error": ((found["mean"] - exact["mean"]) / exact["sd"]).abs().max(),
        "sd error": (found["sd"] / exact["sd"] - 1).abs().max(),
        "mcse": (found["mcse"] / exact["sd"]).max(),
    }


def large(flags: list[str]) -> dict[str, Any]:
    design = {"sites": SITES, "years": YEARS, "effort": "Uniform(20, 180)", "area": "Uniform(20, 30)"}
    design |= {"covariates": {"forest": "Normal(0, 1)"}}
    model = je.Harvest(growth="~ forest + (1 | site)", priors={"N_initial": "LogNormal(6.5, 0.5)"})
    table = model.simulate(design, truth=TRUTH)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        table.to_csv(folder / "simulated.csv", index=False)
        (folder / "model.toml").write_text(LARGE)
        used = measure(*JAXECO, "fit", folder / "model.toml", "--out", folder / "fit", "--quiet", *flags)
        summary = pd.read_csv(folder / "fit" / "summary.csv", index_col="name")
    truth = pd.Series(table.attrs["truth"])[summary.index]
    covered = (summary["q2.5"] <= truth) & (truth <= summary["q97.5"])
    return {
        "peak MiB": used["memory"],
        "wall seconds": used["wall"],
        "smallest ESS": summary["ess_bulk"].min(),
        "largest R-hat": summary["r_hat"].max(),
        "share of N in their 95% intervals": covered[covered.index.str.startswith("N[")].mean(),
        "largest error of a parameter, in sds": ((summary["mean"] - truth) / summary["sd"])[list(TRUTH)].abs().max(),
    }


def main() -> None:
    parser = arguments(__doc__, "harvest")
    parser.add_argument("steps", nargs="*", default=["counts", "large"])
    parser.add_argument("--datasets", type=int, default=8, help="for each size of population in `counts`")
    given, flags = parser.parse_known_args()
    if unknown := set(given.steps) - {"counts", "large"}:
        parser.error(f"there is no step {unknown.pop()!r}: name counts or large, before any flags for jaxeco fit")
    if "counts" in given.steps:
        cases = [(start, 1000 * start + index) for start in STARTS for index in range(given.datasets)]
        fits = pd.DataFrame(once(given.out, f"counts-{case[1]}", partial(against_exact, *case)) for case in cases)
        for by in ("start", "warned"):
            rows = fits.groupby(by).agg(
                fits=("error", "size"),
                warnings=("warned", "sum"),
                median_error=("error", "median"),
                largest_error=("error", "max"),
                largest_sd_error=("sd error", "max"),
                median_mcse=("mcse", "median"),
            )
            print(markdown(rows.reset_index().to_dict("records")))
    if "large" in given.steps:
        result = once(given.out, "".join(["large", *flags]), partial(large, flags))
        print(markdown([result]))
        # Four parameters at four sds: a false alarm has a chance of 3 in 10,000.
        recovered = result["largest error of a parameter, in sds"] < 4 and result["largest R-hat"] < 1.05
        sys.exit(result["peak MiB"] > LIMIT_MIB or not recovered)


if __name__ == "__main__":
    main()
