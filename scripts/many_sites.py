"""Does occupancy on 100,000 simulated sites fit, save and report within 2 GiB?

    python scripts/many_sites.py [--sites 100000] [--chains 4] [--draws 1000] [--warmup N]

Each site has a covariate of its own, and so has each visit, so that no two share a term of the likelihood. The figure
is the peak resident memory of the whole `jaxeco fit` command. It exits 1 past the limit. It needs Linux or macOS.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

LIMIT_MIB, VISITS = 2048, 4
MODEL = 'family = "occupancy"\npsi = "~ elev"\np = "~ wind"\n\n[data]\nfile = "simulated_sites.csv"\n'


def simulated(sites: int) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    elev, wind = generator.normal(800, 300, sites), generator.gamma(2, size=(sites, VISITS))
    occupied = generator.random(sites) < expit((elev - 800) / 300)
    detected = occupied[:, None] & (generator.random(wind.shape) < expit(1 - 0.5 * wind))
    table = {"site": np.arange(1, sites + 1), "elev": elev}
    for visit in range(VISITS):
        table |= {f"y.{visit + 1}": detected[:, visit].astype(int), f"wind.{visit + 1}": wind[:, visit]}
    return pd.DataFrame(table)


def main() -> None:
    parser = argparse.ArgumentParser(description="Peak memory of a large occupancy fit. Other flags go to jaxeco fit.")
    parser.add_argument("--sites", type=int, default=100_000)
    given, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        simulated(given.sites).to_csv(folder / "simulated_sites.csv", index=False, float_format="%.6g")
        (folder / "model.toml").write_text(MODEL)
        subprocess.run(
            [sys.executable, "-m", "jaxeco", "fit", "model.toml", "--out", "fit", *flags], cwd=folder, check=True
        )
        sizes = {file.name: file.stat().st_size for file in sorted((folder / "fit").iterdir())}
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(*(f"{name}: {size / 1024:,.0f} KiB" for name, size in sizes.items()), sep="\n")
    print(f"Peak memory: {peak:,.0f} MiB of {LIMIT_MIB:,}")
    sys.exit(peak > LIMIT_MIB or "report.html" not in sizes)


if __name__ == "__main__":
    main()
