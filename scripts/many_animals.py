"""Does a closed population with 10,000 animals seen, each with its own weight, fit, save and report within 2 GiB?

    python scripts/many_animals.py [--animals 10000] [--chains 4] [--draws 1000] [--warmup N]

The data are simulated. The figure is the peak resident memory of the whole `jaxeco fit` command. It exits 1 past the
limit. It needs Linux or macOS.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import run_jaxeco
from scipy.special import expit

LIMIT_MIB, OCCASIONS = 2048, 6
MODEL = """family = "closed"
p = "~ behaviour + weight"
covariates = { weight = "~ 1" }
data = { file = "simulated_animals.csv" }
"""


def simulated(seen: int) -> tuple[pd.DataFrame, int]:
    """The histories of the first `seen` animals to be caught, and how many animals it took."""
    generator = np.random.default_rng(0)
    weight = generator.normal(20, 4, 3 * seen + 100)
    caught = generator.random((len(weight), OCCASIONS)) < expit(-4 + 0.15 * weight)[:, None]
    rows = np.flatnonzero(caught.any(1))[:seen]
    table = pd.DataFrame(caught[rows].astype(int), columns=[f"y{at + 1}" for at in range(OCCASIONS)])
    return table.assign(weight=weight[rows]), rows[-1] + 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Peak memory of a large closed fit. Other flags go to jaxeco fit.")
    parser.add_argument("--animals", type=int, default=10_000)
    given, flags = parser.parse_known_args()
    table, total = simulated(given.animals)
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(Path(scratch, "simulated_animals.csv"), index=False)
        Path(scratch, "model.toml").write_text(MODEL)
        run = run_jaxeco("fit", Path(scratch, "model.toml"), *flags)
    size = run["summary"]["N"]
    print(f"N is {total:,}, and is estimated as {size['mean']:,.0f} (sd {size['sd']:,.0f}).")
    print(f"Sampling: {run['cpu_seconds']['sample']:.1f} CPU seconds, smallest bulk ESS {run['ess']:,.0f}")
    print(f"Peak memory: {run['memory']:,.0f} MiB of {LIMIT_MIB:,}")
    sys.exit(run["memory"] > LIMIT_MIB)
