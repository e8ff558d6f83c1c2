"""The command that fits a model."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxeco.cli import options
from jaxeco.errors import InputError
from jaxeco.fitting.defaults import CHAINS, DRAWS


def fit(
    model: options.ModelFile,
    data: options.Data = None,
    chains: options.Chains = CHAINS,
    draws: options.Draws = DRAWS,
    warmup: options.Warmup = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    device: options.Device = "auto",
    precision: options.Precision = "double",
    report: options.Report = True,
    checks: Annotated[bool, Option("--checks", help="Add predictive checks to the report. They take seconds.")] = False,
    overwrite: options.Overwrite = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a model to its data."""
    if checks and not report:
        raise InputError("--checks go into the report, which --no-report turns off. Give one or the other.")
    from jaxeco.fitting.run import Fitting
    from jaxeco.results.storage import claim

    with options.naming(model):
        fitting = Fitting.of(model, data, chains, draws, warmup, seed, device, precision)
    folder = claim(out or Path(f"{model.stem}-fit"), fitting.fingerprint, overwrite, numbered=out is None)
    result = fitting.run(quiet)
    result.save(folder, overwrite=overwrite, report=report, checks=checks)
    if not quiet:
        print(f"\n{result!r}\nSaved in {folder}")
    options.conclude(result.warnings, strict)
