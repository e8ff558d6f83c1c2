"""jaxeco beside unmarked, Stan, JAGS and stock NumPyro, as ratios within one run. Run it on an idle machine.

Name sections to run only those. `wait` and `maxima` need R with unmarked, and `peers` needs R with
rjags, rstan, posterior and jsonlite. `engine` needs no R.
"""

import json
import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from benchmark_wait import wait_table
from measuring import JAXECO, ROOT, arguments, markdown, measure, once, run_jaxeco

SEEDS = (0, 1, 2)
JAGS_ITERATIONS = {"boar": 50_000, "hare_mh": 2000, "mallard_counts": 10_000, "hare_traps": 2000}
MAXIMA = ("mallard_counts", "mallard_counts_uneven", "woodpeckers")
PEERS = (
    ("dipper_time", "stan", "dipper"),
    ("dipper_time", "jags", "dipper"),
    ("widewt", "stan", "widewt"),
    ("widewt", "jags", "widewt"),
    ("toads", "jags", "toads"),
    ("hare_mh", "jags", "hare_mh"),
    ("deer_mice", "jags", "deer_mice"),
    ("moths", "stan", "moths"),
    ("stakes", "jags", "stakes"),
    ("boar", "jags", "boar"),
    ("geese", "stan", "geese"),
    ("mallard_counts", "stan", "mallard_counts"),
    ("mallard_counts", "jags", "mallard_counts"),
    ("hare_traps", "stan", "hare_traps"),
    ("hare_traps", "jags", "hare_traps"),
)


def our_rate(case: Path) -> float:
    """Smallest bulk ESS for each CPU second of default fits, pooled over the seeds."""
    runs = [
        run_jaxeco("fit", case, "--seed", seed, "--no-report") for seed in SEEDS[: 1 if case.stem == "boar" else None]
    ]
    return sum(run["ess"] for run in runs) / sum(run["cpu_seconds"]["sample"] for run in runs)


def peer_rate(shared: Path, peer: str, name: str) -> float:
    iterations = [JAGS_ITERATIONS.get(name, 20_000)] if peer == "jags" else []
    output = measure("Rscript", shared / "peers" / f"{peer}.R", name, shared / "data", *iterations)["output"]
    return json.loads(output.splitlines()[-1])["ess_per_s"]


def peers(shared: Path, out: Path, cases: list[str] | None) -> list[dict[str, Any]]:
    rows = []
    for case, peer, name in (each for each in PEERS if not cases or each[0] in cases):
        ours = once(out, f"jaxeco-{case}", partial(our_rate, shared / "cases" / f"{case}.toml"))
        theirs = once(out, f"{peer}-{name}", partial(peer_rate, shared, peer, name))
        rows.append({"Case": case, "jaxeco": ours, "Peer": peer, "Peer's": theirs, "Ratio": ours / theirs})
    return rows


def maxima(shared: Path, rscript: str) -> list[dict[str, Any]]:
    """CPU seconds to a maximum with its errors. Neither side counts loading, reading or compiling."""
    rows = []
    for case in MAXIMA:
        runs = [run_jaxeco("fit", shared / "cases" / f"{case}.toml", "--method", "ml", "--no-report") for _ in SEEDS]
        ours = statistics.median(run["cpu_seconds"]["sample"] for run in runs)
        theirs = json.loads(measure(rscript, shared / "peers/unmarked.R", case, shared / "data")["output"])["cpu_s"]
        rows.append({"Case": case, "jaxeco": ours, "unmarked": theirs, "Ratio": theirs / ours})
    return rows


def cold_calibration(case: Path, *flags: object) -> dict[str, Any]:
    return run_jaxeco("calibrate", case, *flags, JAXECO_CACHE="")


def repeated_fit(case: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        fit = (*JAXECO, "fit", case, "--out", Path(scratch, "fit"))
        measure(*fit)
        pairs = [
            (measure(*fit)["wall"], measure(sys.executable, "-c", "import jax, numpyro")["wall"]) for _ in range(5)
        ]
    return dict(zip(("fit", "import"), map(statistics.median, zip(*pairs, strict=True)), strict=True))


def engine(shared: Path, out: Path) -> list[dict[str, Any]]:
    widewt, hares = shared / "cases/widewt.toml", ROOT / "models/hares.toml"
    stock = once(
        out, "stock", lambda: float(measure(sys.executable, shared / "peers/stock_numpyro.py", "vmap", 64)["output"])
    )
    loop = once(out, "loop", partial(cold_calibration, widewt))
    lanes = once(out, "lanes", partial(cold_calibration, widewt, "--strategy", "vmap"))
    again = once(out, "again", partial(repeated_fit, shared / "cases/toads.toml"))
    memory = [
        once(out, f"memory-{count}", partial(cold_calibration, hares, "--datasets", count)) for count in (1000, 10_000)
    ]
    figures = {
        "Calibrating widewt on 1,000 data sets, compilation included, wall seconds": loop["wall"],
        "Stock NumPyro under vmap, compilation left out, wall seconds a data set": stock,
        "Their ratio, for each data set": stock / (loop["wall"] / loop["datasets"]),
        "Median ESS of that calibration": loop["median_ess"],
        "Lane utilisation of that calibration under vmap": lanes["lane_utilisation"],
        "A repeated fit of the toads, report included, wall seconds": again["fit"],
        "Its ratio to importing JAX and NumPyro": again["fit"] / again["import"],
        "Peak MiB, calibrating the hares on 1,000 data sets": memory[0]["memory"],
        "Peak MiB on 10,000": memory[1]["memory"],
    }
    return [{"Figure": name, "Measured": value} for name, value in figures.items()]


if __name__ == "__main__":
    parser = arguments(__doc__, "benchmark")
    parser.add_argument("sections", nargs="*", help="wait, maxima, peers or engine")
    parser.add_argument("--cases", nargs="+", help="the only cases to set beside Stan and JAGS")
    parser.add_argument("--rscript", default="Rscript", help="the Rscript that has unmarked")
    parser.add_argument("--passes", type=int, default=3, help="how often each wait is measured")
    options = parser.parse_args()
    sections = {
        "wait": partial(wait_table, options.shared, options.rscript, options.passes),
        "maxima": partial(maxima, options.shared, options.rscript),
        "peers": partial(peers, options.shared, options.out, options.cases),
        "engine": partial(engine, options.shared, options.out),
    }
    for name in set(options.sections) - sections.keys():
        parser.error(f"there is no section {name}")
    for name in options.sections or sections:
        print(markdown(sections[name]()), flush=True)
