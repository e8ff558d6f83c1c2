"""Plant slips of one line in each family, and see whether calibration finds them. Exits 1 if one survives or is stale.

Each goes into a copy of the package, which is calibrated on 200 data sets and, if it passes, on 1,000. Last comes the
size of fault that such runs detect. The run resumes; delete its folder after changing the code.
"""

import json
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measuring import ROOT, arguments, markdown, measure, once
from scipy import optimize, stats

import jaxeco as je
from jaxeco.experiments.uniformity import rank_test
from jaxeco.inference.trial import RANKED_DRAWS
from jaxeco.protocol.registry import BUILT_IN

sys.path.append(str(ROOT))
from tests.examples import module_of
from tests.examples.slips import PACKAGE, home_of, slips_of

SEED = 20261221
SIZES = (200, 1000)
FALSE_ALARM, POWER, RUNS = 0.01, 0.8, 4000
CALIBRATE = "--calibrate"


def calibrated(family: str, example: str | None = None) -> dict[str, Any]:
    """This runs in the copy."""
    warnings.simplefilter("ignore", je.InferenceWarning)
    each = next(each for each in module_of(family).EXAMPLES if example in (None, each.name))
    for datasets in (size for size in SIZES if size <= max(each.datasets, SIZES[0])):
        result = je.calibrate(each.model, datasets=datasets, seed=SEED, false_alarm=FALSE_ALARM, quiet=True)
        if not result.calibrated:
            break
    worst = result.table.loc[result.table["p_value"].idxmin()]
    verdict = "survives" if result.calibrated else f"{worst['name']} {worst['diagnosis']}"
    return {"Data sets": datasets, "Smallest p": worst["p_value"], "Found as": verdict, "package": str(PACKAGE)}


def planted(family: str, right: str, wrong: str, *example: str) -> dict[str, Any]:
    if (home := home_of(family, right)) is None:
        return {"Found as": "stale"}
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(PACKAGE, Path(scratch, "jaxeco"))
        (copy / home).write_text((copy / home).read_text("utf-8").replace(right, wrong), "utf-8")
        environment = {"PYTHONPATH": f"{scratch}{os.pathsep}{ROOT}", "JAXECO_CACHE": str(Path(scratch, "cache"))}
        found = json.loads(measure(sys.executable, __file__, CALIBRATE, family, *example, **environment)["output"])
        if not copy.samefile(found.pop("package")):
            raise SystemExit("The copy with the slip was not the package that ran.")
    return found


def power(datasets: int, quantities: int, bias: float = 0, width: float = 1) -> float:
    """Of the rank test, where one posterior is off by `bias` standard deviations, or `width` times too wide."""
    below = stats.norm.cdf((stats.norm.ppf((np.arange(2000) + 0.5) / 2000) - bias) / width)
    chances = stats.binom.pmf(np.arange(RANKED_DRAWS + 1)[:, None], RANKED_DRAWS, below).mean(1)
    shares = np.random.default_rng(SEED).multinomial(datasets, chances, RUNS).cumsum(1) / datasets
    band = rank_test(datasets, RANKED_DRAWS).band(FALSE_ALARM / quantities)
    return float(((shares < band["lower"]) | (shares > band["upper"])).any(1).mean())


def detectable(datasets: int, quantities: int) -> dict[str, Any]:
    def least(fault: str, low: float, high: float) -> float:
        return optimize.bisect(lambda size: power(datasets, quantities, **{fault: size}) - POWER, low, high, xtol=0.003)

    return {
        "Data sets": datasets,
        "Quantities": quantities,
        "Bias, in posterior sd": f"{least('bias', 0, 1):.2f}",
        "Too narrow by": f"{1 - least('width', 0.4, 1):.0%}",
    }


def report(families: Sequence[str], out: Path) -> int:
    """Prints both tables, and returns the number of slips that were not found."""
    rows = []
    for family in families:
        for name, slip in slips_of(family).items():
            rows.append(
                {"Family": family, "Slip": name} | once(out, f"{family}-{name}", partial(planted, family, *slip))
            )
            print(*rows[-1].values(), file=sys.stderr, flush=True)
    print(markdown(rows), markdown([detectable(size, count) for size in SIZES for count in (1, 10, 100)]), sep="\n")
    return sum(row["Found as"] in ("survives", "stale") for row in rows)


if __name__ == "__main__":
    if sys.argv[1:2] == [CALIBRATE]:
        print(json.dumps(calibrated(*sys.argv[2:])))
    else:
        parser = arguments(__doc__, "slips")
        parser.add_argument("families", nargs="*", default=(*BUILT_IN, "terms"))
        options = parser.parse_args()
        sys.exit(bool(report(options.families, options.out)))
