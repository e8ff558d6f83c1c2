"""The cost of the multistate family: ESS for each CPU second on a file, and memory on a large simulated study."""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd

import jaxeco as je

OCCASIONS, STATES = 20, 5


def rate(file: str) -> None:
    fit = je.Multistate(phi="~ state", p="~ state").fit(file, draws=2500, quiet=True)
    ess, seconds = fit.summary()["ess_bulk"].min(), fit.run["cpu_seconds"]
    print(f"Least bulk ESS {ess:.0f}. CPU seconds: {seconds}")


def histories(animals: int) -> pd.DataFrame:
    """Simulated in NumPy, so that the memory that is measured is the fit's."""
    generator = np.random.default_rng(0)
    mass, first = generator.normal(size=animals), generator.integers(0, OCCASIONS - 1, animals)
    state, alive, codes = generator.integers(0, STATES, animals), np.ones(animals, bool), []
    for occasion in range(OCCASIONS):
        alive &= (occasion <= first) | (generator.logistic(size=animals) < 1.5 + 0.4 * mass)
        state = np.where(generator.random(animals) < 0.3, generator.integers(0, STATES, animals), state)
        seen = (occasion == first) | ((occasion > first) & alive & (generator.random(animals) < 0.5))
        codes.append(seen * (state + 1))
    return pd.DataFrame({f"y{at + 1}": each for at, each in enumerate(codes)} | {"mass": mass})


def memory(animals: int, phi: str, psi: str) -> None:
    """A few iterations of two chains need the memory that many do."""
    fit = je.Multistate(phi=phi, p="~ state", psi=psi).fit(histories(animals), chains=2, warmup=0, draws=4, quiet=True)
    fit.states()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{animals:,} animals: peak {peak:.2f} GiB, {time.process_time():.0f} CPU seconds in all")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", help="multistate histories, such as those of the Canada geese")
    parser.add_argument("--animals", type=int, default=50_000)
    parser.add_argument("--phi", default="~ state + mass")
    parser.add_argument("--psi", default="~ 1")
    options = parser.parse_args()
    warnings.simplefilter("ignore", je.InferenceWarning)
    rate(options.file) if options.file else memory(options.animals, options.phi, options.psi)
