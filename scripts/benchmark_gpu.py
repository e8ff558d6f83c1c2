"""For whoever has a GPU: check its answers against the CPU's, and only then time data sets a second on each."""

from functools import partial
from pathlib import Path

import numpy as np
from measuring import ROOT, arguments, markdown, once, run_jaxeco
from scipy import stats

import jaxeco as je

CHECKED_DATASETS = 512
FALSE_ALARM = 1e-4
"""Of each of the three statistical checks, in each precision."""
LEAST_SHARE_ALIKE = 0.9
"""Rounding may tip a simulated count the other way, so a few data sets may differ between devices."""


def disagreements(model: Path, device: str, precision: str) -> list[str]:
    """The same data sets are fitted on both. Their truths must match, and their ranks differ by chance alone."""
    shared = {"datasets": CHECKED_DATASETS, "precision": precision, "false_alarm": FALSE_ALARM}
    cpu, other = (
        je.calibrate(model, device=name, strategy=strategy, quiet=True, report=False, **shared)
        for name, strategy in (("cpu", "loop"), (device, "vmap"))
    )
    found = [f"calibration fails on {name}" for name, run in (("cpu", cpu), (device, other)) if not run.calibrated]
    for name, truth in cpu.tree["truth"].items():
        alike = np.isclose(truth, other.tree["truth"][name], rtol=1e-3, atol=1e-4, equal_nan=True)
        gaps = (cpu.tree["prior_sbc"][name].values - other.tree["prior_sbc"][name].values).ravel()
        if alike.mean() < LEAST_SHARE_ALIKE:
            found.append(f"the simulated truths of {name} differ")
        elif gaps.any() and stats.ttest_1samp(gaps, 0).pvalue < FALSE_ALARM / len(cpu.table):
            found.append(f"the posteriors of {name} differ")
    return found


if __name__ == "__main__":
    parser = arguments(__doc__, "gpu")
    parser.add_argument("model", nargs="?", type=Path, default=ROOT / "models/occupancy.toml")
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--datasets", type=int, default=50_000)
    options = parser.parse_args()
    for precision in ("double", "single"):
        if found := disagreements(options.model, options.device, precision):
            raise SystemExit(f"Nothing was timed. In {precision} precision {'; '.join(found)}.")
    print(f"{options.device} agrees with the CPU on {CHECKED_DATASETS} data sets, in both precisions.\n")
    rows = []
    for device, strategy, precision in (
        ("cpu", "loop", "double"),
        *((options.device, "vmap", p) for p in ("double", "single")),
    ):
        flags = "--device", device, "--strategy", strategy, "--precision", precision, "--datasets", options.datasets
        name = f"{options.model.stem}-{options.datasets}-{device}-{strategy}-{precision}".replace(":", "")
        run = once(options.out, name, partial(run_jaxeco, "calibrate", options.model, *flags, "--no-report"))
        rate = run["datasets"] / run["wall"]
        rows.append(
            {"Device": run["device"], "Strategy": strategy, "Precision": precision, "Data sets a second": rate}
            | {"Ratio to the CPU": rate / rows[0]["Data sets a second"] if rows else 1.0}
            | {"Lane utilisation": run["lane_utilisation"], "Calibrated": run["calibrated"]}
        )
    print(markdown(rows))
