"""Do large simulated studies fit, save and report within 2 GiB? It exits 1 if one does not. The run resumes.

The figure is the peak resident memory of the whole `jaxeco fit` command, with an empty compilation cache. Each site,
visit and animal has a covariate of its own, so that no two share a term of the likelihood.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measuring import arguments, markdown, once, run_jaxeco
from scipy.special import expit

import jaxeco as je

LIMIT_MIB = 2048
Study = tuple[str, pd.DataFrame, str, float]
"""A model file, its data, and a quantity with its true value."""


def sites() -> Study:
    """Occupancy on 100,000 sites"""
    generator = np.random.default_rng(0)
    elev, wind = generator.normal(800, 300, 100_000), generator.gamma(2, size=(100_000, 4))
    occupied = generator.random(len(elev)) < expit((elev - 800) / 300)
    detected = occupied[:, None] & (generator.random(wind.shape) < expit(1 - 0.5 * wind))
    table = {"elev": elev}
    for visit in range(4):
        table |= {f"y.{visit + 1}": detected[:, visit].astype(int), f"wind.{visit + 1}": wind[:, visit]}
    return 'family = "occupancy"\npsi = "~ elev"\np = "~ wind"', pd.DataFrame(table), "occupied", occupied.sum()


def animals() -> Study:
    """A closed population, 10,000 animals seen and weighed"""
    generator = np.random.default_rng(0)
    weight = generator.normal(20, 4, 30_000)
    caught = generator.random((len(weight), 6)) < expit(-4 + 0.15 * weight)[:, None]
    rows = np.flatnonzero(caught.any(1))[:10_000]
    table = pd.DataFrame(caught[rows].astype(int), columns=[f"y{at + 1}" for at in range(6)])
    model = 'family = "closed"\np = "~ behaviour + weight"\ncovariates = { weight = "~ 1" }'
    return model, table.assign(weight=weight[rows]), "N", rows[-1] + 1


def ghosts() -> Study:
    """Misidentification, 15 occasions and about 2,000 records"""
    table = je.Misidentification().simulate({"occasions": 15}, truth={"N": 1200, "p": 0.3, "alpha": 0.85})
    return 'family = "misidentification"\np = "~ time"', table, "N", 1200


def measured(make: Any) -> dict[str, Any]:
    model, table, name, truth = make()
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(data := Path(scratch, "simulated.csv"), index=False, float_format="%.6g")
        (path := Path(scratch, "model.toml")).write_text(model)
        run = run_jaxeco("fit", path, "--data", data, JAXECO_CACHE="")
    found = run["summary"][name]
    return {
        "Study": make.__doc__,
        "Peak MiB": run["memory"],
        "Truth": f"{name} = {truth:,}",
        "Estimate (sd)": f"{found['mean']:,.0f} ({found['sd']:,.0f})",
    }


if __name__ == "__main__":
    out = arguments(__doc__, "large").parse_args().out
    rows = [once(out, make.__name__, partial(measured, make)) for make in (sites, animals, ghosts)]
    print(markdown(rows))
    sys.exit(max(row["Peak MiB"] for row in rows) > LIMIT_MIB)
