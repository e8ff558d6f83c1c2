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
BRIEFLY = ("--chains", 2, "--warmup", 20, "--draws", 4)
"""For the studies whose whole fit takes many minutes. Two chains run at once on two cores in any case."""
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


def counts() -> Study:
    """Repeated counts at 100,000 sites"""
    generator = np.random.default_rng(0)
    elev, wind = generator.normal(size=100_000), generator.gamma(2, size=(100_000, 3))
    present = generator.poisson(np.exp(1 + 0.4 * elev))
    found, table = generator.binomial(present[:, None], expit(1 - 0.5 * wind)), {"elev": elev}
    for visit in range(3):
        table |= {f"y.{visit + 1}": found[:, visit], f"wind.{visit + 1}": wind[:, visit]}
    return 'family = "n_mixture"\nabundance = "~ elev"\np = "~ wind"', pd.DataFrame(table), "N_total", present.sum()


def traps() -> Study:
    """Spatial captures of about 500 animals at 400 detectors, over 20,000 cells"""
    units, design = {"units": {"distance": "m", "area": "ha"}}, {"rows": 20, "spacing": 50, "occasions": 5}
    model = je.SpatialCapture(detector="proximity", buffer=160, spacing=50, data=units, design=design)
    table = model.simulate(truth={"density": 4.7, "g0": 0.15, "sigma": 40})
    settings = 'family = "spatial_capture"\ndetector = "proximity"\nbuffer = 160\nspacing = 8.9\n'
    return settings + '[data]\nunits = { distance = "m", area = "ha" }', table, "density", 4.7


def places() -> Study:
    """A spatial effect on 20,000 sites"""
    generator = np.random.default_rng(0)
    x, y = generator.uniform(0, 100, (2, 20_000))
    occupied = generator.random(len(x)) < expit(np.sin(x / 15) + np.cos(y / 20))
    visits = {f"y.{visit + 1}": 1 * (occupied & (generator.random(len(x)) < 0.5)) for visit in range(3)}
    table = pd.DataFrame({"east": x, "north": y} | visits)
    return 'family = "occupancy"\npsi = "~ spatial(east, north)"', table, "occupied", occupied.sum()


def measured(make: Any) -> dict[str, Any]:
    model, table, name, truth = make()
    flags = BRIEFLY if make in (counts, traps, places) else ()
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(data := Path(scratch, "simulated.csv"), index=False, float_format="%.6g")
        (path := Path(scratch, "model.toml")).write_text(model)
        run = run_jaxeco("fit", path, "--data", data, *flags, JAXECO_CACHE="")
    found = run["summary"].get(name)
    return {
        "Study": make.__doc__,
        "Peak MiB": run["memory"],
        "Truth": f"{name} = {truth:,}",
        "Estimate (sd)": "a brief run" if flags else f"{found['mean']:,.0f} ({found['sd']:,.0f})",
    }


if __name__ == "__main__":
    studies = {make.__name__: make for make in (sites, animals, ghosts, counts, traps, places)}
    parser = arguments(__doc__, "large")
    parser.add_argument("studies", nargs="*", default=studies, help=", ".join(studies))
    options = parser.parse_args()
    rows = [once(options.out, name, partial(measured, studies[name])) for name in options.studies]
    print(markdown(rows))
    sys.exit(max(row["Peak MiB"] for row in rows) > LIMIT_MIB)
