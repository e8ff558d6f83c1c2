"""The commands that fit a model, or ask something of a fit."""

import re
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxeco.cli import options
from jaxeco.errors import InputError
from jaxeco.fitting.defaults import CHAINS, DRAWS, POSTERIOR

OutFile = Annotated[Path | None, Option(help="A CSV file for the table.", metavar="FILE.csv", show_default=False)]


def fit(
    model: options.ModelFile,
    data: options.Data = None,
    method: options.Method = POSTERIOR,
    c_hat: options.CHat = None,
    profile: Annotated[bool, Option("--profile", help="With ml: profile likelihood intervals.")] = False,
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
        fitting = Fitting.of(model, data, chains, draws, warmup, seed, device, precision, method, c_hat, profile)
    folder = claim(out or Path(f"{model.stem}-fit"), fitting.fingerprint, overwrite, numbered=out is None)
    result = fitting.run(quiet)
    result.save(folder, overwrite=overwrite, report=report, checks=checks)
    if not quiet:
        print(f"\n{result!r}\nSaved in {folder}")
    options.conclude(result.warnings, strict)


def predict(
    fit: Annotated[
        Path,
        Argument(help="The folder of a fit, or of a model set to average over.", metavar="FIT_DIR", show_default=False),
    ],
    new: Annotated[
        str | None,
        Argument(help="New covariates. Without them, the fit's own.", metavar="[NEW.csv]", show_default=False),
    ] = None,
    quantity: Annotated[
        str | None, Option(help="One quantity, such as psi. By default, all that the file has the covariates for.")
    ] = None,
    seed: options.Seed = 0,
    out: OutFile = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Predict at new covariates, as CSV on standard output or in --out."""
    from jaxeco.data.formats.output import csv_text
    from jaxeco.experiments.loading import load
    from jaxeco.fitting.fit import as_fit
    from jaxeco.report.maps import map_page
    from jaxeco.results.new_columns import outside_notes
    from jaxeco.results.storage import record_in, save_table, staged

    result = load(fit) if record_in(fit).get("kind") == "comparison" else as_fit(fit)
    table = result.predict(quantity, new, seed=seed)
    if out is None:
        _print(csv_text(table))
    else:
        page, beside = map_page(table, Path(new or fit).name, quantity), out.with_suffix(".html")
        page = None if beside == out else page
        if page is not None and beside.exists() and not overwrite and beside.read_bytes() != page.encode():
            raise InputError(f"{beside} exists and holds something else. Choose another --out, or pass --overwrite.")
        save_table(table, out, overwrite)
        if page is not None:
            with staged(beside.parent, replace_all=False) as scratch:
                (scratch / beside.name).write_bytes(page.encode())
            print(f"The map is in {beside}", file=sys.stderr)
    for line in outside_notes(table):
        print(line, file=sys.stderr)
    options.conclude(result.warnings, strict=False)


def sensitivity(
    model: options.ModelFile,
    others: Annotated[
        list[Path] | None, Argument(help="Other models to fit to the same data.", metavar="[OTHER.toml]...")
    ] = None,
    prior: Annotated[
        list[str] | None, Option(help='Another prior, as "N = Flat". Repeat it for more fits; join with ; in one fit.')
    ] = None,
    data: options.Data = None,
    chains: options.Chains = CHAINS,
    draws: options.Draws = DRAWS,
    warmup: options.Warmup = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    device: options.Device = "auto",
    precision: options.Precision = "double",
    report: options.Report = True,
    overwrite: options.Overwrite = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Set the posteriors under several priors side by side. By default it tries narrower and wider ones."""
    from jaxeco.fitting.sensitivity import Refits
    from jaxeco.results.storage import claim

    for other in (other for other in others or [] if other.suffix.casefold() != ".toml"):
        raise InputError(f"{other} is not a model file, whose name ends in .toml. Give data with --data.")
    alternatives = [*(others or []), *map(_priors, prior or [])]
    with options.naming(model):
        refits = Refits.of(model, data, alternatives or None, chains, draws, warmup, seed, device, precision)
    folder = claim(out or Path(f"{model.stem}-sensitivity"), refits.fingerprint, overwrite, numbered=out is None)
    result = refits.run(quiet)
    result.save(folder, overwrite=overwrite, report=report)
    if not quiet:
        print(f"\n{result!r}\nSaved in {folder}")
    options.conclude(result.warnings, strict)


def _priors(text: str) -> dict[str, str]:
    # A name may hold = within its brackets, and a prior within its parentheses.
    found = [
        re.fullmatch(r"\s*([^\[(=~]+?(?:\[.*\])?)\s*[=~]\s*(\S.*?)\s*", part)
        for part in text.split(";")
        if part.strip()
    ]
    if not found or not all(found):
        raise InputError(f'--prior {text!r} cannot be read. Write a name and its prior, as --prior "p = Beta(2, 2)".')
    return {each[1]: each[2].strip("\"'") for each in found if each}


def _print(text: str) -> None:
    """As UTF-8 whatever the console's encoding, since this output is meant to be saved."""
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())
