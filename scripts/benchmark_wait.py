"""The whole wait for a command, in units of the time in which unmarked ranks eight occupancy models."""

import shutil
import statistics
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from measuring import JAXECO, measure

CASES = ("widewt", "dipper_time", "owls", "wrens")
OF_ANOTHER_FAMILY = "toads"
IN_A_SESSION = """
import sys, time, jaxeco
model = jaxeco.read_model(sys.argv[1])
model.fit(quiet=True)
began = time.perf_counter()
model.replace(psi="~ elev * forest").fit(quiet=True)
print(time.perf_counter() - began)
"""


def one_pass(shared: Path, rscript: str, scratch: Path) -> dict[str, list[float]]:
    """Wall seconds. Each new model starts from a copy of a cache that has seen one model, of another family."""
    seconds: dict[str, list[float]] = defaultdict(list)
    cache = scratch / "cache"

    def command(verb: str, case: str, *flags: object) -> float:
        shutil.rmtree(scratch / "out", ignore_errors=True)
        whole = *JAXECO, verb, shared / "cases" / f"{case}.toml", "--quiet", "--out", scratch / "out", *flags
        return measure(*whole, JAXECO_CACHE=str(cache))["wall"]

    def forget() -> None:
        shutil.rmtree(cache)
        shutil.copytree(scratch / "primed", cache)

    def unit() -> None:
        seconds["unit"].append(measure(rscript, shared / "peers/unmarked_table.R", shared / "data")["wall"])

    command("fit", OF_ANOTHER_FAMILY)
    shutil.copytree(cache, scratch / "primed")
    unit()
    for case in CASES:
        forget()
        seconds[f"new {case}"].append(command("fit", case))
        seconds[f"again {case}"].append(command("fit", case, "--seed", 1))
    unit()
    for name, flags in (("posteriors", ()), ("maxima", ("--method", "ml"))):
        forget()
        seconds[name].append(command("compare", "widewt_candidates", *flags))
    forget()
    session = measure(sys.executable, "-c", IN_A_SESSION, shared / "cases/widewt.toml", JAXECO_CACHE=str(cache))
    seconds["session"].append(float(session["output"]))
    return seconds


def wait_table(shared: Path, rscript: str, passes: int) -> list[dict[str, Any]]:
    """Medians over the passes."""
    every: dict[str, list[float]] = defaultdict(list)
    for number in range(passes):
        print(f"running the wait, pass {number + 1} of {passes}", file=sys.stderr, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            for name, values in one_pass(shared, rscript, Path(scratch)).items():
                every[name] += values
    seconds = {name: statistics.median(values) for name, values in every.items()}

    def over_cases(kind: str) -> float:
        return statistics.geometric_mean(seconds[f"{kind} {case}"] for case in CASES)

    rows = [
        ("unmarked ranks eight models", seconds["unit"], ""),
        (f"A new model: geometric mean over {', '.join(CASES)}", over_cases("new"), 2),
        ("The same again, with another seed", over_cases("again"), 1.25),
        ("The eight models, new, as posteriors", seconds["posteriors"], 4),
        ("The same, by maximum likelihood", seconds["maxima"], 2),
        ("A changed formula, in a running Python", seconds["session"], 0.5),
        *((f"{case}, {kind}", seconds[f"{kind} {case}"], "") for kind in ("new", "again") for case in CASES),
    ]
    return [
        {"Wait": name, "Seconds": wall, "Units": wall / seconds["unit"], "Target": target}
        for name, wall, target in rows
    ]
