"""Each family's model in models/, fitted to its shipped data and to a simulated survey ten times the size.

Every fit is a whole `jaxeco fit` command with an empty compilation cache. Run it on an idle machine. The run resumes.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from measuring import ROOT, arguments, markdown, once, run_jaxeco

import jaxeco as je
from jaxeco.protocol.family import Family
from jaxeco.protocol.registry import BUILT_IN

TIMES, DATASETS = 10, 40
SIZES = ("sites", "transects", "releases", "nests", "N", "N_super", "density")


def enlarged(model: Family) -> Family:
    """The model with ten times the sites, transects, releases, nests or animals, and no data of its own."""
    design, truth, priors = dict(model.design), dict(model.truth), dict(model.priors)
    size = next(name for name in SIZES if name in design | truth)
    holder = design if size in design else truth
    holder[size] = (TIMES * np.array(holder[size])).tolist()
    if size in ("N", "N_super"):
        priors[size] = f"DiscreteUniform(0, {3 * truth[size]})"
    kept = {key: value for key, value in model.data.items() if key in ("occasions", "units")}
    return model.replace(design=design, truth=truth, priors=priors, data=kept)


def cold_fit(path: Path) -> dict[str, Any]:
    run = run_jaxeco("fit", path, JAXECO_CACHE="")
    return {key: run[key] for key in ("cpu_seconds", "ess", "memory", "gradients", "attempts", "warnings")}


def datasets_a_second(path: Path) -> float:
    """At the file's [truth], on its [design], with reruns counted and compilation not."""
    run = run_jaxeco("coverage", path, "--datasets", DATASETS, "--no-report")
    return DATASETS / run["cpu_seconds"]["sample"]


def large_fit(path: Path) -> dict[str, Any]:
    model = enlarged(je.read_model(path))
    with tempfile.TemporaryDirectory() as scratch:
        model.simulate().to_csv(data := Path(scratch, "simulated.csv"), index=False)
        settings = model.replace(data={**model.data, "file": data}, design={}, truth={}).settings()
        (large := Path(scratch, "model.toml")).write_text(tomli_w.dumps(settings))
        return cold_fit(large)


if __name__ == "__main__":
    parser = arguments(__doc__, "families")
    parser.add_argument("families", nargs="*", default=BUILT_IN)
    options, rows = parser.parse_args(), []
    for family in options.families:
        path = ROOT / "models" / f"{family}.toml"
        usual = once(options.out, family, partial(cold_fit, path))
        large = once(options.out, f"{family}-large", partial(large_fit, path))
        rows.append(
            {
                "Family": family,
                "Compile, s": usual["cpu_seconds"]["compile"],
                "Sample, s": usual["cpu_seconds"]["sample"],
                "ESS a second": usual["ess"] / usual["cpu_seconds"]["sample"],
                "Data sets a second": once(options.out, f"{family}-datasets", partial(datasets_a_second, path)),
                "MiB": usual["memory"],
                "Ten times: sample, s": large["cpu_seconds"]["sample"],
                "Ten times: MiB": large["memory"],
                "Warnings": ", ".join(
                    f"{each['code']}{note}"
                    for run, note in ((usual, ""), (large, " (ten times)"))
                    for each in run["warnings"]
                ),
            }
        )
    print(markdown(rows))
