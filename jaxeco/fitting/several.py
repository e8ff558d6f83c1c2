"""The verbs that weigh several models of one data set."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxeco.checks.averaging import Average, averaged
from jaxeco.checks.comparison import comparison
from jaxeco.checks.likeness import first_unlike, refuse_other_data
from jaxeco.checks.maximum import dispersion_cautions
from jaxeco.checks.ranking import ranking
from jaxeco.errors import Caution, InputError, announce, listing
from jaxeco.fitting.candidates import candidates_of
from jaxeco.fitting.defaults import CHAINS, DRAWS, POSTERIOR
from jaxeco.fitting.fit import as_fitted
from jaxeco.fitting.maximum import maximised, stated_c_hat
from jaxeco.fitting.model_set import ModelSet
from jaxeco.fitting.run import checked_options
from jaxeco.fitting.set_run import SetRun
from jaxeco.progress import say
from jaxeco.protocol.family import Family
from jaxeco.protocol.model_file import as_model
from jaxeco.results import storage
from jaxeco.results.fitted import Fitted


def compare(*fits: Any, c_hat: float | str | None = None, **options: Any) -> Any:
    """Rank models of one data set, the best first: posteriors by PSIS-LOO, and maxima by AICc.

    Give two or more fits or their folders, and get a table. Or give a model with [candidates], or several models, and
    get a `ModelSet`. Several may come as a list, or as a dict that names them. A doubt is an `InferenceWarning`.

    c_hat   For maxima: a number, or "estimate" to take it from the fullest model. The ranking is then by QAICc.

    Models also take `data`, `method`, `chains`, `draws`, `warmup`, `seed`, `device`, `precision` and `quiet` as `fit`
    does, and these:

    out     A folder for the results. A run that was killed resumes from it. `overwrite` replaces other results there,
            and `report=False` leaves the pages out.
    client  A dask.distributed Client, or its scheduler's address.
    """
    named = by_name(fits)
    if holds_models(named):
        result = compare_models(named, c_hat=c_hat, **options)
        announce(result.warnings)
        return result
    if options:
        raise InputError(f"{listing(options)} can be given with models, and these are fitted already. Leave it out.")
    table, cautions = compare_fits(fits_of_one_survey([named]), c_hat)
    announce(cautions)
    return table


def compare_models(
    named: Mapping[str, Any],
    *,
    data: Any = None,
    method: str = POSTERIOR,
    c_hat: float | str | None = None,
    chains: int = CHAINS,
    draws: int = DRAWS,
    warmup: int | None = None,
    seed: int = 0,
    device: str = "auto",
    precision: str = "double",
    out: storage.Folder | None = None,
    numbered: bool = False,
    overwrite: bool = False,
    report: bool = True,
    client: Any = None,
    quiet: bool = False,
) -> ModelSet:
    options = checked_options(chains, draws, warmup, seed, device, precision, method, c_hat)
    models = {name: as_model(each) for name, each in named.items()}
    run = SetRun(candidates_of(models, data, options), options, client, quiet)
    if out is not None:
        run.folder = storage.claim(out, run.plan["fingerprint"], overwrite, numbered)
    result = run.run()
    if run.folder is not None:
        result.save(run.folder, report=report)
    if not quiet:
        say(f"\n{result!r}" + f"\nSaved in {run.folder}" * (run.folder is not None))
    return result


def compare_fits(fits: Mapping[str, Fitted], c_hat: float | str | None) -> tuple[pd.DataFrame, list[Caution]]:
    if pair := first_unlike({name: fit.is_maximum for name, fit in fits.items()}):
        raise InputError(f"One of {' and '.join(pair)} is a posterior and one a maximum. Fit both by the same method.")
    if not next(iter(fits.values())).is_maximum:
        if c_hat is not None:
            raise InputError("c-hat is for maximum likelihood, and these are posteriors. Leave it out.")
        return comparison(fits)
    if c_hat is None:
        if len(own := {fit.run["c_hat"] for fit in fits.values()}) > 1:
            raise InputError("These fits have different values of c-hat, and one ranking needs one. State it.")
        return ranking(fits, own.pop(), False)
    if isinstance(stated := stated_c_hat(c_hat), float):
        return ranking(fits, stated, False)
    name, fullest = max(fits.items(), key=lambda pair: pair[1].run["parameters"])
    again = maximised(fullest.model, fullest.survey, fullest.study, fullest.run | {"c_hat": stated, "profile": False})
    table, cautions = ranking(fits, again.record["c_hat"], True)
    cautions += [Caution(code, f"{name}: {text}") for code, text in dispersion_cautions(again.record["c_hat"])]
    return table.assign(c_hat=again.record["c_hat"]), cautions


def average(*fits: Any, weights: Sequence[float] | Mapping[str, float] | None = None, seed: int = 0) -> Average:
    """Weigh `closed` or `loglinear` fits of one data set by their marginal likelihoods, and average N over them.

    Give fits or their folders, a list of them, or a dict that names them. `weights` are the models' prior weights,
    which are equal unless given. The result depends on the priors within each model, however much data there is.
    """
    result = averaged(fits_of_one_survey(fits), weights, seed)
    announce(result.warnings)
    return result


def fits_of_one_survey(arguments: Sequence[Any]) -> dict[str, Fitted]:
    fits = {name: as_fitted(each) for name, each in by_name(arguments).items()}
    if len(fits) < 2:
        raise InputError(f"Give two or more fits of the same data, not {len(fits)}.")
    refuse_other_data(fits)
    return fits


def by_name(arguments: Sequence[Any]) -> dict[str, Any]:
    """`arguments` holds fits, models or their paths, or one list of them, or one dict that names them."""
    is_wrapped = len(arguments) == 1 and isinstance(arguments[0], Mapping | Sequence)
    given = arguments[0] if is_wrapped and not isinstance(arguments[0], str) else arguments
    if isinstance(given, Mapping):
        return {str(name): each for name, each in given.items()}
    paths = [os.fspath(each) if isinstance(each, str | os.PathLike) else None for each in given]
    short = [
        Path(path).resolve().name.removesuffix(".toml") if path else f"{'model' if _is_model(each) else 'fit'} {at}"
        for at, (path, each) in enumerate(zip(paths, given, strict=True), 1)
    ]
    names = short if len(set(short)) == len(short) else [path or name for path, name in zip(paths, short, strict=True)]
    if len(named := dict(zip(names, given, strict=True))) < len(given):
        raise InputError(f"{max(names, key=names.count)} is given twice. Name each once.")
    return named


def _is_model(given: Any) -> bool:
    if isinstance(given, str | os.PathLike):
        return Path(given).suffix.casefold() == ".toml" and not Path(given).is_dir()
    return isinstance(given, Family)


def holds_models(named: Mapping[str, Any]) -> bool:
    if named and all(isinstance(each, str | os.PathLike) and Path(each).is_file() for each in named.values()):
        return True
    if pair := first_unlike({name: _is_model(each) for name, each in named.items()}) if named else None:
        raise InputError(
            f"Only one of {' and '.join(pair)} is a model. Give either models, or fits and their folders. In Python, "
            "data go by name, as in compare(model, data=table)."
        )
    return any(map(_is_model, named.values()))
