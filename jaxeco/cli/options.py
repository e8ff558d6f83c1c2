"""Arguments and flags that several commands share, and how a command ends."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxeco.errors import Caution, InputError

DOUBTED = 3

ModelFile = Annotated[Path, Argument(help="A model file (TOML).", metavar="MODEL.toml", show_default=False)]
Data = Annotated[Path | None, Option(help="A data file, in the place of the model's own.", show_default=False)]
Out = Annotated[Path | None, Option(help="The folder for the results. By default it is named after the model file.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Chains = Annotated[int, Option(help="Markov chains, run on all cores.")]
Draws = Annotated[int, Option(help="Draws kept from each chain.")]
Warmup = Annotated[int | None, Option(help="Warm-up iterations. By default they grow with the model.")]
Device = Annotated[str, Option(help="auto, cpu, gpu, or some by number: gpu:0,1.")]
Precision = Annotated[str, Option(help="double or single.")]
Method = Annotated[str, Option(help="mcmc for the posterior, or ml for maximum likelihood.")]
CHat = Annotated[
    str | None,
    Option(help="With ml: multiply variances by this number, or by its estimate.", metavar="NUMBER|estimate"),
]
Strict = Annotated[bool, Option("--strict", help="Exit 3 on a warning or a failed calibration.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results that --out holds.")]
Report = Annotated[bool, Option("--report/--no-report", help="Draw report.html.")]
Quiet = Annotated[bool, Option("--quiet", help="Print warnings and errors only.")]


@contextmanager
def naming(model: Path) -> Iterator[None]:
    """Make a refusal name the model file, in which the key at fault stands."""
    try:
        yield
    except InputError as error:
        raise error if str(error).startswith(str(model)) else InputError(f"{model}: {error}") from None


def conclude(cautions: Sequence[Caution], strict: bool) -> None:
    sys.stdout.flush()
    for code, message in cautions:
        print(f"warning [{code}]: {message}", file=sys.stderr)
    if cautions and strict:
        raise typer.Exit(DOUBTED)
