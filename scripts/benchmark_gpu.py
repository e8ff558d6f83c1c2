"""For whoever has a GPU: data sets a second under each strategy and precision, beside this machine's CPU."""

from functools import partial
from pathlib import Path

from measuring import ROOT, arguments, markdown, once, run_jaxeco

if __name__ == "__main__":
    parser = arguments(__doc__, "gpu")
    parser.add_argument("model", nargs="?", type=Path, default=ROOT / "models/occupancy.toml")
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--datasets", type=int, default=50_000)
    options = parser.parse_args()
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
