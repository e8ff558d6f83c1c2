"""The command that fits a model."""

from pathlib import Path

from jaxeco.cli import options


def fit(
    model: options.ModelFile,
    data: options.Data = None,
    chains: options.Chains = 4,
    draws: options.Draws = 1000,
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
    """Fit a model to its data."""
    from jaxeco.results.fitting import Fitting
    from jaxeco.results.storage import claim

    with options.naming(model):
        fitting = Fitting.of(model, data, chains, draws, warmup, seed, device, precision)
    folder = claim(out or Path(f"{model.stem}-fit"), fitting.fingerprint, overwrite, numbered=out is None)
    result = fitting.run(quiet)
    result.save(folder, overwrite=overwrite, report=report)
    if not quiet:
        print(f"\n{result!r}\nSaved in {folder}")
    options.conclude(result.warnings, strict)
