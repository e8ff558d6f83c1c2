"""Several fits of one data set, by name, as `compare` and `average` take them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxeco.errors import InputError
from jaxeco.fitting.fit import as_fitted
from jaxeco.results import storage
from jaxeco.results.fitted import Fitted


def fits_of_one_survey(arguments: Sequence[Any]) -> dict[str, Fitted]:
    """`arguments` holds fits or their folders, or one list of them, or one dict that names them."""
    is_wrapped = len(arguments) == 1 and isinstance(arguments[0], Mapping | Sequence)
    given = arguments[0] if is_wrapped and not isinstance(arguments[0], str) else arguments
    fits = {
        str(name): as_fitted(each) for name, each in (given if isinstance(given, Mapping) else _named(given)).items()
    }
    if len(fits) < 2:
        raise InputError(f"Give two or more fits of the same data, not {len(fits)}.")
    (first, one), *others = fits.items()
    for name, other in others:
        if _response(one) != _response(other):
            raise InputError(
                f"{first} and {name} are fits of different data ({one.run['data']}; {other.run['data']}). Models can "
                "be weighed only on the same observations, in the same order. Fit both to one file."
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
