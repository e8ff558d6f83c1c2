"""The commands that simulate: simulate, calibrate and coverage."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxeco
from jaxeco.cli import options
from jaxeco.errors import InferenceWarning, InputError

Datasets = Annotated[int, Option(help="Simulated data sets, for each design.")]
ModelOrFit = Annotated[Path, Argument(help="A model file, or the folder of a fit.", metavar="MODEL.toml|FIT_DIR")]
FitWith = Annotated[Path | None, Option(help="Fit this file's model to the simulated data.", metavar="OTHER.toml")]
Strategy = Annotated[str, Option(help="auto, loop (a compiled loop on each core) or vmap (for accelerators).")]
Draws = Annotated[int, Option(help="Draws kept from each fit.")]
Chunk = Annotated[int | None, Option(help="Data sets that are saved together.")]
Workers = Annotated[int | None, Option(help="Threads. By default one a core.")]
Lanes = Annotated[int | None, Option(help="Data sets in flight on each device under vmap. By default as many as fit.")]
Scheduler = Annotated[str | None, Option(help="Run on this dask.distributed scheduler.", metavar="ADDRESS")]
Null = Annotated[
    list[str] | None, Option(help="Give the power to exclude this value. Repeatable.", metavar="NAME=VALUE")
]


def simulate(
    model: options.ModelFile,
    data: options.Data = None,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, Option(help="The CSV file to write. By default it is named after the model file.")
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Simulate one data set, from [truth] and otherwise the priors."""
    import pandas as pd

    from jaxeco.experiments import simulation
    from jaxeco.results.storage import save_table
    from jaxeco.results.summary import as_text

    with options.naming(model):
        table = simulation.simulate(model, data, seed=seed, quiet=quiet)
    path = out or Path(f"{model.stem}-simulated-{seed}.csv")
    save_table(table, path, overwrite)
    if not quiet:
        truth = pd.Series(table.attrs["truth"], name="truth").rename_axis("name").to_frame()
        print(f"\n{as_text(truth)}\nSaved {len(table):,} simulated rows in {path}")


def calibrate(
    model: options.ModelFile,
    data: options.Data = None,
    datasets: Datasets = 1000,
    fit_with: FitWith = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    draws: Draws = 512,
    warmup: options.Warmup = None,
    strategy: Strategy = "auto",
    device: options.Device = "auto",
    precision: options.Precision = "double",
    chunk: Chunk = None,
    workers: Workers = None,
    lanes: Lanes = None,
    scheduler: Scheduler = None,
    report: options.Report = True,
    overwrite: options.Overwrite = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Check by simulation that inference is right on this design."""
    _perform(jaxeco.calibrate, "calibration", **locals())


def coverage(
    model: ModelOrFit,
    data: options.Data = None,
    datasets: Datasets = 1000,
    fit_with: FitWith = None,
    level: Annotated[float, Option(help="The probability of each interval.")] = 0.95,
    null: Null = None,
    wald: Annotated[bool, Option("--wald", help="Add maximum likelihood with Wald intervals.")] = False,
    seed: options.Seed = 0,
    out: options.Out = None,
    draws: Draws = 512,
    warmup: options.Warmup = None,
    strategy: Strategy = "auto",
    device: options.Device = "auto",
    precision: options.Precision = "double",
    chunk: Chunk = None,
    workers: Workers = None,
    lanes: Lanes = None,
    scheduler: Scheduler = None,
    report: options.Report = True,
    overwrite: options.Overwrite = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure bias, coverage, width and power at [truth], over the designs of [vary]; or test a fit's intervals."""
    flags: dict[str, Any] = locals() | {"null": dict(map(_null, null or []))}
    _perform(jaxeco.coverage, "coverage", **flags)


def _perform(verb: Any, kind: str, model: Path, out: Path | None, scheduler: Any, strict: bool, **flags: Any) -> None:
    """The other flags are arguments of the package's own verb, by the same names."""
    from jaxeco.experiments.experiment import FreeName

    name = model.resolve().name if model.is_dir() else model.stem
    with options.naming(model), warnings.catch_warnings(action="ignore", category=InferenceWarning):
        result = verb(model, out=out or FreeName(f"{name}-{kind}"), client=scheduler, **flags)
    if not flags["quiet"]:
        print(f"\n{result!r}\nSaved in {result.folder}")
    options.conclude(result.warnings, strict)


def _null(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    with suppress(ValueError):
        if name.strip():
            return name.strip(), float(value)
    raise InputError(f"--null takes a name and a number, as in psi=0.5, not {text!r}.")
