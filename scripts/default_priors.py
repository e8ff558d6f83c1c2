"""Sweep every family at its default priors and fixed truths: do the intervals cover, and do the fits warn if not?

Where a quantity is covered under 85% of the time, some data sets are fitted in full, to count all their warnings, and
the commonest mend that they give is put to the same simulations. tests/examples/corners.py has the designs. The run
resumes; delete its folder after changing the code.
"""

import json
import math
import re
import sys
import tomllib
import warnings
from collections import Counter
from functools import partial
from typing import Any

from measuring import ROOT, arguments, markdown, once

import jaxeco as je
from jaxeco.protocol.registry import BUILT_IN

SEED = 20261224
LEAST_COVERAGE = 0.85
FULL_FITS = 10
COSTLY = {"harvest": 4, "community": 2, "two_sided": 2}
"""These take so many times fewer data sets."""


def worst(model: Any, datasets: int, fit_with: Any = None, name: str | None = None) -> dict[str, Any]:
    table = je.coverage(model, fit_with=fit_with, datasets=datasets, seed=SEED, quiet=True).table.set_index("name")
    name = name or table["coverage"].idxmin()
    columns = ["truth", "bias", "coverage", "prior_warned", "failed"]
    return {
        "name": name,
        "least": table["coverage"].min(),
        "rows": len(table),
        **table.loc[name, columns].astype(float),
    }


def warned(model: Any) -> dict[str, Any]:
    """How many full fits raise each warning, how many raise any, and the commonest mend."""
    found = [model.fit(model.simulate(seed=SEED + at), quiet=True).warnings for at in range(FULL_FITS)]
    lines = [text.partition("under [priors]: ")[2] for own in found for code, text in own if code == "prior_pull"]
    mend = Counter(lines).most_common(1)[0][0] if lines else ""
    return {"codes": Counter(code for own in found for code, _ in own), "any": sum(map(bool, found)), "mend": mend}


def corner(model: Any, datasets: int) -> dict[str, Any]:
    found = worst(model, datasets) | {"datasets": datasets}
    if found["coverage"] < LEAST_COVERAGE:
        found |= warned(model)
    if found.get("mend"):
        mended = model.replace(priors=tomllib.loads(found["mend"].replace(" ; ", "\n")))
        found["mended"] = worst(model, datasets, mended, found["name"])
    return found


def share(value: float, count: int) -> str:
    return f"{100 * value:.0f} ± {100 * math.sqrt(value * (1 - value) / count):.0f}"


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.examples.corners import corners_of

    parser = arguments(__doc__, "default-priors")
    parser.add_argument("families", nargs="*", default=BUILT_IN)
    parser.add_argument("--datasets", type=int, default=400)
    parser.add_argument("--match", default="", help="only the designs whose FAMILY-NAME holds this pattern")
    options = parser.parse_args()
    warnings.simplefilter("ignore", je.InferenceWarning)
    results = {}
    for family in options.families:
        for name, model in corners_of(family).items():
            if not re.search(options.match, f"{family}-{name}"):
                continue
            step = partial(corner, model, options.datasets // COSTLY.get(family, 1))
            results[family, name] = once(options.out, f"{family}-{name}", step)
            print(json.dumps(results[family, name]), file=sys.stderr, flush=True)
    every, short = [], []
    for (family, name), found in results.items():
        count, design = found["datasets"], {"Family": family, "Design": name}
        every.append(
            design
            | {"Data sets": count, "Worst covered": f"`{found['name']}`, of {found['rows']}"}
            | {"Coverage, %": share(found["coverage"], count), "prior_pull, %": share(found["prior_warned"], count)}
            | {"Poor fits": int(found["failed"])}
        )
        if "any" in found:
            codes = ", ".join(f"`{code}` {times}" for code, times in found["codes"].items())
            mended = found.get("mended", {})
            short.append(
                design
                | {f"Of {FULL_FITS} full fits, warned": f"{found['any']}{f' ({codes})' * bool(codes)}"}
                | {"Mend": f"`{found['mend']}`" * bool(mended), "Coverage, %": share(found["coverage"], count)}
                | {"Mended, %": share(mended["coverage"], count) if mended else ""}
                | {"Worst of any quantity, %": share(mended["least"], count) if mended else ""}
            )
    sound = [found for (_, name), found in results.items() if name.startswith("sound")]
    alarms = round(sum(found["prior_warned"] * found["datasets"] for found in sound))
    print(markdown(every), markdown(short), sep="\n")
    print(f"On the sound designs, {alarms} of {sum(found['datasets'] for found in sound):,} fits warned.")


if __name__ == "__main__":
    main()
