"""The command that weighs models of a closed population."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxeco.cli import options
from jaxeco.cli.results import OutFile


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
