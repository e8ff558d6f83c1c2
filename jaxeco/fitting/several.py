"""The verbs that weigh several fits of one data set."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxeco.checks.averaging import Average, averaged
from jaxeco.checks.comparison import comparison, first_unlike
from jaxeco.errors import InputError, announce
from jaxeco.fitting.fit import as_fitted
from jaxeco.results import storage
from jaxeco.results.fitted import Fitted


def compare(*fits: Any) -> pd.DataFrame:
    """Rank fits of one data set by how well they predict a site or animal that was left out.

    Give two or more fits or their folders, a list of them, or a dict that names them. The best comes first. A large
    Pareto k is raised as an `InferenceWarning`.
    """
    table, cautions = comparison(fits_of_one_survey(fits))
    announce(cautions)
    return table


def average(*fits: Any, weights: Sequence[float] | Mapping[str, float] | None = None, seed: int = 0) -> Average:
    """Weigh `closed` or `loglinear` fits of one data set by their marginal likelihoods, and average N over them.

    Give fits or their folders, a list of them, or a dict that names them. `weights` are the models' prior weights,
    which are equal unless given. The result depends on the priors within each model, however much data there is.
    """
    result = averaged(fits_of_one_survey(fits), weights, seed)
    announce(result.warnings)
    return result


def fits_of_one_survey(arguments: Sequence[Any]) -> dict[str, Fitted]:
    """`arguments` holds fits or their folders, or one list of them, or one dict that names them."""
    is_wrapped = len(arguments) == 1 and isinstance(arguments[0], Mapping | Sequence)
    given = arguments[0] if is_wrapped and not isinstance(arguments[0], str) else arguments
    fits = {
        str(name): as_fitted(each) for name, each in (given if isinstance(given, Mapping) else _named(given)).items()
    }
    if len(fits) < 2:
        raise InputError(f"Give two or more fits of the same data, not {len(fits)}.")
    if pair := first_unlike({name: _response(fit) for name, fit in fits.items()}):
        sources = "; ".join(fits[name].run["data"] for name in pair)
        raise InputError(
            f"{pair[0]} and {pair[1]} are fits of different data ({sources}). "
            "Models can be weighed only on the same observations, in the same order. Fit both to one file."
        )
    return fits


def _named(given: Sequence[Any]) -> dict[str, Any]:
    paths = [os.fspath(each) if isinstance(each, str | os.PathLike) else None for each in given]
    short = [Path(path).resolve().name if path else f"fit {at + 1}" for at, path in enumerate(paths)]
    names = short if len(set(short)) == len(short) else [path or name for path, name in zip(paths, short, strict=True)]
    if len(named := dict(zip(names, given, strict=True))) < len(given):
        raise InputError(f"{max(names, key=names.count)} is given twice. Name each fit once.")
    return named


def _response(fit: Fitted) -> str:
    """Covariates may differ from file to file."""
    return storage.fingerprint({name: values.astype(float) for name, values in fit.survey.arrays().items()})
