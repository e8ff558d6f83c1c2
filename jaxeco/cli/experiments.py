"""The commands that simulate: simulate, calibrate and coverage."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxeco.cli import options
from jaxeco.errors import InputError

Datasets = Annotated[int, Option(help="Simulated data sets, for each design.")]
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
    shared = _shared(locals(), "calibration")
    from jaxeco.experiments.calibration import FALSE_ALARM, run_calibration

    with options.naming(model):
        result = run_calibration(model, data, None, fit_with, FALSE_ALARM, shared, numbered=out is None)
    _conclude(result, strict, quiet)


def coverage(
    model: options.ModelFile,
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
    """Measure bias, coverage, width and power at [truth], over the designs of [vary]."""
    shared = _shared(locals(), "coverage")
    from jaxeco.experiments.coverage import run_coverage

    with options.naming(model):
        result = run_coverage(
            model, data, None, fit_with, level, dict(map(_null, null or [])), wald, shared, numbered=out is None
        )
    _conclude(result, strict, quiet)


def _shared(flags: dict[str, Any], kind: str) -> Any:
    """The flags that are options of the engine, which go by the same names."""
    import dataclasses

    from jaxeco.experiments.engine import Options

    flags = flags | {"client": flags["scheduler"], "out": flags["out"] or Path(f"{flags['model'].stem}-{kind}")}
    return Options(**{field.name: flags[field.name] for field in dataclasses.fields(Options)})


def _null(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    with suppress(ValueError):
        if name.strip():
            return name.strip(), float(value)
    raise InputError(f"--null takes a name and a number, as in psi=0.5, not {text!r}.")


def _conclude(result: Any, strict: bool, quiet: bool) -> None:
    if not quiet:
        print(f"\n{result!r}\nSaved in {result.folder}")
    options.conclude(result.warnings, strict)
