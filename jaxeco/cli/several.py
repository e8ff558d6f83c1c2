"""The commands that weigh several models of one data set."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxeco.cli import options
from jaxeco.cli.results import OutFile
from jaxeco.errors import InputError, listing
from jaxeco.fitting.defaults import CHAINS, DRAWS, POSTERIOR

FOR_MODELS: dict[str, Any] = {
    "data": None,
    "chains": CHAINS,
    "draws": DRAWS,
    "warmup": None,
    "seed": 0,
    "device": "auto",
    "precision": "double",
    "scheduler": None,
}
"""The flags that say how to fit, with their defaults."""


def compare(
    fits: Annotated[
        list[Path],
        Argument(
            help="A model file with [candidates], several model files, or the folders of two or more fits.",
            metavar="MODEL.toml... | FIT_DIR...",
        ),
    ],
    data: options.Data = None,
    method: Annotated[str | None, Option(help="mcmc for posteriors (the default), or ml for maxima.")] = None,
    c_hat: options.CHat = None,
    chains: options.Chains = CHAINS,
    draws: options.Draws = DRAWS,
    warmup: options.Warmup = None,
    seed: options.Seed = 0,
    out: Annotated[Path | None, Option(help="A folder for the results of models, or a CSV file for fits.")] = None,
    device: options.Device = "auto",
    precision: options.Precision = "double",
    scheduler: Annotated[str | None, Option(help="Run on this dask.distributed scheduler.", metavar="ADDRESS")] = None,
    report: options.Report = True,
    overwrite: options.Overwrite = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Rank models of the same data: posteriors by PSIS-LOO, and maxima by AICc."""
    flags = {name: value for name, value in locals().items() if name in FOR_MODELS}
    from jaxeco.fitting import several
    from jaxeco.report.set_report import table_text
    from jaxeco.results.storage import save_table

    if several.holds_models(named := several.by_name(fits)):
        flags["client"] = flags.pop("scheduler")
        flags |= {"out": out or Path(f"{fits[0].stem}-compare"), "numbered": out is None, "overwrite": overwrite}
        result = several.compare_models(
            named, method=method or POSTERIOR, c_hat=c_hat, report=report, quiet=quiet, **flags
        )
        options.conclude(result.warnings, strict)
        return
    fitted = several.fits_of_one_survey([named])
    idle = [f"--{name}" for name, value in flags.items() if value != FOR_MODELS[name]]
    idle += ["--method"] * any(method not in (None, each.run.get("method", POSTERIOR)) for each in fitted.values())
    if idle:
        raise InputError(f"These are fitted already, so {listing(idle)} cannot apply. Give their model files.")
    table, cautions = several.compare_fits(fitted, c_hat)
    if out is not None:
        save_table(table.reset_index(), out, overwrite)
    print(table_text(table))
    options.conclude(cautions, strict)


def average(
    fits: Annotated[
        list[Path], Argument(help="Folders of closed or loglinear fits of one file.", metavar="FIT_DIR...")
    ],
    weight: Annotated[
        list[float] | None, Option(help="A model's prior weight. Give it once for each fit, in order, or not at all.")
    ] = None,
    seed: options.Seed = 0,
    out: OutFile = None,
    overwrite: options.Overwrite = False,
    strict: options.Strict = False,
) -> None:
    """Give closed models their posterior probabilities, and average N."""
    import pandas as pd

    from jaxeco.checks.averaging import averaged
    from jaxeco.fitting.several import fits_of_one_survey
    from jaxeco.results.storage import save_table

    result = averaged(fits_of_one_survey(fits), weight or None, seed)
    if out is not None:
        save_table(pd.concat([result.models, result.summary()]).reset_index(), out, overwrite)
    print(result)
    options.conclude(result.warnings, strict)
