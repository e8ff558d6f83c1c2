"""The list of commands."""

from typing import Annotated

import typer

from jaxeco import __version__
from jaxeco.cli import experiments, inspection, results, several
from jaxeco.cli.model_argument import refusing_data_files

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxeco {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian models of animal populations that you can fit, simulate and calibrate.

    Exit codes: 0 done, 2 refused input, 3 a warning under --strict.
    """


for command in (
    inspection.inspect,
    results.fit,
    results.predict,
    several.compare,
    several.average,
    results.sensitivity,
    experiments.simulate,
    experiments.calibrate,
    experiments.coverage,
):
    app.command()(refusing_data_files(command))
